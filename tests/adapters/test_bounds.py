"""Stated bounds and running totals, through every way of reading a forecast."""

import pickle

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset
from darts.utils.likelihood_models import GaussianLikelihood, QuantileRegression

from knf_forecast import KNFForecaster, KNFModel, forecast
from tests.helpers import forecaster, model, ts

DAYS = pd.date_range("2024-01-01", periods=120)
NOISE = np.random.default_rng(0).normal(0, 12, 120)
# A use of capacity that lies on each of its bounds for a part of every cycle.
USE = pd.Series(
    (60 + 45 * np.sin(np.arange(120) * np.pi / 6) + NOISE).clip(20, 100), DAYS, name="use"
)
SERIES = TimeSeries.from_series(USE)
BOUNDS, STEPS, LEVELS = (20, 100), range(1, 13), [0.01, 0.3, 0.5, 0.7, 0.99]
UNTRAINED = {"training": "none"}


@pytest.fixture(scope="module")
def bounded():
    return forecaster(48, 12, bounds=BOUNDS, **UNTRAINED).fit(USE)


@pytest.fixture(scope="module")
def free():
    return forecaster(48, 12, **UNTRAINED).fit(USE)


def test_quantiles_are_the_free_ones_clipped_also_in_sample(bounded, free):
    steps = range(-30, 13)
    unclipped = free.predict_quantiles(steps, alpha=LEVELS)
    assert unclipped.min().min() < 15 and unclipped.max().max() > 105
    pd.testing.assert_frame_equal(
        bounded.predict_quantiles(steps, alpha=LEVELS), unclipped.clip(*BOUNDS)
    )


def test_the_distribution_is_the_free_one_censored(bounded, free):
    levels = (np.arange(2000) + 0.5) / 2000
    grid = free.predict_quantiles(STEPS, alpha=levels).to_numpy().clip(*BOUNDS)
    mean = forecaster(48, 12, bounds=BOUNDS, point="mean", **UNTRAINED).fit(USE).predict(STEPS)
    np.testing.assert_allclose(mean, grid.mean(1), atol=0.02)
    np.testing.assert_allclose(bounded.predict_var(STEPS).iloc[:, 0], grid.var(1), rtol=0.02)
    part = bounded.predict_proba(STEPS).iloc[list(range(11))]
    samples = part.sample(100).to_numpy()
    assert (samples.min(), samples.max()) == BOUNDS
    assert (part.cdf(100.0).to_numpy() == 1).all() and (part.cdf(19.9).to_numpy() == 0).all()
    np.testing.assert_allclose(part.cdf(99.9).iloc[:, 0], (grid[:11] <= 99.9).mean(1), atol=1e-3)


@pytest.mark.parametrize("likelihood", [QuantileRegression(), GaussianLikelihood()])
def test_darts_samples_and_backtests_stay_inside(likelihood):
    fitted = model(48, 12, bounds=BOUNDS, likelihood=likelihood, **UNTRAINED).fit(SERIES)
    backtest = fitted.historical_forecasts(SERIES, start=100, retrain=False, num_samples=100)
    for samples in (fitted.predict(30, num_samples=100).all_values(), backtest.all_values()):
        assert (samples.min(), samples.max()) == BOUNDS


def test_a_trained_trend_stops_at_the_bound_and_its_spectrum_adds_up():
    rising = pd.Series(np.linspace(0, 99, 60))
    fitted = forecaster(24, 6, bounds=(None, 100), max_steps=8).fit(rising)
    np.testing.assert_array_equal(fitted.predict(range(1, 7)), 100)
    table = fitted.spectrum().components()[-6:]
    np.testing.assert_allclose(table.drop(columns="remainder").sum(axis=1), 100, atol=1e-3)
    np.testing.assert_allclose(table["bounds"], 1 - 99 / 59 * np.arange(1, 7), atol=0.5)


@pytest.mark.parametrize(("low", "lowest"), [(None, 0), (-3, -3), (1, 1)])
def test_a_lower_bound_takes_the_place_of_zero(low, lowest):
    falling = ts(np.linspace(60, 1, 60))
    fitted = model(24, 12, bounds=(low, None), likelihood=QuantileRegression(LEVELS), **UNTRAINED)
    quantiles = fitted.fit(falling).predict(24, predict_likelihood_parameters=True)
    assert quantiles.values().min() == lowest


def test_data_outside_is_refused_by_series_and_date_and_nothing_is_lost(bounded):
    wrong = USE.where(DAYS != "2024-04-20", 101.5)
    message = r"101.5 in {}, column 'use', at 2024-04-20, which is above `bounds=\(20.0, 100.0\)`"
    with pytest.raises(ValueError, match=message.format("series 'b'")):
        bounded.clone().fit(pd.concat({"a": USE, "b": wrong}).to_frame())
    before = bounded.predict(STEPS)
    with pytest.raises(ValueError, match=message.format("the series")):
        bounded.update(wrong[100:], update_params=False)
    pd.testing.assert_series_equal(bounded.predict(STEPS), before)
    with pytest.raises(ValueError, match=r"101.5 in .* at 2024-04-20"):
        forecast(wrong.rename_axis("day").reset_index(), 3, model=bounded, verbose=False)

    both = [SERIES, TimeSeries.from_series(wrong)]
    in_darts = model(48, 12, bounds=BOUNDS, **UNTRAINED)
    with pytest.raises(ValueError, match=message.format("series 1")):
        in_darts.fit(both)
    with pytest.raises(ValueError, match=message.format("series 1")):
        in_darts.fit(SERIES).predict(1, both)
    with pytest.raises(ValueError, match="19 in series 0, column '0', at index 2, which is below"):
        in_darts.predict(1, ts([30.0, 20, 19]))


