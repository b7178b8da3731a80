"""The arithmetic on quantiles."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from knf_forecast.core.model import quantiles
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.paper.layers import LEVELS


def test_gaps_are_scaled_from_the_median_outwards():
    found = quantiles.scale_gaps(torch.tensor([-6.0, -3, -1, 0, 2, 3, 4]), torch.tensor([1, 2, 10]))
    assert found.tolist() == [-35, -5, -1, 0, 2, 4, 14]


def test_skewed_offsets_are_interpolated_on_the_normal_scale():
    offsets, levels = np.array([-6.0, -3, -1, 0, 2, 3, 9]), [0.02, 0.25, 0.5, 0.8, 0.95]
    expected = np.interp(norm.ppf(levels), norm.ppf(LEVELS), offsets)
    found = quantiles.at_levels(torch.tensor(offsets), LEVELS, levels)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(ValueError, match="strictly between 0 and 1; got 1"):
        quantiles.at_levels(torch.tensor(offsets), LEVELS, [1])


@pytest.mark.parametrize("levels", [LEVELS, NetworkConfig.levels])
def test_a_normals_deviation_and_its_tails_are_recovered(levels):
    offsets = torch.tensor(norm.ppf(levels, scale=3))
    assert quantiles.deviation(offsets, levels).item() == pytest.approx(3)
    found = quantiles.at_levels(offsets, levels, [0.001, 0.975])
    np.testing.assert_allclose(found, norm.ppf([0.001, 0.975], scale=3))
