"""KNFForecaster in sktime's own tools, and on its kinds of index."""

import numpy as np
import pandas as pd
import pytest
from sktime.benchmarking.forecasting import ForecastingBenchmark
from sktime.datasets import load_airline
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.compose import EnsembleForecaster, TransformedTargetForecaster
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.series.boxcox import LogTransformer

from knf_forecast import KNFForecaster
from tests.helpers import forecast_with, forecaster, logistic, mae, panel_of, walk, wave, weights

FOLDS = ExpandingWindowSplitter(fh=[1, 2, 3, 4, 5, 6], initial_window=100, step_length=18)
INDEXES = {
    "integer": pd.Index(np.arange(7, 67)),
    "five-yearly": pd.Index(np.arange(1700, 2000, 5)),
    "period": pd.period_range("2001Q2", periods=60, freq="Q"),
    "month-end": pd.date_range("2020-01-31", periods=60, freq="ME"),
    "business": pd.date_range("2020-01-01", periods=60, freq="B"),
    "quarter-hour": pd.date_range("2021-03-27 12:00", periods=60, freq="15min", tz="Europe/Paris"),
    "daily-over-dst": pd.date_range("2021-01-30", periods=60, freq="D", tz="Europe/Paris"),
}


def frozen(**kwargs):
    return forecaster(training="none", **kwargs)


def test_with_no_arguments_it_picks_a_lookback_that_holds_the_cycle():
    series = pd.Series(wave(620, period=100))
    fitted = KNFForecaster(training="none").fit(series[:600])
    assert fitted.input_chunk_length_ == 600
    assert mae(series[600:], fitted.predict(range(1, 21))) < 0.4 * mae(series[600:], series[599])


