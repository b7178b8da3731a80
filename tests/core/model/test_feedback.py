"""The estimate of how far a part still holds, against planted changes."""

import numpy as np
import pytest
import torch

from knf_forecast.core.model.feedback import estimate_gain_change

STEPS = 120


def estimate(change, known=None, least=-1.0, size=3.0):
    """Return the estimates (draws, steps) when a part of this `size` has changed by `change`."""
    part, noise = np.random.default_rng(0).standard_normal((2, 200, STEPS, 1))
    part *= size
    known = np.ones(STEPS) if known is None else known
    known = np.broadcast_to(known[:, None], part.shape)
    errors = (np.reshape(change, (-1, 1)) * part + noise) * known
    tensors = (torch.tensor(values, dtype=torch.float32) for values in (errors, part, known))
    return estimate_gain_change(*tensors, least).by_step[..., 0].numpy()


def test_a_part_that_holds_keeps_its_gain():
    assert abs(estimate(0.0)[:, -1]).mean() < 0.02


@pytest.mark.parametrize("change", [-1.0, -0.5, 1.0])
def test_a_change_is_measured_and_dated(change):
    found = estimate(change * (np.arange(STEPS) >= 80)).mean(0)
    assert found[-1] == pytest.approx(change, abs=0.06)
    assert abs(found[:72]).max() < 0.05
    assert found[86] == pytest.approx(change, abs=0.1)


def test_a_gain_that_the_series_has_had_all_along_holds_from_the_first_step():
    assert estimate(0.6).mean(0)[[0, -1]] == pytest.approx(0.6, abs=0.05)


def test_weak_evidence_moves_the_gain_only_part_of_the_way():
    assert -0.5 < estimate(-1.0 * (np.arange(STEPS) >= 100), size=0.3)[:, -1].mean() < -0.02


def test_an_effect_fades_but_does_not_turn_round():
    found = estimate(-2.0)[:, -1]
    assert found.min() >= -1 - 1e-5 and found.mean() < -0.95


def test_unknown_steps_are_no_evidence():
    assert not estimate(1.0, known=np.zeros(STEPS)).any()
