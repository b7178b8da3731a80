"""`changes` on series whose changes are known."""

import runpy
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries

from knf_forecast import KNFModel
from tests.analysis.changes import synthetic
from tests.helpers import ROOT, forecaster, model, ts
from tests.saved import make
from tests.shortfalls import expect_miss, missed

pytestmark = pytest.mark.filterwarnings("ignore:Covariates have no effect")
COLUMNS = ["series", "component", "start", "detected", "kind", "size"]
TIME = np.arange(150)
DAYS = pd.date_range("2024-01-01", periods=150)
NOISE = np.random.default_rng(0).normal(size=150)
WEEK = 5 * np.sin(2 * np.pi * TIME / 7)
RISE = 50 + NOISE + 8 * (TIME >= 90)
ONE_STEP_EARLY = missed("89: one step early")


@pytest.fixture(scope="module")
def daily():
    return forecaster(training="none").fit(pd.Series(50 + WEEK + NOISE, DAYS))


def kinds_and_starts(events, index=DAYS):
    return list(zip(events["kind"], index.get_indexer(events["start"]), strict=True))


@pytest.mark.slow
def test_nine_in_ten_clear_changes_are_found_with_the_right_kind(request):
    cases = [(kind, one) for kind, variants in synthetic.CHANGES.items() for one in variants]
    delays, others = zip(
        *(synthetic.outcome(*case, seed) for seed, case in enumerate(cases)), strict=True
    )
    found = np.mean([delay is not None for delay in delays])
    assert sum(others) <= 4 and found > 0.8
    expect_miss(request, "16 of these 18, though 171 of the 180 that `synthetic` makes")
    assert found >= 0.9


@pytest.mark.parametrize(
    "families",
    [
        [family for family in synthetic.STEADY if family != "odd period"],
        ["odd period"] * 4,
    ],
    ids=["other families", "a fractional period"],
)
def test_series_that_do_not_change_raise_under_one_alarm_in_a_thousand_steps(families):
    series = [synthetic.steady(family, seed, 250) for seed, family in enumerate(families)]
    alarms = sum(len(synthetic.changes_of(one)) for one in series)
    assert alarms < sum(map(len, series)) / 1000


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("example")):
        names = runpy.run_path(str(ROOT / "examples" / "changes.py"))
    assert (folder / "changes.png").exists()
    return names


def test_the_example_dates_the_niles_fall(example, request):
    (fall,) = example["river_events"].itertuples()
    # 1899 is the first year of the lower flow, whose mean is 248 under that of the years before.
    assert (fall.kind, fall.start) == ("level", 1899)
    expect_miss(request, "Only in 1933, and as -275: it is measured from the wet years before 1899")
    assert fall.detected < 1915 and fall.size == pytest.approx(-248, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "start", "size"),
    [
        ("spike", "2024-03-20", -70),
        ("level", "2024-06-01", 30),
        # The weekend moves by 35 on two days of seven.
        ("pattern", "2024-09-01", 35 * np.sqrt(2 / 7 * 5 / 7)),
        ("effect: offer", "2024-12-01", -30),
        pytest.param("variance", "2025-04-01", 10 / 3, marks=missed("26 April, and 2.1 times")),
    ],
)
def test_the_example_dates_each_change_of_the_shop(example, kind, start, size):
    event = example["shop_events"].query("kind == @kind").iloc[0]
    assert abs(event["start"] - pd.Timestamp(start)) <= pd.Timedelta(days=10)
    assert event["size"] == pytest.approx(size, rel=0.25)


@missed("The new weekend first passes for a spike, and the new noise for a pattern")
def test_the_shop_has_no_other_events(example):
    kinds = ["spike", "level", "pattern", "effect: offer", "variance"]
    assert list(example["shop_events"]["kind"]) == kinds


def test_an_event_shows_in_the_data_up_to_its_detection_and_not_before(daily):
    values = 50 + WEEK * np.where(TIME < 110, 1, -1) + NOISE + 12 * (TIME == 40) + 6 * (TIME >= 70)
    series = pd.Series(values, DAYS)
    events = daily.changes(series).drop(columns="size")
    assert list(events["kind"]) == ["spike", "level", "pattern"]
    for count, detected in enumerate(events["detected"]):
        until = series[:detected]
        assert daily.changes(until).drop(columns="size").equals(events[: count + 1])
        assert len(daily.changes(until[:-1])) == count


