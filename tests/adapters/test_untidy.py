"""Untidy data gives the right result or a clear error, in both estimators."""

import random

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.core.training import DivergenceError
from tests.helpers import forecast_with, forecaster, mae, model, panel_of, ts, wave, weights
from tests.shortfalls import missed

both = pytest.mark.parametrize("framework", ["darts", "sktime"])
TRUTH = wave(132, noise=0)[120:]


def changed(values, where, value):
    values = np.array(values, dtype=float)
    values[where] = value
    return values


@both
@pytest.mark.parametrize("gap", [slice(0, 30), slice(100, 106), slice(117, None)])
def test_gaps_are_masked(framework, gap):
    assert mae(TRUTH, forecast_with(framework, [changed(wave(), gap, np.nan)], lookback=48)) < 0.2


@both
def test_a_trailing_gap_longer_than_the_lookback_is_forecast_from_the_steps_before_it(framework):
    values = changed(wave(slope=0), slice(80, None), np.nan)
    assert mae(wave(132, slope=0, noise=0)[120:], forecast_with(framework, [values])) < 0.3


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.slow
def test_a_tenth_missing_costs_under_fifteen_percent(sharp):
    rng = np.random.default_rng(0)
    series = np.array([wave(132, noise=0.2, seed=seed) for seed in range(60)])
    series += sharp * 3 * (np.arange(132) % 12 == 4)
    holed = np.where(rng.random((60, 120)) < 0.1, np.nan, series[:, :120])
    whole, gappy = (
        mae(series[:, 120:], forecast_with("darts", given, lookback=48, max_steps=8))
        for given in (series[:, :120], holed)
    )
    assert gappy < 1.15 * whole


def test_holidays_missing_from_business_days_keep_the_week_in_phase():
    days = pd.bdate_range("2024-01-01", periods=105)
    series = pd.Series(np.tile([1.0, 2, 3, 4, 9], 21), days)
    forecast = forecaster().fit(series[:100].drop(days[[12, 83, 91]])).predict(range(1, 6))
    assert list(forecast.index) == list(days[100:]) and mae(series[100:], forecast) < 0.3


@both
@pytest.mark.parametrize(
    ("second", "message"),
    [
        (changed(wave(), 17, np.inf), "infinite value in series 1, column '?0'?, position 17"),
        (np.full(50, np.nan), "series 1: column '?0'? is all NaN"),
    ],
)
def test_unusable_series_are_named(framework, second, message):
    with pytest.raises(ValueError, match=message):
        forecast_with(framework, [wave(), second])


@both
@pytest.mark.parametrize("new", [[7.0], [7.0, 7.0]])
def test_a_new_item_is_forecast_beside_a_longer_series_but_cannot_be_fitted_alone(framework, new):
    old, young = forecast_with(framework, [wave(), new], lookback=48)
    assert mae(TRUTH, old) < 0.2 and (young == 7).all()
    with pytest.raises(ValueError, match=f"only {len(new)}.*minimum is 3"):
        forecast_with(framework, [new])


def test_empty_and_text_input_is_named():
    with pytest.raises(ValueError, match="series 1: it is empty"):
        model().fit([ts(wave()), ts(np.empty(0))])
    with pytest.raises(ValueError, match="`y` is empty"):
        forecaster().fit(pd.Series([], dtype=float))
    with pytest.raises(TypeError, match=r"Column 'price'.*position 2.*n/a"):
        forecaster().fit(pd.DataFrame({"sales": [1, 2, 3, 4], "price": ["1", "2", "n/a", "4"]}))
    with pytest.raises(TypeError, match="darts TimeSeries"):
        model().fit(pd.Series(wave()))


@both
@pytest.mark.parametrize("others", [[], [wave(300)]])
def test_a_series_shorter_than_the_lookback_is_padded(framework, others):
    forecast = forecast_with(framework, [np.arange(10.0), *others], steps=3, lookback=48)[0]
    np.testing.assert_allclose(forecast.ravel(), [10, 11, 12], atol=0.5)


