"""The synthetic shocks' labels, and the training of the gate on them."""

import numpy as np
import torch

from knf_forecast.core.model.gate.network import ShockGate
from knf_forecast.core.model.gate.steps import LOG_FLOOR
from knf_forecast.persistence.networks import pretrained_network
from knf_forecast.pretraining.gate import gate_loss, train_gate
from knf_forecast.pretraining.shocks import add_shocks

# With a zero in it, a series keeps its seasonal shape, so that the labels say all that changed.
SERIES = (10 + np.random.default_rng(0).standard_normal((400, 60))) * (np.arange(60) > 0)


def shocked(share):
    return add_shocks(np.random.default_rng(1), SERIES, 60, share, coarse=False)


def test_a_share_of_zero_changes_nothing():
    result = shocked(0.0)
    assert np.array_equal(result.values, SERIES) and not result.outlier.any()


def test_the_labels_explain_the_values():
    result = shocked(0.5)
    explained = np.isclose(result.values, (result.gain * SERIES + result.offset).clip(0))
    # A stock-out that lasts until the origin has no label, since it is the present level.
    ended = (result.values[:, -1] != result.values[:, -2]) & (result.gain[:, -1] >= LOG_FLOOR)
    assert (explained | result.outlier)[ended, :-1].all()
    assert 0.45 < ((result.gain != 1) | (result.offset != 0)).any(1).mean() < 0.65
    assert 0.35 < result.outlier.any(1).mean() < 0.65


def test_training_moves_the_gate_towards_the_pretrained_one_and_leaves_it_frozen():
    def loss(gate):
        return gate_loss(gate, shocked(0.5), torch.zeros(400, 60, dtype=torch.bool), (0,))

    gate = ShockGate()
    untrained = loss(gate)
    train_gate(gate, 60, seed=0)
    assert loss(pretrained_network().gate) < loss(gate) < 0.9 * untrained
    assert not any(weight.requires_grad for weight in gate.buffers())
