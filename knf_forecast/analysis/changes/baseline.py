"""The baseline: a Gaussian process for what a series does as long as nothing changes.

It is the sum of a level, a slope, the regressors' effects, seasons and correlated noise. With the
covariance K = L L', the vector L^-1 y holds the standardised one-step errors, each of which depends
on earlier rows alone. The marginal likelihood of the reference chooses the noise, the seasons and
the scale.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from knf_forecast.analysis.changes import covariances
from knf_forecast.analysis.changes.covariances import NO_SEASON, STRONG_SEASON, Noise, Season
from knf_forecast.analysis.changes.scales import Scaled
from knf_forecast.analysis.changes.window import Window
from knf_forecast.core.data.seasons import seasonal_period

# The log prior odds that a reported change of level was real, and not the noise's own wandering.
_LEVEL_CHANGE_LOG_PRIOR = -5.0
# A row whose one-step deviation is this many times the least says little about the noise's size.
_UNCERTAIN_RATIO = 2.5
# A season that is only possible is tried once the reference holds so many cycles of it.
_LEAST_CYCLES = 1.5
# Noise often changes with the level, so all errors at earlier levels count as only this many.
_ERRORS_FROM_EARLIER_LEVELS = 8
# An outlier is this many times as far off as the median row, which is six normal deviations.
_OUTLIER_RATIO = 9.0


@dataclass(frozen=True)
class Structure:
    """The choices that make up a covariance."""

    noise: Noise
    seasons: dict[int, Season]  # by period
    # Whether the reported changes of level are taken as such. If not, the noise must explain them,
    # so that a series that wanders is not reported again and again.
    has_level_changes: bool = True

    def seasonal_covariance(self, lags: np.ndarray) -> np.ndarray:
        """Return the autocovariance of all seasons together."""
        each = (season.autocovariance(lags, period) for period, season in self.seasons.items())
        return sum(each, np.zeros(len(lags)))

    def cholesky(self, window: Window, rows: int | None = None) -> np.ndarray:
        """Return the lower Cholesky factor of the covariance of the window's first `rows`."""
        lags = np.arange(window.lags[0, -1] + 1)
        by_lag = self.noise.autocovariance(lags) + self.seasonal_covariance(lags)
        covariance = by_lag[window.lags[:rows, :rows]]
        covariance += window.regression_covariance[:rows, :rows]
        if self.noise.has_slope:
            covariance += window.slope_covariance[:rows, :rows]
        if self.has_level_changes and window.level_changes:
            covariance += window.level_move_covariance[:rows, :rows]
        return linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)


@dataclass(frozen=True)
class Baseline:
    """One structure on one scale, applied to a window."""

    window: Window
    structure: Structure
    scaled: Scaled

    @cached_property
    def factor(self) -> np.ndarray:
        """Return L, whose diagonal holds the deviation of each one-step forecast."""
        return self.structure.cholesky(self.window)

    @cached_property
    def errors(self) -> np.ndarray:
        """Return the standardised one-step error at each row."""
        return self.whiten(self.scaled.values)

    @cached_property
    def reference_errors(self) -> list[np.ndarray]:
        """Return the errors that show the size of the noise, before and at the latest level."""
        window = self.window
        deviations = self.factor.diagonal()[: window.fitted]
        certain = deviations < _UNCERTAIN_RATIO * deviations.min()
        informative = np.flatnonzero(certain & window.predictable)
        latest = window.level_changes[-1].start if window.level_changes else 0
        return np.split(self.errors[informative], [window.rows[informative].searchsorted(latest)])

    @property
    def error_count(self) -> int:
        """Return how many errors `typical_error` rests on."""
        earlier, latest = self.reference_errors
        return min(len(earlier), _ERRORS_FROM_EARLIER_LEVELS) + len(latest)

    @cached_property
    def typical_error(self) -> float:
        """Return the mean absolute error at the end of the reference."""
        earlier, latest = self.reference_errors
        carried_over = (self.error_count - len(latest)) * abs(earlier).sum() / max(len(earlier), 1)
        # Fitted coefficients leave larger errors on new rows (Akaike's final prediction error).
        coefficients = len(self.structure.noise.coefficients) / self.window.fitted
        optimism = np.sqrt((1 + coefficients) / (1 - coefficients))
        return optimism * (carried_over + abs(latest).sum()) / self.error_count

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Return what `values` (rows, ...), if added to the series, would add to the errors."""
        return _solve(self.factor, values)

    def cycle(self) -> np.ndarray:
        """Return the seasons' part of each tested row, as the reference predicts it."""
        fitted = self.window.fitted
        weights = _solve(self.factor[:fitted, :fitted], self.errors[:fitted], transposed=True)
        by_lag = self.structure.seasonal_covariance(np.arange(self.window.lags[0, -1] + 1))
        return by_lag[self.window.lags[fitted:, :fitted]] @ weights


