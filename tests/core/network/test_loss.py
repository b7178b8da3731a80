"""The quantile loss, on outcomes whose distribution is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.loss import quantile_loss
from knf_forecast.persistence.pretrained import pretrained_network
from tests.core.network.windows import noise

LEVELS = NetworkConfig.levels
SKEWED = stats.gamma(2, loc=1)
OUTCOMES = SKEWED.ppf((np.arange(1000) + 0.5) / 1000)
TRUTH = SKEWED.ppf(LEVELS)


def loss_and_gradient(quantiles, target, weight=None, non_negative=True, unit=1.0):
    """Return the loss if all steps have these quantiles, and its gradient by each of them."""
    past = torch.tensor(unit * (4 + noise(1, 30)))
    with torch.no_grad():
        forecast = pretrained_network()(past, 1, (1, 1), torch.tensor([[non_negative]]))
    quantiles = torch.tensor(quantiles, requires_grad=True)
    scaled = (unit * quantiles - forecast.centre) / forecast.unit
    forecast = replace(forecast, scaled=scaled.expand(-1, len(target), -1))
    weight = None if weight is None else torch.tensor([weight])
    loss = quantile_loss(forecast, unit * torch.tensor(target)[None], LEVELS, weight)
    return loss.item(), torch.autograd.grad(loss, quantiles)[0].numpy()


def test_every_quantile_is_drawn_to_the_true_one_and_rests_there():
    least, gradient = loss_and_gradient(TRUTH, OUTCOMES)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)
    for shift in (-0.2, 0.2):
        loss, gradient = loss_and_gradient(TRUTH + shift, OUTCOMES)
        assert loss > least and (np.sign(gradient) == np.sign(shift)).all()


def test_a_quantile_under_a_zero_makes_no_error_unless_the_series_can_be_negative():
    zeros = np.zeros(4)
    loss, gradient = loss_and_gradient(TRUTH - 20, zeros)
    assert loss == pytest.approx(0, abs=1e-6) and not gradient.any()
    assert loss_and_gradient(TRUTH - 20, zeros, non_negative=False)[0] > 1
    assert (loss_and_gradient(TRUTH, zeros)[1] > 0).all()


def test_a_quantile_under_zero_is_still_drawn_up_by_an_outcome_above_zero():
    assert (loss_and_gradient(TRUTH - 20, np.ones(4))[1] < 0).all()


def test_a_missing_target_and_one_without_weight_do_not_count():
    assert loss_and_gradient(TRUTH, np.full(2, np.nan))[0] == 0
    near, far = (loss_and_gradient(TRUTH, np.array([2, x]), [1.0, 0])[0] for x in (3.0, 1e3))
    twice = loss_and_gradient(TRUTH, np.array([2.0, 2]))[0]
    assert near == far == pytest.approx(twice / 2)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_loss_has_no_units(unit):
    expected = loss_and_gradient(TRUTH, OUTCOMES)[0]
    assert loss_and_gradient(TRUTH, OUTCOMES, unit=unit)[0] == pytest.approx(expected, rel=1e-4)


def test_a_wild_outcome_counts_only_by_its_logarithm():
    wild, wilder = (loss_and_gradient(TRUTH, np.array([size]))[0] for size in (1e4, 1e6))
    assert wild < wilder < 2 * wild
