"""Compare the years of a history, to find what they do not repeat, such as growth or a lockdown.

Least squares would spread such a shock over all years, as a season. So the series, averaged over
the panel, is split by medians into a level and a yearly season. What is left is a shock where it is
large and lasts, and is taken off the regression's targets.
"""

import warnings

import numpy as np
from scipy import ndimage, signal

from knf_forecast.core.data.calendar import YEAR

# The year is cut into this many bins, or into fewer for coarser steps.
_MAX_BINS_IN_YEAR = 52
# The level is a running median over this many years, so a shock may last for half as long.
_LEVEL_YEARS = 3
# A shock reaches this many usual remainders for at least so many bins, and it extends to either
# side for as long as the remainder stays above the third figure.
_PEAK_SIZE = 4.0
_MIN_BINS = 2
_EDGE_SIZE = 1.0
# The usual remainder is this quantile of their sizes.
_USUAL_QUANTILE = 0.7


def shocks_at(time: np.ndarray, errors: np.ndarray, weight: np.ndarray, step: float) -> np.ndarray:
    """Return the part of `errors` (rows, channels) that is a shock, at times in days.

    `errors` still hold the trend and the yearly season. `weight` has their shape.
    """
    bins, period = _bins(time, step)
    by_channel = []
    for values, weights in zip(errors.T, weight.T, strict=True):
        totals = np.bincount(bins, weights)
        means = np.bincount(bins, values * weights) / np.where(totals > 0, totals, np.nan)
        by_channel.append(_lasting_peaks(_remainder(means, period)))
    return np.stack(by_channel, 1)[bins]


def repeats_each_year(
    time: np.ndarray, errors: np.ndarray, weight: np.ndarray, step: float, series: np.ndarray
) -> bool:
    """Return whether the weeks that were seen twice bent alike in both years.

    The arguments are those of `shocks_at`, and the number of each row's series.
    """
    bins, period = _bins(time, step)
    # Series may begin and end at different times, so only the steps within each one are averaged.
    cells, cell = np.unique(series * (bins.max() + 2) + bins, return_inverse=True)
    follows, later_bin = np.diff(cells) == 1, cells[1:] % (bins.max() + 2)
    products = np.zeros((2, 2))
    for values, weights in zip(errors.T, weight.T, strict=True):
        totals = np.bincount(cell, weights)
        means = np.bincount(cell, values * weights) / np.where(totals > 0, totals, np.nan)
        used = follows & ~np.isnan(steps := np.diff(means))
        counts = np.bincount(later_bin[used], minlength=bins.max() + 1)
        path = (np.bincount(later_bin[used], steps[used], len(counts)) / counts.clip(1)).cumsum()
        if len(path) > period + 3:
            years = signal.detrend([path[period:], path[:-period]])
            products += years @ years.T
    return bool(2 * products[0, 1] > 0.25 * products.trace())


def _bins(time: np.ndarray, step: float) -> tuple[np.ndarray, int]:
    """Return the bin of each time, and the bins in a year."""
    period = min(round(YEAR / step), _MAX_BINS_IN_YEAR)
    return np.round((time - time.min()) * period / YEAR).astype(int), period


def _remainder(values: np.ndarray, period: int) -> np.ndarray:
    """Return `values` less their level and season; NaN where no other year can be compared."""
    known = np.flatnonzero(~np.isnan(values))
    yearly_changes = values[period:] - values[:-period]
    if np.isnan(yearly_changes).all():
        return np.full_like(values, np.nan)
    values = values - np.nanmedian(yearly_changes) * np.arange(len(values)) / period
    season = np.zeros_like(values)
    for _ in range(2):
        adjusted = np.where(np.isnan(season), values, values - season)[known]
        level = np.full_like(values, np.nan)
        level[known] = ndimage.median_filter(adjusted, min(_LEVEL_YEARS * period, len(known)))
        season = _median_of_years(values - level, period)
    return values - level - season


def _median_of_years(values: np.ndarray, period: int) -> np.ndarray:
    """Return the median at each value's time of year; NaN where only one year has a value.

    Of two middle values the one nearer zero is taken, so a season is what most years agree on.
    """
    table = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period)
    years = (~np.isnan(table)).sum(0)
    tie_break = np.where(years % 2, np.nan, 0.0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        median = np.nanmedian(np.vstack([table, tie_break]), 0)
    return np.resize(np.where(years > 1, median, np.nan), len(values))


def _lasting_peaks(remainder: np.ndarray) -> np.ndarray:
    """Return the remainder where it belongs to a shock, and zero elsewhere."""
    known = np.flatnonzero(~np.isnan(remainder))
    shocks = np.zeros_like(remainder)
    if not len(known):
        return shocks
    values = remainder[known]
    usual = np.quantile(np.abs(values), _USUAL_QUANTILE)
    for signed in (values, -values):
        peaks = ndimage.binary_opening(signed > _PEAK_SIZE * usual, np.ones(_MIN_BINS))
        inside = ndimage.binary_propagation(peaks, mask=signed > _EDGE_SIZE * usual)
        shocks[known[inside]] = values[inside]
    return shocks
