"""The random building blocks of synthetic series.

A column has the shape (count, 1), and gives each of `count` series a value of its own.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

_SHAPE_POINTS = 256  # a seasonal shape is drawn at this many phases, and interpolated between them


def coin(rng: Generator, count: int, chance: float | np.ndarray) -> np.ndarray:
    """Draw a column in which each entry is true with this `chance`."""
    return rng.random((count, 1)) < chance


def random_sign(rng: Generator, count: int, positive: float | np.ndarray) -> np.ndarray:
    """Draw a column that is 1 with the chance `positive`, and otherwise -1."""
    return np.where(coin(rng, count, positive), 1.0, -1.0)


def log_uniform(
    rng: Generator, count: int, low: float, high: float, chance: float = 1.0
) -> np.ndarray:
    """Draw a log-uniform column, in which an entry is zero unless its `chance` comes up."""
    return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1))) * coin(rng, count, chance)


def impulses(rng: Generator, count: int, length: int, expected: float) -> np.ndarray:
    """Draw rows of zeros (count, length), each with about `expected` standard normal impulses."""
    events = np.zeros(count * length)
    total = rng.poisson(expected * count)
    events[rng.integers(len(events), size=total)] = rng.standard_normal(total)
    return events.reshape(count, length)


def whole_number(rng: Generator, low: int, high: int) -> int:
    """Draw a log-uniform integer from `low` to `high`."""
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))


def autoregress(shocks: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """Return AR(1) processes (count, length) that start in their stationary state."""
    shocks = np.hstack([shocks[:, :1] / np.sqrt(1 - persistence**2), shocks[:, 1:]])
    rows = zip(shocks, persistence[:, 0], strict=True)
    return np.array([lfilter([1.0], [1.0, -factor], row) for row, factor in rows])


def smooth(rng: Generator, length: int, memory: np.ndarray) -> np.ndarray:
    """Draw noise of unit size, each row of which is smooth over about its `memory` in steps."""
    kept = np.exp(-1 / memory)
    rough = autoregress(rng.standard_normal((len(memory), length)), kept)
    rough[:, :1] *= np.sqrt((1 + kept) / (1 - kept) / 2)
    return (autoregress(rough, kept) * (1 - kept**2) ** 1.5 / np.sqrt(1 + kept**2)).clip(-3.5, 3.5)


def long_memory(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw noise whose power falls as a power of the frequency, with steps of unit size.

    It lies between white noise and a random walk: every swing is undone in part, at every scale.
    """
    size = fft.next_fast_len(2 * length, real=True)
    gains = np.arange(1, size // 2 + 2) ** -rng.uniform(0.3, 0.95, (count, 1))
    series = fft.irfft(fft.rfft(innovations(rng, count, size)) * gains, size)[:, :length]
    return (series - series.mean(1, keepdims=True)) / (np.diff(series).std(1, keepdims=True) + 1e-9)


def raised(rng: Generator, series: np.ndarray) -> np.ndarray:
    """Raise most series that have a negative value, so that zero lies near or far below them."""
    count = len(series)
    least, most = series.min(1, keepdims=True), series.max(1, keepdims=True)
    higher = series - least + (most - least) * log_uniform(rng, count, 0.02, 12)
    return np.where(coin(rng, count, 0.7) & (least < 0), higher, series)


def pattern(rng: Generator, period: np.ndarray, length: int) -> np.ndarray:
    """Draw a periodic shape, from one sinusoid to a few sharp peaks, or to a peak of one step."""
    count = len(period)
    harmonic = np.arange(1, _SHAPE_POINTS // 2 + 1)
    size = harmonic ** -rng.uniform(0, 2.5, (count, 1)) * (harmonic <= np.maximum(period / 2, 1))
    spectrum = np.zeros((count, len(harmonic) + 1), complex)
    spectrum[:, 1:] = size * rng.standard_normal((count, 2 * len(harmonic))).view(complex)
    shape = standardise(np.fft.irfft(spectrum))
    peaked = standardise(np.exp(shape * log_uniform(rng, count, 0.4, 2))) * random_sign(
        rng, count, 0.7
    )
    shape = np.where(coin(rng, count, 0.3), peaked, shape)
    position = np.arange(length) % period / period * _SHAPE_POINTS
    index = position.astype(int)
    left, right = (np.take_along_axis(shape, (index + i) % _SHAPE_POINTS, 1) for i in (0, 1))
    curve = left + (right - left) * (position - index)
    peak = (np.arange(length) + period * rng.random((count, 1))) % period < 1
    peak = (peak - 1 / period) * np.sqrt(period).clip(max=5) * random_sign(rng, count, 0.75)
    return np.where(coin(rng, count, 0.05), peak + curve * rng.random((count, 1)) ** 3, curve)


def noise(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw white or autoregressive noise of about unit size."""
    persistence = rng.uniform(-0.3, 0.98, (count, 1)) * coin(rng, count, 0.55)
    return autoregress(innovations(rng, count, length), persistence) * (1 - persistence**2) ** 0.25


def innovations(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw independent errors, some heavy-tailed, and some with shifts of variance."""
    shocks = rng.standard_normal((count, length), np.float32)
    tails = rng.standard_normal((count, length), np.float32) * log_uniform(
        rng, count, 0.2, 0.8, 0.4
    )
    shifts = impulses(rng, count, length, 1.5).cumsum(1) * log_uniform(rng, count, 0.2, 0.7, 0.25)
    return shocks * np.exp(tails + shifts)


def standardise(series: np.ndarray) -> np.ndarray:
    """Return each row with a mean of zero and a deviation of one."""
    return (series - series.mean(1, keepdims=True)) / (series.std(1, keepdims=True) + 1e-12)
