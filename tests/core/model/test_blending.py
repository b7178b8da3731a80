"""The replay that decides how much of its share a fitted operator keeps on one lookback."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.blending import OperatorInputs
from knf_forecast.core.model.fitted_operator import Coordinates, FittedOperator, Lift
from knf_forecast.core.model.forcing import Link
from tests.core.models import build
from tests.helpers import mae, walk

REPLAYED = 6


def autoregression(*weights, channels=1):
    """An operator with these weights on its lags, oldest first, and the whole of every forecast."""
    plain = Coordinates(torch.zeros(channels), torch.ones(channels), False, None)
    matrix = torch.tensor([*weights, 0], dtype=torch.float64).unsqueeze(1)
    bounds = torch.tensor([[-100.0], [100.0]])
    by_step = torch.tensor([1, 0.01]).view(2, 1, 1).expand(-1, 1, channels)
    return FittedOperator(plain, Lift(), len(weights), matrix, bounds, by_step)


def gain(operator, values, expected, replayed=REPLAYED, link=None):
    """The gain (steps, channels) on one window, given the network's deviation at each step."""
    residual = torch.tensor(values).view(1, len(values), -1)
    expected = torch.tensor(expected).double().view(1, -1, 1).expand(-1, -1, residual.shape[2])
    inputs = OperatorInputs(residual, None, None, link, replayed)
    return inputs.replay_gain(operator, expected)[0].numpy()


def sine(period, length):
    return np.sin(2 * np.pi * np.arange(length) / period)


def oscillator(period, channels=1):
    """The operator that continues any sine of this period exactly."""
    return autoregression(-1, 2 * np.cos(2 * np.pi / period), channels=channels)


@pytest.mark.parametrize("gaps", [[], [19], [15, 16]], ids=str)
def test_the_gain_is_the_squared_ratio_of_the_allowed_errors_to_those_of_the_replay(gaps):
    values, expected = walk(20), 0.1 * np.sqrt(np.arange(1, REPLAYED + 1))
    # An operator that forecasts zero misses by the outcome, however a gap before that is filled.
    values[gaps] = np.nan
    error = allowed = 0
    ratios = []
    for lead, deviation in enumerate(expected):
        outcomes = values[lead - REPLAYED :]
        error += np.nansum(abs(outcomes))
        allowed += deviation * np.isfinite(outcomes).sum()
        ratios.append(allowed / error)
    assert max(ratios) < 1
    np.testing.assert_allclose(gain(autoregression(0), values, expected)[:, 0], np.square(ratios))


def test_each_origin_is_replayed_from_the_steps_before_it_alone():
    # The last value misses a line of slope 2 by 2 after one step, and by 4 after two.
    found = gain(autoregression(1), 2.0 * np.arange(20), [1, 1])
    np.testing.assert_allclose(found[:, 0], [(6 / 12) ** 2, (11 / 32) ** 2])


def test_each_channel_keeps_its_share_only_while_its_own_dynamics_hold():
    holds, changed = gain(oscillator(9, 2), np.c_[sine(9, 30), sine(4, 30)], [0.05] * 8).T
    assert (holds == 1).all() and changed.max() < 0.01


def test_an_operator_earns_its_share_again_once_a_change_has_left_the_replay():
    def gain_after(steps):
        values = np.r_[sine(4, 30), sine(9, steps)]
        return gain(oscillator(9), values, [0.01])[0, 0]

    assert gain_after(3) < 0.01 and gain_after(REPLAYED + 2) == 1


@pytest.mark.parametrize(("replayed", "missing"), [(0, 0), (REPLAYED, REPLAYED)])
def test_with_nothing_to_be_judged_on_an_operator_keeps_its_share(replayed, missing):
    values = np.r_[walk(20), [np.nan] * missing]
    assert (gain(autoregression(0), values, [0.01] * 9, replayed) == 1).all()


def test_the_networks_deviation_is_compared_in_the_units_that_effects_have_not_multiplied():
    factors = torch.tensor([1.0, 3, 0.5]).double().view(1, -1, 1)
    found = gain(autoregression(1), walk(20), [0.1, 0.3, 0.05], link=Link(7 + factors, factors))
    np.testing.assert_allclose(found, gain(autoregression(1), walk(20), [0.1] * 3), rtol=1e-6)


@given(st.integers(0, 1000), st.integers(1, 12))
def test_the_gain_of_a_step_does_not_depend_on_how_many_are_asked_for(seed, steps):
    values, expected = walk(20, seed), np.random.default_rng(seed).uniform(0.05, 1, 12)
    short, long = (gain(autoregression(0.9), values, one) for one in (expected[:steps], expected))
    np.testing.assert_allclose(short, long[:steps])


@pytest.fixture(scope="module")
def with_operator():
    model = build("default", 40, 8)
    model.operators = (oscillator(9.3),)
    return model


def batch_of(*rows):
    return Batch(torch.tensor(np.stack(rows)).unsqueeze(-1))


@torch.no_grad()
def test_a_model_follows_an_operator_that_holds_and_its_network_after_a_change(with_operator):
    steady, faster = sine(9.3, 48), sine(4, 48)
    batch = batch_of(steady[:40], faster[:40])
    blended, network = with_operator(batch, 8), with_operator.network_forecast(batch, 8)
    np.testing.assert_allclose(blended.point[0, :, 0], steady[40:], atol=1e-6)
    torch.testing.assert_close(blended.spread()[0], 0.01 * network.spread()[0])

    stale = with_operator.operator_inputs(batch).forecast(oscillator(9.3), 8).point
    assert mae(faster[40:], stale[1].numpy()) > 1
    torch.testing.assert_close(blended.point[1], network.point[1], atol=0.05, rtol=0)
    torch.testing.assert_close(blended.spread()[1], network.spread()[1], atol=0, rtol=0.05)


@torch.no_grad()
def test_a_faded_forecast_depends_neither_on_its_length_nor_on_its_batch(with_operator):
    noisy = sine(6, 40) + 0.1 * np.random.default_rng(0).standard_normal(40)
    batch = batch_of(noisy, sine(4, 40))
    long = with_operator(batch, 30)
    narrowing = long.offsets[0, :3, 0, 0] / with_operator.ensemble(batch, 3).offsets[0, :, 0, 0]
    assert 0.1 < narrowing.max() < 0.999
    short = with_operator(batch_of(noisy), 3)
    torch.testing.assert_close(short.point, long.point[:1, :3], atol=1e-4, rtol=0)
    torch.testing.assert_close(short.spread(), long.spread()[:1, :3], atol=1e-4, rtol=0)
