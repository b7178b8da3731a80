"""Find the period of a series."""

import numpy as np
from scipy import signal, stats

LEAST_LENGTH = 12


def bridge(values: np.ndarray) -> np.ndarray:
    """Trim NaN from both ends and interpolate the gaps between."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(known[0], known[-1] + 1), known, values[known])


def seasonal_period(values: np.ndarray) -> int | None:
    """The lag of the highest peak of the autocorrelation, if it is significant at 5%.

    A peak short of near-perfect repetition must also show after an AR(1) filter, or a random
    walk's slow swings would pass.
    """
    rest = signal.detrend(values - values.mean())
    if len(values) < LEAST_LENGTH or rest.std() <= 1e-9 * values.std():
        return None
    raw, longest = _autocorrelation(rest), len(values) // 2
    peaks = signal.find_peaks(raw[: longest + 2])[0]
    if not len(peaks):
        return None
    lag = int(peaks[raw[peaks].argmax()])
    filtered = _autocorrelation(rest[1:] - raw[1] * rest[:-1])
    error = 1 / np.sqrt(len(values))
    sharp = filtered[lag] > 1.645 * error or raw[lag] > 0.9 * (1 - lag / len(values))
    return lag if sharp and raw[lag] > stats.norm.isf(0.05 / longest) * error else None


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    products = signal.correlate(centred, centred)[len(values) - 1 :]
    return products / (products[0] or 1)
