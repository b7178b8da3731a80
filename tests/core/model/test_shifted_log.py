import numpy as np
import pytest
import torch

from knf_forecast.core.model.shifted_log import ShiftedLog

ZERO = torch.zeros(1, 1, 1, dtype=torch.float64)
SEASON = np.tile([2.0, 4, 12, 30, 12, 4], 30)
NOISE = np.random.default_rng(0).standard_normal(180)


def curve_of(values, floor=ZERO):
    return ShiftedLog.of(torch.tensor(values).view(1, -1, 1), floor, [6])


def test_it_bends_for_noise_that_multiplies_and_not_for_noise_that_adds():
    assert curve_of(SEASON * np.exp(0.1 * NOISE)).curvature > 0.8
    assert curve_of(SEASON + 0.3 * NOISE).curvature < 0.1
    assert curve_of(SEASON * np.exp(0.1 * NOISE), ZERO - torch.inf).curvature == 0


def test_it_is_a_logarithm_inside_the_window_and_straight_outside():
    shifted_log = ShiftedLog(ZERO + 10, ZERO + 30, ZERO + 0.8)
    values = torch.tensor([-7.0, 0, 4, 30, 50], dtype=torch.float64).view(1, -1, 1)
    logs = 10 + 12.5 * np.log((np.array([0, 0, 4, 30, 30]) + 2.5) / 12.5)
    bent = shifted_log.transform(values)
    np.testing.assert_allclose(bent.ravel(), logs + np.array([-7 * 5, 0, 0, 0, 20 / 2.6]))
    torch.testing.assert_close(shifted_log.inverse(bent.unsqueeze(-1)).squeeze(-1), values)
    assert shifted_log.slope(bent).ravel().tolist() == pytest.approx([0.2, 0.2, 0.52, 2.6, 2.6])


def test_the_default_dtype_does_not_change_the_curvature():
    values = SEASON[:24] * np.exp(0.1 * NOISE[:24])
    expected = curve_of(values).curvature
    torch.set_default_dtype(torch.float64)
    try:
        assert curve_of(values).curvature == expected
    finally:
        torch.set_default_dtype(torch.float32)
