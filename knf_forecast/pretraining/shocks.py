"""Synthetic shocks, crises, spikes and stock-outs.

Arrays have the shape (count, length), one series a row. `origin` is the length of the lookback,
and `coarse` series are totals over months or quarters, which have faster shocks and fewer spikes.
"""

import numpy as np
from numpy.random import Generator

from knf_forecast.pretraining.draws import (
    autoregress,
    coin,
    impulses,
    log_uniform,
    pattern,
    random_sign,
    smooth,
)

_SHOCKED_SHARE = 0.13
_CRISIS_SHARE = 0.11
_MOVED_SHARE = 0.1
_NEW_SEASON_SHARE = 0.05
# The steps in which a crisis moves as far as it does in one year of yearly data, by the period.
_CRISIS_PACE = {1: 1, 4: 0.3, 12: 0.5, 52: 1.5, 5: 4, 7: 5}
# The chance that a shocked series has a first wave, and a second one.
_WAVE_CHANCES = (1.0, 0.3)
# A series that is mostly zero is shocked this much less often. A boom or a spike in it cannot be
# told from an order, and would only fatten the tail of every such forecast.
_SPARSE_FACTOR = 0.2


def add_shocks(rng: Generator, series: np.ndarray, origin: int, period: int) -> np.ndarray:
    """Shock some of the series, often just before `origin`, and give some outliers."""
    coarse = period in (4, 12)
    mean_step = np.abs(np.diff(series)).mean(1, keepdims=True)
    non_negative = series.min(1, keepdims=True) >= 0
    is_sparse = (series == 0).mean(1, keepdims=True) > 0.5
    share = _SHOCKED_SHARE * np.where(is_sparse, _SPARSE_FACTOR, 1.0)
    renewed = (coin(rng, len(series), _NEW_SEASON_SHARE * (period > 1)) & ~is_sparse)[:, 0]
    if renewed.any():
        series[renewed] = _with_new_season(rng, series[renewed], origin, period)
    moved = coin(rng, len(series), share * _MOVED_SHARE / _SHOCKED_SHARE)
    series = np.where(moved, _moved(rng, series, mean_step, non_negative, origin), series)
    mean_step = np.abs(np.diff(series)).mean(1, keepdims=True)
    series, gain = _shift_levels(rng, series, mean_step, non_negative, origin, share, coarse)
    local_step = mean_step * gain.clip(0.01)
    series = _add_outliers(rng, series, local_step, non_negative, origin, share / (1 + 3 * coarse))
    in_crisis = (non_negative & coin(rng, len(series), _CRISIS_SHARE))[:, 0]
    if in_crisis.any():
        series[in_crisis] *= _crisis(rng, int(in_crisis.sum()), series.shape[1], origin, period)
    return series


