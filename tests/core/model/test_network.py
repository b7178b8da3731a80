"""Properties of the network, for the prior and for an untrained paper preset."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from knf_forecast.core.config import Layout, resolve
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import training_loss
from knf_forecast.fitting import start
from knf_forecast.persistence import networks

shapes = st.tuples(
    st.sampled_from(["default", "paper"]), st.integers(1, 61), st.integers(1, 20), st.integers(1, 3)
)
seeds = st.integers(0, 1000)


def build(preset, lookback, horizon, channels, **layout):
    torch.manual_seed(0)
    config = resolve(lookback, horizon, preset=preset)
    network = KoopmanNetwork(replace(config, layout=Layout(channels, **layout)))
    if preset == "default":
        start.transfer(start.pretrained_network(), network)
    return network.eval()


def windows(seed, network, count=4):
    rng, config = np.random.default_rng(seed), network.config
    values = rng.standard_normal((count, config.lookback, config.layout.channels)).cumsum(1)
    values[:, :-1][rng.random(values[:, :-1].shape) < 0.1] = np.nan
    values[0, : config.lookback // 2] = np.nan
    return torch.tensor(values)


@torch.no_grad()
def point(network, past, steps):
    return network(Batch(past), steps).point


@given(shapes, seeds, st.floats(-8, 8), st.floats(-1e3, 1e3))
def test_forecasts_and_spread_follow_a_change_of_units(shape, seed, power, offset):
    network, a = build(*shape), 10**power
    # An offset moves zero, which matters unless this is off.
    network.config = replace(network.config, non_negative=not offset)
    past = windows(seed, network)
    with torch.no_grad():
        plain, moved = network(Batch(past), 25), network(Batch(a * past + a * offset), 25)
    torch.testing.assert_close(moved.point / a - offset, plain.point, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(moved.spread() / a, plain.spread(), atol=2e-3, rtol=1e-3)


@given(shapes, seeds)
def test_a_forecast_does_not_depend_on_its_batch(shape, seed):
    network = build(*shape)
    past = windows(seed, network)
    alone = torch.cat([point(network, one[None], shape[2]) for one in past])
    torch.testing.assert_close(point(network, past, shape[2]), alone, atol=1e-3, rtol=1e-3)


@given(shapes, seeds, st.integers(1, 40))
def test_a_shorter_forecast_is_a_prefix_of_a_longer_one(shape, seed, steps):
    network = build(*shape)
    past = windows(seed, network)
    torch.testing.assert_close(
        point(network, past, 41)[:, :steps], point(network, past, steps), atol=1e-4, rtol=1e-4
    )


@given(shapes, seeds)
def test_saving_and_loading_keep_the_forecast(shape, seed):
    network = build(*shape)
    networks.write_network("network.json", network, {})
    past = windows(seed, network)
    assert torch.equal(
        point(networks.read_network("network.json")[0], past, 7), point(network, past, 7)
    )


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_fifty_horizons_ahead_is_finite_and_grows_at_most_linearly(preset):
    network = build(preset, 24, 6, 1)
    past = torch.exp(0.2 * torch.arange(24.0, dtype=torch.float64)).view(1, -1, 1)
    assert point(network, past, 300).abs().max() <= past.max() * (5 + 4 * 300 / 24)


def test_padding_is_the_same_as_a_shorter_lookback():
    past = torch.randn(3, 40, 1, dtype=torch.float64).cumsum(1)
    padded = torch.cat([torch.full((3, 50, 1), torch.nan), past], 1)
    short, long = build("default", 40, 8, 1), build("default", 90, 8, 1)
    torch.testing.assert_close(point(long, padded, 8), point(short, past, 8), atol=0.02, rtol=0)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_every_weight_gets_a_finite_gradient_that_is_not_zero(preset):
    network = build(preset, 12, 4, 2, past=9, future=1, static=2).train()
    with torch.no_grad():
        # A layer that starts at zero would hide the gradients of those before it.
        for weight in network.parameters():
            weight += 0.01 * torch.randn_like(weight)
    sizes = [(12, 2), (12, 9), (16, 1), (2,), (4, 2)]
    batch = Batch(*(torch.randn(5, *size, dtype=torch.float64) for size in sizes))
    batch.past[0] = batch.past[2, 3:6] = batch.target[3] = torch.nan
    batch.past[1] = 1
    # The recovery head acts only after a level shift.
    batch.past[4, 8:] += 100
    # The absolute level is read only within the range of the training data.
    network.statistics["target"][3] = -3
    training_loss(network, batch).backward()
    for name, weight in network.named_parameters():
        assert weight.grad.isfinite().all() and weight.grad.any(), name


def test_weights_grow_linearly_with_channels():
    sizes = [
        sum(w.numel() for w in build("default", 24, 8, c).parameters()) for c in (100, 200, 300)
    ]
    assert sizes[2] - sizes[1] == sizes[1] - sizes[0]
