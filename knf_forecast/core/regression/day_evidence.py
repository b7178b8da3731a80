"""Measure how unusual each day was, and how well an event would explain a set of days.

A day is summarised by the regression's error on it, averaged over the series: by its level and, for
sub-daily data, by how far its shape leans towards a Sunday's. An event moves its days some share of
the way to a Sunday, and may add a level of its own. Its evidence is a Bayes factor against the
belief that its days were ordinary ones, of which a few are odd for reasons that do not return.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from knf_forecast.core.data.calendar import HALF_SECOND

# A day's level is measured from the median of this many days around it, and its noise from these.
_BASELINE_DAYS = 21
_NOISE_DAYS = 181
# A day is used only if it has this share of a usual day's time steps.
_MIN_COVERAGE = 0.5
# Errors follow Student's t. This share of days are odd, with errors so many times as large.
_DEGREES_OF_FREEDOM = 5
_ODD_SHARE = 0.03
_ODD_SCALE = 8.0
# From one year to the next, an event's effect varies by this share of its size.
_EFFECT_VARIATION = 0.2
# The prior odds that an event takes a series far beyond anything like its usual values.
_WILD_SIZE_ODDS = 0.02
# The rest shares that are tried.
_REST_SHARES = np.array([1.0, 0.5, 0.0])
# The least noise, on the scale on which effects add, where a usual deviation is about one.
_LEAST_NOISE = 1e-3


class EventFit(NamedTuple):
    """The best account of a set of days as one event."""

    log_bayes_factor: float
    rest_share: float
    has_level: bool
    effect: np.ndarray  # (days, features, channels), in units of the noise


class DailyMeans:
    """Turns values (rows, channels) at some times into features (days, features, channels).

    The first feature is a day's mean. Sub-daily data has a second: the length of the day's
    deviations from that mean, along those of `to_sunday`.
    """

    def __init__(self, time: np.ndarray, weight: np.ndarray, to_sunday: np.ndarray) -> None:
        moments, moment_of_row = np.unique(time, return_inverse=True)
        days, self._day_of_moment, steps = np.unique(
            np.floor(moments + HALF_SECOND).astype(int), return_inverse=True, return_counts=True
        )
        self._is_covered = steps >= _MIN_COVERAGE * np.quantile(steps, 0.75)
        self.days = days[self._is_covered]
        self._over_series = _averaging_matrix(moment_of_row, weight)
        self._over_day = _averaging_matrix(self._day_of_moment, np.ones(len(moments)))
        self._sunday_shape = None
        if np.median(steps) > 1:
            at_moments = self._over_series @ to_sunday
            shape = at_moments - (self._over_day @ at_moments)[self._day_of_moment]
            size = np.sqrt(self._over_day @ shape**2)[self._day_of_moment]
            self._sunday_shape = shape / np.maximum(size, _LEAST_NOISE)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the features of each of `days`."""
        at_moments = self._over_series @ values
        features = [self._over_day @ at_moments]
        if self._sunday_shape is not None:
            features.append(self._over_day @ (at_moments * self._sunday_shape))
        return np.stack(features, 1)[self._is_covered]


