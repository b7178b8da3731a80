"""Fill in the values that a future covariate lacks, in a lookback or in the steps ahead.

Each is estimated by exponential smoothing of the values before it, either of all of them or of
those at the same phase of a period. The period and the decay are those that best predict the
covariate in the window's lookback. So a price stays where it was, a daily temperature stays near
its recent mean, and an hourly one keeps its daily cycle.

An estimate reads only its own window, and nothing after its own step. It therefore depends neither
on the batch nor on how many steps are forecast.
"""

import math

import numpy as np

# The seasonal periods of the usual frequencies, in steps. The first stands for no season.
_PERIODS = (1, 4, 5, 7, 12, 24, 48, 52, 96, 144, 168, 288)
# The weight of each known value against the next one. The last keeps only the latest value.
_DECAYS = np.array([0.95, 0.8, 0.5, 0.0])
# Candidates are scored by their squared errors so many steps ahead.
_LEADS = (1, 2, 4, 8, 16)
# Of so many seasonal candidates one would win by chance, so their errors count this much more.
_SEASONAL_PENALTY = 1.3


def estimate_blanks(covariates: np.ndarray, lookback: int) -> None:
    """Fill `covariates` (batch, time, columns) in place. NaN with no value before it stays."""
    by_column = covariates.transpose(0, 2, 1)
    is_blank = np.isnan(by_column)
    has_gap = (is_blank[..., 1:] & ~is_blank[..., :-1]).any(-1)
    if has_gap.any():
        rows = by_column[has_gap]
        by_column[has_gap] = np.where(is_blank[has_gap], _best_levels(rows, lookback), rows)


def _best_levels(rows: np.ndarray, lookback: int) -> np.ndarray:
    """Return the smoothed levels (rows, time) under each row's best period and decay."""
    each_row = np.arange(len(rows))
    without_season = _smoothed_levels(rows, 1)
    best = without_season[0]
    least_error = np.full(len(rows), np.inf)
    for period in _PERIODS:
        if 2 * period > lookback:
            break
        levels = without_season
        if period > 1:
            levels = _smoothed_levels(rows, period)
            # A phase that has had no value yet takes the level of all phases.
            levels = np.where(np.isnan(levels), without_season, levels)
        errors = _lookback_errors(rows[:, :lookback], levels, period)
        errors *= _SEASONAL_PENALTY if period > 1 else 1
        decay = errors.argmin(0)
        is_better = errors[decay, each_row] < least_error
        best = np.where(is_better[:, None], levels[decay, each_row], best)
        least_error = np.minimum(least_error, errors[decay, each_row])
    return best


def _smoothed_levels(rows: np.ndarray, period: int) -> np.ndarray:
    """Return weighted means (decays, rows, time) of the values up to each step, at its phase."""
    length = rows.shape[1]
    padded = np.pad(rows, ((0, 0), (0, -length % period)), constant_values=np.nan)
    cycles = padded.reshape(len(rows), -1, period)
    levels = np.empty((len(_DECAYS), *cycles.shape))
    level = np.full((len(_DECAYS), len(rows), period), np.nan)
    total_weight = np.zeros_like(level)
    for cycle in range(cycles.shape[1]):
        values = cycles[:, cycle]
        known = ~np.isnan(values)
        total_weight = np.where(known, _DECAYS[:, None, None] * total_weight + 1, total_weight)
        earlier = np.where(np.isnan(level), values, level)
        level = np.where(known, earlier + (values - earlier) / total_weight.clip(min=1), level)
        levels[:, :, cycle] = level
    return levels.reshape(len(_DECAYS), len(rows), -1)[..., :length]


def _lookback_errors(past: np.ndarray, levels: np.ndarray, period: int) -> np.ndarray:
    """Return the mean squared error (decays, rows) of `levels` in the newer half of `past`.

    It is infinite for a row in which no value could be predicted.
    """
    length = past.shape[1]
    scored = np.arange(length // 2, length)
    lags = [period * math.ceil(lead / period) for lead in _LEADS if lead <= max(length // 4, 1)]
    errors = np.concatenate([past[:, scored] - levels[..., scored - lag] for lag in lags], -1)
    count = (~np.isnan(errors)).sum(-1)
    return np.where(count > 0, np.nansum(errors**2, -1) / count.clip(min=1), np.inf)
