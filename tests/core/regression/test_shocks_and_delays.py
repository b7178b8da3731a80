"""What the errors of the forcing's first fit show: one-off shocks, and effects that come late."""

import numpy as np
import pytest

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.regression.forcing import ForcingRegression
from knf_forecast.core.regression.shocks import shocks_at
from tests.core.regression.histories import forcing_at_rows, noise, record, windows_of


def effect_of(series, lookback=96):
    windows = windows_of(series, lookback=lookback)
    forcing = ForcingRegression(windows).solve(None)
    return (forcing_at_rows(forcing, windows) * forcing.sizes[1].numpy())[:, 0]


@pytest.mark.parametrize(("step", "years"), [(1, 2.2), (7, 3), (YEAR / 12, 5)])
def test_a_collapse_of_four_months_is_no_part_of_the_season(step, years):
    time = np.arange(0, years * YEAR, step)
    season = 10 * np.sin(2 * np.pi * time / YEAR)
    values = (100 + season + noise(len(time))) * np.where((time > 440) & (time < 560), 0.2, 1)
    series = record(values, step)
    series.time += 3 * (step > 7)  # so that each stamp lies within its own month
    np.testing.assert_allclose(effect_of(series), season, atol=4)


def test_a_slump_that_comes_every_year_is_no_shock_and_one_that_came_once_is():
    time = np.arange(1100.0)
    once = -30.0 * ((time >= 700) & (time < 749))
    errors = np.c_[0.02 * time - 30 * (time % YEAR // 40 == 5) + once + noise(1100)]
    found = shocks_at(time, errors, np.ones_like(errors), 1)[:, 0]
    np.testing.assert_allclose(found[707:742], -30, atol=3)
    assert np.median(np.abs(found[time % YEAR // 40 == 5])) == 0


def test_steady_growth_is_no_season():
    time = np.arange(900)
    assert np.ptp(effect_of(record(100 + 0.3 * time + noise(900), 1))) < 1


@pytest.mark.parametrize(
    "response",
    [np.r_[np.zeros(23), 20], np.r_[np.zeros(9), np.full(6, 8)], 20 * 0.8 ** np.arange(20)],
    ids=["late", "late and spread", "fading"],
)
def test_an_effect_that_comes_late_or_lasts_is_found(response):
    mailing = 1.0 * (noise(700, seed=5) > 1.4)
    truth = np.convolve(mailing, response)[:700]
    effect = effect_of(record(100 + truth + 2 * noise(700), future=mailing))
    assert np.std(effect - truth) < 0.2 * np.std(truth)


def test_a_curve_of_the_last_steps_mean_is_found():
    heat = noise(1500, seed=2)
    truth = 20 * np.abs(np.r_[0, np.convolve(heat, [0.5, 0.5])[:1499]])
    effect = effect_of(record(100 + truth + noise(1500), future=heat))
    assert np.std(effect - truth) < 0.25 * np.std(truth)
