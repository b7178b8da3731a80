"""The predictive distribution against scipy's normal, and against numerical integration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import kstest, norm
from torch.utils._python_dispatch import TorchDispatchMode

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.model import distribution
from knf_forecast.core.paper.layers import LEVELS

SKEWED = [-6.0, -3, -1, 0, 2, 3, 9]


def normal_forecast(count):
    """A normal forecast with mean 1 and deviation 2, whose floor is zero."""
    one = torch.ones(count, 1, 1, dtype=torch.float64)
    return Forecast(
        one, 2 * one, torch.tensor(norm.ppf(LEVELS)) * one[..., None], LEVELS, floor=0 * one
    )


@pytest.mark.parametrize(
    ("floor", "ceiling"), [(-np.inf, None), (-2, None), (1, None), (-2, 2.5), (-np.inf, -0.5)]
)
def test_the_moments_are_those_of_a_fine_grid_of_quantiles(floor, ceiling):
    knots = torch.tensor([*SKEWED, floor], dtype=torch.float64)
    values = distribution.quantile(
        knots, LEVELS, torch.tensor(norm.ppf((np.arange(1e5) + 0.5) / 1e5))
    )
    values = values.clamp(max=np.inf if ceiling is None else ceiling)
    expected = [values.mean(), values.var()]
    np.testing.assert_allclose(distribution.moments(knots, LEVELS, ceiling), expected, 1e-3)


def test_a_high_level_costs_the_variance_no_precision():
    knots = torch.tensor([*norm.ppf(LEVELS, 1e9, 2), -np.inf])
    np.testing.assert_allclose(distribution.moments(knots, LEVELS), [1e9, 4], rtol=1e-6)


def test_the_score_inverts_the_quantile_above_the_floor():
    knots, scores = torch.tensor([*SKEWED, -5]).double(), torch.linspace(-1.9, 4, 30).double()
    found, _ = distribution.score_and_slope(
        knots, LEVELS, distribution.quantile(knots, LEVELS, scores)
    )
    torch.testing.assert_close(found, scores)
    assert distribution.score_and_slope(knots, LEVELS, torch.tensor(-5.5))[0] == -np.inf


def test_scores_of_a_calibrated_forecast_are_normal_even_on_the_floor():
    target = torch.tensor(np.random.default_rng(0).normal(1, 2, (5000, 1, 1)).clip(0))
    scores = distribution.observed_scores(normal_forecast(5000), target)
    assert kstest(scores.ravel(), "norm").pvalue > 0.01


def test_scores_of_a_calibrated_forecast_are_normal_even_on_the_ceiling():
    target = torch.tensor(np.random.default_rng(0).normal(1, 2, (5000, 1, 1)).clip(0, 2))
    scores = distribution.observed_scores(replace(normal_forecast(5000), ceiling=2.0), target)
    assert kstest(scores.ravel(), "norm").pvalue > 0.01


def test_the_normal_quantile_function_which_apples_gpus_lack_runs_on_the_cpu():
    devices = []

    class OtherDevice(TorchDispatchMode):
        """Lets the meta device stand in for a GPU, by making up what is copied from it."""

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            kwargs = kwargs or {}
            if "ndtri" in operation.name():
                devices.append(args[0].device.type)
            if "_to_copy" in operation.name() and kwargs.get("device") == torch.device("cpu"):
                return torch.ones(args[0].shape, dtype=args[0].dtype)
            return operation(*args, **kwargs)

    one = torch.ones(3, 1, 1, device="meta")
    forecast = Forecast(one, one, torch.ones(3, 1, 1, 7, device="meta"), LEVELS, floor=one)
    with OtherDevice():
        scores = distribution.observed_scores(forecast, one)
    assert devices == ["cpu"] and scores.device.type == "meta"