@both
@pytest.mark.parametrize("constant", [0.0, 0.1, -3e9])
def test_a_constant_series_gives_that_constant(framework, constant):
    forecast = forecast_with(framework, [np.full(60, constant)], 30, ensemble_size=3, max_steps=2)
    assert (forecast == constant).all()


@both
@pytest.mark.parametrize(
    ("values", "expected", "tolerance"),
    [
        (np.r_[np.zeros(90), np.full(15, 100.0)], 100, 15),
        pytest.param(
            *(changed(wave(), [30, 70, 110], 1e4), TRUTH, 0.4),
            marks=missed("0.50: a spike in one of only two cycles weakens the season"),
        ),
        (changed(wave(), [30, 101, 110], [1e4, -1e4, 1e4]), TRUTH, 0.4),
        (np.random.default_rng(0).poisson(0.1, 120).astype(float), 0, 0.15),
        (wave() - 500, TRUTH - 500, 0.2),
    ],
    ids=["jump", "spike", "two spikes", "zeros", "negative"],
)
def test_awkward_values_give_sensible_forecasts(framework, values, expected, tolerance):
    assert mae(expected, forecast_with(framework, [values])) < tolerance


@both
def test_a_level_of_a_billion_costs_no_precision(framework):
    low, high = (forecast_with(framework, [wave(noise=1) + level]) - level for level in (1e6, 1e9))
    np.testing.assert_allclose(high, low, atol=1e-3)


def test_dtypes_may_differ_between_fit_and_predict():
    whole = (100 * wave()).round()
    expected = model(training="none").fit(ts(whole)).predict(6).values().ravel()
    for first, second in [("float32", "float64"), ("float64", "float32"), ("int64", "float32")]:
        fitted = model(training="none").fit(ts(whole.astype(first)))
        np.testing.assert_allclose(
            fitted.predict(6, ts(whole.astype(second))).values().ravel(), expected, rtol=1e-6
        )
    for dtype in ("int64", "float32", "Int64", "Float64"):
        series = pd.Series(whole).astype(dtype)
        series = series.mask(series.index == 3) if dtype[0].isupper() else series
        fitted = forecaster(training="none").fit(series[:110]).update(pd.Series(whole)[110:])
        np.testing.assert_allclose(fitted.predict(range(1, 7)), expected, rtol=1e-6)


def test_unsorted_rows_are_sorted_and_ambiguous_times_refused():
    series = pd.Series(wave(), pd.date_range("2020-01-01", periods=120))
    for given in (series, pd.concat({"a": series, "b": 2 * series}).to_frame()):
        shuffled, ordered = (
            forecaster(training="none").fit(y).predict([1])
            for y in (given.sample(frac=1, random_state=0), given)
        )
        assert shuffled.sort_index().equals(ordered)
    autumn = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Paris").tz_localize(None)
    with pytest.raises(ValueError, match=r"duplicate time stamp 2021-10-31 02:00.*daylight"):
        forecaster().fit(pd.Series(wave(60), autumn))
    seconds = np.random.default_rng(0).integers(1, 9000, 60).cumsum()
    with pytest.raises(ValueError, match="Cannot infer a frequency"):
        forecaster().fit(pd.Series(wave(60), pd.to_datetime(seconds, unit="s")))


def test_other_columns_than_at_fit_are_refused_or_matched_by_name():
    frame = pd.DataFrame({"a": wave(), "b": -wave(seed=1)})
    series = ts(frame, columns=["a", "b"])
    fitted = model(max_steps=1).fit(series)
    for call in (
        lambda s: fitted.predict(3, s),
        lambda s: fitted.historical_forecasts(s, retrain=False),
        fitted.spectrum,
    ):
        with pytest.raises(ValueError, match=r"\['b', 'a'\].*fitted on \['a', 'b'\]"):
            call(series[["b", "a"]])
    plain, swapped = (
        forecaster(training="none").fit(frame[:100]).update(frame[100:][order]).predict([1])
        for order in (["a", "b"], ["b", "a"])
    )
    pd.testing.assert_frame_equal(swapped[["a", "b"]], plain)
    with pytest.raises(ValueError, match="fitted on"):
        forecaster(training="none").fit(frame[:100]).update(frame[100:].rename(columns={"b": "c"}))