@dataclass(frozen=True)
class Candidate:
    """A baseline that the search has tried."""

    baseline: Baseline
    log_posterior: float  # given the reference, and up to a constant


def search(window: Window, scales: list[Scaled]) -> list[Candidate]:
    """Return the baselines that a coordinate search tries, the best one first."""
    tried: list[Structure] = []
    found: list[Candidate] = []

    def best_after(structures: list[Structure]) -> Baseline:
        for structure in structures:
            if structure not in tried:
                tried.append(structure)
                found.extend(_on_each_scale(window, structure, scales))
        found.sort(key=lambda candidate: -candidate.log_posterior)
        return found[0].baseline

    periods = _periods(window, scales[0])
    no_seasons = dict.fromkeys(periods, NO_SEASON)
    best = best_after([Structure(covariances.NOISY_WALK, no_seasons)])
    for period in periods:
        options = [best.structure.seasons | {period: season} for season in covariances.SEASONS]
        best = best_after([replace(best.structure, seasons=option) for option in options])
    best = best_after([replace(best.structure, noise=noise) for noise in covariances.NOISES])
    if window.level_changes:
        seasons = best.structure.seasons
        best = best_after([Structure(noise, seasons, False) for noise in covariances.WANDERING])

    # An autoregression may describe what the seasons leave, or may take their place.
    for seasons in (best.structure.seasons, no_seasons):
        residuals = _residuals(window, Structure(Noise(), seasons), best.scaled)
        fitted = covariances.fitted_autoregression(residuals, window.steps[: window.fitted])
        if fitted is not None:
            best_after([Structure(fitted, seasons)])
    return found


def reference_outliers(window: Window, scaled: Scaled) -> np.ndarray:
    """Return a mask of the reference's rows that lie far from what all its other rows predict."""
    seasons = dict.fromkeys(window.series.seasons, STRONG_SEASON)
    factor = Structure(covariances.NOISY_WALK, seasons).cholesky(window, window.fitted)
    inverse = _solve(factor, np.eye(window.fitted))
    precisions = (inverse**2).sum(0)
    left_out = inverse.T @ (inverse @ scaled.values[: window.fitted]) / np.sqrt(precisions)
    predictable = precisions > precisions.max() / _UNCERTAIN_RATIO**2
    return abs(left_out) > _OUTLIER_RATIO * np.median(abs(left_out[predictable]))


def _on_each_scale(window: Window, structure: Structure, scales: list[Scaled]) -> list[Candidate]:
    """Return the structure on each scale, with the posterior that the reference gives it."""
    factor = structure.cholesky(window, window.fitted)
    counted = np.flatnonzero(window.predictable)
    errors = _solve(factor, np.transpose([one.values[: window.fitted] for one in scales]))
    # The noise's variance has been maximised out of this likelihood.
    scores = -len(counted) / 2 * np.log(np.mean(errors[counted] ** 2, axis=0))
    scores += [one.log_jacobian[counted].sum() + one.log_prior for one in scales]
    scores += structure.noise.log_prior - np.log(factor.diagonal()[counted]).sum()
    scores += _LEVEL_CHANGE_LOG_PRIOR * structure.has_level_changes * len(window.level_changes)
    baselines = (Baseline(window, structure, scaled) for scaled in scales)
    return list(map(Candidate, baselines, scores))


def _periods(window: Window, scaled: Scaled) -> list[int]:
    """Return the periods to try: the series' seasons, and any that the reference shows."""
    steps = window.steps[: window.fitted]
    regular = np.interp(np.arange(steps[0], steps[-1] + 1), steps, scaled.values[: window.fitted])
    possible = [*window.series.possible_seasons, seasonal_period(regular[-window.series.memory :])]
    repeated = {period for period in possible if period and _LEAST_CYCLES * period <= len(steps)}
    return sorted({*window.series.seasons, *repeated})


def _residuals(window: Window, white: Structure, scaled: Scaled) -> np.ndarray:
    """Return the reference less its fitted values, for a structure whose noise is white."""
    factor = white.cholesky(window, window.fitted)
    return linalg.cho_solve((factor, True), scaled.values[: window.fitted], check_finite=False)


def _solve(factor: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Solve a lower triangular system. On matrices this small, scipy's checks would cost more."""
    return linalg.lapack.dtrtrs(factor, values, lower=True, trans=transposed)[0]
