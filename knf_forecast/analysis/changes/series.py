"""One column of one series as the search for changes reads it, and the events found in it.

Only observed steps are kept. A row is the number of an observation, and a step is its position in
the series, so the two differ after a gap.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

# A baseline needs this many rows, and this many more than the longest season.
_LEAST_WARM_UP = 16
_ROWS_BEYOND_SEASON = 12
# A baseline is fitted to this many rows, or to so many of its longest season.
_USUAL_MEMORY = 160
_SEASONS_IN_MEMORY = 2.5
_ROWS_PER_REGRESSOR = 4
# Noise is told from a new pattern after this many rows, and so many after one season.
_LEAST_PATIENCE = 26
_ROWS_OF_REPETITION = 20
_EXTRA_ROWS = 16


class Kind(StrEnum):
    """The kinds of change."""

    SPIKE = "spike"
    LEVEL = "level"
    PATTERN = "pattern"
    VARIANCE = "variance"
    EFFECT = "effect"


@dataclass(frozen=True)
class Regressor:
    """An input that may explain the series, with a value for each step and not only each row."""

    values: np.ndarray
    covariate: str | None = None  # the name of the covariate, or None for the calendar
    # For a past covariate, the longest delay with which it may act. The best one is estimated.
    longest_lag: int = 0


@dataclass(frozen=True)
class WatchedSeries:
    """The observations, and what is known about them in advance."""

    values: np.ndarray
    steps: np.ndarray  # the position of each observation in the series
    # Periods in steps: those that must be seen once before any test, and those to try besides.
    seasons: tuple[int, ...] = ()
    possible_seasons: tuple[int, ...] = ()
    # A covariate's own values come before anything that is derived from them.
    regressors: tuple[Regressor, ...] = ()
    may_multiply: bool = True  # whether zero means something, if no value is below it

    @property
    def warm_up(self) -> int:
        """Return how many rows must show what is normal before a change can begin."""
        for_season = max(self.seasons, default=0) + _ROWS_BEYOND_SEASON
        return max(_LEAST_WARM_UP, for_season) + len(self.regressors)

    @property
    def memory(self) -> int:
        """Return the most rows that a baseline is fitted to."""
        longest = max((*self.seasons, *self.possible_seasons), default=0)
        for_regressors = _ROWS_PER_REGRESSOR * len(self.regressors)
        return max(_USUAL_MEMORY, int(_SEASONS_IN_MEMORY * longest), for_regressors)

    @property
    def patience(self) -> int:
        """Return after how many rows errors that have not repeated themselves count as noise."""
        period = min(self.seasons, default=0)
        return max(_LEAST_PATIENCE, period + _ROWS_OF_REPETITION)

    @property
    def overtime(self) -> int:
        """Return after how many rows the likeliest kind of change wins by any margin."""
        return self.patience + _EXTRA_ROWS

    @property
    def longest_wait(self) -> int:
        """Return after how many rows a change that has not become clear is dropped."""
        return self.overtime + _EXTRA_ROWS


@dataclass(frozen=True)
class Event:
    """A change, with its times as rows."""

    kind: Kind
    start: int
    detected: int
    # The rows that a spike lasts, or that a level takes to reach its new value.
    duration: int = 1
    rises: bool = True  # whether a spike or a level goes up
    covariate: str | None = None  # whose effect changed

    @property
    def rows(self) -> range:
        """Return the rows of a spike, or those over which a level moves."""
        return range(self.start, self.start + self.duration)