@pytest.mark.parametrize("rate", [10.0, 1e6])
def test_a_diverging_rate_is_an_error_that_says_what_to_change(rate):
    failed = model(optimizer_kwargs={"lr": rate})
    with pytest.raises(DivergenceError, match="Lower the learning rate"):
        failed.fit(ts(wave()))
    with pytest.raises(ValueError, match="must be fit"):
        failed.predict(3, ts(wave()))
    with pytest.raises(DivergenceError, match="learning_rate"):
        forecaster(learning_rate=rate).fit(pd.Series(wave()))


def test_a_second_fit_that_diverges_keeps_the_first_ones_weights():
    fitted = model(max_steps=8).fit(ts(wave()))
    before = weights(fitted)
    fitted.model.optimizer_kwargs = {"lr": 1e3}
    with pytest.raises(DivergenceError):
        fitted.fit(ts(wave()))
    np.testing.assert_array_equal(weights(fitted), before)


@pytest.mark.parametrize("estimator", [KNFModel, KNFForecaster])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "papr"}, "'default', 'paper'"),
        ({"training": "off"}, "'auto', 'scratch', 'none'"),
        ({"architecture": {"feedbak": False}}, "'feedback'"),
        ({"architecture": {"lookback_weight": 1.0}}, "does not apply"),
        ({"architecture": {"measurements": ["tan"]}}, "'sin'"),
        ({"ensemble_size": 0}, "from 1 to 100"),
        ({"input_chunk_length": 2000, "segment_length": 513}, "from 1 to 512"),
        ({"input_chunk_length": 9000, "segment_length": 500}, "1,000,000"),
        ({"segment_length": 13}, "from 1 to 12"),
        ({"input_chunk_length": 2.5}, "must be an integer"),
        ({"input_chunk_length": 10**7}, "10,000"),
        ({"output_chunk_length": 10**7}, "10,000"),
        ({"input_chunk_length": 9000, "output_chunk_length": 9000}, "5,000,000"),
        ({"pl_trainer_kwargs": {"precision": "16-mixed"}}, "32-true"),
        ({"ensembel_size": 2}, "ensembel_size"),
    ],
)
def test_wrong_arguments_are_refused_at_construction(estimator, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(**{"input_chunk_length": 24, **arguments})


@both
def test_fifty_horizons_ahead_begin_with_the_cycle_and_stay_bounded(framework):
    for seed in range(3):
        forecast = forecast_with(framework, [wave(slope=0, seed=seed)], steps=600).ravel()
        assert 5 < forecast.min() and forecast.max() < 15
        assert mae(wave(168, slope=0, noise=0)[120:], forecast[:48]) < 0.3


def test_an_absurd_horizon_is_refused_at_once():
    with pytest.raises(ValueError, match="1,000,000"):
        model(training="none").fit(ts(wave())).predict(10**9)
    with pytest.raises(ValueError, match="1,000,000"):
        forecaster(training="none").fit(pd.Series(wave())).predict([10**9])


@pytest.mark.parametrize("seed", [0, None])
def test_the_callers_arrays_and_random_state_are_untouched(seed):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1:3],  # noqa: NPY002
            torch.get_rng_state(),
            torch.get_num_threads(),
        )

    values = changed(wave(), 110, np.nan)
    series, frame, before = ts(values, copy=False), panel_of([values]), state()
    model(random_state=seed, max_steps=2).fit(series).predict(3)
    forecaster(random_state=seed, max_steps=2).fit(frame).update(frame[-2:]).predict([1])
    np.testing.assert_equal(state()[:2], before[:2])
    assert torch.equal(state()[2], before[2]) and state()[3] == before[3]
    for kept in (values, frame.to_numpy().ravel()):
        np.testing.assert_array_equal(kept, changed(wave(), 110, np.nan))
