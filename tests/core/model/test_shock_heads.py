"""The recovery head and the seasonal-profile head, against their definitions."""

import numpy as np
import pytest
import torch

from knf_forecast.core.data.scaling import normalise
from knf_forecast.core.model.profile import profile_features
from knf_forecast.core.model.recovery import Recovery, Shocks, recovery_features

TIME = np.arange(60)


def window_of(values):
    return normalise(torch.tensor(values)[None], "robust", torch.float32)


def shocks_of(shifts, outlier=0.0):
    return Shocks(torch.tensor(shifts).float()[None], torch.tensor([[outlier]]))


@pytest.mark.parametrize("padding", [0, 25])
def test_the_profile_continues_the_season_without_the_level(padding):
    pattern = np.array([3.0, -1, 0, -4, 2])
    window = window_of(np.r_[np.full(padding, np.nan), 50 + pattern[TIME % 5]])
    features = profile_features(window, (), 10)
    assert features.period == 5
    profiles = (features.profiles * window.scale)[0]
    np.testing.assert_allclose(profiles, np.tile(pattern, (2, 2)), atol=1e-4)
    np.testing.assert_allclose(window.centre + window.scale * features.levels, 50, atol=1e-4)


def test_shocks_are_the_data_less_the_restated_window():
    restated = np.sin(TIME)
    data = torch.tensor(restated + 7 * (TIME < 50) + 9 * (TIME == 59))[None]
    window = window_of(restated)
    changed = torch.tensor((TIME < 50) | (TIME == 59))[None]
    shocks = Shocks.of(window, data, changed, masked=torch.tensor(TIME == 59)[None])
    np.testing.assert_allclose((shocks.shifts * window.scale)[0], 7 * (TIME < 50), atol=1e-5)
    np.testing.assert_allclose(shocks.newest_outlier * window.scale, 9, atol=1e-5)


def test_the_recovery_approaches_a_share_of_the_old_level_exponentially():
    head = Recovery(4)
    with torch.no_grad():
        # The switch is on, and the second newest value has a half share at the time constant of 4.
        head.output.bias[0] = 20
        head.output.bias[6] = 0.5
        change = head(torch.zeros(1, 4), recovery_features(shocks_of(6 * (TIME < 59))), 8)
    np.testing.assert_allclose(change[0], 3 * (1 - np.exp(-np.arange(1, 9) / 4)), rtol=1e-5)


def test_a_shift_is_forgotten_once_the_level_has_settled():
    fresh, settled = (recovery_features(shocks_of(1e5 * (TIME < end))) for end in (57, 40))
    assert fresh.anchors.any() and fresh.encoder_inputs.any()
    assert not settled.anchors.any() and not settled.encoder_inputs.any()


def test_a_masked_newest_value_widens_the_interval_on_its_own_side_alone():
    features = recovery_features(shocks_of(0 * TIME, outlier=-3.0))
    np.testing.assert_allclose(features.width_factors[0, 0], [1 + np.log(4), 1], rtol=1e-6)
    assert not features.anchors.any()
