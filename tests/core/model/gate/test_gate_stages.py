"""The stages of the shock gate that have no weights."""

import numpy as np
import torch

from knf_forecast.core.model.gate.features import swing_change
from knf_forecast.core.model.gate.restating import restate
from knf_forecast.core.model.gate.steps import measure_steps, seasonal_steps

TIME = np.arange(70)
SEASON = 100 * np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])[TIME % 7]
YES = torch.tensor([[True]])


def row(values):
    return torch.tensor(np.asarray(values, float))[None]


def restated(values, added=0 * TIME, log_factor=0 * TIME, kept=TIME >= 0):
    given = row(values), row(added), row(log_factor), torch.tensor(kept)[None]
    return restate(*given, torch.tensor([[7]]))[0].numpy()


def test_the_seasonal_step_is_the_median_of_the_four_nearest_cycles():
    steps = np.random.default_rng(0).standard_normal(70) * (TIME > 0)
    expected, count = seasonal_steps(row(steps), row(TIME) > 0, torch.tensor([[7]]))
    np.testing.assert_allclose(expected[0, 30], np.median(steps[[16, 23, 37, 44]]))
    np.testing.assert_allclose(expected[0, 69], np.median(steps[[41, 48, 55, 62]]))
    assert (count == 4).all()


def test_only_the_shock_is_a_surprise():
    steps = measure_steps(row(SEASON + 40 * (TIME >= 33)), YES, (), torch.float64)
    assert steps.period == 7
    np.testing.assert_allclose((steps.surprise * steps.unit)[0, 0], 40 * (TIME == 33), atol=1e-9)


def test_a_factor_changes_the_plain_swings_and_not_those_of_the_logarithm():
    steps = measure_steps(row(SEASON * np.where(TIME >= 35, 2, 1)), YES, (), torch.float64)
    plain, logarithm = swing_change(steps.sizes, steps.known)[:, 0, 35]
    assert abs(plain - np.log(2)) < 0.1 and abs(logarithm) < 1e-6


def test_known_shifts_are_undone_exactly():
    values = SEASON * np.where(TIME >= 20, 2, 1) + 300 * (TIME >= 45)
    result = restated(values, 300 * (TIME == 45), np.log(2) * (TIME == 20), kept=TIME != 10)
    np.testing.assert_allclose(result, np.where(TIME == 10, np.nan, 2 * SEASON + 300))


def test_factors_that_compound_far_beyond_the_windows_range_are_withdrawn():
    # The series rises from about zero every week. Each rise is taken for a shift, and no fall is.
    values = np.where(TIME % 7 < 2, 0.1, 10.0)
    result = restated(values, log_factor=np.log(100) * (TIME % 7 == 2) * (TIME > 60))
    assert result.max() < 50


def test_a_fall_whose_rise_was_missed_leaves_the_earlier_level_near_todays():
    values = SEASON + 500 * ((TIME >= 20) & (TIME < 45))
    result = restated(values, -500 * (TIME == 45))
    np.testing.assert_allclose(result[:10], SEASON[:10], atol=6)
    np.testing.assert_allclose(result[30:], SEASON[30:])
