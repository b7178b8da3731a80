"""The held-out choice of how much training to keep."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.run import SHARES, keep_best_shares
from knf_forecast.core.training.selection import SelectionRule
from knf_forecast.core.training.validation import Validator
from knf_forecast.core.training.weights import restore, snapshot
from knf_forecast.fitting import start
from tests.helpers import mae, model, ts, walk, weights

BIAS = "members.0.dynamics.amplitudes.bias"


@pytest.mark.parametrize("best", SHARES)
@torch.no_grad()
def test_the_share_that_made_the_held_out_targets_is_the_one_kept(best):
    network = KoopmanNetwork(resolve(24, 6))
    start.transfer(start.pretrained_network(), network)
    before, batch = snapshot(network), Batch(torch.randn(64, 24, 1, dtype=torch.float64).cumsum(1))
    restore(network, before | {BIAS: before[BIAS] + best})
    batch = replace(batch, target=network(batch, 6).point)
    restore(network, before | {BIAS: before[BIAS] + 1})
    validator = Validator(batch, None, float)
    assert keep_best_shares(network, before, validator, SelectionRule(100), True) == best
    torch.testing.assert_close(network.get_parameter(BIAS), before[BIAS] + best)


def test_a_fit_keeps_little_of_what_validation_data_contradicts():
    def persistent(seed, sign):
        steps = np.random.default_rng(seed).standard_normal(400)
        for index in range(1, 400):
            steps[index] += sign * 0.9 * steps[index - 1]
        return ts(steps.cumsum())

    pretrained = weights(model(4, 2, training="none").fit(ts(walk())))
    effort = {"max_steps": 40, "batch_size": 32, "optimizer_kwargs": {"lr": 2e-3}}
    agreed, contradicted = (
        weights(model(4, 2, **effort).fit(persistent(0, -1), val_series=persistent(1, sign)))
        for sign in (-1, 1)
    )
    assert mae(contradicted, pretrained) < 0.5 * mae(agreed, pretrained)
