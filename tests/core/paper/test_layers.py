"""The paper preset's head for the quantiles."""

import numpy as np
import torch
from scipy.stats import norm

from knf_forecast.core.paper.layers import LEVELS, QuantileHead


def test_a_head_with_zero_outputs_is_normal_with_a_quadratic_variance():
    head = QuantileHead(4).requires_grad_(False)
    head.head.bias.zero_()
    ahead = np.arange(1, 31)[:, None]
    expected = norm.ppf(LEVELS) * np.sqrt(0.2 + ahead / 20 + ahead**2 / 1000)
    np.testing.assert_allclose(head(torch.zeros(1, 4), 30)[0], expected, atol=1e-5)


def test_quantiles_never_cross():
    assert (QuantileHead(4)(100 * torch.randn(50, 4), 5).diff() >= 0).all()
