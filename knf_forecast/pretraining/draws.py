"""The random building blocks of synthetic series.

A column has the shape (count, 1), and gives each of `count` series a value of its own.
"""

import numpy as np
from numpy.random import Generator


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


def autoregress(innovations: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """Return AR(1) processes (count, length) that start in their stationary state."""
    series = innovations.T.copy()
    factor = persistence[:, 0]
    series[0] /= np.sqrt(1 - factor**2)
    for time in range(1, len(series)):
        series[time] += factor * series[time - 1]
    return series.T
