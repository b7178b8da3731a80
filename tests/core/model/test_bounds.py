"""The last stage, on a forecast whose quantiles are known."""

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.bounds import with_bounds

QUANTILES = [[-1, 9, 12], [11, 14, 15], [8, 13, 20]]


def bounded(is_total=False, **arguments):
    one = torch.ones(1, 1, 1)
    quantiles = torch.tensor(QUANTILES).float().view(1, 3, 1, 3)
    forecast = Forecast.of_quantiles(quantiles, 2 * one, (0.1, 0.5, 0.9), floor=0 * one)
    past = torch.tensor([7, 10, np.nan]).view(1, 3, 1)
    batch = Batch(past, running_total=torch.tensor([[is_total]]))
    forecast = with_bounds(forecast, batch, resolve(3, 3, **arguments))
    return forecast.bounded(forecast.point.unsqueeze(-1) + forecast.spread())[0, :, 0]


@pytest.mark.parametrize(
    ("bounds", "low", "high"), [(None, 0, 99), ((None, 13), 0, 13), ((-5, None), -5, 99)]
)
def test_a_stated_bound_censors_and_replaces_the_floor_of_zero(bounds, low, high):
    np.testing.assert_array_equal(bounded(bounds=bounds), np.clip(QUANTILES, low, high))


def test_no_quantile_of_a_running_total_falls():
    assert bounded(is_total=True).tolist() == [[10, 10, 12], [11, 14, 15], [11, 14, 20]]
