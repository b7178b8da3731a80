"""Counts and sales: one-off events, dead stretches, zeros, means and totals."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from darts.utils.likelihood_models import GaussianLikelihood, QuantileRegression
from sktime.datasets import load_airline

from knf_forecast import KNFForecaster, KNFModel
from tests.helpers import SILENT, forecast_with, forecaster, mae, model, panel_of, ts, wave
from tests.shortfalls import expect_miss, missed

DAYS = pd.date_range("2023-01-02", periods=228)
WEEK = np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])[DAYS.dayofweek]
SALES = 100 * WEEK + np.random.default_rng(0).normal(0, 4, 228)


def error_after(history, truth=SALES[200:], training="none"):
    y = pd.Series(history, DAYS[200 - len(history) : 200])
    return mae(truth, forecaster(None, training=training).fit(y, fh=range(1, 29)).predict())


@pytest.mark.parametrize("size", [-90, 150, 600, 1e9])
@pytest.mark.parametrize("ago", [[1], [2], [10], [40, 41], [95], [5, 23, 70], [20, 60]])
def test_a_few_outliers_cost_under_a_fifth(size, ago, request):
    if ago == [1] and (cost := {-90: 12, 150: 9, 600: 3.7}.get(size)):
        expect_miss(request, f"{cost} times: an outlier on the last day may be a new level")
    history = SALES[:200].copy()
    history[np.negative(ago)] += size
    assert error_after(history) < 1.2 * error_after(SALES[:200])


def test_an_outlier_misleads_no_part_of_a_fit():
    history = SALES[:200] + 3000 * (np.arange(200) == 140)
    assert error_after(history, training="auto") < 1.2 * error_after(SALES[:200], training="auto")


@pytest.mark.parametrize(
    ("period", "length", "freq"),
    [
        (12, 30, "MS"),
        pytest.param(19, 80, None, marks=missed("No peak: four spikes are taken for outliers")),
    ],
)
def test_a_spike_that_recurs_is_still_forecast(period, length, freq):
    values = 100 + np.random.default_rng(0).normal(0, 2, length + period)
    values[3::period] += 200
    index = pd.date_range("2020", periods=length, freq=freq) if freq else None
    fitted = forecaster(None, training="none").fit(pd.Series(values[:length], index))
    forecast = fitted.predict(range(1, period + 1))
    assert forecast.argmax() == values[length:].argmax() and forecast.max() > 230


OLD_LEVELS = {"zero": 0 * SALES, "eighth": SALES / 8, "eightfold": 8 * SALES, "raised": SALES + 500}


@pytest.mark.parametrize("live", [14, 30, 60])
@pytest.mark.parametrize("before", OLD_LEVELS)
def test_a_dead_stretch_or_an_old_level_costs_under_a_quarter(before, live, request):
    if (before, live) == ("zero", 30):
        expect_miss(request, "1.27 times: the steps at the old level are not wholly forgotten")
    history = np.r_[OLD_LEVELS[before][: 200 - live], SALES[200 - live : 200]]
    assert error_after(history) < 1.25 * error_after(history[-live:])


def test_a_stock_out_is_no_part_of_the_pattern():
    history = np.r_[SALES[:170], np.zeros(16), SALES[186:200]]
    assert error_after(history) < 1.25 * error_after(SALES[:200])


def test_one_order_on_the_last_day_is_no_new_level():
    y = pd.Series(np.zeros(200))
    y[[10, 40, 75, 199]] = [4, 6, 3, 5]
    assert forecaster(None).fit(y).predict(range(1, 29)).sum() < 28 * y.mean()


@pytest.mark.parametrize("framework", ["darts", "sktime"])
@pytest.mark.slow
def test_the_mean_of_intermittent_demand_adds_up_to_the_expected_total(framework, request):
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.03, 0.35, (40, 1))
    orders = (rng.random((40, 300)) < chance) * (1.0 + rng.poisson(3, (40, 300)))
    mean = forecast_with(framework, orders, 28, 96, point="mean", max_steps=8)
    assert mean.sum() > 0.85 * 28 * 4 * chance.sum() and mean.min() >= 0
    if framework == "darts":
        expect_miss(request, "1.29 times: the upper tail is too long")
    assert mean.sum() == pytest.approx(28 * 4 * chance.sum(), rel=0.15)


def test_the_mean_is_the_distributions_and_an_export_may_choose_it():
    y = pd.Series(np.random.default_rng(0).lognormal(2, 0.8, 300))
    plain = forecaster(96, training="none").fit(y)
    plain.export("model.json")
    mean = plain.predict_proba([1, 2]).mean().to_numpy().ravel()
    assert (mean > 1.2 * plain.predict([1, 2])).all()
    chosen = KNFForecaster.from_export("model.json", point="mean").fit(y)
    np.testing.assert_allclose(chosen.predict([1, 2]), mean)
    chosen.export("mean.json")
    np.testing.assert_allclose(
        KNFModel.from_export("mean.json").predict(2, ts(y)).values()[:, 0], mean
    )
    with pytest.raises(ValueError, match=r"point='mean'.*no effect"):
        model(point="mean", likelihood=GaussianLikelihood())


@pytest.mark.slow
def test_the_band_closes_at_night_and_opens_at_noon(request):
    hours = pd.date_range("2024-05-01", periods=24 * 45, freq="h")
    sun = np.sin((hours.hour - 6) * np.pi / 12).to_numpy().clip(0).round(6)
    y = pd.Series(100 * sun * np.random.default_rng(0).uniform(0.5, 1, len(hours)), hours)
    fitted, bands = forecaster(None).fit(y[:720], fh=range(1, 25)), []
    for start in range(720, len(y), 24):
        bands.append(fitted.predict_interval(coverage=0.8).to_numpy())
        fitted.update(y[start : start + 24], update_params=False)
    bands = np.array(bands)
    low, high = bands[:, 12].mean(0)
    assert low == pytest.approx(55, abs=10) and bands[:, 2].max() < 1
    assert high == pytest.approx(95, abs=10)
    expect_miss(request, "It reaches a little over 0.5 at night")
    np.testing.assert_allclose(bands[:, 2], 0, atol=0.5)


def test_where_swings_grow_with_the_level_so_do_the_width_and_the_skew():
    season = np.tile([1.0, 2, 5, 10, 5, 2], 21)
    values = season * np.random.default_rng(0).lognormal(0, 0.25, (30, 126))
    fitted = forecaster(None, 6, max_steps=24).fit(panel_of(values[:, :120]))
    bands = fitted.predict_quantiles(range(1, 7), alpha=[0.1, 0.5, 0.9]).to_numpy()
    exact = season[120:, None] * np.exp(0.25 * np.array([-1.2816, 0, 1.2816]))
    np.testing.assert_allclose(bands.reshape(30, 6, 3).mean(0), exact, rtol=0.1, atol=0.1)
    assert (np.diff(bands, 2) > 0).mean() > 0.9


@cache
def fitted_on_walks(walk, training):
    """Noisy walks with steps of this size, and a forecaster that has seen the start of each."""
    rng = np.random.default_rng(0)
    values = 500 + rng.normal(0, walk, (250, 178)).cumsum(1) + rng.normal(0, 3, (250, 178))
    past, truth = values[:, :150], values[:, 150:]
    options = {"training": training} | ({"max_steps": 24} if training == "auto" else {})
    return past, truth, forecaster(96, 28, **options).fit(panel_of(past))


@pytest.mark.parametrize("framework", ["darts", "sktime"])
@pytest.mark.parametrize(("walk", "training"), [(2, "none"), (2, "auto"), (0, "auto"), (0, "none")])
def test_sampled_paths_cover_a_total_as_often_as_a_step(framework, walk, training, request):
    past, truth, fitted = fitted_on_walks(walk, training)
    if framework == "darts":
        fitted.export("model.json")
        options = {"likelihood": QuantileRegression(), "pl_trainer_kwargs": SILENT}
        in_darts = KNFModel.from_export("model.json", **options)
        sampled = in_darts.predict(28, [ts(row) for row in past], num_samples=200, random_state=0)
        paths = np.stack([one.all_values()[:, 0] for one in sampled])
    else:
        law = fitted.predict_proba(range(1, 29))
        np.random.seed(0)  # noqa: NPY002
        paths = law.sample(200).to_numpy().T.reshape(200, 250, 28).transpose(1, 2, 0)
        assert abs(np.corrcoef(paths[0, -1], paths[1, 0])[0, 1]) < 0.25

    def cover(draws, actual):
        low, high = np.quantile(draws, [0.1, 0.9], axis=-1)
        return np.mean((low < actual) & (actual < high))

    assert 0.72 < cover(paths, truth) < 0.88
    if not walk:
        expect_miss(request, "0.95, and 0.88 once tuned: the paths allow for a level that drifts")
    assert 0.72 < cover(paths.sum(1), truth.sum(1)) < 0.88


def test_too_many_samples_are_refused_at_once():
    fitted = model(likelihood=GaussianLikelihood(), training="none").fit(ts(wave()))
    with pytest.raises(ValueError, match=r"1,000,000,000 samples.*GB"):
        fitted.predict(12, num_samples=10**9)


@missed("1.9 times: two years show too little of the trend")
def test_two_seasons_of_the_airline_series_do_nearly_as_well_as_eight():
    y = load_airline()
    errors = [mae(y[-24:], forecaster(n).fit(y[:-24], fh=range(1, 25)).predict()) for n in (24, 96)]
    assert errors[0] < 1.25 * errors[1]


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_window_too_short_for_a_cycle_warns_unless_the_fit_supplies_it(framework):
    rng = np.random.default_rng(0)
    values = np.tile(rng.normal(50, 10, 20), 15) + rng.normal(size=300)
    with pytest.warns(UserWarning, match="cycle of 20 steps.*lookback of 12.*40 or more"):
        forecast_with(framework, [values], lookback=12, training="none")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cycle of")
        forecast_with(framework, [values], lookback=12)
        forecast_with(framework, [rng.normal(size=300).cumsum()], lookback=12, training="none")
