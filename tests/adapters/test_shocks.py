"""Forecasts across collapses, booms, ramps and recoveries of a known weekly pattern."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import forecaster, panel_of
from tests.shortfalls import expect_miss, missed

ORIGIN = 200
AHEAD = range(1, 15)
TIME = np.arange(ORIGIN + len(AHEAD))
WEEK = 100 * np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])[TIME % 7]
NOISE = np.random.default_rng(0).lognormal(0, 0.04, (24, len(TIME)))


def since(ago):
    """Return one from `ago` steps before the origin on, and zero before that."""
    return 1.0 * (TIME >= ORIGIN - ago)


def quantiles(level):
    """Return the untrained deciles 1, 5 and 9, each (series, steps), when the week has a level."""
    past = (level * WEEK * NOISE)[:, :ORIGIN]
    fitted = forecaster(96, len(AHEAD), training="none").fit(panel_of(past))
    table = fitted.predict_quantiles(AHEAD, alpha=[0.1, 0.5, 0.9])
    return table.to_numpy().T.reshape(3, len(past), -1)


def relative_error(level):
    """Return the median forecast's mean error, as a share of the values without their noise."""
    return abs(quantiles(level)[1] / (level * WEEK)[ORIGIN:] - 1).mean()


def relative_width(level):
    low, _, high = quantiles(level)
    return ((high - low) / (level * WEEK)[ORIGIN:]).mean()


def shocked_series():
    return pd.Series(((1 - 0.8 * since(5)) * WEEK * NOISE[0] + 900 * (TIME == 150))[:ORIGIN])


@pytest.mark.parametrize("factor", [0.2, 4])
@pytest.mark.parametrize(("ago", "limit"), [(7, 0.2), (20, 0.04), (70, 0.04)])
def test_the_week_goes_on_at_the_level_after_a_collapse_or_a_boom(factor, ago, limit):
    assert relative_error(1 + (factor - 1) * since(ago)) < limit


def test_a_series_that_has_stopped_is_forecast_near_zero():
    assert quantiles(1 - since(10))[1].mean() < 0.05 * WEEK.mean()


@pytest.mark.parametrize("factor", [0.3, 3])
def test_the_level_at_the_end_of_a_ramp_is_kept(factor):
    assert relative_error(np.interp(TIME, [ORIGIN - 25, ORIGIN - 15], [1, factor])) < 0.08


def test_a_recovery_that_is_under_way_is_forecast_to_go_on():
    level = 1 - 0.8 * since(30) * np.exp(-(TIME - ORIGIN + 20).clip(0) / 25)
    error_of_staying = abs(level[ORIGIN - 1] / level[ORIGIN:] - 1).mean()
    assert relative_error(level) < error_of_staying


@pytest.mark.parametrize("factor", [0.2, 4])
def test_a_shock_that_has_passed_leaves_no_trace(factor):
    assert relative_error(1 + (factor - 1) * (since(50) - since(30))) < 0.04


@pytest.mark.parametrize(
    "factor",
    [
        pytest.param(
            0.3, marks=missed("0.13: a part of the four odd months is taken for the season")
        ),
        3,
    ],
)
def test_a_shock_one_season_back_is_not_replayed(factor):
    months = np.arange(72)
    season = 100 + 20 * np.sin(2 * np.pi * months / 12)
    values = season * NOISE[:, :72] * np.where((months >= 50) & (months < 54), factor, 1)
    fitted = forecaster(48, 12, training="none").fit(panel_of(values[:, :60]))
    forecast = fitted.predict(range(1, 13)).to_numpy().reshape(-1, 12)
    assert abs(forecast / season[60:] - 1)[:, 2:6].mean() < 0.1


@pytest.mark.parametrize("factor", [0.2, 4])
def test_intervals_widen_after_a_shock_and_narrow_again(factor, request):
    # The noise alone needs 2 * 1.28 * 0.04 of the level.
    exact = 0.1025
    assert 0.8 * exact < relative_width(1 + 0 * TIME) < 1.5 * exact
    assert relative_width(1 + (factor - 1) * since(3)) > 3 * exact
    expect_miss(request, "1.6 and 2.3 times: 40 steps on, it still allows for a return")
    assert 0.8 * exact < relative_width(1 + (factor - 1) * since(40)) < 1.5 * exact


def test_the_spectrum_of_a_shocked_series_adds_up_and_shows_the_week():
    spectrum = forecaster(96, 14, training="none").fit(shocked_series()).spectrum()
    assert spectrum.remainder_share < 1e-3
    assert len(spectrum.to_frame().query("6.9 < period < 7.1")) == 1


def test_the_shift_score_sees_a_collapse():
    y = shocked_series() - 900 * (TIME[:ORIGIN] == 150)
    score = forecaster(48, training="none").fit(y).shift_score()
    assert score.loc[195:].max() > 2 * score.loc[:194].max()


@pytest.mark.parametrize("lookback", [1, 2, 7, 8, 9, 10_000])
def test_any_lookback_forecasts_a_shocked_series_with_gaps_under_a_float64_default(lookback):
    y = shocked_series()
    y[[170, 171, 197]] = np.nan
    torch.set_default_dtype(torch.float64)
    try:
        forecast = forecaster(lookback, 7, training="none").fit(y).predict(range(1, 8))
    finally:
        torch.set_default_dtype(torch.float32)
    assert 10 < forecast.mean() < 50
