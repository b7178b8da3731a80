"""The replay: its windows against plain slices, and its gains against hand-made forecasts."""

import math

import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.quantiles import SCORES
from knf_forecast.core.model.replay import Replay, faded, replayed_steps
from knf_forecast.fitting.start import pretrained_for

LOOKBACK = 40


def replay_of(past, horizon=8, steps=8, time=None):
    network = pretrained_for(resolve(LOOKBACK, horizon, non_negative=False))
    inputs = network.prepare(Batch(past.double().view(1, -1, 1), time=time), masked=False)
    return Replay.of(inputs, steps, network.config)


def constant(value, deviation=1.0):
    """Return a stacked normal forecast: of one present window, and of its one replay."""
    point = torch.full((2, 8, 1), value, dtype=torch.float64)
    offsets = deviation * torch.tensor(SCORES).expand(2, 8, 1, -1)
    return Forecast(point, torch.ones_like(point[:, :1]), offsets)


@pytest.mark.parametrize(("horizon", "rewinds"), [(8, [8]), (3, [3, 6]), (30, [10])])
def test_each_replay_sees_only_what_came_before_its_origin(horizon, rewinds):
    past = torch.arange(LOOKBACK).double()
    time = torch.arange(LOOKBACK + 2).double().unsqueeze(0)
    replay = replay_of(past, horizon, steps=2, time=time)
    assert replay.stacked.past[0, :, 0].tolist() == past.tolist()
    assert replay.stacked.time[0, :2].tolist() == [LOOKBACK, LOOKBACK + 1]
    assert len(replay.outcome) == len(rewinds)
    for copy, rewind in enumerate(rewinds, 1):
        window = replay.stacked.past[copy, :, 0]
        assert window[:rewind].isnan().all()
        assert window[rewind:].tolist() == past[:-rewind].tolist()
        following = past[-rewind:][: rewinds[0]].tolist()
        assert replay.outcome[copy - 1].flatten().tolist() == following
        assert replay.stacked.time[copy].tolist() == following


@pytest.mark.parametrize(("error", "gain"), [(0.5, 1), (1, 1), (17 / 15, 0.5), (1.3, 0), (50, 0)])
def test_a_part_fades_as_it_adds_up_to_a_quarter_to_the_error(error, gain):
    replay = replay_of(torch.zeros(LOOKBACK))
    assert float(replay.gain(constant(error), constant(-1.0))) == pytest.approx(gain, abs=1e-3)


@pytest.mark.parametrize(("error", "gain"), [(0.5, 1), (15 / 17, 0.5), (1, 0), (50, 0)])
def test_a_part_that_a_tie_would_drop_is_kept_as_far_as_it_lowers_the_error(error, gain):
    kept = replay_of(torch.zeros(LOOKBACK)).gain(constant(error), constant(-1.0), on_a_tie=0.0)
    assert float(kept) == pytest.approx(gain, abs=1e-3)


@pytest.mark.parametrize(("times_expected", "gain"), [(1, 1), (2, 1), (2.5, 0.5), (3, 0)])
def test_fading_can_wait_for_a_clear_miss(times_expected, gain):
    harmed = constant(times_expected * math.sqrt(2 / math.pi))
    kept = replay_of(torch.zeros(LOOKBACK)).gain(harmed, constant(0.0), on_any_harm=False)
    assert float(kept) == pytest.approx(gain, abs=0.01)


def test_a_lookback_under_24_steps_is_not_replayed():
    assert [replayed_steps(resolve(lookback, 8)) for lookback in (8, 23, 24)] == [0, 0, 6]


def test_a_replay_without_a_past_or_an_outcome_changes_nothing():
    for known in (slice(-9, None), slice(-8)):
        past = torch.full((LOOKBACK,), torch.nan)
        past[known] = 0
        replay = replay_of(past)
        assert replay.gain(constant(9.0), constant(0.0)) == 1
        assert replay.widening(constant(9.0)) == 1


@pytest.mark.parametrize(("times_expected", "factor"), [(0.2, 1), (1.2, 1), (4.8, 4**0.6)])
def test_intervals_widen_by_a_power_of_the_replays_excess_error(times_expected, factor):
    mean_normal_error = math.sqrt(2 / math.pi)
    forecast = constant(times_expected * mean_normal_error)
    widening = replay_of(torch.zeros(LOOKBACK)).widening(forecast)
    assert float(widening) == pytest.approx(factor, abs=0.01)


def test_fading_moves_the_point_and_the_quantiles_alike():
    mixed = faded(constant(4.0, 2.0), constant(0.0, 1.0), torch.full((2, 1, 1), 0.25))
    torch.testing.assert_close(vars(mixed), vars(constant(1.0, 1.25)))
