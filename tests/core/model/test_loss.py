"""The losses against values worked out by hand."""

import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.loss import losses
from knf_forecast.core.paper.layers import LEVELS

SCORES = norm.ppf(LEVELS).tolist()


def column(*values):
    return torch.tensor(values, dtype=torch.float64).view(1, -1, 1)


def loss_of(point, target, weight=None, floor=-np.inf, kind="l1", criterion=None):
    offsets = torch.tensor(SCORES).expand(*point.shape, -1)
    forecast = Forecast(point, column(2.0), offsets, LEVELS, floor=column(floor))
    batch = Batch(point, target=target, weight=weight)
    return [float(loss) for loss in losses(forecast, batch, kind, criterion)]


@pytest.mark.parametrize(("kind", "expected"), [("l1", (3 * 1 + 2) / 3), ("l2", (3 * 1 + 4) / 3)])
def test_errors_are_weighted_in_deviations_and_a_missing_target_has_none(kind, expected):
    point, target = column(10, 10, 10), column(12, np.nan, 6)
    assert loss_of(point, target, column(3, 1, 1), kind=kind)[0] == pytest.approx(expected)


def test_the_quantile_loss_is_the_mean_pinball_loss():
    errors = np.array([-1.5, 0.2, 3.0])
    pairs = zip(LEVELS, SCORES, strict=True)
    each = [mean_pinball_loss(errors, np.full(3, score), alpha=level) for level, score in pairs]
    assert loss_of(column(0, 0, 0), column(*2 * errors))[1] == pytest.approx(np.mean(each))


def test_a_forecast_below_a_zero_makes_no_error_and_one_above_does():
    assert loss_of(column(-4, 4), column(0, 0), floor=0.0)[0] == pytest.approx((0 + 2) / 2)


def test_a_wild_error_is_clipped_and_a_users_loss_sees_the_series_units():
    assert loss_of(column(0), column(1e6))[0] == 10
    assert loss_of(column(0), column(1e6), criterion=torch.nn.L1Loss())[0] == 1e6
