"""Families of synthetic series: metered quantities, and processes whose law is simple.

Every function returns an array of shape (count, length), one series a row. `period` is the period
that the network will be told, or 1 if it will be told none.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from knf_forecast.pretraining.draws import (
    autoregress,
    coin,
    innovations,
    log_uniform,
    long_memory,
    noise,
    pattern,
    random_sign,
    smooth,
    standardise,
)


def metered(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw a level that wanders, times seasons that drift and swell, with noise that varies."""
    size = log_uniform(rng, count, 0.01, 0.35)
    unrest = smooth(rng, length, log_uniform(rng, count, 3, 80))
    volatility = np.exp(unrest * log_uniform(rng, count, 0.1, 0.7, chance=0.5))
    # The level of data that has many steps a day moves little in one of them.
    pace = period / 12 if period > 12 and period != 52 else 1
    moves = innovations(rng, count, length) * volatility
    log = autoregress(moves, 1 - log_uniform(rng, count, 0.002, 0.3) / pace)
    log = np.where(coin(rng, count, 0.4), 1.5 * long_memory(rng, count, length), log)
    log *= size * log_uniform(rng, count, 0.05, 1.2, chance=0.85) / pace**0.5
    swings = smooth(rng, length, log_uniform(rng, count, 2, 30) * pace)
    log += swings * size * log_uniform(rng, count, 0.3, 8, chance=0.5)

    grows = 0.55 if period in (1, 4, 12) else 0.25
    rate = size * log_uniform(rng, count, 0.003, 0.25, grows) * random_sign(rng, count, 0.75)
    spells = smooth(rng, length, log_uniform(rng, count, 5, 100))
    spells *= log_uniform(rng, count, 0.2, 2, chance=0.7)
    log += (rate / pace**2 / (1 + length / 150) * (1 + spells)).cumsum(1)
    if period > 1:
        strength = size * log_uniform(rng, count, 0.3, 25 if period > 12 else 10, chance=0.85)
        log += _drifting_season(rng, count, length, period) * strength.clip(max=1.2)
    if period in (5, 7):
        log += _daily_year(rng, length, 52 * period, size)
    log += noise(rng, count, length) * volatility * size * log_uniform(rng, count, 0.1, 1.3)

    log -= log.mean(1, keepdims=True)
    floor = log.min(1, keepdims=True) - log.std(1, keepdims=True) * rng.uniform(-0.7, 6, (count, 1))
    series = np.where(coin(rng, count, 0.3), (log - floor).clip(0), np.exp(log.clip(-9, 9)))
    if period > 1:
        # An item that sells for only a part of each cycle, or of each year.
        cycle = 365.25 if period == 7 else period
        wave = np.cos(2 * np.pi * (np.arange(length) / cycle + rng.random((count, 1))))
        in_season = (wave - rng.uniform(-0.4, 0.6, (count, 1))).clip(0)
        series = np.where(coin(rng, count, 0.07), series * in_season, series)
    mean = series.mean(1, keepdims=True) + 1e-9
    counted = rng.poisson(series / mean * log_uniform(rng, count, 0.3, 300))
    series = np.where(coin(rng, count, 0.2), counted, series)
    return np.where(coin(rng, count, 0.08), log, series)


