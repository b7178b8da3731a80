"""The global operator that is fitted to the whole history, and fits that must not hurt."""

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning.callbacks import Callback, ModelCheckpoint

from knf_forecast.benchmark.dynamics import lorenz
from tests.helpers import (
    forecast_with,
    forecaster,
    logistic,
    mae,
    model,
    network_of,
    panel_of,
    ts,
    walk,
    wave,
)
from tests.shortfalls import missed

QUICK = {"max_steps": 8}


@pytest.fixture(scope="module")
def attractor():
    path = lorenz(1400, noise=0.0)
    return path, model(16, 10).fit(ts(path[:1200]))


def backtest_error(fitted, values, start, horizon):
    options = {"forecast_horizon": horizon, "stride": horizon, "last_points_only": False}
    found = fitted.historical_forecasts(ts(values), start=start, retrain=False, **options)
    forecasts = np.concatenate([forecast.values() for forecast in found])
    return mae(values[start : start + len(forecasts)], forecasts)


@pytest.mark.slow
def test_the_lorenz_system_is_followed_beyond_the_trained_horizon(attractor):
    path, fitted = attractor
    assert backtest_error(fitted, path, 1200, 20) < 0.01 * path.std(0).mean()


def test_outside_the_range_seen_the_operator_gives_way(attractor):
    path, fitted = attractor
    untrained = model(16, 10, training="none").fit(ts(path))
    far = 5 * path + 500
    assert backtest_error(fitted, far, 1200, 10) < 1.05 * backtest_error(untrained, far, 1200, 10)


@pytest.mark.parametrize(("size", "level"), [(1, 0), (1e-6, 0), (1e5, -3e7)])
def test_the_logistic_map_is_learned_in_any_units(size, level):
    values = logistic(404)
    fitted = forecaster(None).fit(pd.Series(size * values[:400] + level), fh=[1, 2, 3, 4])
    np.testing.assert_allclose((fitted.predict() - level) / size, values[400:], atol=1e-3)
    low, high = fitted.predict_interval(coverage=0.8).to_numpy().T
    assert (high - low).max() < 0.05 * size


def test_a_series_returns_to_a_mean_that_its_window_does_not_show():
    shocks, values = np.random.default_rng(0).standard_normal(6000), [0.0]
    for shock in shocks:
        values.append(0.9 * values[-1] + shock)
    fitted = model(8, 20, **QUICK).fit(ts(values))
    window = 4 + 0.5 * shocks[:8]
    expected = window[-1] * 0.9 ** np.arange(1, 21)
    assert mae(expected, fitted.predict(20, ts(window)).values()) < 0.35 * mae(expected, window[-1])


def test_random_walks_are_forecast_about_as_well_as_by_the_last_value():
    walks = np.array([walk(312, seed) for seed in range(40)])
    fitted = forecaster(None, max_steps=24).fit(panel_of(walks[:, :300]), fh=range(1, 13))
    assert mae(walks[:, 300:], fitted.predict()) < 1.05 * mae(walks[:, 300:] - walks[:, 299:300], 0)


def test_a_panel_too_short_to_hold_any_out_keeps_the_priors_skill():
    # Two years of weeks: no training window holds the whole year that the forecast repeats.
    rng = np.random.default_rng(0)
    series = np.tile(rng.standard_normal((200, 52)), 3)[:, :143] + rng.normal(9, 0.3, (200, 143))
    fitted, untrained = (
        forecaster(None, **options).fit(panel_of(series[:, :104]), fh=range(1, 40)).predict()
        for options in ({"max_steps": 24}, {"training": "none"})
    )
    assert mae(series[:, 104:], fitted) < 1.03 * mae(series[:, 104:], untrained)


