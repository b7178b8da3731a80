"""Find the periods of a series or a panel. No other module decides what counts as a season.

- `seasonal_period` tests one series for a season.
- `likely_periods` lists a panel's periods, from its dates and its values. `short_and_long_period`,
  `periods_beyond_lookback` and `main_period` each pick from that list for one purpose.
- `steady_long_period` finds a long cycle that is regular enough to be forecast from the clock.

Periods are in steps, unless they are said to be in days.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, signal, stats

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.outliers import clip_jumps
from knf_forecast.core.data.panel import Panel

# The day, the week and the year, in days.
CALENDAR_PERIODS = (1.0, 7.0, YEAR)
# A series shorter than this is not tested for a season.
LEAST_LENGTH = 12

# The level of the two tests that a season must pass, and the one-sided normal quantile for it.
_SIGNIFICANCE = 0.05
_CRITICAL_SCORE = 1.645
# An autocorrelation of this share of the highest possible is near-perfect repetition.
_NEAR_PERFECT = 0.9
# Up to this many series vote on a panel's period, each from this many of its newest steps.
_VOTING_SERIES = 24
_VOTING_STEPS = 512
# The share of those series that must show the same period.
_MIN_VOTE_SHARE = 0.12
# A period over this many steps is long, and is sought in the whole of the longest series.
_LONG_PERIOD = 64
# A series must repeat a long period this often, and have this many observations.
_MIN_LONG_REPEATS = 2.5
_MIN_LONG_OBSERVATIONS = 120
# A long cycle's phase is compared between up to this many parts of the series.
_MAX_PHASE_PARTS = 8
# At this coherence, the phase strays by about a twenty-fifth of the period.
_MIN_PHASE_COHERENCE = 0.97


def likely_periods(panel: Panel, longest: int = 409) -> list[int]:
    """Return periods up to `longest`: the calendar's, shortest first, then those of the values."""
    periods = [panel.steps_in(days) for days in CALENDAR_PERIODS] if panel.step > 0 else []
    voters = [interpolate_gaps(values) for values in panel.longest(_VOTING_SERIES)]
    # A spike or a level shift would hide the season, and two of them could pass for one.
    voted = _majority([seasonal_period(clip_jumps(values[-_VOTING_STEPS:])) for values in voters])
    if voted is not None:
        voted = _sharpened(voted, voters[0])
        multiple = _majority([_longer_cycle(values, voted) for values in voters])
        periods += [voted] if multiple is None else [voted, multiple]
    if not any(_LONG_PERIOD < period <= longest for period in periods):
        candidate = long_period(voters[0], _LONG_PERIOD)
        if candidate is not None:
            periods.append(round(candidate))
    return [period for period in dict.fromkeys(periods) if 2 <= period <= longest]


def short_and_long_period(periods: Sequence[int]) -> tuple[int, int]:
    """Return the first of the likely `periods`, and the next that is much longer; 1 for none.

    A year of days becomes 52 weeks, so that a day is compared with one of the same weekday.
    """
    short = next(iter(periods), 1)
    long = next((period for period in periods if period > 2.5 * short), 1)
    multiple = short * round(long / short)
    return short, multiple if abs(multiple - long) < 0.01 * long else long


def periods_beyond_lookback(panel: Panel, lookback: int) -> list[int]:
    """Return the likely periods that `lookback` does not hold twice, shortest first."""
    return sorted(period for period in likely_periods(panel) if lookback < 2 * period)


def main_period(panel: Panel) -> int:
    """Return the first likely period that every series holds twice, or 1 if there is none."""
    shortest_series = panel.lengths.min()
    return next((period for period in likely_periods(panel) if 2 * period <= shortest_series), 1)


def steady_long_period(panel: Panel, shortest: int) -> float | None:
    """Return a period over `shortest` at which the longest series repeats and keeps its phase."""
    (values,) = panel.longest()
    period = long_period(values, shortest)
    return period if period is not None and keeps_phase(values, period) else None


def seasonal_period(values: np.ndarray) -> int | None:
    """Return the lag of the autocorrelation's highest peak, if it is significant at 5%.

    `values` has no gaps. A peak short of near-perfect repetition must also show after an AR(1)
    filter, or a random walk's slow swings would pass.
    """
    residual = signal.detrend(values - values.mean())
    if len(values) < LEAST_LENGTH or _is_flat(residual, values):
        return None
    autocorrelation = _autocorrelation(residual)
    longest = len(values) // 2
    peaks, _ = signal.find_peaks(autocorrelation[: longest + 2])
    if not len(peaks):
        return None
    lag = int(peaks[autocorrelation[peaks].argmax()])

    standard_error = 1 / np.sqrt(len(values))
    # The peak is the best of many lags, so the level is divided among them (Bonferroni).
    significant = autocorrelation[lag] > stats.norm.isf(_SIGNIFICANCE / longest) * standard_error
    filtered = _autocorrelation(residual[1:] - autocorrelation[1] * residual[:-1])
    survives_filter = filtered[lag] > _CRITICAL_SCORE * standard_error
    near_perfect = autocorrelation[lag] > _NEAR_PERFECT * (1 - lag / len(values))
    return lag if significant and (survives_filter or near_perfect) else None