def steady(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw a level and a season that never change, under independent noise."""
    season = _season(rng, count, length, period) * log_uniform(rng, count, 0.05, 0.8, chance=0.7)
    mean = np.exp(season.clip(-4, 4))
    errors = rng.standard_normal((count, length))
    errors = np.where(coin(rng, count, 0.15), rng.uniform(-1.7, 1.7, errors.shape), errors)
    errors *= log_uniform(rng, count, 0.01, 0.5)
    series = np.where(coin(rng, count, 0.5), mean + errors, mean * np.exp(errors))
    counted = rng.poisson(mean * log_uniform(rng, count, 0.3, 300))
    return np.where(coin(rng, count, 0.2), counted, series)


def steady_trend(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw compound growth or decay, or a straight line that may bend once, with little noise."""
    time = np.arange(length) / length
    rate = log_uniform(rng, count, 0.3, 6) * random_sign(rng, count, 0.75)
    line = (log_uniform(rng, count, 0.85, 3) - time).clip(0)
    line = np.where(coin(rng, count, 0.4), line[:, ::-1], line)
    line += (time - rng.uniform(0.2, 0.8, (count, 1))).clip(0) * log_uniform(rng, count, 1, 8, 0.3)
    line += log_uniform(rng, count, 0.5, 30, chance=0.3)
    errors = rng.standard_normal((count, length))
    errors += _season(rng, count, length, period) * log_uniform(rng, count, 0.3, 8, chance=0.4)
    errors *= log_uniform(rng, count, 0.001, 0.06)
    return np.where(coin(rng, count, 0.45), np.exp(rate * time + errors), line + errors)


def resonance(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw autoregressions of order two, which swing at about one period but keep no phase."""
    cycle = _near(rng, count, length, period, period * rng.uniform(-0.1, 0.1, (count, 1)))
    radius = np.exp(-log_uniform(rng, count, 0.05, 2) / cycle)
    lags = np.hstack([np.ones_like(cycle), -2 * radius * np.cos(2 * np.pi / cycle), radius**2])
    shocks = rng.standard_normal((count, length + 100))
    series = np.array([lfilter([1], *row) for row in zip(lags, shocks, strict=True)])[:, 100:]
    series = standardise(series)
    jitter = noise(rng, count, length) * log_uniform(rng, count, 0.01, 0.4, chance=0.5)
    return series + jitter


def irregular_cycle(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw peaks of varying height and spacing that fall back to near zero, as epidemics do."""
    cycle = _near(rng, count, length, period, period * rng.uniform(-0.05, 0.05, (count, 1)))
    speed = np.exp(smooth(rng, length, cycle / 2) * log_uniform(rng, count, 0.02, 0.2)) / cycle
    phase = (speed.cumsum(1) + rng.random((count, 1))) % 1
    peaks = np.sin(np.pi * phase ** rng.uniform(0.6, 1, (count, 1))) ** log_uniform(
        rng, count, 2, 20
    )
    height = np.exp(smooth(rng, length, cycle / 2) * log_uniform(rng, count, 0.1, 0.7))
    level = peaks * height + log_uniform(rng, count, 0.003, 0.2)
    errors = noise(rng, count, length) * log_uniform(rng, count, 0.03, 0.25)
    return (level + errors * level ** rng.uniform(0.5, 1, (count, 1))).clip(0)


def floods(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw a base flow under surges that keep coming and recede, more of them in a wet season."""
    year = 365.25 if period in (1, 7) else period
    wet = np.cos(2 * np.pi * (np.arange(length) / year + rng.random((count, 1))))
    wet = wet * rng.uniform(0, 1.5, (count, 1)) + smooth(rng, length, np.full((count, 1), 20.0)) / 3
    rains = rng.random((count, length)) < np.exp(wet) * log_uniform(rng, count, 0.02, 0.3)
    rain = rains * np.exp(rng.standard_normal((count, length)) * rng.uniform(0.5, 1.3, (count, 1)))
    recession = log_uniform(rng, count, 1, 15)
    runoff = autoregress(rain, np.exp(-1 / log_uniform(rng, count, 0.3, 2.5)))
    flow = autoregress(runoff, np.exp(-1 / recession))
    base = autoregress(rain - rain.mean(1, keepdims=True), np.exp(-1 / (8 * recession))) / 8
    base = (base + flow.mean(1, keepdims=True)).clip(0) * log_uniform(rng, count, 0.1, 2)
    errors = noise(rng, count, length) * log_uniform(rng, count, 0.01, 0.3)
    return (flow + base + 0.05 * flow.mean(1, keepdims=True)) * np.exp(errors.clip(-3, 3))


def sinusoids(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw sums of steady sinusoids, the first of which is up to half a step off the `period`."""
    cycles = [_near(rng, count, length, period, rng.uniform(-0.5, 0.5, (count, 1)))]
    cycles += [cycles[0] * log_uniform(rng, count, 0.4, 4) for _ in range(2)]
    series = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.01, 0.5)
    for cycle, chance in zip(cycles, (1, 0.5, 0.25), strict=True):
        wave = np.sin(2 * np.pi * (np.arange(length) / cycle + rng.random((count, 1))))
        series += wave * log_uniform(rng, count, 0.3, 1, chance)
    return series


def walks(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw random walks, which may move at only a few steps, as prices do, or revert to a mean."""
    moves = rng.random((count, length)) >= 1 - log_uniform(rng, count, 0.02, 0.4)
    steps = rng.standard_normal((count, length)) * (moves | coin(rng, count, 0.55))
    reverting = autoregress(steps, 1 - log_uniform(rng, count, 0.01, 0.7))
    series = np.where(coin(rng, count, 0.25), reverting, steps.cumsum(1))
    jitter = rng.standard_normal((count, length)) * log_uniform(rng, count, 0.02, 2, chance=0.25)
    return series + jitter


def bulk_orders(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw a steady level under spikes that keep coming, and are of about one size."""
    season = _season(rng, count, length, period) * log_uniform(rng, count, 0.3, 3, chance=0.4)
    comes = rng.random((count, length)) < log_uniform(rng, count, 0.015, 0.2)
    sizes = np.exp(rng.standard_normal((count, length)) * log_uniform(rng, count, 0.05, 0.8, 0.7))
    spikes = comes * sizes * log_uniform(rng, count, 4, 150)
    return noise(rng, count, length) + season + spikes * random_sign(rng, count, 0.85)


def running_totals(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw totals of counts whose rate comes in waves, and may be zero for long."""
    waves = smooth(rng, length, log_uniform(rng, count, 4, 60)) * log_uniform(rng, count, 0.1, 2.5)
    season = _season(rng, count, length, period) * log_uniform(rng, count, 0.05, 0.4, chance=0.5)
    errors = noise(rng, count, length) * log_uniform(rng, count, 0.05, 0.6)
    rate = np.exp((waves + season + errors).clip(-9, 6)) * log_uniform(rng, count, 0.05, 300)
    started = np.arange(length) >= length * rng.uniform(0, 0.5, (count, 1)) * coin(rng, count, 0.5)
    return rng.poisson(rate * started).cumsum(1).astype(float)


def with_long_season(rng: Generator, series: np.ndarray, periods: tuple[int, int]) -> np.ndarray:
    """Give some series a clear season of the long period, such as a level for each weekday."""
    count, length = series.shape
    short, long = periods
    season = _season(rng, count, length + short, long)
    by_cycle = season[:, (np.arange(length) + rng.integers(short)) // short * short]
    season = np.where(coin(rng, count, 0.5 * (long % short == 0)), by_cycle, season[:, :length])
    mean_step = np.abs(np.diff(series)).mean(1, keepdims=True)
    size = mean_step * log_uniform(rng, count, 0.3, 6, chance=0.1 if long > 250 else 0.3)
    factor = np.exp(season * (size / (np.abs(series).mean(1, keepdims=True) + 1e-9)).clip(max=0.5))
    multiplies = (series.min(1, keepdims=True) >= 0) & coin(rng, count, 0.7)
    return np.where(multiplies, series * factor, series + size * (season + 3).clip(0))


def _near(rng: Generator, count: int, length: int, period: int, error: np.ndarray) -> np.ndarray:
    """Draw a column of periods, most of which are `period` plus `error` if there is one."""
    free = log_uniform(rng, count, 4, max(length / 4, 6))
    return np.where(coin(rng, count, 0.7 * (period > 3)), period + error, free)


def _season(rng: Generator, count: int, length: int, period: float) -> np.ndarray:
    """Draw a fixed seasonal pattern of unit size, or zeros for a period of 1."""
    return pattern(rng, np.full((count, 1), float(period)), length) * (period > 1)


def _drifting_season(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw a season whose shape turns and whose size swells. Hours have weekends and holidays."""
    turn = rng.standard_normal((count, length)).cumsum(1) / period**0.5
    turn *= log_uniform(rng, count, 0.01, 0.25, chance=0.7)
    exact = 52.18 if period == 52 and rng.random() < 0.8 else period
    first, second, day_off = (_season(rng, count, length, exact) for _ in range(3))
    season = first * np.cos(turn) + second * np.sin(turn) * log_uniform(rng, count, 0.3, 1)
    if period in (24, 48, 96):
        day = np.arange(length) // period + rng.integers(7, size=(count, 1))
        is_holiday = np.take_along_axis(rng.random((count, length + 7)) < 0.02, day, 1)
        rest = ((day % 7 >= 5) | is_holiday) * (1 + (day % 7 == 6) * rng.random((count, 1)))
        change = day_off * log_uniform(rng, count, 0.1, 0.6) + rng.normal(-0.4, 0.4, (count, 1))
        change -= season * rng.uniform(0, 0.6, (count, 1))
        season += rest * change * coin(rng, count, 0.8)
    swell = smooth(rng, length, period * log_uniform(rng, count, 0.4, 10))
    return season * np.exp(swell * log_uniform(rng, count, 0.03, 0.4, chance=0.7))


def _daily_year(rng: Generator, length: int, weeks: int, size: np.ndarray) -> np.ndarray:
    """Draw a smooth year, its detail and some holidays, for a year of 52 `weeks` and a day."""
    count = len(size)
    phase = 2 * np.pi * (np.arange(length) / (weeks + 1.25) + rng.random((count, 1)))
    overtone = rng.normal(0, 0.4, (count, 1)) * np.sin(2 * phase + 7 * rng.random((count, 1)))
    year = (np.sin(phase) + overtone) * log_uniform(rng, count, 0.03, 0.7, chance=0.6)
    detail = _season(rng, count, length, weeks + int(rng.integers(2)))
    year += detail * size * log_uniform(rng, count, 0.3, 2, chance=0.4)
    holidays = (rng.random((count, length)) < 0.025) * rng.random((count, length))
    depth = log_uniform(rng, count, 0.1, 1.5, chance=0.35) * random_sign(rng, count, 0.8)
    return year - holidays * depth
