"""`forecast` on tables in memory, against `KNFForecaster` and a known system."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from knf_forecast import KNFForecaster, KNFModel, forecast
from knf_forecast.core.model.default import DefaultModel
from knf_forecast.forecasting import predictor, sample
from tests.forecasting.shops import (
    DAYS,
    EFFECTS,
    IDS,
    fitted,
    fitted_without_covariates,
    shops,
    sktime_frames,
)
from tests.helpers import forecaster, mae, wave, weights

PAST, WEEK = shops()
FUTURE = WEEK.drop(columns="units")
PLAIN = PAST.drop(columns="offer")
VALUES = ["units", "units-lo-80", "units-hi-80"]


def untrained(table, horizon=3, **arguments):
    return forecast(table, horizon, model=forecaster(training="none"), verbose=False, **arguments)


def by_estimator(model, X=None):
    point = model.predict(range(1, 8), X)
    return np.c_[point, model.predict_interval(range(1, 8), X, coverage=0.8)]


def test_a_shuffled_table_gets_the_estimators_forecast_and_follows_the_offer(capsys):
    model = forecaster(random_state=None)
    shuffled = [one.sample(frac=1, random_state=0) for one in (PAST, FUTURE)]
    found = forecast(shuffled[0], 7, future=shuffled[1], model=model)
    assert list(found) == [*IDS, "date", *VALUES] and not model.is_fitted
    assert_frame_equal(found[[*IDS, "date"]], WEEK[[*IDS, "date"]].reset_index(drop=True))
    expected = by_estimator(fitted(), sktime_frames(WEEK)[1])
    np.testing.assert_allclose(found[VALUES], expected, rtol=1e-5)
    assert mae(WEEK["units"], found["units"]) < 3
    assert capsys.readouterr().err == (
        "Read 8 series: time 'date' (frequency D); id 'shop', 'item'; target 'units'; "
        "covariates 'offer'.\n"
    )


def test_a_fitted_model_is_neither_trained_nor_changed_and_runs_once(monkeypatch, capsys):
    model, passes, forward = fitted(), [], DefaultModel.forward
    expected, before = by_estimator(model, sktime_frames(WEEK)[1]), weights(model)
    history = pickle.dumps(model._history.to_state())
    monkeypatch.setattr(KNFForecaster, "fit", None)
    monkeypatch.setattr(
        DefaultModel, "forward", lambda *a, **k: passes.append(1) or forward(*a, **k)
    )
    found = forecast(PAST.assign(cost=wave(560)), 7, future=FUTURE, model=model, verbose=False)
    np.testing.assert_allclose(found[VALUES], expected, rtol=1e-5)
    assert len(passes) == 1 and capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(weights(model), before)
    assert pickle.dumps(model._history.to_state()) == history


def test_a_fitted_model_forecasts_new_series_from_their_own_rows_in_any_blocks(monkeypatch):
    past, week = (one.assign(item=one["item"] + 10) for one in shops(seed=1))
    past, week = past.assign(units=past["units"] + 15), week.assign(units=week["units"] + 15)
    whole = forecast(past, 7, future=week, model=fitted(), verbose=False)
    assert mae(week["units"], whole["units"]) < 4
    monkeypatch.setattr(predictor, "_BLOCK_ROWS", 200)
    in_blocks = forecast(past, 7, future=week, model=fitted(), verbose=False)
    assert_frame_equal(in_blocks, whole, rtol=1e-5)


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_comes_back_as_polars_with_its_own_types(lazy):
    types = {"shop": pl.Enum(["south", "north"]), "item": pl.UInt16, "date": pl.Date}
    past, future = (pl.DataFrame(one.to_dict("list")).cast(types) for one in (PAST, FUTURE))
    found = forecast(past.lazy() if lazy else past, 7, future=future, model=fitted(), verbose=False)
    assert isinstance(found, pl.LazyFrame if lazy else pl.DataFrame)
    found = found.lazy().collect()
    assert found.select(*types).equals(future.select(*types))
    assert dict(found.select(*types).schema) == types
    expected = by_estimator(fitted(), sktime_frames(WEEK)[1])
    np.testing.assert_allclose(found[VALUES].to_numpy(), expected, rtol=1e-5)


def test_hours_keep_their_time_zone_across_a_clock_change():
    hours = pd.date_range(end="2024-03-31 04:00", periods=63, freq="h", tz="Europe/Oslo")
    table = pd.DataFrame({"hour": hours[:60], "load": wave(60)})
    assert list(untrained(table)["hour"]) == list(hours[60:])
    found = untrained(pl.from_pandas(table))
    assert found["hour"].dtype.time_zone == "Europe/Oslo"
    assert found["hour"].to_list() == list(hours[60:])


def test_each_series_goes_on_from_its_own_end_on_its_own_grid_as_in_the_estimator():
    rng = np.random.default_rng(0)
    times = {
        "daily": DAYS,
        "ended": DAYS[:50],
        "gaps": DAYS[(rng.random(77) < 0.8) | (np.arange(77) == 76)],
        "new": DAYS[-2:],
        "shut on Sundays": DAYS[DAYS.dayofweek < 6],
    }
    y = pd.concat({k: pd.Series(wave(len(v), 7), v) for k, v in times.items()}, names=["id", "day"])
    model = forecaster().fit(y.to_frame("y"))
    found = forecast(y.rename("y").reset_index(), 7, model=model, verbose=False)
    assert found.set_index(["id", "day"]).index.equals(model.predict(range(1, 8)).index)
    np.testing.assert_allclose(found.iloc[:, 2:], by_estimator(model), rtol=1e-5)
    assert found.groupby("id")["day"].min().dt.strftime("%m-%d").tolist() == [
        *("03-18", "02-20", "03-18", "03-18", "03-18")
    ]


def test_a_sparse_series_takes_the_tables_frequency_and_a_weekly_one_keeps_its_own():
    times = {"daily": DAYS, "sparse": DAYS[[0, 9, 13, 24, 32, 47, 57, 66, 76]], "weekly": DAYS[::7]}
    y = pd.concat({k: pd.Series(wave(len(v)), v) for k, v in times.items()}, names=["id", "day"])
    steps = untrained(y.rename("y"), 2).groupby("id")["day"].diff().dropna().dt.days
    assert steps.tolist() == [1, 1, 7]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ({"year": range(1991, 2021)}, 2021),
        ({"month": pd.period_range("2020-01", periods=30, freq="M")}, pd.Period("2022-07")),
        ({"date": DAYS[:30].strftime("%d/%m/%Y")}, pd.Timestamp("2024-01-31")),
        ({}, 30),
    ],
)
def test_the_time_goes_on_in_its_own_kind(times, following):
    found = untrained(pd.DataFrame({**times, "y": wave(30)}))
    assert found.columns[0] == next(iter(times), "index") and found.iloc[0, 0] == following


def test_levels_and_targets_name_the_columns_and_the_point_may_be_the_mean():
    y = pd.DataFrame({"a": wave(40), "b": np.random.default_rng(0).poisson(0.3, 40)}, DAYS[:40])
    model = forecaster(training="none", point="mean").fit(y)
    found = forecast(y[["b", "a"]], 7, level=[50, 97.5], model=model, verbose=False)
    ends = ["", "-lo-50", "-hi-50", "-lo-97.5", "-hi-97.5"]
    assert list(found)[1:] == [name + end for name in "ab" for end in ends]
    np.testing.assert_allclose(found[["a", "b"]], model.predict(range(1, 8)), rtol=1e-5)
    expected = model.predict_quantiles(range(1, 8), alpha=[0.0125, 0.75])["a"]
    np.testing.assert_allclose(found[["a-lo-97.5", "a-hi-50"]], expected, rtol=1e-5)
    assert list(untrained(y, level=None)) == ["index", "a", "b"]


def test_a_future_without_an_id_holds_for_all_and_may_write_its_ids_and_dates_otherwise():
    north = FUTURE[FUTURE["shop"] == "north"]
    spelled = pd.concat([north, north.assign(shop="south")])
    shared = north.drop(columns="shop").astype({"item": str})
    shared["date"] = shared["date"].dt.strftime("%d %b %Y")
    expected = forecast(PAST, 7, future=spelled, model=fitted(), verbose=False)
    assert_frame_equal(forecast(PAST, 7, future=shared, model=fitted(), verbose=False), expected)


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
def test_the_future_is_read_in_the_order_of_day_and_month_that_the_table_showed():
    table = pd.DataFrame({"date": DAYS[:37].strftime("%d/%m/%Y"), "price": wave(37), "y": wave(37)})
    found = untrained(table[:32], 5, future=table[32:].drop(columns="y"))
    assert list(found["date"]) == list(DAYS[32:37])


def test_a_large_table_is_fitted_on_a_sample_from_all_over_it(monkeypatch, capsys):
    seen, fit = [], KNFForecaster.fit
    monkeypatch.setattr(
        KNFForecaster, "fit", lambda self, y, *a, **k: seen.append(y) or fit(self, y, *a, **k)
    )
    monkeypatch.setattr(sample, "MOST_SERIES", 20)
    table = shops(items=50)[0].drop(columns="offer")
    found = forecast(table, 2, model=forecaster(training="none"))
    keys = seen[0].index.droplevel(-1).unique().to_frame()
    assert len(keys) == 20 and len(seen[0]) == 20 * 70 and len(found) == 200
    assert keys["shop"].value_counts().min() >= 5 and np.ptp(keys["item"]) > 35
    assert "Read 100 series" in capsys.readouterr().err
    monkeypatch.setattr(sample, "MOST_ROWS", 400)
    untrained(table)
    assert len(seen[1]) == 350


@pytest.mark.parametrize("steps", [None, 900])
def test_a_full_sample_is_fitted_with_the_models_own_effort_and_the_calls_seed(steps, monkeypatch):
    seen, ready = [], fitted_without_covariates()
    monkeypatch.setattr(KNFForecaster, "fit", lambda self, *a, **k: seen.append(self) or ready)
    monkeypatch.setattr(sample, "MOST_SERIES", 8)
    forecast(PLAIN, 3, model=KNFForecaster(max_steps=steps), random_state=5, verbose=False)
    assert (seen[0].max_steps, seen[0].random_state) == (steps, 5)


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
def test_a_covariate_with_very_many_words_gets_a_bounded_number_of_indicators(monkeypatch):
    seen, fit = [], KNFForecaster.fit
    monkeypatch.setattr(
        KNFForecaster, "fit", lambda self, y, X, **k: seen.append(X) or fit(self, y, X, **k)
    )
    notes = [f"note {row}" if row % 2 else "none" for row in range(len(PAST))]
    untrained(PAST.assign(offer=notes), 7, future=FUTURE)
    assert list(seen[0]) == ["offer_none", "offer_(other)"]


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
def test_a_model_that_was_fitted_on_indicators_takes_them_and_refuses_text_in_their_place():
    past, future = (pd.get_dummies(one, columns=["offer"]) for one in (PAST, FUTURE))
    y, X = (past.set_index([*IDS, "date"]).filter(like=word) for word in ("units", "offer"))
    model = forecaster(training="none").fit(y, X)
    found = forecast(past, 7, future=future, model=model, verbose=False)
    expected = by_estimator(model, future.set_index([*IDS, "date"]))
    np.testing.assert_allclose(found[VALUES], expected, rtol=1e-5)
    with pytest.raises(TypeError, match="'offer_flyer' is text"):
        forecast(past.assign(offer_flyer="no"), 7, future=future, model=model, verbose=False)


def test_an_exported_network_forecasts_as_its_fitted_model_does():
    fitted().export("model.json")
    loaded = KNFForecaster.from_export("model.json")
    found = forecast(PAST, 7, future=FUTURE, model=loaded, verbose=False)
    expected = by_estimator(fitted(), sktime_frames(WEEK)[1])
    np.testing.assert_allclose(found[VALUES], expected, rtol=1e-4)


LACKING = FUTURE.drop(index=FUTURE.query("shop == 'south' and item == 102").index[3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"future": LACKING}, r"no row for series \('south', 102\) at 2024-03-14"),
        ({"future": FUTURE.query("item != 103")}, r"\('north', 103\) at 2024-03-11"),
        ({"future": pd.concat([FUTURE, FUTURE[:1]])}, "In `future`.*comes a second time"),
        ({"future": FUTURE.drop(columns="date")}, "needs the column 'date'"),
        ({"future": FUTURE.assign(price=1.0)}, r"\['price'\], which the table lacks"),
        ({"future": FUTURE.drop(columns="offer")}, "none is a covariate"),
        ({"future": WEEK}, "`target_col`"),
        ({"covariates": "offer"}, "as `future`"),
        ({"level": 0.8}, "percentages"),
        ({"level": [80, 100]}, "percentages"),
        ({"id_col": "store"}, "`id_col` names 'store'"),
    ],
)
def test_a_bad_argument_is_refused_by_name_before_any_fit(arguments, message, monkeypatch):
    monkeypatch.setattr(KNFForecaster, "fit", None)
    with pytest.raises(ValueError, match=message):
        forecast(PAST, 7, verbose=False, **arguments)


def test_what_a_fitted_model_cannot_use_is_refused_or_warned_of():
    with pytest.warns(UserWarning, match=r"'offer' of `future` has \['free'\]"):
        forecast(PAST, 7, future=FUTURE.assign(offer="free"), model=fitted())
    with pytest.warns(UserWarning, match=r"'offer' of `table` has \['free'\]"):
        forecast(PAST.replace("half price", "free"), 7, future=FUTURE, model=fitted())
    with pytest.raises(ValueError, match="fitted with the covariate 'offer'"):
        forecast(PLAIN, 7, model=fitted())
    with pytest.raises(ValueError, match=r"covariates \[\], but the table's are \['offer'\]"):
        forecast(PAST, 7, future=FUTURE, covariates="offer", model=fitted_without_covariates())
    with pytest.raises(TypeError, match="from_export"):
        forecast(PLAIN, 7, model=KNFModel())


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
def test_a_missing_number_ahead_is_warned_of_with_its_place():
    table = pd.DataFrame({"date": DAYS[:33], "price": [*wave(32), np.nan], "y": wave(33)})
    with pytest.warns(UserWarning, match="the series are missing.*'price' at 2024-02-02"):
        untrained(table[:30], future=table[30:], target_col="y")


def test_a_fitted_model_keeps_an_id_that_has_one_value_tonight():
    whole = forecast(PAST, 7, future=FUTURE, model=fitted(), verbose=False)
    north = forecast(PAST.query("shop == 'north'"), 7, future=FUTURE, model=fitted(), verbose=False)
    assert_frame_equal(north, whole.query("shop == 'north'"), rtol=1e-4)


def test_a_fitted_models_covariate_may_be_blank_in_all_of_the_future():
    past = PAST.assign(offer=PAST["offer"].where(PAST["offer"] != "none"))
    model = forecaster().fit(*sktime_frames(past), fh=range(1, 8))
    found = forecast(past, 7, future=FUTURE.assign(offer=None), model=model, verbose=False)
    assert mae(WEEK["units"] - WEEK["offer"].map(EFFECTS), found["units"]) < 3


def test_a_fitted_model_does_not_vouch_for_points_that_group_thousands():
    table = PLAIN.assign(units=np.resize([982, 1.005, 991, 1.012], len(PLAIN)))
    with pytest.raises(ValueError, match="points may group thousands"):
        forecast(table, 3, model=fitted_without_covariates(), verbose=False)


def test_files_give_the_forecast_of_their_tables():
    PAST.to_csv("past.csv", sep=";", decimal=",", index=False)
    FUTURE.to_parquet("plan.parquet")
    found = forecast("past.csv", 7, future="plan.parquet", model=fitted(), verbose=False)
    assert_frame_equal(found, forecast(PAST, 7, future=FUTURE, model=fitted(), verbose=False))


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
@pytest.mark.parametrize("on", ["flyer", 1.0])
def test_an_empty_column_of_the_plan_is_no_offer_or_the_place_for_the_target(on, capsys):
    past = PAST.assign(offer=PAST["offer"].map({"flyer": on}))
    plan = FUTURE.assign(offer=np.nan, units=np.nan, remarks=None)
    forecast(past, 7, future=plan, model=forecaster(training="none"))
    assert capsys.readouterr().err.endswith("target 'units'; covariates 'offer'.\n")


def test_arrow_types_and_long_decimal_ids_are_kept_apart_and_come_back():
    expected = untrained(PLAIN)
    found = untrained(PLAIN.convert_dtypes(dtype_backend="pyarrow"))
    np.testing.assert_allclose(found[VALUES], expected[VALUES], rtol=1e-5)
    long_ids = (pl.col("item") + 10**17).cast(pl.Decimal(38, 0))
    found = untrained(pl.from_pandas(PLAIN).with_columns(long_ids))
    assert found["item"].equals(
        pl.from_pandas(expected).select(long_ids)["item"], check_dtypes=True
    )


def test_retail_periods_go_on_by_four_and_five_weeks():
    ends = DAYS[5] + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 12), "D")
    found = untrained(pd.DataFrame({"end": ends[:31], "y": wave(31)}), 5)
    assert list(found["end"]) == list(ends[31:])