def test_gaps_and_units_change_neither_the_dates_nor_the_relative_size(daily):
    series = pd.Series(RISE + WEEK, DAYS).mask((TIME % 11 == 5) | (abs(TIME - 50) < 8))
    events, tiny = daily.changes(series), daily.changes(1e-9 * series)
    assert kinds_and_starts(events) == kinds_and_starts(tiny) == [("level", 90)]
    assert events["size"][0] == pytest.approx(8, abs=0.7)
    assert tiny["size"][0] == pytest.approx(1e-9 * events["size"][0])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (0 * TIME, []),
        (WEEK + 0.1 * TIME, []),
        (np.where(TIME < 90, 3, 4), [("level", 90)]),
        pytest.param(
            RISE + 1e6 * (TIME == 60), [("spike", 60), ("level", 90)], marks=ONE_STEP_EARLY
        ),
        (50 + NOISE + 90 * (TIME == 60) + 25 * (TIME == 61), [("spike", 60)]),
        pytest.param(RISE + WEEK + 100 * (TIME == 3), [("level", 90)], marks=ONE_STEP_EARLY),
        (50 + NOISE - 40 * (abs(TIME - 95) <= 5), [("level", 90), ("level", 101)]),
    ],
    ids=[
        "zeros",
        "no noise",
        "constants",
        "wild value",
        "uneven spike",
        "wild first week",
        "outage",
    ],
)
def test_awkward_series_get_their_events_and_no_others(daily, values, expected):
    events = daily.changes(pd.Series(values, DAYS, dtype=float))
    assert list(events.columns) == COLUMNS
    assert kinds_and_starts(events) == expected
    assert np.isfinite(events["size"]).all()


def test_a_wild_value_is_dated_and_hides_no_later_rise(daily):
    events = daily.changes(pd.Series(RISE + 1e6 * (TIME == 60), DAYS))
    spike, (kind, start) = kinds_and_starts(events)
    assert spike == ("spike", 60) and kind == "level" and start in (89, 90)


def test_closing_on_sundays_is_a_new_pattern_and_not_a_spike_every_week(daily):
    events = daily.changes(pd.Series((50 + NOISE) * ((TIME < 70) | (DAYS.weekday < 6)), DAYS))
    # The first closed Sunday was a spike when it came, and no alarm is taken back.
    assert kinds_and_starts(events) == [("spike", 76), ("pattern", 76)]


def test_both_frameworks_name_the_series_and_the_component_of_a_panel():
    calm = pd.DataFrame({"a": 50 + NOISE, "b": 20 - NOISE[::-1]}, DAYS)
    shops = {("east", 1): calm, ("west", 2): calm.assign(b=RISE), ("west", 3): calm[:9]}
    fitted = forecaster(training="none").fit(pd.concat(shops, names=["region", "shop", "day"]))
    with pytest.warns(UserWarning, match=r"column 'a' of series \('west', 3\) \(9 steps"):
        ours = fitted.changes()
    assert ours[COLUMNS[:3]].to_numpy().tolist() == [[("west", 2), "b", DAYS[90]]]
    pd.testing.assert_frame_equal(fitted.changes(("west", 2)), ours)

    listed = [TimeSeries.from_dataframe(frame) for frame in list(shops.values())[:2]]
    theirs = model(training="none").fit(listed).changes(listed)
    pd.testing.assert_frame_equal(theirs, ours.assign(series=1), check_dtype=False)


def test_a_past_covariate_that_stops_leading_is_named():
    rain = np.random.default_rng(1).normal(size=153)
    series = ts(NOISE + 4 * rain[:150] * (TIME < 90))
    past = ts(rain[3:], columns=["rain"])
    (event,) = model(training="none").fit(series, past).changes().itertuples()
    assert event.kind == "effect: rain"
    assert abs(event.start - 90) <= 3 and event.size == pytest.approx(-4, rel=0.15)