@dataclass
class DayEvidence:
    """The features (days, features, channels) of the observed days, in units of their noise."""

    days: np.ndarray  # in order
    noise: np.ndarray
    errors: np.ndarray
    to_sunday: np.ndarray  # the change that would make each day a Sunday
    log_likelihood: np.ndarray  # (days,): of the errors, under the events accepted so far
    size_prior: np.ndarray  # (days,)

    @classmethod
    def of(
        cls, days: np.ndarray, errors: np.ndarray, to_sunday: np.ndarray, size_prior: np.ndarray
    ) -> "DayEvidence":
        """Return the evidence from the `DailyMeans` of the errors and of the change to a Sunday."""
        errors = errors.copy()
        errors[:, 0] -= _running_quantile(errors[:, 0], 0.5, _BASELINE_DAYS)
        # For normal errors both are near the deviation. The second serves for mostly equal days.
        size = np.abs(errors)
        noise = np.maximum(
            _running_quantile(size, 0.68, _NOISE_DAYS),
            0.6 * ndimage.uniform_filter1d(size, _NOISE_DAYS, 0),
        )
        noise = np.maximum(noise, _LEAST_NOISE)
        errors /= noise
        return cls(days, noise, errors, to_sunday / noise, _log_density(errors), size_prior)

    def places_of(self, days: np.ndarray) -> np.ndarray:
        """Return the place of each of `days` among the observed ones, or -1 if it has none."""
        places = np.searchsorted(self.days, days).clip(max=len(self.days) - 1)
        return np.where(self.days[places] == days, places, -1)

    def surprise(self) -> np.ndarray:
        """Return for each day an upper bound on what it can add to a log Bayes factor."""
        return _log_density(0 * self.errors) - self.log_likelihood

    def fit(
        self, places: np.ndarray, may_have_level: bool = True, likely_off: bool = True
    ) -> EventFit:
        """Return the best account of the days at `places` as one event.

        `likely_off` settles the rest share if the days cannot, as when they all were Sundays.
        """
        errors = self.errors[places]
        # Each row of these arrays is one hypothesis.
        effects = _REST_SHARES[:, None, None, None] * self.to_sunday[places]
        log_priors = (_REST_SHARES - 0.5) * (1 if likely_off else -1)
        if may_have_level and len(places):
            noise = self.noise[places, 0]
            levels = np.median((errors - effects)[:, :, 0] * noise, 1, keepdims=True) / noise
            with_level = effects.copy()
            with_level[:, :, 0] += levels
            # Laplace's approximation: the level's prior density times its posterior's width.
            width = np.sqrt(2 * np.pi / (_spread(with_level) ** -2).sum(1))
            prior = _student(np.median(levels, 1)[:, None], _ODD_SCALE) * width
            prior *= np.median(self.size_prior[places])
            effects = np.concatenate([effects, with_level])
            log_priors = np.r_[log_priors, log_priors + np.log(prior).clip(max=0)]
        log_evidence = _log_density(errors - effects, _spread(effects)).sum(1) + log_priors
        best = int(log_evidence.argmax())
        mean_evidence = np.logaddexp.reduce(log_evidence) - np.log(len(_REST_SHARES))
        has_level, share = divmod(best, len(_REST_SHARES))
        return EventFit(
            log_bayes_factor=float(mean_evidence - self.log_likelihood[places].sum()),
            rest_share=float(_REST_SHARES[share]),
            has_level=bool(has_level),
            effect=effects[best],
        )

    def expect(self, places: np.ndarray, fit: EventFit) -> None:
        """Make `fit` the account of these days that any other event must improve on."""
        errors = self.errors[places] - fit.effect
        self.log_likelihood[places] = _log_density(errors, _spread(fit.effect))


def size_prior(values: np.ndarray, non_negative: bool) -> np.ndarray:
    """Return how plausible each day's value (days, features, channels) is for an event: (days,).

    An event may close a series or multiply it a few times, whereas a faulty reading has any size.
    Where zero is no floor, a level far below the usual values stands in for it.
    """
    means = values[:, 0]
    low, high = np.quantile(means, [0.05, 0.95], 0)
    closed = np.where(non_negative & (low >= 0), 0, low - 5 * (high - low))
    is_wild = (means < closed - (high - closed) / 5) | (means > closed + 4 * (high - closed))
    return np.where(is_wild.any(1), _WILD_SIZE_ODDS, 1)


def _log_density(errors: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the log density (...) of errors (..., features, channels), on days that may be odd."""
    usual, odd = _student(errors, scale), _student(errors, np.maximum(scale, _ODD_SCALE))
    return np.log((1 - _ODD_SHARE) * usual + _ODD_SHARE * odd)


def _student(errors: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Return Student's density (...). Channels often move together, so they count as one."""
    features = errors.shape[-2]
    squares = np.square(errors).mean(-1).sum(-1) / np.square(scale)
    kernel = (1 + squares / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + features) / 2)
    return kernel / (np.sqrt(2 * np.pi) * scale) ** features + 1e-300


def _spread(effect: np.ndarray) -> np.ndarray:
    """Return the scale (...) of the errors on days that have this effect."""
    return np.sqrt(1 + _EFFECT_VARIATION**2 * np.square(effect).mean((-2, -1)))


def _running_quantile(values: np.ndarray, level: float, width: int) -> np.ndarray:
    """Return a quantile of the `width` values around each, along the first axis."""
    columns = values.reshape(len(values), -1).T
    width = min(width, len(values))
    filtered = [ndimage.percentile_filter(column, 100 * level, width) for column in columns]
    return np.stack(filtered, 1).reshape(values.shape)


def _averaging_matrix(group: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
    """Return the matrix (groups, rows) that takes the weighted mean of each group of rows."""
    shares = weight / np.bincount(group, weight)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group)))))
