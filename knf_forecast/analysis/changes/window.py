"""The stretch of a series that one round of tests reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from knf_forecast.analysis.changes.series import Event, Kind, Regressor, WatchedSeries

# Prior variances of coefficients, in units of the noise's. The levels have next to no prior.
_LEVEL_VARIANCE = 1e8
_REGRESSOR_VARIANCE = 1e3
_SLOPE_VARIANCE = 0.3
_UNPREDICTABLE_DEVIATION = 5.0
# A covariate's effect is late only if that raises their correlation by so many standard errors.
_LAG_STANDARD_ERRORS = 2.0


class Column(NamedTuple):
    """A regressor over a window, in deviations of the reference from its median there."""

    values: np.ndarray
    covariate: str | None
    deviation: float  # in the regressor's own units
    zero: float  # where the regressor's own zero lies among `values`


@dataclass(frozen=True)
class Window:
    """Some rows of a series: first the reference, which shows what is normal, then those to test.

    All that is estimated comes from the reference, so no tested row depends on a later one.
    """

    series: WatchedSeries
    rows: np.ndarray
    fitted: int  # how many of the rows are the reference
    events: Sequence[Event]  # those found so far

    @cached_property
    def steps(self) -> np.ndarray:
        """Return the position of each row in the series."""
        return self.series.steps[self.rows]

    @cached_property
    def lags(self) -> np.ndarray:
        """Return the steps between each pair of rows."""
        return abs(self.steps[:, None] - self.steps)

    @cached_property
    def level_changes(self) -> list[Event]:
        """Return the known changes of level that the reference holds."""
        first, last = self.rows[0], self.rows[self.fitted - 1]
        levels = (event for event in self.events if event.kind is Kind.LEVEL)
        return [event for event in levels if first < event.rows.stop and event.start <= last]

    @cached_property
    def columns(self) -> list[Column]:
        """Return the regressors, each at the lag at which it acts."""
        return [self._column(regressor) for regressor in self.series.regressors]

    @cached_property
    def regression_covariance(self) -> np.ndarray:
        """Return the covariance that the unknown level and the regressors' coefficients add."""
        design = np.reshape([column.values for column in self.columns], (-1, len(self.rows)))
        return _LEVEL_VARIANCE + _REGRESSOR_VARIANCE * design.T @ design

    @cached_property
    def slope_covariance(self) -> np.ndarray:
        """Return the covariance that an unknown slope adds."""
        time = self.steps - self.steps[0]
        return _SLOPE_VARIANCE * np.outer(time, time)

    @cached_property
    def level_moves(self) -> np.ndarray:
        """Return a step for each known change of level, and its ramp if it had one: (any, rows)."""
        moves = [
            ((self.rows - event.start + 1) / duration).clip(0, 1)
            for event in self.level_changes
            for duration in {1, event.duration}
        ]
        return np.reshape(moves, (-1, len(self.rows)))

    @cached_property
    def level_move_covariance(self) -> np.ndarray:
        """Return the covariance that the unknown sizes of `level_moves` add."""
        return _LEVEL_VARIANCE * self.level_moves.T @ self.level_moves

    @cached_property
    def predictable(self) -> np.ndarray:
        """Return a mask of the reference's rows, less those that only show where a level lies."""
        moves = self.level_move_covariance[: self.fitted, : self.fitted]
        factor = np.linalg.cholesky(np.eye(self.fitted) + _LEVEL_VARIANCE + moves)
        return factor.diagonal() < _UNPREDICTABLE_DEVIATION

    def without(self, dropped: np.ndarray) -> "Window":
        """Return the window without the rows that the mask `dropped` marks."""
        fitted = int((~dropped[: self.fitted]).sum())
        return Window(self.series, self.rows[~dropped], fitted, self.events)

    def _column(self, regressor: Regressor) -> Column:
        values = self._lagged(regressor, np.array([self._best_lag(regressor)]))[0]
        reference = values[: self.fitted]
        median = np.median(reference)
        # A regressor that has not varied yet gets a small unit, so that it may have any effect.
        deviation = reference.std() if np.ptp(reference) else 1e-2 * (abs(median) or 1.0)
        standardised = (values - median) / deviation
        return Column(standardised, regressor.covariate, deviation, -median / deviation)

    def _best_lag(self, regressor: Regressor) -> int:
        """Return the lag at which the regressor's changes go best with those of the reference.

        Of many lags one would win by chance, so each must clearly beat having no lag.
        """
        if not regressor.longest_lag:
            return 0
        lags = np.arange(min(regressor.longest_lag, self.fitted // 4) + 1)
        changes = np.diff(self._lagged(regressor, lags)[:, : self.fitted])
        target = np.diff(self.series.values[self.rows[: self.fitted]])
        sizes = np.linalg.norm(changes, axis=1) * np.linalg.norm(target)
        correlations = abs(changes @ target) / np.where(sizes > 0, sizes, 1)
        correlations[0] += _LAG_STANDARD_ERRORS / np.sqrt(self.fitted)
        return int(correlations.argmax())

    def _lagged(self, regressor: Regressor, lags: np.ndarray) -> np.ndarray:
        """Return the regressor (lags, rows), with the row's own value where a lag's is unknown."""
        values = regressor.values[(self.steps - lags[:, None]).clip(min=0)]
        return np.where(np.isnan(values), regressor.values[self.steps], values)
