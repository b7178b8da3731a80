"""Find the period of a series."""

import numpy as np
from scipy import fft, ndimage, signal, stats

LEAST_LENGTH = 12
_LEAST_REPEATS = 2.5
_MOST_PARTS = 8
_COHERENCE = 0.97  # the phase may stray by about a twenty-fifth of the period
CALENDAR_PERIODS = (1.0, 7.0, 365.2425)  # in days
MOST_SEASONS = 3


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


def long_period(values: np.ndarray, shortest: int) -> float | None:
    """The period, over `shortest` steps, at which a long series repeats best, if it has one.

    It is only a candidate: a random walk can show one by chance.
    """
    if np.isfinite(values).sum() < max(_LEAST_REPEATS * shortest, 10 * LEAST_LENGTH):
        return None
    values = bridge(values)
    rest = signal.detrend(values - values.mean())
    # A short cycle would make a peak at each of its multiples.
    if short := seasonal_period(rest[-2 * shortest :]):
        rest = ndimage.uniform_filter1d(rest, short)
    likeness = _autocorrelation(rest)[: int(len(rest) / _LEAST_REPEATS * 1.1)]
    peaks = signal.find_peaks(likeness, height=0.1, prominence=0.2)[0]
    if rest.std() <= 1e-9 * values.std() or not len(peaks):
        return None
    lag = peaks[(likeness[peaks] > 0.8 * likeness[peaks].max()).argmax()]
    if lag <= shortest:
        return None
    # Over many repeats a small error of period is a large one of phase, so it is refined.
    size = fft.next_fast_len(32 * len(rest))
    power = abs(fft.rfft(rest * signal.get_window(("tukey", 0.3), len(rest)), size)) ** 2
    bins = np.arange(0.95 * size / lag, 1.05 * size / lag, 0.125)
    orders = np.arange(1, min(8, lag // 3) + 1)[:, None]
    total = np.interp(orders * bins, np.arange(len(power)), power).sum(0)
    return float(size / bins[total.argmax()])


def keeps_phase(values: np.ndarray, period: float) -> bool:
    """Whether every part of a series has its cycle at the same phase, as a clock would."""
    values = bridge(values)
    # Less a moving average, since a drifting level would look like a drifting phase.
    rest = values - ndimage.uniform_filter1d(values, round(period), mode="reflect")
    parts = min(int(len(rest) / period), _MOST_PARTS)
    turning = rest * np.exp(2j * np.pi * np.arange(len(rest)) / period)
    length = round(int(len(rest) / period / parts) * period)
    each = turning[-min(parts * length, len(rest) // parts * parts) :].reshape(parts, -1).mean(1)
    return bool(abs(each.sum()) > _COHERENCE * abs(each).sum())