def test_a_bound_that_single_precision_cannot_hold_is_no_error():
    values = np.float32([0.1, 0.3, 0.2, 0.3])
    assert model(bounds=(0.1, 0.3), **UNTRAINED).fit(ts(values)).predict(3).values().max() <= 0.3


@pytest.mark.parametrize("bounds", [100, (0,), (1, 1), (2, 1), ("0", 1), (0, np.nan), (0, True)])
def test_bad_bounds_are_refused(bounds):
    for estimator in (KNFModel, KNFForecaster):
        with pytest.raises(ValueError, match="`bounds` must"):
            estimator(bounds=bounds)


def test_bounds_are_saved_and_an_export_may_be_given_others(bounded):
    def highest(fitted):
        return fitted.predict_quantiles(STEPS, alpha=[0.99]).max().item()

    bounded.export("model.json")
    assert highest(pickle.loads(pickle.dumps(bounded))) == 100
    assert highest(KNFForecaster.from_export("model.json").fit(USE)) == 100
    assert highest(KNFForecaster.from_export("model.json", bounds=(0, 101)).fit(USE)) == 101
    KNFModel.from_export("model.json", likelihood=QuantileRegression()).save("model.pt")
    assert KNFModel.load("model.pt").predict(12, SERIES, num_samples=100).all_values().max() == 100


def sign_ups():
    """A running total whose burst ended two weeks ago."""
    time = np.arange(200)
    rates = np.where((time > 170) & (time < 185), 80, 2)
    return pd.Series(np.random.default_rng(1).poisson(rates).cumsum() * 1.0)


@pytest.mark.parametrize("lookback", [20, 100])
def test_no_quantile_or_path_of_a_running_total_falls(lookback):
    total = sign_ups()

    def steps_of(values):
        return np.diff(values, axis=0, prepend=total.iloc[-1])

    def quantiles(values, **options):
        fitted = forecaster(lookback, 30, **UNTRAINED, **options).fit(values)
        return fitted.predict_quantiles(range(1, 31), alpha=LEVELS).to_numpy()

    assert steps_of(quantiles(total)).min() > -1e-3
    assert steps_of(quantiles(total, non_negative=False)).min() < -0.1
    once_corrected = total.where(total.index != 50, 0.0)
    assert steps_of(quantiles(once_corrected)).min() < -0.1

    fitted = model(lookback, 30, likelihood=QuantileRegression(), **UNTRAINED).fit(ts(total))
    paths = fitted.predict(30, num_samples=300, random_state=0).all_values()[:, 0]
    assert paths.min() >= total.iloc[-1] and np.ptp(paths[-1]) > 10
    # The tails beyond the outermost quantiles are extrapolated, and may dip.
    assert (steps_of(paths).min(0) > -1e-3).mean() > 0.97


def test_a_lookback_alone_shows_a_running_total_if_it_is_long_enough():
    series = ts(sign_ups())
    fitted = model(100, 30, likelihood=QuantileRegression(LEVELS), **UNTRAINED).fit(series)
    lengths = {"input_chunk_length": 100, "output_chunk_length": 30}
    dataset = SequentialTorchInferenceDataset(series, n=30, **lengths)
    (alone,) = fitted.predict_from_dataset(30, dataset, predict_likelihood_parameters=True)
    expected = fitted.predict(30, predict_likelihood_parameters=True)
    np.testing.assert_allclose(alone.values(), expected.values())


@pytest.mark.slow
def test_onnx_keeps_the_bounds_and_recognises_a_running_total():
    onnxruntime = pytest.importorskip("onnxruntime")
    total = sign_ups().to_numpy()
    # The smallest network, since the export's time grows with its operations.
    switches = {"local_operator": False, "feedback": False, "hidden_layers": 0}
    smallest = {"preset": "paper", "architecture": switches}
    bounds = (0, total[-1] + 5)
    fitted = model(
        64, 4, max_steps=1, bounds=bounds, likelihood=QuantileRegression(LEVELS), **smallest
    )
    fitted.fit(ts(total)).to_onnx("model.onnx")
    session = onnxruntime.InferenceSession("model.onnx")
    quantiles = session.run(None, {"past_target": total[None, -64:, None]})[0][0, :, 0]
    assert (quantiles.min(), quantiles.max()) == (total[-1], bounds[1])
    expected = fitted.predict(4, predict_likelihood_parameters=True).values()
    np.testing.assert_allclose(quantiles, expected, atol=0.01)
