"""Synthetic shocks, spikes and stock-outs, with the truth that the shock gate is trained to find.

Arrays have the shape (count, length), one series a row. `origin` is the length of the lookback,
and `coarse` series are totals over months or quarters, which have faster shocks and fewer spikes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from knf_forecast.core.model.gate.steps import LOG_FLOOR
from knf_forecast.pretraining.draws import autoregress, coin, impulses, log_uniform, random_sign

# The chance that a shocked series has a first wave, and a second one.
_WAVE_CHANCES = (1.0, 0.3)
# A series that is mostly zero is shocked this much less often. A boom or a spike in it cannot be
# told from an order, and would only fatten the tail of every such forecast.
_SPARSE_FACTOR = 0.2


@dataclass
class ShockedSeries:
    """Series with shocks: values = gain * ordinary series + offset, except at the outliers."""

    values: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    outlier: np.ndarray  # marks spikes, and the steps of a stock-out or before a launch


def add_shocks(
    rng: Generator, series: np.ndarray, origin: int, share: float, coarse: bool
) -> ShockedSeries:
    """Shock a `share` of the series, often just before `origin`, and give some outliers."""
    mean_step = np.abs(np.diff(series)).mean(1, keepdims=True)
    non_negative = series.min(1, keepdims=True) >= 0
    is_sparse = (series == 0).mean(1, keepdims=True) > 0.5
    shares = share * np.where(is_sparse, _SPARSE_FACTOR, 1.0)
    shifted = _shift_levels(rng, series, mean_step, non_negative, origin, shares, coarse)
    outlier_share = shares * (0.25 if coarse else 1.0)
    return _add_outliers(rng, shifted, mean_step, non_negative, origin, outlier_share)


def _shift_levels(
    rng: Generator,
    series: np.ndarray,
    mean_step: np.ndarray,
    non_negative: np.ndarray,
    origin: int,
    share: np.ndarray,
    coarse: bool,
) -> ShockedSeries:
    """Multiply a `share` of the series by the course of a shock, or add that course to them."""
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
    values = np.where(non_negative, values.clip(0), values)
    return ShockedSeries(values, gain, offset, outlier=np.zeros(series.shape, bool))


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
    shifted: ShockedSeries,
    mean_step: np.ndarray,
    non_negative: np.ndarray,
    origin: int,
    share: np.ndarray,
) -> ShockedSeries:
    """Give a `share` of the series spikes, and a quarter as many a stretch of one stuck value."""
    values = shifted.values
    count, length = values.shape
    spikes = _spike_steps(rng, count, length, origin) & coin(rng, count, share)
    local_step = mean_step * shifted.gain.clip(LOG_FLOOR)
    spiked = np.where(spikes, _spike_values(rng, values, local_step, non_negative), values)

    dead = _dead_stretch(rng, count, length, origin) & coin(rng, count, 0.25 * share)
    first_dead_value = np.take_along_axis(values, dead.argmax(1)[:, None], 1)
    stuck_at = first_dead_value * (~non_negative | coin(rng, count, 0.15))
    spiked = np.where(dead, stuck_at, spiked)

    # A dead stretch that lasts until the origin is the present level, and no outlier.
    dead |= shifted.gain < LOG_FLOOR
    has_ended = np.flip(np.flip(~dead[:, :origin], 1).cumsum(1), 1) > 0
    outlier = spikes & ~dead & (spiked != values)
    outlier[:, :origin] |= dead[:, :origin] & has_ended
    return replace(shifted, values=spiked, outlier=outlier)


def _spike_steps(rng: Generator, count: int, length: int, origin: int) -> np.ndarray:
    """Mark a few events of one to three steps, with more of them just before the origin."""
    starts = impulses(rng, count, length, 1.5 + length / 150) != 0
    starts[:, max(origin - 3, 0) : origin] |= rng.random((count, min(origin, 3))) < 0.08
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
