"""The scan and the weights of forgetting, against plain loops."""

import numpy as np
import pytest
import torch

from knf_forecast.core.network import weighting
from tests.core.network.windows import noise


@pytest.mark.parametrize("exporting", [False, True])
@pytest.mark.parametrize("length", [1, 2, 8, 13])
def test_the_scan_and_its_gradient_are_those_of_a_loop(monkeypatch, exporting, length):
    monkeypatch.setattr(weighting, "exporting", lambda: exporting)
    kept = torch.rand(2, 2, 1, length, dtype=torch.float64, requires_grad=True)
    values = torch.randn(2, 2, 3, length, dtype=torch.float64, requires_grad=True)
    sums = [0]
    for step in range(length):
        sums.append(kept[..., step] * sums[-1] + values[..., step])
    found, expected = weighting.discounted_sum(kept, values), torch.stack(sums[1:], -1)
    torch.testing.assert_close(found, expected)
    direction = torch.randn_like(found)
    gradients = [
        torch.autograd.grad(one, (kept, values), direction, materialize_grads=True)
        for one in (found, expected)
    ]
    torch.testing.assert_close(*gradients)


def test_the_scans_gradient_equals_finite_differences():
    kept = torch.rand(1, 2, 1, 6, dtype=torch.float64, requires_grad=True)
    values = torch.randn(1, 2, 2, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(weighting.discounted_sum, (kept, values))


def test_a_step_survives_by_the_product_of_the_later_steps_retentions():
    log_rate = noise(12) - 1
    kept = np.exp(-np.exp(log_rate))
    np.testing.assert_allclose(weighting.retention(torch.tensor(log_rate)), kept)
    expected = [kept[step + 1 :].prod() for step in range(12)]
    np.testing.assert_allclose(weighting.survival(torch.tensor(log_rate)), expected)


def test_no_weight_is_so_small_that_it_is_a_denormal_number():
    assert weighting.survival(torch.full((500,), 1e3)).min() > torch.finfo().tiny


def test_a_prior_counts_as_a_zero_and_no_weight_gives_zero():
    values, weights = torch.tensor([2.0, 6]), torch.tensor([1.0, 3])
    assert weighting.weighted_mean(values, weights) == 5
    assert weighting.weighted_mean(values, weights, prior=6) == 2
    assert weighting.weighted_mean(values, 0 * weights) == 0


def test_phase_zero_is_that_of_the_first_step_ahead():
    assert weighting.sum_by_phase(torch.tensor([1, 10, 100, 1000]), 3).tolist() == [10, 100, 1001]
    assert weighting.repeat_over_lookback(torch.arange(3), 4).tolist() == [2, 0, 1, 2]


@pytest.mark.parametrize(("lag", "expected"), [(1, [0, 1, 2]), (3, [0, 0, 0]), (9, [0, 0, 0])])
def test_a_lag_is_zero_before_the_first_step(lag, expected):
    assert weighting.lagged(torch.tensor([1, 2, 3]), lag).tolist() == expected
