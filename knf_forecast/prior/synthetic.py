"""Seeded synthetic series, the only data that the shipped prior has seen.

Every function returns an array of shape (count, length), one series a row.
"""

import numpy as np
from numpy.random import Generator

COMMON_PERIODS = {
    2: 0.3, 3: 0.3, 4: 4.0, 5: 0.7, 6: 0.5, 7: 3.0, 12: 7.0, 24: 3.0, 30: 0.4,
    48: 0.7, 52: 2.0, 52.18: 1.0, 96: 0.5, 144: 0.3, 168: 0.5, 288: 0.2, 365.25: 0.3,
}  # fmt: skip
_SHAPE_POINTS = 256


def generate(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw series from every family, in random order. Zero matters if none is below it."""
    shares = {structural: 0.475, counts: 0.025, motion: 0.035, ringing: 0.06, nonlinear: 0.015}
    shares |= {plain: 0.045, stepped: 0.025, growth: 0.07, activity: 0.07}
    shares |= {sales: 0.08, intermittent: 0.035, tidal: 0.04}
    shares[switching] = 1 - sum(shares.values())
    sizes = rng.multinomial(count, list(shares.values()))
    parts = [family(rng, n, length) for family, n in zip(shares, sizes, strict=True) if n]
    series = rng.permutation(np.concatenate(parts))
    # Most measured quantities are positive, with zero anywhere from near to far.
    least, most = series.min(1, keepdims=True), series.max(1, keepdims=True)
    raised = series - least + (most - least) * _size(rng, count, 0.02, 12)
    return np.where(_chance(rng, count, 0.75) & (least < 0), raised, series)


def structural(rng: Generator, count: int, length: int) -> np.ndarray:
    """Trend, seasons and noise, added or multiplied, with shifts and outliers."""
    seasonal = 0.5 if length > 40 else 0.35
    noise = _noise(rng, count, length) * _size(rng, count, 0.2, 4.0, chance=0.68)
    momentum = rng.uniform(0, 0.6, (count, 1)) * _chance(rng, count, 0.35)
    walk = _autoregress(_shocks(rng, count, length), momentum).cumsum(1)
    walk *= _size(rng, count, 0.08, 1.5, chance=0.88)
    shifts = _events(rng, count, length, 1.0).cumsum(1) * _size(rng, count, 1, 10, chance=0.22)
    outliers = _events(rng, count, length, 2.0) * _size(rng, count, 2, 20, chance=0.12)
    seasons = _seasons(rng, count, length) * _size(rng, count, 0.3, 8.0, chance=seasonal)
    # Metered series are nearly all season, with little trend.
    metered = _chance(rng, count, 0.15)
    slow = (_trend(rng, count, length) + walk) * np.where(metered, _size(rng, count, 0.02, 0.5), 1)
    series = slow + noise + shifts + outliers + seasons * np.where(metered, 3, 1)
    series += 0.01 * rng.standard_normal((count, length))
    series = _standardise(series)
    curve = _size(rng, count, 0.08, 0.8)
    series = np.where(_chance(rng, count, 0.45), np.exp((curve * series).clip(-8, 8)), series)
    floor = series.mean(1, keepdims=True) - rng.random((count, 1)) * series.std(1, keepdims=True)
    return np.where(_chance(rng, count, 0.02), np.maximum(series, floor), series)


def growth(rng: Generator, count: int, length: int) -> np.ndarray:
    """Compound growth that returns to its path after booms and slumps, times a season."""
    rise = _size(rng, count, 0.2, 2.5)
    cycle = _autoregress(
        _shocks(rng, count, length), 1 - _size(rng, count, 1.5, 12) / (length + 12)
    )
    path = np.arange(length) / length + _standardise(cycle) * _size(rng, count, 0.01, 0.12)
    path += _shocks(rng, count, length).cumsum(1) / np.sqrt(length) * _size(rng, count, 0.02, 0.3)
    seasons = _seasons(rng, count, length) * _size(rng, count, 0.01, 0.25, chance=0.65)
    noise = _noise(rng, count, length) * _size(rng, count, 0.002, 0.06)
    return np.exp((rise * path + seasons + noise).clip(-8, 8))


def activity(rng: Generator, count: int, length: int) -> np.ndarray:
    """A cycle that falls back to a floor, with peaks that vary, and at times a weekend."""
    period = _periods(rng, count, length if length < 150 else length // 2)
    phase = np.arange(length) / period + rng.random((count, 1))
    quiet = np.cos(np.pi * phase) ** (2 * rng.integers(1, 4, (count, 1)))
    day = phase.astype(int)
    weekend = (day + rng.integers(7, size=(count, 1))) % 7 < rng.integers(1, 3, (count, 1))
    change = _pattern(rng, period, length) * _size(rng, count, 0.05, 0.5)
    change += rng.normal(-0.3, 0.4, (count, 1))
    log = _pattern(rng, period, length) * _size(rng, count, 0.05, 0.5)
    log += weekend * change * _chance(rng, count, 0.75)
    log += np.take_along_axis(_noise(rng, count, length + 1), day, 1) * _size(rng, count, 0.01, 0.3)
    log += _noise(rng, count, length) * _size(rng, count, 0.02, 0.25)
    # Some are shut for part of each cycle, as a shop or a solar panel is.
    opening = (1 - quiet ** (1 / 3) * _size(rng, count, 1.1, 4, chance=0.2)).clip(0)
    return np.exp((log - quiet * _size(rng, count, 0.3, 4)).clip(-8, 8)) * opening


def tidal(rng: Generator, count: int, length: int) -> np.ndarray:
    """A smooth cycle whose level, size and shape follow slow, smooth forces, with little noise."""
    period = _periods(rng, count, length if length < 100 else length // 4)
    phase = 2 * np.pi * (np.arange(length) / period + rng.random((count, 1)))
    persistence = 1 - 1 / (1 + period * _size(rng, count, 0.3, 5))

    def force(low: float, high: float) -> np.ndarray:
        rough = _autoregress(rng.standard_normal((count, length)), persistence)
        start = rough[:, :1] / np.sqrt(1 - persistence)
        smooth = _autoregress(np.c_[start, rough[:, 1:]], persistence)
        return smooth * (1 - persistence) ** 1.5 * 2 * _size(rng, count, low, high)

    calm = _size(rng, count, 0.05, 1)
    cycle = np.cos(phase) + _pattern(rng, period, length) * _size(rng, count, 0.01, 0.3, 0.6)
    cycle += np.cos(2 * phase + 7 * rng.random((count, 1))) * (0.3 + calm * force(0.02, 0.2))
    weekly = _pattern(rng, 7 * period, length) * _size(rng, count, 0.02, 0.2, chance=0.4) * calm
    series = cycle * np.exp(calm * force(0.05, 0.4) + weekly) + calm * force(0.2, 1.5) + weekly
    return series + calm * _noise(rng, count, length) * _size(rng, count, 0.005, 0.1)


def sales(rng: Generator, count: int, length: int) -> np.ndarray:
    """A level that drifts or jumps, times a season, with skewed noise and one-off events."""
    period = _periods(rng, count, length)
    period = np.where(_chance(rng, count, 0.5 * (length > 20)), 7, period)
    log = _pattern(rng, period, length) * _size(rng, count, 0.05, 0.6, chance=0.7)
    walk = _autoregress(_shocks(rng, count, length), 1 - _size(rng, count, 0.002, 0.2))
    log += _standardise(walk) * _size(rng, count, 0.01, 0.4, chance=0.65)
    log += rng.standard_normal((count, length)) * _size(rng, count, 0.02, 1.0)
    log += _events(rng, count, length, 1.0).cumsum(1) * _size(rng, count, 0.2, 1.5, chance=0.25)
    events = _events(rng, count, length, 3.0)
    log += np.where(events < -1, events, abs(events)) * _size(rng, count, 0.3, 2, chance=0.45)
    launched = np.arange(length) >= length * rng.random((count, 1)) * _chance(rng, count, 0.1)
    rate = np.exp(log.clip(-6, 6)) * launched * _size(rng, count, 0.5, 300)
    return np.where(_chance(rng, count, 0.5), rng.poisson(rate), rate)


def intermittent(rng: Generator, count: int, length: int) -> np.ndarray:
    """Zeros between orders of random size, whose chance may drift or have a season."""
    log = _standardise(structural(rng, count, length)).clip(-3, 3) * _size(rng, count, 0.1, 1, 0.5)
    ordered = rng.random((count, length)) < np.exp(log) * _size(rng, count, 0.02, 0.9)
    spread = rng.standard_normal((count, length)) * _size(rng, count, 0.1, 1, chance=0.5)
    return ordered * (1.0 + rng.poisson(np.exp(spread) * _size(rng, count, 0.1, 30)))


def plain(rng: Generator, count: int, length: int) -> np.ndarray:
    """Any of a line, a fixed pattern, white noise and a random walk, with nothing else."""
    slope = _size(rng, count, 0.1, 20, chance=0.45) * _sign(rng, count, 0.6) / length
    pattern = _pattern(rng, _periods(rng, count, length), length) * _chance(rng, count, 0.6)
    noise = rng.standard_normal((count, length)) * _size(rng, count, 0.003, 1, chance=0.75)
    walk = rng.standard_normal((count, length)).cumsum(1) * _size(rng, count, 0.1, 10, chance=0.25)
    return slope * np.arange(length) + pattern + noise + walk


def stepped(rng: Generator, count: int, length: int) -> np.ndarray:
    """Flat stretches between jumps, or under spikes, far larger than any noise."""
    jumps = _events(rng, count, length, 2.0).cumsum(1) * _chance(rng, count, 0.75)
    spikes = _events(rng, count, length, 3.0) * _chance(rng, count, 0.35)
    quiet = _standardise(structural(rng, count, length)) * _size(rng, count, 0.001, 0.1, chance=0.6)
    return jumps + spikes + quiet


def counts(rng: Generator, count: int, length: int) -> np.ndarray:
    """Poisson counts of a moving rate, from mostly zeros to hundreds."""
    log_rate = _standardise(structural(rng, count, length)).clip(-4, 4)
    rate = np.exp(log_rate * _size(rng, count, 0.1, 1.0)) * _size(rng, count, 0.1, 100)
    return rng.poisson(rate).astype(float)


def motion(rng: Generator, count: int, length: int) -> np.ndarray:
    """Positions of a body under a smooth random force and drag."""
    force = _autoregress(_shocks(rng, count, length), 1 - _size(rng, count, 0.03, 0.9))
    speed = _autoregress(force, 1 - _size(rng, count, 0.005, 0.2))
    speed += rng.standard_normal((count, 1)) * speed.std(1, keepdims=True) / 2
    jitter = rng.standard_normal((count, length)) * _size(rng, count, 0.01, 1, chance=0.5)
    return speed.cumsum(1) + jitter * speed.std(1, keepdims=True)


def ringing(rng: Generator, count: int, length: int) -> np.ndarray:
    """One to three sinusoids, steady or damped, some on a line."""
    time = np.arange(length)
    series = np.zeros((count, length))
    damping = _size(rng, count, 0.3, 6, chance=0.45) / length * _sign(rng, count, 0.85)
    for chance in (1.0, 0.3, 0.15):
        phase = time / _size(rng, count, 2.5, max(length / 2, 5)) + rng.random((count, 1))
        series += np.sin(2 * np.pi * phase) * _size(rng, count, 0.3, 1, chance=chance)
    series *= np.exp(-damping * (time - length / 2))
    slope = _size(rng, count, 0.3, 10, chance=0.4) * _sign(rng, count, 0.6) / length
    noise = rng.standard_normal((count, length)) * _size(rng, count, 0.002, 0.5, chance=0.85)
    return series + slope * time + noise


def nonlinear(rng: Generator, count: int, length: int) -> np.ndarray:
    """Van der Pol and Duffing oscillators, integrated by semi-implicit Euler steps."""
    step = _size(rng, count, 0.03, 0.2)[:, 0]
    pump = _size(rng, count, 0.1, 2, chance=0.6)[:, 0]
    stiffness = _size(rng, count, 0.1, 1.5, chance=0.6)[:, 0]
    position, speed = rng.uniform(-1.5, 1.5, (2, count))
    series = np.empty((count, length))
    for time in range(length):
        for _ in range(3):
            force = pump * (1 - position**2) * speed - position - stiffness * position**3
            speed = (speed + step * force).clip(-6, 6)
            position = position + step * speed
        series[:, time] = position
    return series + rng.standard_normal((count, length)) * _size(rng, count, 0.003, 0.3)


def switching(rng: Generator, count: int, length: int) -> np.ndarray:
    """Noisy sinusoids whose frequency, level or variance switches at random times."""
    regime = (_events(rng, count, length, 1.5) != 0).cumsum(1) % 8

    def by_regime(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, regime, 1)

    stretch = np.exp(rng.uniform(-0.6, 0.6, (count, 8)) * _chance(rng, count, 0.7))
    period = _size(rng, count, 4, max(length / 4, 6)) * by_regime(stretch)
    level = by_regime(rng.standard_normal((count, 8))) * _chance(rng, count, 0.4)
    spread = np.exp(by_regime(rng.standard_normal((count, 8))) * _chance(rng, count, 0.3))
    noise = rng.standard_normal((count, length)) * _size(rng, count, 0.02, 0.4) * spread
    return np.sin(2 * np.pi * ((1 / period).cumsum(1) + rng.random((count, 1)))) + level + noise


def _trend(rng: Generator, count: int, length: int) -> np.ndarray:
    """A drift that may fade or break, plus a wandering slope."""
    # A steep drift seldom lasts for hundreds of steps.
    steepness = min(1.0, (24 / length) ** 0.8)
    drift = _size(rng, count, 0.08, 2.0, chance=0.75) * _sign(rng, count, 0.78) * steepness
    fading = np.exp(-np.arange(length) / length * _size(rng, count, 0.3, 4, chance=0.25))
    breaks = _events(rng, count, length, 1.0).cumsum(1) * _chance(rng, count, 0.4)
    persistence = 1 - _size(rng, count, 0.04, 0.6)
    wander = _autoregress(_shocks(rng, count, length), persistence) * np.sqrt(1 - persistence**2)
    wander *= _size(rng, count, 0.05, 1.0, chance=0.5) * steepness**0.7
    return (drift * (fading + breaks) + wander).cumsum(1)


def _periods(rng: Generator, count: int, length: int) -> np.ndarray:
    """A column of periods that fit in `length`, three in four of them from the calendar."""
    periods = np.array([p for p in COMMON_PERIODS if p <= max(length * 0.7, 4)])
    weights = np.array([COMMON_PERIODS[p] for p in periods]) * np.minimum(1, 24 * periods / length)
    common = rng.choice(periods, (count, 1), p=weights / weights.sum())
    free = _size(rng, count, 2.5, max(length * 0.6, 4))
    free = np.where(_chance(rng, count, 0.6), free.round(), free)
    return np.where(_chance(rng, count, 0.75), common, free)


def _seasons(rng: Generator, count: int, length: int) -> np.ndarray:
    """One seasonal pattern of unit size, at times under a second, longer one."""
    period = _periods(rng, count, length)
    first = _pattern(rng, period, length)
    turn = rng.standard_normal((count, length)).cumsum(1) / np.sqrt(period)
    turn *= _size(rng, count, 0.02, 0.3, chance=0.6)
    first = first * np.cos(turn) + _pattern(rng, period, length) * np.sin(turn)
    swell = rng.standard_normal((count, length)).cumsum(1) / np.sqrt(length)
    first *= np.exp(swell * _size(rng, count, 0.05, 0.5, chance=0.5))
    longer = period * np.where(_chance(rng, count, 0.7), 7, rng.uniform(2, 8, (count, 1)))
    chance = np.where(np.isin(period, (24, 48)), 0.7, 0.1) * (longer < length)
    second = (
        _pattern(rng, longer, length) * _size(rng, count, 0.1, 0.8) * _chance(rng, count, chance)
    )
    return first + second * np.where(_chance(rng, count, 0.5), 1, first + 1)


def _pattern(rng: Generator, period: np.ndarray, length: int) -> np.ndarray:
    """A random periodic shape, from one sinusoid to a few sharp peaks."""
    count = len(period)
    harmonic = np.arange(1, _SHAPE_POINTS // 2 + 1)
    size = harmonic ** -rng.uniform(0, 2.5, (count, 1)) * (harmonic <= np.maximum(period / 2, 1))
    spectrum = np.zeros((count, len(harmonic) + 1), complex)
    spectrum[:, 1:] = size * rng.standard_normal((count, 2 * len(harmonic))).view(complex)
    shape = _standardise(np.fft.irfft(spectrum))
    peaked = _standardise(np.exp(shape * _size(rng, count, 0.4, 2))) * _sign(rng, count, 0.7)
    shape = np.where(_chance(rng, count, 0.3), peaked, shape)
    position = np.arange(length) % period / period * _SHAPE_POINTS
    index = position.astype(int)
    left, right = (np.take_along_axis(shape, (index + i) % _SHAPE_POINTS, 1) for i in (0, 1))
    return left + (right - left) * (position - index)


def _noise(rng: Generator, count: int, length: int) -> np.ndarray:
    """White or autoregressive noise of about unit size."""
    persistence = rng.uniform(-0.3, 0.98, (count, 1)) * _chance(rng, count, 0.55)
    return _autoregress(_shocks(rng, count, length), persistence) * (1 - persistence**2) ** 0.25


def _shocks(rng: Generator, count: int, length: int) -> np.ndarray:
    """Independent shocks, some heavy-tailed, some with shifts of variance."""
    shocks = rng.standard_normal((count, length), np.float32)
    tails = rng.standard_normal((count, length), np.float32) * _size(rng, count, 0.2, 0.8, 0.4)
    shifts = _events(rng, count, length, 1.5).cumsum(1) * _size(rng, count, 0.2, 0.7, 0.25)
    return shocks * np.exp(tails + shifts)


def _events(rng: Generator, count: int, length: int, expected: float) -> np.ndarray:
    """Zeros with about `expected` normal impulses a row."""
    events = np.zeros(count * length)
    total = rng.poisson(expected * count)
    events[rng.integers(len(events), size=total)] = rng.standard_normal(total)
    return events.reshape(count, length)


def _autoregress(shocks: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """An AR(1) process that starts in its stationary state."""
    series, factor = shocks.T.copy(), persistence[:, 0]
    series[0] /= np.sqrt(1 - factor**2)
    for time in range(1, len(series)):
        series[time] += factor * series[time - 1]
    return series.T


def _standardise(series: np.ndarray) -> np.ndarray:
    return (series - series.mean(1, keepdims=True)) / (series.std(1, keepdims=True) + 1e-12)


def _size(rng: Generator, count: int, low: float, high: float, chance: float = 1.0) -> np.ndarray:
    """A log-uniform column, each entry zero unless its `chance` comes up."""
    return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1))) * _chance(rng, count, chance)


def _chance(rng: Generator, count: int, chance: float | np.ndarray) -> np.ndarray:
    return rng.random((count, 1)) < chance


def _sign(rng: Generator, count: int, positive: float) -> np.ndarray:
    return np.where(_chance(rng, count, positive), 1.0, -1.0)
