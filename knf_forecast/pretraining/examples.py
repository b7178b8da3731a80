"""Batches of synthetic windows, with the frequencies, lengths and faults that real data has."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from knf_forecast.core.network.inputs import Inputs
from knf_forecast.pretraining import processes
from knf_forecast.pretraining.draws import coin, log_uniform, raised, whole_number
from knf_forecast.pretraining.effects import add_effects
from knf_forecast.pretraining.shocks import add_shocks
from knf_forecast.pretraining.synthetic import generate

# Of the steps ahead, at most so many are decoded.
_DECODED_STEPS = 48


class Frequency(NamedTuple):
    """A kind of data, and the ranges of its lookbacks and horizons."""

    chance: float
    periods: tuple[int, int]
    lookbacks: tuple[int, int]
    horizons: tuple[int, int]


_FREQUENCIES = (
    Frequency(0.10, (1, 1), (6, 70), (3, 14)),
    Frequency(0.08, (1, 1), (60, 1100), (4, 100)),
    Frequency(0.06, (4, 1), (9, 130), (4, 10)),
    Frequency(0.16, (12, 1), (18, 420), (3, 24)),
    Frequency(0.10, (52, 1), (40, 420), (4, 40)),
    Frequency(0.14, (7, 364), (24, 420), (7, 90)),
    Frequency(0.10, (7, 364), (380, 1100), (7, 90)),
    Frequency(0.01, (5, 260), (60, 1100), (5, 60)),
    Frequency(0.01, (24, 168), (30, 260), (12, 48)),
    Frequency(0.10, (24, 168), (260, 1100), (12, 170)),
    Frequency(0.008, (8, 40), (60, 700), (8, 60)),
    Frequency(0.008, (12, 84), (100, 900), (12, 100)),
    Frequency(0.02, (48, 336), (500, 1400), (24, 100)),
    Frequency(0.01, (96, 672), (500, 1400), (24, 100)),
)
_FAMILIES = {
    generate: 0.34,
    processes.metered: 0.38,
    processes.steady: 0.055,
    processes.floods: 0.035,
    processes.steady_trend: 0.035,
    processes.resonance: 0.03,
    processes.irregular_cycle: 0.025,
    processes.sinusoids: 0.02,
    processes.walks: 0.045,
    processes.bulk_orders: 0.015,
    processes.running_totals: 0.02,
}


@dataclass(frozen=True)
class Example:
    """A batch of windows of one column, as the network reads it, and what follows them."""

    past: Tensor  # (batch, lookback)
    target: Tensor  # (batch, steps), at the steps `ahead`
    ahead: Tensor  # (steps,): the steps that are decoded, counted from 1
    periods: tuple[int, int]
    non_negative: Tensor  # (batch, 1)
    inputs: Inputs | None


def draw_example(rng: Generator, size: int) -> Example:
    """Draw a batch of one frequency, lookback and horizon, which holds about `size` steps."""
    periods, lookback, horizon = _draw_lengths(rng)
    rows = max(size // (lookback + horizon + 32), 2)
    has_inputs = rng.random() < 0.45
    # A fitted calendar often explains the whole season, which the series then lacks without it.
    own_periods = (1, 1) if has_inputs and rng.random() < 0.3 else periods
    series = _draw_series(rng, rows, lookback + horizon, own_periods)
    inputs = None
    if has_inputs:
        series, inputs = add_effects(rng, series, lookback, periods)
    series = add_shocks(rng, series, lookback, periods[0])
    # Zero may be no floor, although the lookback lies above it.
    non_negative = (series.min(1, keepdims=True) >= 0) & coin(rng, len(series), 0.95)
    if inputs is not None:
        inputs.multiplies.logical_and_(torch.from_numpy(series.min(1, keepdims=True) >= 0))
    past = _with_faults(rng, series[:, :lookback])
    non_negative &= ~(past < 0).any(1, keepdims=True)

    ahead = np.sort(rng.permutation(horizon)[:_DECODED_STEPS]) + 1
    return Example(
        past=torch.from_numpy(past),
        target=torch.from_numpy(series[:, lookback - 1 + ahead]),
        ahead=torch.from_numpy(ahead),
        periods=periods,
        non_negative=torch.from_numpy(non_negative),
        inputs=inputs,
    )


def _draw_lengths(rng: Generator) -> tuple[tuple[int, int], int, int]:
    """Draw the periods, the lookback and the horizon."""
    # The chance that the table leaves over is that of a period which was found in the data.
    period = whole_number(rng, 3, 400)
    pair = (
        (period, 1) if rng.random() < 0.7 or period < 16 else (int(rng.choice([5, 7, 12])), period)
    )
    lookbacks = (2 * period + 4, int(np.clip(16 * period, 400, 1400)))
    left_over = 1 - sum(one.chance for one in _FREQUENCIES)
    kinds = (*_FREQUENCIES, Frequency(left_over, pair, lookbacks, (6, min(period + 60, 170))))
    kind = kinds[rng.choice(len(kinds), p=[one.chance for one in kinds])]
    lookback = whole_number(rng, *kind.lookbacks)
    horizon = whole_number(rng, *kind.horizons)
    if rng.random() < 0.035:
        return kind.periods, whole_number(rng, 1, 16), min(horizon, 24)
    if lookback > 24 and rng.random() < 0.08:
        horizon = whole_number(rng, max(lookback // 4, horizon), min(12 * lookback, 1500))
    return kind.periods, lookback, horizon


def _draw_series(rng: Generator, count: int, length: int, periods: tuple[int, int]) -> np.ndarray:
    """Draw series (count, length) from every family, in random order."""
    # A long period that is no multiple of the short one was found in the data, and so is real.
    found = periods[1] > 1 and periods[1] % periods[0]
    sizes = rng.multinomial(count, list(_FAMILIES.values()))
    parts = [
        family(rng, size, length, periods[1] if found and rng.random() < 0.6 else periods[0])
        for family, size in zip(_FAMILIES, sizes, strict=True)
        if size
    ]
    series = raised(rng, rng.permutation(np.concatenate(parts)))
    return processes.with_long_season(rng, series, periods) if periods[1] > 1 else series


def _with_faults(rng: Generator, past: np.ndarray) -> np.ndarray:
    """Return lookbacks with sentinel values and gaps. Each keeps at least one value."""
    count, length = past.shape
    time = np.arange(length)
    start = length - log_uniform(rng, count, 1, length + 1)
    is_wild = (time >= start) & (time < start + log_uniform(rng, count, 1, 4))
    wild = np.abs(past).mean(1, keepdims=True) * log_uniform(rng, count, 5, 1e7)
    wild = np.where(coin(rng, count, 0.2), -wild, wild)
    past = np.where(is_wild & coin(rng, count, 0.02 * (length > 20)), wild, past)

    gaps = rng.random(past.shape) < log_uniform(rng, count, 0.005, 0.6, chance=0.08)
    reach = log_uniform(rng, count, 1, max(length / 6, 2), chance=0.06)
    gaps |= np.abs(time - length * rng.random((count, 1))) < reach
    gaps |= time >= length - log_uniform(rng, count, 1, length + 1, chance=0.05)
    return np.where(gaps & ~gaps.all(1, keepdims=True), np.nan, past)
