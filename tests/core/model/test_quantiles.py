"""The quantile head and the arithmetic on its offsets."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from knf_forecast.core.model import quantiles
from knf_forecast.core.model.quantiles import LEVELS, QuantileHead


def test_a_head_with_zero_outputs_is_normal_with_a_quadratic_variance():
    head = QuantileHead(4).requires_grad_(False)
    head.head.bias.zero_()
    ahead = np.arange(1, 31)[:, None]
    expected = norm.ppf(LEVELS) * np.sqrt(0.2 + ahead / 20 + ahead**2 / 1000)
    np.testing.assert_allclose(head(torch.zeros(1, 4), 30)[0], expected, atol=1e-5)


def test_quantiles_never_cross():
    assert (QuantileHead(4)(100 * torch.randn(50, 4), 5).diff() >= 0).all()


def test_gaps_are_scaled_from_the_median_outwards():
    found = quantiles.scale_gaps(torch.tensor([-6.0, -3, -1, 0, 2, 3, 4]), torch.tensor([1, 2, 10]))
    assert found.tolist() == [-35, -5, -1, 0, 2, 4, 14]


def test_the_pinball_loss_is_that_of_scikit_learn():
    miss = torch.randn(40, 7).double()
    each = [mean_pinball_loss(miss[:, i], np.zeros(40), alpha=p) for i, p in enumerate(LEVELS)]
    assert quantiles.pinball(miss).mean().item() == pytest.approx(np.mean(each))


def test_skewed_offsets_are_interpolated_on_the_normal_scale():
    offsets, levels = np.array([-6.0, -3, -1, 0, 2, 3, 9]), [0.02, 0.25, 0.5, 0.8, 0.95]
    expected = np.interp(norm.ppf(levels), norm.ppf(LEVELS), offsets)
    found = quantiles.at_levels(torch.tensor(offsets), levels)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(ValueError, match="strictly between 0 and 1; got 1"):
        quantiles.at_levels(torch.tensor(offsets), [1])


def test_a_normals_deviation_is_recovered():
    assert quantiles.deviation(torch.tensor(norm.ppf(LEVELS, scale=3))).item() == pytest.approx(3)
