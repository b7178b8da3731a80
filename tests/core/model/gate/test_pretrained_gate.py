"""The pretrained shock gate, on a weekly pattern whose shocks are known."""

import numpy as np
import pytest
import torch

from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.gate import network
from knf_forecast.persistence.networks import pretrained_network

TIME = np.arange(96)
WEEK = np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])[TIME % 7]
SALES = 100 * WEEK + np.random.default_rng(0).normal(0, 3, (20, 96))


def gated(rows, gate=None):
    past = torch.tensor(rows).unsqueeze(-1)
    gate = gate or pretrained_network().gate
    weekly = TimeStructure(seasons=(7,))
    return gate.remove_shocks(past, torch.zeros_like(past[:, :1]), weekly)[..., 0].numpy()


def test_ordinary_values_stay_exactly_as_they_are():
    assert (gated(SALES) == SALES).mean() > 0.99


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("spike", [[40], [40, 41], [95]])
def test_a_spike_is_masked_in_any_units(spike, unit):
    is_spike = np.isin(TIME, spike)
    masked = np.isnan(gated(unit * (SALES + 1000 * is_spike)))
    assert masked[:, is_spike].all() and masked[:, ~is_spike].mean() < 0.01


@pytest.mark.parametrize(("factor", "added"), [(0.2, 0), (4, 0), (1, 500)])
def test_the_history_is_restated_at_the_level_after_a_shift(factor, added):
    shifted = factor * SALES + added
    error = abs(gated(np.where(TIME >= 60, shifted, SALES)) / shifted - 1)
    assert np.nanmean(error[:, :60]) < 0.1 and np.nanmean(error[:, 61:]) < 0.002


def test_padding_hardly_changes_the_result():
    values = SALES * np.where(TIME >= 60, 0.2, 1)
    padded = np.hstack([np.full((20, 50), np.nan), values])
    np.testing.assert_allclose(gated(padded)[:, 50:], gated(values), rtol=0.05)


def test_rows_are_gated_alike_in_one_pass_or_in_several(monkeypatch):
    values = SALES * np.where(TIME >= 60, 0.2, 1)
    whole = gated(values)
    monkeypatch.setattr(network, "_VALUES_PER_PASS", 300)
    np.testing.assert_allclose(gated(values), whole, rtol=1e-5)


def test_an_untrained_gate_changes_nothing_and_has_no_parameters():
    gate = network.ShockGate()
    values = SALES + 1000 * (TIME >= 60)
    np.testing.assert_array_equal(gated(values, gate), values)
    assert not list(gate.parameters())