def _with_new_season(rng: Generator, series: np.ndarray, origin: int, period: int) -> np.ndarray:
    """From some step on, run the series a few steps late, or give its season another shape."""
    count, length = series.shape
    since = np.arange(length) >= origin - log_uniform(rng, count, period / 2, origin + period)
    earlier = (np.arange(length) - rng.integers(1, max(period // 4, 4), (count, 1))).clip(0)
    shape = pattern(rng, np.full((count, 1), float(period)), length)
    shape *= np.abs(np.diff(series)).mean(1, keepdims=True) * log_uniform(rng, count, 0.4, 4)
    reshaped = np.where(series.min(1, keepdims=True) < 0, series + shape, (series + shape).clip(0))
    changed = np.where(coin(rng, count, 0.5), np.take_along_axis(series, earlier, 1), reshaped)
    return np.where(since, changed, series)


def _moved(
    rng: Generator, series: np.ndarray, mean_step: np.ndarray, non_negative: np.ndarray, origin: int
) -> np.ndarray:
    """Move the level at once and change nothing else, for good or for a spell that has ended."""
    count, length = series.shape
    age = log_uniform(rng, count, 3, max(origin, 4))
    # A spell that lies a cycle or two back must not be taken for the season.
    is_old = coin(rng, count, 0.25)
    age = np.where(is_old, origin * rng.random((count, 1)), age)
    since = np.arange(length) - origin + age
    ends = is_old | coin(rng, count, 0.3)
    spell = np.where(ends, age * log_uniform(rng, count, 0.05, 0.9), np.inf)
    during = (since >= 0) & (since < spell)
    factor = np.exp(log_uniform(rng, count, 0.2, 2.5) * random_sign(rng, count, 0.45))
    multiplied = series * np.where(during, factor * coin(rng, count, 0.9), 1)
    # A fall is made by raising all other steps, so that zero does not limit it.
    added = series + (during ^ coin(rng, count, 0.5)) * mean_step * log_uniform(rng, count, 3, 100)
    return np.where(non_negative & coin(rng, count, 0.7), multiplied, added)


def _crisis(rng: Generator, count: int, length: int, origin: int, period: int) -> np.ndarray:
    """Draw a factor that falls or soars, wanders back in waves, and changes the season's shape."""
    pace = _CRISIS_PACE.get(period, 12)
    age = log_uniform(rng, count, 1, min(origin, 160 * pace) + 1)
    since = (np.arange(length) - origin + age).clip(0) / pace
    onset = 1 - np.exp(-((since / log_uniform(rng, count, 0.3, 3)) ** 1.5))
    lasting = 0.7 * rng.random((count, 1)) ** 2 * coin(rng, count, 0.8)
    course = onset * (lasting + (1 - lasting) * np.exp(-since / log_uniform(rng, count, 3, 60)))
    depth = log_uniform(rng, count, 0.2, 3) * random_sign(rng, count, 0.3)

    unrest = smooth(rng, length, pace * log_uniform(rng, count, 1, 8))
    unrest *= log_uniform(rng, count, 0.05, 0.5)
    jitter = autoregress(
        rng.standard_normal((count, length)), np.full((count, 1), 0.6 ** (1 / pace))
    )
    unrest += jitter * log_uniform(rng, count, 0.01, 0.15) / pace**0.5
    shape = pattern(rng, np.full((count, 1), float(period)), length) * (period > 1)
    unrest += shape * log_uniform(rng, count, 0.03, 0.3, chance=0.5)
    return np.exp(depth * course + np.abs(depth).clip(max=1.5) * course**0.5 * unrest)


def _shift_levels(
    rng: Generator,
    series: np.ndarray,
    mean_step: np.ndarray,
    non_negative: np.ndarray,
    origin: int,
    share: np.ndarray,
    coarse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Multiply a `share` of the series by the course of a shock, or add that course to them.

    Returns the series, and the factor by which each step was multiplied.
    """
    count, length = series.shape
    gain = np.ones_like(series)
    offset = np.zeros_like(series)
    shocked = coin(rng, count, share)
    multiplies = non_negative & coin(rng, count, 0.7)
    for wave, chance in enumerate(_WAVE_CHANCES):
        log_gain = log_uniform(rng, count, 0.15, 3) * random_sign(rng, count, 0.45)
        # The larger a boom is, the sooner it passes.
        haste = np.exp(multiplies * np.maximum(log_gain, 0) * rng.uniform(0, 0.7, (count, 1)))
        course = _course(rng, length, origin, coarse, haste) * shocked * coin(rng, count, chance)
        gain *= np.where(multiplies, _gain_along(rng, course, np.exp(log_gain)), 1)
        offset += ~multiplies * _offset_along(rng, course, series, mean_step, non_negative)
        if wave == 0:
            series = _reshape_season(rng, series, course)
    gain *= 1 + _surges(rng, count, length) * non_negative * coin(rng, count, 0.25 * share)
    values = gain * series + offset
    return np.where(non_negative, values.clip(0), values), gain


def _course(
    rng: Generator, length: int, origin: int, coarse: bool, haste: np.ndarray
) -> np.ndarray:
    """Draw the course of a shock: zero, a ramp up to one, a hold, and often a recovery.

    `haste` (count, 1) speeds up the recovery, and makes it likelier.
    """
    count = len(haste)
    favours_recent = coin(rng, count, 0.5)
    recent_age = log_uniform(rng, count, 1, origin)
    age = np.where(favours_recent, recent_age, rng.uniform(0, origin, (count, 1)))
    since_onset = np.arange(length) - (origin - np.ceil(age)) + 1

    is_slow = coin(rng, count, 0.15)
    slow_ramp = log_uniform(rng, count, 5, 60)
    ramp = np.where(is_slow, slow_ramp, log_uniform(rng, count, 1.2, 3.5 if coarse else 10))
    ramp = np.where(coin(rng, count, 0.15 if coarse else 0.35), 1, ramp)
    onset = (since_onset / ramp).clip(0, 1) ** log_uniform(rng, count, 0.7, 2)

    hold = log_uniform(rng, count, 0.2, 6) if coarse else log_uniform(rng, count, 2, 100)
    recovery_time = log_uniform(rng, count, 1, 14 if coarse else 60)
    progress = ((since_onset - ramp) * haste - hold).clip(0) / recovery_time
    recovery = np.where(coin(rng, count, 0.6), 1 - np.exp(-progress), progress.clip(0, 1))
    # What began at once, as an outage does, often ends at once too.
    recovery = np.where(coin(rng, count, np.where(ramp == 1, 0.5, 0.1)), progress > 0, recovery)
    regained = np.where(coin(rng, count, 0.5), 1, rng.uniform(0.4, 1.1, (count, 1)))
    recovers = coin(rng, count, 1 - (0.25 if coarse else 0.35) / haste)
    course = onset * (1 - recovery * regained * recovers)

    # A disturbed level wanders more than a settled one, and calms down again.
    unrest = np.exp(-since_onset.clip(0) / log_uniform(rng, count, 4, 40)) * (since_onset > 0)
    wander = (rng.standard_normal((count, length)) * unrest).cumsum(1)
    return course * np.exp(wander * log_uniform(rng, count, 0.02, 0.2, chance=0.55))


def _gain_along(rng: Generator, course: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Draw a factor that follows `course` from one to `target`, or at times to a full stop."""
    count = len(course)
    linear = (1 + (target - 1) * course).clip(target.clip(max=1) / 2)
    gain = np.where(coin(rng, count, 0.5), linear, target ** course.clip(-0.3, 1.3))
    full_stop = (1 - 1.15 * course).clip(0)
    return np.where(coin(rng, count, 0.1), full_stop, gain)


def _offset_along(
    rng: Generator,
    course: np.ndarray,
    series: np.ndarray,
    mean_step: np.ndarray,
    non_negative: np.ndarray,
) -> np.ndarray:
    """Draw a sum that follows `course`, sized by the series' steps or by their level."""
    count = len(course)
    by_step = mean_step * log_uniform(rng, count, 3, 60)
    by_level = np.abs(series).mean(1, keepdims=True) * log_uniform(rng, count, 0.5, 10)
    size = np.where(non_negative & coin(rng, count, 0.5), by_level, by_step)
    size *= random_sign(rng, count, np.where(non_negative, 0.8, 0.5))
    size = np.where(non_negative, np.maximum(size, -series.min(1, keepdims=True)), size)
    # Zero limits a fall, so a deep one is made by raising the level that came before it.
    falls = (size > 0) & coin(rng, count, 0.5) & course.any(1, keepdims=True)
    return size * np.where(falls, 1 - course, course)


def _reshape_season(rng: Generator, series: np.ndarray, course: np.ndarray) -> np.ndarray:
    """Blend some series with a delayed copy as their shock sets in, which changes the season."""
    count, length = series.shape
    earlier = (np.arange(length) - rng.integers(1, 5, (count, 1))).clip(0)
    weight = course.clip(0, 1) * rng.uniform(0.2, 1.3, (count, 1)).clip(max=1)
    weight = weight * coin(rng, count, 0.25) * (series != 0).all(1, keepdims=True)
    return series + weight * (np.take_along_axis(series, earlier, 1) - series)


def _surges(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw bursts that build up within a few steps and die away, as floods and news do."""
    bursts = impulses(rng, count, length, 1 + length / 60) ** 2
    rise = np.exp(-1 / log_uniform(rng, count, 0.5, 2))
    decay = np.exp(-1 / log_uniform(rng, count, 0.7, 6))
    return autoregress(autoregress(bursts, rise), decay) * log_uniform(rng, count, 0.2, 5)


def _add_outliers(
    rng: Generator,
    values: np.ndarray,
    local_step: np.ndarray,
    non_negative: np.ndarray,
    origin: int,
    share: np.ndarray,
) -> np.ndarray:
    """Give a `share` of the series spikes, and a quarter as many a stretch of one stuck value."""
    count, length = values.shape
    spikes = _spike_steps(rng, count, length, origin) & coin(rng, count, share)
    spiked = np.where(spikes, _spike_values(rng, values, local_step, non_negative), values)

    dead = _dead_stretch(rng, count, length, origin) & coin(rng, count, 0.25 * share)
    first_dead_value = np.take_along_axis(values, dead.argmax(1)[:, None], 1)
    stuck_at = first_dead_value * (~non_negative | coin(rng, count, 0.15))
    return np.where(dead, stuck_at, spiked)


def _spike_steps(rng: Generator, count: int, length: int, origin: int) -> np.ndarray:
    """Mark a few events of one to three steps, with more of them just before the origin."""
    starts = impulses(rng, count, length, 1.5 + length / 150) != 0
    starts[:, max(origin - 3, 0) : origin] |= rng.random((count, min(origin, 3))) < 0.08
    starts[:, origin - 1] |= rng.random(count) < 0.15
    second = np.roll(starts & (rng.random(starts.shape) < 0.15), 1, 1)
    third = np.roll(second & (rng.random(starts.shape) < 0.3), 1, 1)
    return starts | second | third


def _spike_values(
    rng: Generator, values: np.ndarray, local_step: np.ndarray, non_negative: np.ndarray
) -> np.ndarray:
    """Draw the value that each step would have as a spike: a leap, or a drop towards zero."""
    count = len(values)
    upwards = coin(rng, count, 0.6) ^ (rng.random(values.shape) < 0.15)
    is_vast = coin(rng, count, 0.1)
    size = np.where(is_vast, log_uniform(rng, count, 50, 1e7), log_uniform(rng, count, 2, 40))
    leap = local_step * size * rng.uniform(0.7, 1.4, values.shape)
    dropped = values * rng.uniform(-0.2, 0.6, values.shape).clip(0)
    lowered = np.where(non_negative & coin(rng, count, 0.8), dropped, values - leap)
    return np.where(upwards, values + leap, lowered)


def _dead_stretch(rng: Generator, count: int, length: int, origin: int) -> np.ndarray:
    """Mark a stock-out, or the time before a launch."""
    end = rng.uniform(0.1, 1.05, (count, 1)) * origin
    is_launch = coin(rng, count, 0.35)
    start = np.where(is_launch, 0, end - log_uniform(rng, count, 3, max(origin / 2, 4)))
    time = np.arange(length)
    return (time >= start) & (time < end)
