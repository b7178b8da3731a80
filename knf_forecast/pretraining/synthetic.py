"""Seeded synthetic series, the only data that the pretrained weights have seen.

Every function returns an array of shape (count, length), one series a row. A `season` other
than zero is the period of most of the seasonal series, as in a panel of one frequency.
"""

import numpy as np
from numpy.random import Generator

from knf_forecast.pretraining.draws import (
    autoregress,
    coin,
    impulses,
    innovations,
    log_uniform,
    long_memory,
    noise,
    pattern,
    random_sign,
    standardise,
)

# The periods that real data commonly has, each with its relative frequency.
COMMON_PERIODS = {
    2: 0.3, 3: 0.3, 4: 4.0, 5: 0.7, 6: 0.5, 7: 3.0, 12: 7.0, 24: 3.0, 30: 0.4,
    48: 0.7, 52: 2.0, 52.18: 1.0, 96: 0.5, 144: 0.3, 168: 0.5, 288: 0.2, 365.25: 0.3,
}  # fmt: skip


def generate(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw series from every family, one family after another."""
    shares = {structural: 0.35, counts: 0.025, motion: 0.035, ringing: 0.06, nonlinear: 0.015}
    shares |= {plain: 0.06, stepped: 0.025, growth: 0.085, activity: 0.07}
    shares |= {sales: 0.08, intermittent: 0.06, tidal: 0.04, traffic: 0.07}
    shares[switching] = 1 - sum(shares.values())
    sizes = rng.multinomial(count, list(shares.values()))
    parts = [family(rng, n, length, season) for family, n in zip(shares, sizes, strict=True) if n]
    return np.concatenate(parts)


def structural(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a trend, seasons and noise, added or multiplied, with shifts and outliers."""
    seasonal = 0.5 if length > 40 else 0.35
    errors = noise(rng, count, length) * log_uniform(rng, count, 0.2, 4.0, chance=0.68)
    momentum = rng.uniform(0, 0.6, (count, 1)) * coin(rng, count, 0.35)
    walk = autoregress(innovations(rng, count, length), momentum).cumsum(1)
    walk = np.where(coin(rng, count, 0.3), 1.5 * long_memory(rng, count, length), walk)
    walk *= log_uniform(rng, count, 0.08, 1.5, chance=0.88)
    shifts = impulses(rng, count, length, 1.0).cumsum(1) * log_uniform(
        rng, count, 1, 10, chance=0.22
    )
    outliers = impulses(rng, count, length, 2.0) * log_uniform(rng, count, 2, 20, chance=0.12)
    seasons = _seasons(rng, count, length, season) * log_uniform(
        rng, count, 0.3, 8.0, chance=seasonal
    )
    # Metered series are nearly all season, with little trend.
    metered = coin(rng, count, 0.15)
    slow = (_trend(rng, count, length) + walk) * np.where(
        metered, log_uniform(rng, count, 0.02, 0.5), 1
    )
    series = slow + errors + shifts + outliers + seasons * np.where(metered, 3, 1)
    series += 0.01 * rng.standard_normal((count, length))
    series = standardise(series)
    curve = log_uniform(rng, count, 0.08, 0.8)
    series = np.where(coin(rng, count, 0.45), np.exp((curve * series).clip(-8, 8)), series)
    floor = series.mean(1, keepdims=True) - rng.random((count, 1)) * series.std(1, keepdims=True)
    return np.where(coin(rng, count, 0.02), np.maximum(series, floor), series)


def growth(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw compound growth that returns to its path after booms and slumps, times a season."""
    rise = log_uniform(rng, count, 0.2, 2.5)
    cycle = autoregress(
        innovations(rng, count, length), 1 - log_uniform(rng, count, 1.5, 12) / (length + 12)
    )
    turns = impulses(rng, count, length, 2.0).cumsum(1) * log_uniform(rng, count, 0.3, 1.5, 0.5)
    path = (1 + turns).cumsum(1) / length + standardise(cycle) * log_uniform(rng, count, 0.01, 0.12)
    path += (
        innovations(rng, count, length).cumsum(1)
        / np.sqrt(length)
        * log_uniform(rng, count, 0.02, 0.3)
    )
    seasons = _seasons(rng, count, length, season) * log_uniform(
        rng, count, 0.01, 0.25, chance=0.65
    )
    errors = noise(rng, count, length) * log_uniform(rng, count, 0.002, 0.06)
    return np.exp((rise * path + seasons + errors).clip(-8, 8))


def activity(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a cycle that falls back to a floor, with peaks that vary, and at times a weekend."""
    period = _periods(rng, count, length if length < 150 else length // 2, season)
    phase = np.arange(length) / period + rng.random((count, 1))
    quiet = np.cos(np.pi * phase) ** (2 * rng.integers(1, 4, (count, 1)))
    day = phase.astype(int)
    weekend = (day + rng.integers(7, size=(count, 1))) % 7 < rng.integers(1, 3, (count, 1))
    change = pattern(rng, period, length) * log_uniform(rng, count, 0.05, 0.5)
    change += rng.normal(-0.3, 0.4, (count, 1))
    log = pattern(rng, period, length) * log_uniform(rng, count, 0.05, 0.5)
    log += weekend * change * coin(rng, count, 0.75)
    log += np.take_along_axis(noise(rng, count, length + 1), day, 1) * log_uniform(
        rng, count, 0.01, 0.3
    )
    log += noise(rng, count, length) * log_uniform(rng, count, 0.02, 0.25)
    # Some are shut for part of each cycle, as a shop or a solar panel is.
    opening = (1 - quiet ** (1 / 3) * log_uniform(rng, count, 1.1, 4, chance=0.2)).clip(0)
    return np.exp((log - quiet * log_uniform(rng, count, 0.3, 4)).clip(-8, 8)) * opening


def tidal(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a smooth cycle whose level, size and shape follow slow forces, with little noise."""
    period = _periods(rng, count, length if length < 100 else length // 4, season)
    phase = 2 * np.pi * (np.arange(length) / period + rng.random((count, 1)))
    persistence = 1 - 1 / (1 + period * log_uniform(rng, count, 0.3, 5))

    def force(low: float, high: float) -> np.ndarray:
        rough = autoregress(rng.standard_normal((count, length)), persistence)
        start = rough[:, :1] / np.sqrt(1 - persistence)
        smooth = autoregress(np.c_[start, rough[:, 1:]], persistence)
        return smooth * (1 - persistence) ** 1.5 * 2 * log_uniform(rng, count, low, high)

    calm = log_uniform(rng, count, 0.05, 1)
    cycle = np.cos(phase) + pattern(rng, period, length) * log_uniform(rng, count, 0.01, 0.3, 0.6)
    cycle += np.cos(2 * phase + 7 * rng.random((count, 1))) * (0.3 + calm * force(0.02, 0.2))
    weekly = (
        pattern(rng, 7 * period, length) * log_uniform(rng, count, 0.02, 0.2, chance=0.4) * calm
    )
    series = cycle * np.exp(calm * force(0.05, 0.4) + weekly) + calm * force(0.2, 1.5) + weekly
    return series + calm * noise(rng, count, length) * log_uniform(rng, count, 0.005, 0.1)


def sales(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a level that drifts or jumps, times a season, with skewed noise and one-off events."""
    period = _periods(rng, count, length, season)
    period = np.where(coin(rng, count, 0.5 * (length > 20 and not season)), 7, period)
    log = pattern(rng, period, length) * log_uniform(rng, count, 0.05, 0.6, chance=0.7)
    walk = autoregress(innovations(rng, count, length), 1 - log_uniform(rng, count, 0.002, 0.2))
    log += standardise(walk) * log_uniform(rng, count, 0.01, 0.4, chance=0.65)
    log += rng.standard_normal((count, length)) * log_uniform(rng, count, 0.02, 1.0)
    log += impulses(rng, count, length, 1.0).cumsum(1) * log_uniform(
        rng, count, 0.2, 1.5, chance=0.25
    )
    events = impulses(rng, count, length, 3.0)
    log += np.where(events < -1, events, abs(events)) * log_uniform(rng, count, 0.3, 2, chance=0.45)
    launched = np.arange(length) >= length * rng.random((count, 1)) * coin(rng, count, 0.1)
    rate = np.exp(log.clip(-6, 6)) * launched * log_uniform(rng, count, 0.5, 300)
    return np.where(coin(rng, count, 0.5), rng.poisson(rate), rate)


def traffic(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a clear season times a level that wanders by more than the noise, as trips do."""
    momentum = rng.uniform(0, 0.9, (count, 1)) * coin(rng, count, 0.6)
    moves = autoregress(innovations(rng, count, length), momentum) * (1 - momentum)
    level = autoregress(moves, 1 - log_uniform(rng, count, 0.003, 0.1))
    pace = log_uniform(rng, count, 0.005, 0.08)
    errors = noise(rng, count, length) * pace * log_uniform(rng, count, 0.4, 4)
    seasons = _seasons(rng, count, length, season)
    if 24 <= season < length / 7:  # a day of many steps, and a weekend with a shape of its own
        day = np.arange(length) // season + rng.integers(7, size=(count, 1))
        change = pattern(rng, np.full((count, 1), season), length) - rng.random((count, 1))
        seasons += (day % 7 < 2) * change * log_uniform(rng, count, 0.2, 1)
        pace = pace / 4
    seasons *= log_uniform(rng, count, 0.04, 0.7)
    return np.exp(((level - level[:, :1]) * pace + seasons + errors).clip(-8, 8))


def intermittent(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw zeros between orders of random size, whose chance may drift or have a season."""
    log = standardise(structural(rng, count, length, season)).clip(-3, 3)
    log *= log_uniform(rng, count, 0.1, 1, chance=0.5)
    ordered = rng.random((count, length)) < np.exp(log) * log_uniform(rng, count, 0.01, 0.9)
    spread = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.1, 1, chance=0.5)
    return ordered * (1.0 + rng.poisson(np.exp(spread) * log_uniform(rng, count, 0.1, 30)))


def plain(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw any of a line, a fixed pattern, white noise and a random walk, with nothing else."""
    slope = log_uniform(rng, count, 0.1, 20, chance=0.45) * random_sign(rng, count, 0.6) / length
    shape = pattern(rng, _periods(rng, count, length, season), length) * coin(rng, count, 0.6)
    errors = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.003, 1, chance=0.75)
    walk = rng.standard_normal((count, length)).cumsum(1) * log_uniform(
        rng, count, 0.1, 10, chance=0.25
    )
    return slope * np.arange(length) + shape + errors + walk


def stepped(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw flat stretches between jumps, or under spikes, far larger than any noise."""
    jumps = impulses(rng, count, length, 2.0).cumsum(1) * coin(rng, count, 0.75)
    spikes = impulses(rng, count, length, 3.0) * coin(rng, count, 0.35)
    quiet = standardise(structural(rng, count, length, season))
    quiet *= log_uniform(rng, count, 0.001, 0.1, chance=0.6)
    return jumps + spikes + quiet


def counts(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw Poisson counts of a moving rate, from mostly zeros to hundreds."""
    log_rate = standardise(structural(rng, count, length, season)).clip(-4, 4)
    rate = np.exp(log_rate * log_uniform(rng, count, 0.1, 1.0)) * log_uniform(rng, count, 0.1, 100)
    return rng.poisson(rate).astype(float)


def motion(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw the positions of a body under a smooth random force and drag."""
    force = autoregress(innovations(rng, count, length), 1 - log_uniform(rng, count, 0.03, 0.9))
    speed = autoregress(force, 1 - log_uniform(rng, count, 0.005, 0.2))
    speed += rng.standard_normal((count, 1)) * speed.std(1, keepdims=True) / 2
    jitter = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.01, 1, chance=0.5)
    return speed.cumsum(1) + jitter * speed.std(1, keepdims=True)


def ringing(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw one to three sinusoids, steady or damped, some on a line."""
    time = np.arange(length)
    series = np.zeros((count, length))
    damping = log_uniform(rng, count, 0.3, 6, chance=0.45) / length * random_sign(rng, count, 0.85)
    for chance in (1.0, 0.3, 0.15):
        phase = time / log_uniform(rng, count, 2.5, max(length / 2, 5)) + rng.random((count, 1))
        series += np.sin(2 * np.pi * phase) * log_uniform(rng, count, 0.3, 1, chance=chance)
    series *= np.exp(-damping * (time - length / 2))
    slope = log_uniform(rng, count, 0.3, 10, chance=0.4) * random_sign(rng, count, 0.6) / length
    errors = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.002, 0.5, chance=0.85)
    return series + slope * time + errors


def nonlinear(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw Van der Pol and Duffing oscillators, integrated by semi-implicit Euler steps."""
    step = log_uniform(rng, count, 0.03, 0.2)[:, 0]
    pump = log_uniform(rng, count, 0.1, 2, chance=0.6)[:, 0]
    stiffness = log_uniform(rng, count, 0.1, 1.5, chance=0.6)[:, 0]
    position, speed = rng.uniform(-1.5, 1.5, (2, count))
    series = np.empty((count, length))
    for time in range(length):
        for _ in range(3):
            force = pump * (1 - position**2) * speed - position - stiffness * position**3
            speed = (speed + step * force).clip(-6, 6)
            position = position + step * speed
        series[:, time] = position
    return series + rng.standard_normal((count, length)) * log_uniform(rng, count, 0.003, 0.3)


def switching(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw noisy sinusoids whose frequency, level or variance switches at random times."""
    regime = (impulses(rng, count, length, 1.5) != 0).cumsum(1) % 8

    def by_regime(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, regime, 1)

    stretch = np.exp(rng.uniform(-0.6, 0.6, (count, 8)) * coin(rng, count, 0.7))
    period = log_uniform(rng, count, 4, max(length / 4, 6)) * by_regime(stretch)
    level = by_regime(rng.standard_normal((count, 8))) * coin(rng, count, 0.4)
    spread = np.exp(by_regime(rng.standard_normal((count, 8))) * coin(rng, count, 0.3))
    errors = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.02, 0.4) * spread
    return np.sin(2 * np.pi * ((1 / period).cumsum(1) + rng.random((count, 1)))) + level + errors


def _trend(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw a drift that may fade or break, plus a wandering slope."""
    # A steep drift seldom lasts for hundreds of steps.
    steepness = min(1.0, (24 / length) ** 0.8)
    drift = (
        log_uniform(rng, count, 0.08, 2.0, chance=0.75) * random_sign(rng, count, 0.78) * steepness
    )
    fading = np.exp(-np.arange(length) / length * log_uniform(rng, count, 0.3, 4, chance=0.3))
    breaks = impulses(rng, count, length, 1.0).cumsum(1) * coin(rng, count, 0.4)
    persistence = 1 - log_uniform(rng, count, 0.04, 0.6)
    wander = autoregress(innovations(rng, count, length), persistence) * np.sqrt(1 - persistence**2)
    wander *= log_uniform(rng, count, 0.05, 1.0, chance=0.5) * steepness**0.7
    return (drift * (fading + breaks) + wander).cumsum(1)


def _periods(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw a column of periods that fit in `length`; most are `season`, or else common ones."""
    periods = np.array([p for p in COMMON_PERIODS if p <= max(length * 0.7, 4)])
    weights = np.array([COMMON_PERIODS[p] for p in periods]) * np.minimum(1, 24 * periods / length)
    common = rng.choice(periods, (count, 1), p=weights / weights.sum())
    free = log_uniform(rng, count, 2.5, max(length * 0.6, 4))
    free = np.where(coin(rng, count, 0.6), free.round(), free)
    period = np.where(coin(rng, count, 0.75), common, free)
    return np.where(coin(rng, count, 0.75 * (season > 0)), season, period)


def _seasons(rng: Generator, count: int, length: int, season: int = 0) -> np.ndarray:
    """Draw one seasonal pattern of unit size, at times under a second, longer one."""
    period = _periods(rng, count, length, season)
    first = pattern(rng, period, length)
    turn = rng.standard_normal((count, length)).cumsum(1) / np.sqrt(period)
    turn *= log_uniform(rng, count, 0.02, 0.3, chance=0.6)
    first = first * np.cos(turn) + pattern(rng, period, length) * np.sin(turn)
    swell = rng.standard_normal((count, length)).cumsum(1) / np.sqrt(length)
    first *= np.exp(swell * log_uniform(rng, count, 0.05, 0.5, chance=0.5))
    longer = period * np.where(coin(rng, count, 0.7), 7, rng.uniform(2, 8, (count, 1)))
    chance = np.where(np.isin(period, (24, 48)), 0.7, 0.1) * (longer < length)
    second = (
        pattern(rng, longer, length) * log_uniform(rng, count, 0.1, 0.8) * coin(rng, count, chance)
    )
    return first + second * np.where(coin(rng, count, 0.5), 1, first + 1)
