"""The shares of fitted operators, on operators whose worth is known."""

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.regression.operator_fit import OperatorRegression, OperatorSettings
from knf_forecast.core.training.holdout import hold_out_newest
from knf_forecast.core.training.operator_shares import OperatorTrial, smooth_over_steps
from knf_forecast.core.training.scoring import PointScorer
from tests.core.models import model_for
from tests.helpers import logistic, walk

NONLINEAR = OperatorSettings(False, True, lags=1, stride=1, bandwidth=0.7, ridge=1e-8)


def holdout_of(values):
    return hold_out_newest(Windows.of(Panel([Record("a", values[:, None])]), resolve(12, 2)))


@torch.no_grad()
def test_an_exact_operator_gets_the_whole_forecast_and_a_wrong_one_none():
    chaos, wandering = holdout_of(logistic(400)), holdout_of(0.5 + 0.01 * walk(400))
    network = model_for(chaos.training)
    operator = OperatorRegression(network, chaos.training).fit(NONLINEAR)
    right, wrong = (
        OperatorTrial(network, PointScorer(holdout, None)).with_shares((operator,))[0].by_step
        for holdout in (chaos, wandering)
    )
    assert right[0].ravel().tolist() == pytest.approx([1, 1]) and right[1].max() < 0.01
    assert wrong.ravel().tolist() == [0, 0, 1, 1]


def test_smoothing_is_a_gaussian_kernel_over_the_log_of_the_step():
    values = np.random.default_rng(0).normal(size=(9, 2))
    position = np.log(np.arange(2, 11))
    kernel = np.exp(-(((position[:, None] - position) / 0.5) ** 2))
    expected = [np.average(values, 0, row) for row in kernel]
    np.testing.assert_allclose(smooth_over_steps(torch.from_numpy(values)), expected)