@pytest.mark.usefixtures("gradients_only")
@pytest.mark.slow
def test_both_frameworks_give_the_same_untrained_forecast_and_learn_as_much():
    series = np.array([wave(112, period=5 + i, noise=0.3, seed=i) for i in range(6)])
    both = [forecast_with(name, series[:, :100], training="none") for name in ("darts", "sktime")]
    np.testing.assert_allclose(*both)
    series = np.array([wave(112, period=5, noise=0.3, seed=i) for i in range(30)])
    effort = {"training": "scratch", "batch_size": 32}
    errors = [
        mae(series[:, 100:], forecast_with(name, series[:, :100], max_steps=80, **effort))
        for name in ("darts", "sktime")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    assert errors[0] < 1.25 * 0.3 * np.sqrt(2 / np.pi)  # the noise's own absolute error


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("as_panel", [False, True])
def test_forecast_dates_are_right_without_a_freq(name, as_panel):
    index = INDEXES[name]
    series = pd.Series(wave(55), pd.Index(list(index[:55])), name="sales")
    given = pd.concat({"a": series, "b": series}).to_frame() if as_panel else series
    fitted, wanted = frozen().fit(given), index[[56, 59]]
    relative = fitted.predict([2, 5])
    assert list(relative.index.get_level_values(-1)[:2]) == list(wanted)
    absolute = fitted.predict(ForecastingHorizon(wanted, is_relative=False))
    np.testing.assert_array_equal(absolute, relative)
    np.testing.assert_allclose(
        np.ravel(relative)[:2], np.ravel(fitted.predict(range(1, 6)))[[1, 4]]
    )


def test_each_series_of_a_ragged_hierarchy_is_forecast_from_its_own_end():
    days = pd.date_range("2020-01-01", periods=80)
    parts = {
        ("eu", "a"): pd.Series(wave(70), days[:70]),
        ("us", "b"): pd.Series(walk(30), days[10:40]),
    }
    fitted = frozen().fit(pd.concat(parts, names=["region", "shop", "day"]).to_frame("sales"))
    forecast = fitted.predict([1, 2])
    assert forecast.index.names == ["region", "shop", "day"]
    for key, series in parts.items():
        alone = frozen().fit(series).predict([1, 2])
        assert list(forecast.loc[key].index) == list(alone.index)
        np.testing.assert_allclose(forecast.loc[key, "sales"], alone, atol=1e-4)


def test_updates_row_by_row_overlapping_or_backwards_equal_a_fit_on_the_same_rows():
    series = load_airline()
    fitted = frozen().fit(series[:100])
    for start, stop in [(100, 101), (101, 102), (90, 110), (60, 70), (110, 111)]:
        fitted.update(series[start:stop], update_params=False)
        pd.testing.assert_series_equal(
            fitted.predict([1, 3]), frozen().fit(series[:stop]).predict([1, 3])
        )


def test_an_update_leaves_the_weights_as_they_are():
    series = load_airline()
    fitted = forecaster(max_steps=1).fit(series[:100])
    before = weights(fitted)
    np.testing.assert_array_equal(weights(fitted.update(series[100:])), before)


def test_a_refused_update_leaves_the_forecaster_as_it_was():
    series = load_airline()
    fitted = frozen().fit(series[:100])
    before = fitted.predict([1])
    with pytest.raises(ValueError, match=r"infinite.*position 100"):
        fitted.update(series[100:101] * np.inf)
    assert fitted.cutoff[0] == series.index[99]
    pd.testing.assert_series_equal(fitted.predict([1]), before)


@pytest.mark.parametrize("part", ["operator", "network"])
def test_pretraining_carries_into_fits(part, request):
    effort = {"max_steps": 2}
    if part == "network":
        request.getfixturevalue("gradients_only")
        effort = {"max_steps": 96, "learning_rate": 3e-3, "batch_size": 32}
    panel = panel_of([logistic(151, start) for start in np.linspace(0.1, 0.45, 12)])
    new = pd.Series(logistic(151, 0.77))
    pretrained = forecaster(12, 1, training="none", **effort).pretrain(panel)

    def error(estimator):
        return mae(new[30:], estimator.fit(new).predict(range(-120, 1)))

    assert error(pretrained) < 0.5 * error(frozen(lookback=12, horizon=1))


def test_no_fit_after_pretraining_leaks_into_the_next():
    panel, new = panel_of([logistic(60), logistic(60, 0.2)]), pd.Series(logistic(60, 0.77))
    tuned = forecaster(max_steps=3).pretrain(panel)
    first = tuned.fit(new).predict([1, 2])
    tuned.fit(pd.Series(walk())).update(pd.Series([5.0], [200]))
    pd.testing.assert_series_equal(tuned.fit(new).predict([1, 2]), first)
    pd.testing.assert_series_equal(tuned.clone().fit(new).predict([1, 2]), first)


def test_an_export_survives_new_parameters_cloning_and_tuning():
    X = pd.DataFrame({"offer": 1.0 * (np.random.default_rng(0).random(126) < 0.3)})
    X.iloc[120] = 1
    y = 100 + 60 * X["offer"] + wave(126, slope=0)
    forecaster(24, 6).fit(y[:120], X[:120]).export("m.json")
    loaded = KNFForecaster.from_export("m.json")
    expected = loaded.clone().fit(y[:120], X[:120]).predict([1], X)
    assert expected.item() == pytest.approx(y[120], abs=2)
    with pytest.raises(ValueError, match=r"fixes `input_chunk_length`.*reset\(\)"):
        loaded.set_params(input_chunk_length=12)
    with pytest.raises(ValueError, match="`point`"):
        loaded.set_params(point="mode")
    pipeline = TransformedTargetForecaster([("knf", loaded)])
    search = ForecastingGridSearchCV(
        pipeline, FOLDS, {"knf__batch_size": [None]}, error_score="raise", backend=None
    )
    for one in (search, loaded.set_params(**loaded.get_params() | {"verbose": False})):
        pd.testing.assert_series_equal(one.fit(y[:120], X[:120]).predict([1], X), expected)
    assert loaded.reset().set_params(input_chunk_length=12).state == "new"


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
def test_evaluate_scores_it_above_seasonal_naive(strategy):
    ours, naive = (
        evaluate(
            one,
            FOLDS,
            load_airline(),
            strategy=strategy,
            scoring=MeanAbsoluteError(),
            error_score="raise",
        )
        for one in (forecaster(48), NaiveForecaster(sp=12))
    )
    assert ours["test_MeanAbsoluteError"].mean() < naive["test_MeanAbsoluteError"].mean()


def test_the_benchmark_ranks_it_above_the_last_value():
    benchmark = ForecastingBenchmark()
    benchmark.add_estimator(frozen())
    benchmark.add_estimator(NaiveForecaster())
    benchmark.add_task(load_airline, FOLDS, [MeanAbsoluteError()])
    errors = benchmark.run("results.csv").set_index("model_id")["MeanAbsoluteError_mean"]
    assert errors["KNFForecaster"] < 0.5 * errors["NaiveForecaster"]


def test_grid_search_in_a_pipeline_prefers_a_lookback_that_holds_the_season():
    pipeline = TransformedTargetForecaster([("log", LogTransformer()), ("knf", frozen())])
    search = ForecastingGridSearchCV(
        pipeline, FOLDS, {"knf__input_chunk_length": [4, 48]}, error_score="raise", backend=None
    )
    series = load_airline()
    search.fit(series[:-6])
    assert search.best_params_ == {"knf__input_chunk_length": 48}
    assert mae(series[-6:], search.predict(range(1, 7))) < 25


def test_every_method_keeps_its_labels_after_an_update_with_the_columns_swapped():
    frame = pd.DataFrame({"a": wave(), "b": 1000 + 50 * wave(seed=1)})
    swapped, plain = frozen().fit(frame[:100]).update(frame[100:][["b", "a"]]), frozen().fit(frame)
    for method in ("predict", "predict_interval", "predict_quantiles", "predict_var"):
        pd.testing.assert_frame_equal(*(getattr(one, method)([1]) for one in (swapped, plain)))
    assert swapped.predict_proba([1]).mean().loc[120, "a"] < 20


def test_a_second_fit_predict_forgets_the_first_calendar():
    fitted, days = frozen(), pd.date_range("2021-01-01", periods=72)
    for earlier in (pd.Series(wave(60), INDEXES["month-end"]), pd.Series(wave())):
        for fh in ([1, 2], ForecastingHorizon(days[70:], is_relative=False)):
            fitted.fit_predict(earlier, fh=[1])
            assert fitted.fit_predict(pd.Series(wave(70), days[:70]), fh=fh).index.equals(days[70:])
            assert fitted.cutoff[0] == days[69]


@pytest.mark.parametrize("cut", [56, 57, 58, 70])
def test_daily_dates_stay_at_midnight_across_summer_time(cut):
    days = pd.date_range("2021-01-30", periods=80, tz="Europe/Paris")
    series = pd.Series(wave(80), days)
    fitted = frozen().fit(series[:cut].drop(days[3]))
    assert list(fitted.predict([1, 3]).index) == [days[cut], days[cut + 2]]
    assert fitted.update(series[cut : cut + 1]).predict([1]).index[0] == days[cut + 1]


def test_an_index_that_steps_by_five_labels_every_forecast_with_its_own_year():
    years = INDEXES["five-yearly"]
    line = pd.Series(years + wave(60, slope=0), years)
    pipeline = TransformedTargetForecaster([("log", LogTransformer()), ("knf", frozen())])
    ensemble = EnsembleForecaster([("short", frozen(lookback=12)), ("long", frozen())])
    for one in (frozen(), pipeline, ensemble):
        forecast = one.fit(line).predict(ForecastingHorizon([1, 2]))
        assert list(forecast.index) == [2000, 2005]
        np.testing.assert_allclose(forecast, [2010, 2015.5], atol=2)


def test_an_in_sample_forecast_is_the_one_step_forecast_from_the_row_before():
    y = pd.Series(wave(60), pd.period_range("2020-01", periods=60, freq="M"))
    fitted = forecaster(training="none").fit(y)
    found = fitted.predict([-59, -30, 0, 2])
    assert list(found.index.astype(str)) == ["2020-01", "2022-06", "2024-12", "2025-02"]
    earlier = [forecaster(training="none").fit(y[:n]).predict([1]).item() for n in (29, 59)]
    np.testing.assert_allclose(found, [np.nan, *earlier, fitted.predict([2]).item()], rtol=1e-5)
    residuals = fitted.predict_residuals(y)
    assert residuals.iloc[29] == pytest.approx(y.iloc[29] - earlier[0], abs=1e-4)


def test_a_reconciler_that_needs_residuals_makes_the_forecasts_add_up():
    months = pd.period_range("2020-01", periods=48, freq="M")
    index = pd.MultiIndex.from_product([["a", "b"], months], names=["shop", "month"])
    y = pd.DataFrame({"y": np.r_[wave(48), wave(48, seed=1)]}, index)
    reconciler = ReconcilerForecaster(forecaster(training="none"), method="mint_shrink")
    forecast = reconciler.fit(y, fh=[1]).predict()["y"].droplevel("month")
    assert forecast["__total"] == pytest.approx(forecast["a"] + forecast["b"])
    assert forecast["a"] == pytest.approx(wave(49, noise=0)[-1], abs=0.3)


def test_a_forecast_has_its_own_dates_though_another_thread_asks_for_others_meanwhile():
    class Contended(KNFForecaster):
        def __setattr__(self, name, value):
            """Let another thread store its horizon straight after each of ours."""
            stored = ForecastingHorizon([9]) if name == "_fh" and value is not None else value
            super().__setattr__(name, stored)

    fitted = Contended(training="none").fit(pd.Series(wave(60)))
    for method in (fitted.predict, fitted.predict_interval, fitted.predict_proba):
        assert list(method([2]).index) == [61]


def test_samples_that_would_not_fit_in_memory_are_refused():
    distribution = frozen().fit(pd.Series(wave(60))).predict_proba(range(1, 13))
    with pytest.raises(ValueError, match=r"200,000,000 samples.*limit is 16 GB"):
        distribution.sample(2 * 10**8)
