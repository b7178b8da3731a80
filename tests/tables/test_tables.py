"""Tables as people have them. `diagnose` shows how one is read."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from knf_forecast import KNFModel, diagnose
from tests.helpers import forecaster, wave

DAYS = pd.date_range("2024-01-01", periods=40)
SERIES = {"a": pd.Series(wave(40, 7), DAYS), "b": pd.Series(wave(40, 5, slope=-0.1), DAYS)}
LONG = pd.concat(SERIES, names=["store", "date"]).rename("sales").reset_index()
LONG = LONG.sample(frac=1, random_state=0)


def as_text(form):
    return LONG.assign(date=LONG["date"].dt.strftime(form))


FORMS = {
    "long": (LONG, {}),
    "dates as index": (LONG.set_index("date"), {}),
    "date, store": (LONG.set_index(["date", "store"]), {}),
    "date objects": (LONG.assign(date=LONG["date"].dt.date), {}),
    "categories": (LONG.astype({"store": "category"}), {}),
    "whole numbers as ids": (LONG.assign(store=LONG["store"].map({"a": 7, "b": 9})), {}),
    "ISO text": (as_text("%Y-%m-%d"), {}),
    "day first": (as_text("%d/%m/%Y"), {}),
    "month first": (as_text("%m/%d/%Y"), {}),
    "short years": (as_text("%d.%m.%y"), {}),
    "month names": (as_text(" %d %b %Y"), {}),
    "Nixtla": (LONG.set_axis(["unique_id", "ds", "y"], axis=1), {}),
    "a constant label": (LONG.assign(country="NO"), {}),
    "named": (
        LONG.assign(name=LONG["store"] + "!", sent=LONG["date"], cost=1.0),
        {"id_col": "store", "time_col": "date", "target_col": "sales"},
    ),
    "groupby": (LONG.groupby("store"), {}),
    "groupby result": (LONG.groupby(["store", "date"])["sales"].sum(), {}),
    "polars": (pl.DataFrame(LONG.to_dict("list")), {}),
    "lazy polars": (pl.LazyFrame(as_text("%Y-%m-%d").to_dict("list")), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_table_is_read_as_the_same_two_series(name):
    table, arguments = FORMS[name]
    slopes = [np.polyfit(np.arange(40), v, 1)[0] / v.mean() for v in SERIES.values()]
    np.testing.assert_allclose(diagnose(table, **arguments)["trend"], slopes)


def test_dayfirst_settles_dates_that_read_both_ways():
    months = [f"01/{month:02}/{year}" for year in (2023, 2024) for month in range(1, 13)]
    days = [f"{day:02}/{month:02}/2024" for month in (1, 2) for day in range(1, 13)]
    with pytest.raises(ValueError, match=r"'01/02/2023' is 01 February.*02 January.*dayfirst"):
        diagnose(pd.DataFrame({"day": months, "y": range(24)}))
    table = pd.DataFrame({"day": days, "y": range(24)})
    assert diagnose(table, dayfirst=True)["trend"].item() == pytest.approx(1 / 11.5)
    assert diagnose(table, dayfirst=False)["trend"].item() < 0.6 / 11.5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.assign(name=LONG["store"] + "!"), r"\['store', 'name'\].*`id_col`"),
        (LONG.assign(sent=LONG["date"]), r"\['date', 'sent'\].*`time_col`"),
        (LONG.drop(columns="store"), "2024-.* comes a second time.*`id_col`"),
        (LONG.set_index("date")["sales"], "comes a second time"),
        (pd.concat([LONG, LONG[:1]]).set_index(["store", "date"]), "of store=. comes a second"),
        (LONG.set_axis(["unique_id", "ds", "y"], axis=1).assign(price=1.0), "price.*`target_col`"),
        (as_text("%Y-%m-%d").replace("2024-01-20", "soon"), "'soon' at position"),
    ],
)
def test_two_readings_or_repeated_dates_are_refused_with_the_argument(table, message):
    with pytest.raises(ValueError, match=message):
        diagnose(table)


def test_a_stray_word_among_the_numbers_is_named_and_is_not_taken_for_an_id():
    with pytest.raises(TypeError, match=r"'sales' is not numeric \('n/a' at position 3"):
        diagnose(LONG.assign(sales=[*LONG["sales"][:3], "n/a", *LONG["sales"][4:]]))


@pytest.mark.parametrize(
    ("y", "forecasts"),
    [
        (LONG, 2),
        (as_text("%Y-%m-%d"), 2),
        (LONG[LONG["store"] == "a"].drop(columns="store"), 1),
        (LONG.set_index("date"), 2),
        (LONG.set_index(["date", "store"]), 2),
        (LONG.assign(store=LONG["store"].map({"a": 1, "b": 2})).set_index(["date", "store"]), 2),
        (as_text("%Y-%m-%d").set_index(["store", "date"]), 2),
        (SERIES["a"].set_axis(DAYS.astype(str)), 1),
    ],
)
def test_the_line_that_the_forecasters_error_gives_mends_the_table(y, forecasts):
    with pytest.raises((TypeError, ValueError)) as error:
        forecaster(training="none").fit(y)
    assert len(str(error.value)) < 250
    names = {"y": y.copy(), "pd": pd}
    exec(str(error.value).replace(" use ", " Use ").split(" Use ")[1], names)
    times = forecaster(training="none").fit(names["y"]).predict([1]).index.get_level_values(-1)
    assert list(times) == [pd.Timestamp("2024-02-10")] * forecasts


def test_a_groupby_result_is_a_panel_and_darts_names_its_conversion():
    forecast = forecaster(training="none").fit(FORMS["groupby result"][0]).predict([1])
    assert list(forecast.index.get_level_values("store")) == ["a", "b"]
    with pytest.raises(TypeError, match="from_group_dataframe"):
        KNFModel().fit(LONG)


def test_diagnose_takes_missing_rows_for_zeros_when_told():
    whole = pd.DataFrame({"date": DAYS, "sales": np.resize([30, 0, 50, 40, 70], 40)})
    found = diagnose(whole[whole["sales"] > 0], missing_rows="zero")
    np.testing.assert_allclose(found, diagnose(whole))
    with pytest.raises(ValueError, match=r"`missing_rows`.*array"):
        diagnose(whole["sales"].to_numpy(), missing_rows="zero")


def test_an_update_with_a_mistyped_year_is_refused_and_changes_nothing():
    y = LONG.set_index(["store", "date"]).sort_index()
    model = forecaster(training="none").fit(y)
    rows = pd.MultiIndex.from_product([["b"], pd.to_datetime(["2024-02-10", "2042-02-11"])])
    with pytest.raises(ValueError, match=r"2042-02-11.* of series 'b' is far"):
        model.update(pd.DataFrame({"sales": 1.0}, rows))
    assert model.cutoff[0] == DAYS[-1]


def test_the_forecaster_reads_a_flag_that_is_one_or_blank_also_after_saving():
    days = pd.date_range("2024-01-01", periods=104)
    on = np.r_[np.random.default_rng(0).random(100) < 0.25, True, False, False, True]
    y, X = pd.Series(100 + 60 * on + wave(104), days), pd.DataFrame({"offer": on * 1.0}, days)
    blank = X.where(X > 0)
    model = pickle.loads(pickle.dumps(forecaster().fit(y[:100], blank[:100], fh=range(1, 5))))
    assert list(model.predict(X=blank[100:]) > y[~on].mean() + 30) == list(on[100:])
    assert model.predict(X=X[100:].assign(offer=None)).equals(model.predict(X=0 * X[100:]))


def test_a_model_of_retail_periods_is_saved_without_an_internal_class():
    ends = DAYS[0] + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 12), "D")
    model = forecaster(training="none").fit(pd.Series(wave(33), ends[:33]))
    assert b"knf_forecast." not in pickle.dumps(model)
    model.save("periods")
    loaded = type(model).load_from_path("periods.zip")
    assert list(loaded.predict([1, 2, 3]).index) == list(ends[33:])
