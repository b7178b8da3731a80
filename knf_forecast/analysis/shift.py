"""A change-point score for a sequence of one-step errors, from likelihood-ratio tests."""

from typing import NamedTuple

import numpy as np

# Errors under this share of the window's deviation count as none.
_ERROR_FLOOR = 0.02
_TESTED_LENGTHS = 6  # how many lengths of the newest stretch are tried, on a log scale
_FEWEST_EARLIER_ERRORS = 6  # with fewer to compare with, the score is zero


class _Sums(NamedTuple):
    """Sums (time, channels) over the known errors of a stretch, for each time at which it ends."""

    known: np.ndarray
    errors: np.ndarray
    squares: np.ndarray


def change_score(errors: np.ndarray, scales: np.ndarray, lookback: int) -> np.ndarray:
    """Return how unlike the earlier errors the newest ones are, at each time (time, channels).

    `errors` is NaN where a value is missing, and `scales` holds each window's deviation. For
    several lengths up to half a lookback, the newest errors are tested against those of the two
    lookbacks before, for another variance and for a mean other than zero. The score is the root of
    the largest chi-squared statistic, so it reads like a z-score.
    """
    known = ~np.isnan(errors)
    squares = errors**2 + (_ERROR_FLOOR * scales) ** 2
    terms = np.where(known, np.stack([known, errors, squares]), 0)
    cumulative = np.pad(terms, ((0, 0), (1, 0), (0, 0))).cumsum(1)
    end = np.arange(1, len(errors) + 1)
    lengths = np.geomspace(1, max(lookback // 2, 1), _TESTED_LENGTHS).round().astype(int)
    largest = np.zeros_like(errors)
    for length in np.unique(lengths):
        middle = np.maximum(end - length, 0)
        begin = np.maximum(middle - 2 * lookback, 0)
        new = _Sums(*(cumulative[:, end] - cumulative[:, middle]))
        old = _Sums(*(cumulative[:, middle] - cumulative[:, begin]))
        testable = (old.known >= _FEWEST_EARLIER_ERRORS) & (new.known > 0)
        largest = np.fmax(largest, np.where(testable, _likelihood_ratio(new, old), 0))
    return np.sqrt(largest)


def _likelihood_ratio(new: _Sums, old: _Sums) -> np.ndarray:
    """Return the larger of the statistics for a change of variance and for a mean other than 0."""
    with np.errstate(all="ignore"):
        pooled = (new.squares + old.squares) / (new.known + old.known)
        # One pseudo-observation of the pooled variance keeps a few lucky errors from looking calm.
        shrunk = (new.squares + pooled) / (new.known + 1)
        new_variance = np.maximum(new.squares / new.known, shrunk)
        old_variance = np.maximum(old.squares / old.known, 1e-6 * pooled)
        variance_statistic = new.known * np.log(pooled / new_variance)
        variance_statistic += old.known * np.log(pooled / old_variance)
        # Unlike a plain z-test, this form allows for a variance estimated from few errors.
        squared_mean = new.errors**2 / (new.known * old.known * old_variance)
        mean_statistic = old.known * np.log1p(squared_mean)
    return np.fmax(variance_statistic, mean_statistic)