def test_a_fit_learns_what_only_the_level_shows():
    # A thermostat: the window is the same near either end of the range, and the future is not.
    values, speed, rng = [0.0], 1.0, np.random.default_rng(0)
    for _ in range(2400):
        speed = -np.sign(values[-1]) if abs(values[-1]) > 10 else speed
        values.append(values[-1] + speed + 0.2 * rng.standard_normal())
    values = np.array(values)
    fitted = model(6, 6, **QUICK).fit(ts(values[:2000]))
    untrained = model(6, 6, training="none").fit(ts(values))
    assert backtest_error(fitted, values, 2000, 6) < 0.5 * backtest_error(
        untrained, values, 2000, 6
    )


def test_a_fit_that_is_resumed_ends_with_the_operator_and_the_forcing_of_a_whole_one():
    class Stop(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 7 and trainer.ckpt_path is None:
                raise MemoryError

    flag = pd.DataFrame(1.0 * (np.random.default_rng(0).random(404) < 0.2))
    y = pd.Series(logistic(404)) + 2 * flag[0]
    trainer = {"callbacks": [Stop(), ModelCheckpoint("logs", "last")]}
    with pytest.raises(MemoryError):
        forecaster(12, 4, pl_trainer_kwargs=trainer, **QUICK).fit(y[:400], flag)
    resumed = forecaster(12, 4, pl_trainer_kwargs=trainer, resume_from="logs/last.ckpt", **QUICK)
    whole = forecaster(12, 4, **QUICK).fit(y[:400], flag)
    assert network_of(whole).operator and network_of(whole).forcing
    forecasts = [one.predict([1, 2], flag) for one in (resumed.fit(y[:400], flag), whole)]
    np.testing.assert_allclose(*forecasts, atol=0.01)


@pytest.mark.slow
def test_a_second_fit_on_too_little_keeps_what_the_first_learned(attractor):
    path, _ = attractor
    fitted = model(16, 10).fit(ts(path[:700])).fit(ts(path[700:730]))
    assert backtest_error(fitted, path, 1200, 10) < 0.02 * path.std(0).mean()


FALLING = np.linspace(30, 1, 60) + 0.1 * wave(60, slope=0) - 1


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_series_that_was_never_negative_is_not_forecast_to_be(framework):
    def lowest(values, **options):
        options["training"] = "none"
        if framework == "darts":
            return model(**options).fit(ts(values)).predict(24).values().min()
        fitted = forecaster(**options).fit(pd.Series(values))
        assert fitted.predict_proba([24]).ppf(0.01).iloc[0, 0] == pytest.approx(
            fitted.predict_quantiles([24], alpha=[0.01]).iloc[0, 0]
        )
        return fitted.predict(range(1, 25)).min()

    free = lowest(FALLING, non_negative=False)
    assert free < -3 and lowest(FALLING) == 0
    once_negative = np.r_[-1, FALLING]
    assert lowest(once_negative) == pytest.approx(lowest(once_negative, non_negative=False))
    # A series far above zero is not held back by it.
    assert lowest(FALLING + 100) - 100 < 0.9 * free
    assert lowest(FALLING + 100, non_negative=False) - 100 == pytest.approx(free, abs=1e-3)


def lowest_forecast(framework, values, **options):
    return forecast_with(framework, [values], 24, training="none", **options).min()


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_series_far_above_zero_goes_on_about_along_its_line(framework):
    lowest = lowest_forecast(framework, FALLING + 100) - 100
    assert lowest == pytest.approx(1 - 24 * 29 / 59, rel=0.15)


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_series_far_above_zero_falls_about_as_one_that_may_be_negative(framework):
    free = lowest_forecast(framework, FALLING, non_negative=False)
    assert lowest_forecast(framework, FALLING + 100) - 100 == pytest.approx(free, rel=0.1)


@missed("It falls a little less than when free: the added value changes the period found")
@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_series_that_was_once_negative_falls_exactly_as_one_that_may_be_negative(framework):
    free = lowest_forecast(framework, FALLING, non_negative=False)
    assert lowest_forecast(framework, np.r_[-1, FALLING]) == pytest.approx(free)