def long_period(values: np.ndarray, shortest: int) -> float | None:
    """Return the period over `shortest` at which a long series repeats best, if it has one.

    It is only a candidate, since a random walk can show one by chance.
    """
    if np.isfinite(values).sum() < max(_MIN_LONG_REPEATS * shortest, _MIN_LONG_OBSERVATIONS):
        return None
    values = interpolate_gaps(values)
    residual = signal.detrend(values - values.mean())
    # A short cycle would make a peak at each of its multiples, so it is averaged away.
    short_period = seasonal_period(residual[-2 * shortest :])
    if short_period is not None:
        residual = ndimage.uniform_filter1d(residual, short_period)
    # A tenth more lags are taken, so that a peak at the longest period can show as one.
    autocorrelation = _autocorrelation(residual)[: int(len(residual) / _MIN_LONG_REPEATS * 1.1)]
    peaks, _ = signal.find_peaks(autocorrelation, height=0.1, prominence=0.2)
    if _is_flat(residual, values) or not len(peaks):
        return None
    # The first peak that is nearly the highest is the period, and later ones are its multiples.
    heights = autocorrelation[peaks]
    lag = int(peaks[heights > 0.8 * heights.max()][0])
    return _refine_period(residual, lag) if lag > shortest else None


def keeps_phase(values: np.ndarray, period: float) -> bool:
    """Return whether every part of a series has its cycle at the same phase, as a clock would."""
    values = interpolate_gaps(values)
    # A moving average is taken off, since a drifting level would look like a drifting phase.
    residual = values - ndimage.uniform_filter1d(values, round(period), mode="reflect")
    demodulated = residual * np.exp(2j * np.pi * np.arange(len(residual)) / period)
    starts = np.arange(0, len(residual) - period + 1, period).round().astype(int)
    cycles = np.add.reduceat(demodulated[-round(starts[-1] + period) :], starts)
    groups = np.array_split(cycles, min(len(cycles), _MAX_PHASE_PARTS))
    parts = np.array([group.mean() for group in groups])
    # Noise moves the phase of each cycle on its own, whereas a phase that wanders stays moved.
    phases = np.angle(cycles * cycles.sum().conj())
    wanders = phases.var() > 2 * np.mean(np.diff(phases) ** 2) + 0.001
    return bool(abs(parts.sum()) > _MIN_PHASE_COHERENCE * abs(parts).sum() and not wanders)


def interpolate_gaps(values: np.ndarray) -> np.ndarray:
    """Trim NaN from both ends, and interpolate linearly over the gaps between."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(known[0], known[-1] + 1), known, values[known])


def _longer_cycle(values: np.ndarray, period: int) -> int | None:
    """Return the multiple of `period` at which a series repeats clearly better, as a week does."""
    values = values[-60 * period :]
    lags = period * np.arange(2, min(len(values) // period // 3, 14) + 2)
    errors = np.array([abs(values[lag:] - values[:-lag]).mean() for lag in lags])
    dips = errors[1:-1] < (0.9 - len(values) ** -0.5) * np.minimum(errors[:-2], errors[2:])
    return int(lags[1:-1][dips][0]) if dips.any() else None


def _majority(periods: list[int | None]) -> int | None:
    """Return the period that most of the series show, if enough of them do."""
    votes = Counter(period for period in periods if period is not None)
    if not votes:
        return None
    ((period, count),) = votes.most_common(1)
    return period if count >= _MIN_VOTE_SHARE * len(periods) else None


def _sharpened(period: int, values: np.ndarray) -> int:
    """Return a voted period as the whole of a long series shows it.

    The steps that vote hold only a few repeats of a long period, and their autocorrelation peaks a
    little early. A seasonal profile that is one step short blurs more with every cycle.
    """
    if period <= _LONG_PERIOD or len(values) <= _VOTING_STEPS:
        return period
    return round(_refine_period(signal.detrend(values - values.mean()), period))


def _refine_period(values: np.ndarray, lag: int) -> float:
    """Return the period within 5% of `lag` whose first harmonics have the most power.

    Over many repeats a small error of period is a large one of phase, so whole steps will not do.
    """
    padded_length = fft.next_fast_len(32 * len(values))
    tapered = values * signal.get_window(("tukey", 0.3), len(values))
    power = abs(fft.rfft(tapered, padded_length)) ** 2
    bins = np.arange(0.95 * padded_length / lag, 1.05 * padded_length / lag, 0.125)
    harmonics = np.arange(1, min(8, lag // 3) + 1)[:, None]
    total_power = np.interp(harmonics * bins, np.arange(len(power)), power).sum(0)
    return float(padded_length / bins[total_power.argmax()])


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    """Return the sample autocorrelation at each lag from zero."""
    centred = values - values.mean()
    products = signal.correlate(centred, centred)[len(values) - 1 :]
    return products / (products[0] or 1)


def _is_flat(residual: np.ndarray, values: np.ndarray) -> bool:
    """Return whether the `residual` of `values` is no more than rounding error."""
    return bool(residual.std() <= 1e-9 * values.std())