def test_a_curved_effect_that_the_fit_learned_is_no_change():
    days = pd.date_range("2022-01-01", periods=400)
    rng = np.random.default_rng(0)
    heat = 10 * np.sin(2 * np.pi * np.arange(400) / 300) + 2 * rng.normal(size=400)
    load = pd.Series(100 + 3 * abs(heat) + rng.normal(size=400), days)
    X = pd.DataFrame({"heat": heat}, days)
    assert forecaster(max_steps=1).fit(load, X).changes().empty
    assert not forecaster(training="none").fit(load, X).changes().empty


@pytest.mark.parametrize(
    "load",
    [
        lambda: KNFModel.from_export(ROOT / "tests/saved/format-2/paper.json"),
        lambda: KNFModel.load_from_checkpoint(
            "run", ROOT / "tests/saved/format-1/more", best=False
        ),
    ],
    ids=["format 2, paper preset", "format 1"],
)
def test_a_model_of_an_older_format_finds_changes(load):
    events = load().changes(ts(np.c_[NOISE, RISE]))
    assert events[["component", "start", "kind"]].to_numpy().tolist() == [["1", 90, "level"]]


def test_a_format_2_model_with_a_fitted_forcing_finds_a_fall_in_its_counts():
    loaded = make.load(ROOT / "tests/saved/format-2/sktime-forcing")
    counts = make.COUNTS.where(np.arange(400) < 330, make.COUNTS // 4)
    events = loaded.changes(counts, make.OFFERS)
    assert kinds_and_starts(events, counts.index) == [("level", 330)]


def test_a_turn_from_falling_to_rising_is_a_change_of_level(daily):
    events = daily.changes(pd.Series(200 - TIME + 2.5 * (TIME - 80).clip(0) + 2 * NOISE, DAYS))
    ((kind, start),) = kinds_and_starts(events)
    assert kind == "level" and abs(start - 80) <= 5 and events["size"][0] > 0


def test_a_monthly_collapse_is_reported_within_five_months():
    level = np.interp(TIME, [119, 120, 121, 122, 124], [1, 0.5, 0.04, 0.1, 0.28])
    values = (50 + 0.1 * TIME) * (1 + 0.1 * np.sin(TIME * np.pi / 6) + 0.015 * NOISE) * level
    y = pd.Series(values, pd.date_range("2010-01", periods=150, freq="MS"))
    events = forecaster(training="none").fit(y[:125]).changes()
    assert kinds_and_starts(events, y.index) == [("level", 120)]


def test_a_link_between_columns_that_changes_its_sign_is_named():
    time, rng = np.arange(300), np.random.default_rng(2)
    visits = rng.normal(size=303)
    orders = 3 * visits[:-3] * np.where(time < 240, 1, -1) + rng.normal(size=300)
    table = pd.DataFrame({"orders": orders, "visits": visits[3:]})
    (event,) = forecaster().fit(table[:200]).changes(table).query("kind != 'spike'").itertuples()
    assert (event.component, event.kind) == ("orders", "effect: visits")
    assert abs(event.start - 240) <= 3 and event.size == pytest.approx(-6, rel=0.15)


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_nightly_calls_give_the_events_of_one_call_at_the_end(daily, framework):
    values = pd.Series(50 + WEEK + NOISE + 12 * (TIME == 18) - 15 * (TIME >= 30), DAYS)[:42]
    fitted, wrap = daily, pd.Series
    if framework == "darts":
        wrap = TimeSeries.from_series
        fitted = model(training="none").fit(wrap(values))
    nights = [fitted.changes(wrap(values[:day]), since=day) for day in values.index[16:]]
    alarms = pd.concat([one for one in nights if len(one)], ignore_index=True)
    assert list(alarms["kind"]) == ["spike", "level"]
    at_the_end = fitted.changes(wrap(values))
    pd.testing.assert_frame_equal(alarms.drop(columns="size"), at_the_end.drop(columns="size"))


def test_since_may_be_text_and_must_be_a_time(daily):
    series = pd.Series(RISE, DAYS)
    assert len(daily.changes(series, since="2024-03-01")) == 1
    assert daily.changes(series, since="2024-05-01").empty
    with pytest.raises(ValueError, match=r"`since` must be a time like those of the series.*90"):
        daily.changes(series, since=90)
