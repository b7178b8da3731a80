"""A regular time axis, which maps the positions of a series' rows to their labels and back."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.config import MAX_STEPS_AHEAD
from knf_forecast.tables import date_steps, open_times, retail_periods
from knf_forecast.tables.retail_periods import RetailPeriods

# The mean step is taken over this many: whole weeks of business days, and of business hours.
_STEPS_AVERAGED = 40
_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """A time axis on which position 0 is `start`, and each position is one `step` after the last.

    `start` is an integer, a period or a date. For an integer or a period, `step` is an integer. For
    a date it is a pandas frequency, `RetailPeriods`, or a tuple of the times of the week that are
    open, in seconds from the start of Monday. `name` is the name of the index.
    """

    start: Any
    step: Any
    name: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeGrid) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        """Return what tells grids apart. One instant in two time zones has two wall clocks."""
        return self.start, str(getattr(self.start, "tz", None)), self.step, self.name

    @property
    def has_closed_times(self) -> bool:
        """Whether the grid skips some times of the week, such as nights or weekends."""
        return isinstance(self.step, tuple | pd.offsets.BusinessDay | pd.offsets.BusinessHour)

    @property
    def mean_step(self) -> float:
        """The mean days from one row to the next, or minus the step of an integer index."""
        return _mean_step(self)

    @property
    def spacing(self) -> float:
        """What `mean_step` would be if no time were closed: 1 for business days, for example."""
        if isinstance(self.step, tuple):
            return open_times.spacing_of(self.step) / open_times.DAY
        if isinstance(self.step, pd.offsets.BusinessHour):
            return self.step.n / 24
        if isinstance(self.step, pd.offsets.BusinessDay):
            return float(self.step.n)
        return self.mean_step

    def starting_at(self, position: int) -> "TimeGrid":
        """Return the same grid, with `position` as its position 0."""
        return TimeGrid(self.labels(np.array([position]))[0], self.step, self.name)

    def labels(self, positions: np.ndarray) -> pd.Index:
        """Return the time labels at increasing `positions`.

        Dates have the time unit of `start`, unless they lie beyond the range of that unit.
        """
        if isinstance(self.step, tuple):
            return self._open_labels(positions)
        if isinstance(self.step, RetailPeriods):
            return retail_periods.dates_from(self.start, self.step, positions).rename(self.name)
        first = int(positions[0])
        count = int(positions[-1]) - first + 1
        span: pd.Index
        if isinstance(self.start, pd.Timestamp):
            dates = date_steps.dates_from(self.start, self.step, first, count)
            span = date_steps.in_unit_if_possible(dates, self.start.unit)
        elif isinstance(self.start, pd.Period):
            span = pd.period_range(self.start + first * self.step, periods=count)
        else:
            start = self.start + first * self.step
            span = pd.RangeIndex(start, start + count * self.step, self.step)
        span.name = self.name
        return span if count == len(positions) else span[positions - first]

    def _open_labels(self, positions: np.ndarray) -> pd.DatetimeIndex:
        """Return the open times at `positions`, with a frequency if pandas has one that fits."""
        times = open_times.times_from(self.start, self.step, positions)
        times = date_steps.in_unit_if_possible(times, self.start.unit).rename(self.name)
        with suppress(ValueError):
            times.freq = open_times.nearest_frequency(self.step)
        return times

    def positions(self, index: pd.Index, label: str) -> np.ndarray:
        """Return the positions of sorted time labels, and refuse any that is off the grid.

        `label` is what an error calls the owner of `index`, such as "series 3".
        """
        positions, off_grid = self.match(index, label)
        if not off_grid.any():
            # The rows of an update may follow the grid's start, or overlap the rows before it.
            is_far = np.diff(np.maximum(positions, 0), prepend=0) > MAX_STEPS_AHEAD
            if is_far.any():
                raise ValueError(
                    f"The time {index[int(is_far.argmax())]} of {label} is over "
                    f"{MAX_STEPS_AHEAD:,} steps after the one before it."
                )
            return positions
        culprit = f"The time {index[int(off_grid.argmax())]} of {label}"
        if isinstance(self.step, tuple):
            raise ValueError(
                f"{culprit} is at a time of the week that had no rows in `fit`, and so counts as "
                "closed. Drop it, or fit on data that has a row for every step (`asfreq`)."
            )
        raise ValueError(
            f"{culprit} is not a whole number of steps ({self.step}) from {self.start}."
        )

    def match(self, index: pd.Index, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of sorted time labels, and a mask of those that are off the grid.

        The position of a label that is off the grid means nothing.
        """
        start = self.start
        if isinstance(start, pd.Timestamp) and isinstance(index, pd.DatetimeIndex):
            return self._match_dates(index, label)
        if isinstance(start, pd.Period) and index.dtype == pd.PeriodDtype(start.freq):
            positions, remainders = np.divmod(index.asi8 - start.ordinal, start.freq.n)
        elif isinstance(start, int) and pd.api.types.is_integer_dtype(index):
            positions, remainders = np.divmod(index.to_numpy(dtype=int) - start, self.step)
        else:
            raise TypeError(
                f"The index of {label} is {index.dtype}, but times were like {start!r} in `fit`."
            )
        return positions, remainders != 0

    def _match_dates(self, index: pd.DatetimeIndex, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Do the work of `match` for dates, which may be in another time zone than the grid."""
        zone = self.start.tz
        if (index.tz is None) != (zone is None):
            raise ValueError(f"The time zone of {label} is {index.tz}, but was {zone} in `fit`.")
        if zone is not None:
            index = index.tz_convert(zone)
        if isinstance(self.step, tuple):
            return open_times.count_steps(self.start, self.step, index)
        if isinstance(self.step, RetailPeriods):
            return retail_periods.count_steps(self.start, self.step, index)
        return date_steps.count_steps(self.start, self.step, index)

    def numbers(self, start: int, stop: int) -> tuple[np.ndarray, float]:
        """Return the times from position `start` up to `stop` as numbers, and `mean_step`.

        The times (rows, 1) are days since 1970 on the wall clock, or the integers of the index.
        """
        return _numeric_times(self, start, stop), _mean_step(self)


# Most series of a panel ask for the same times, and then share one array.
@lru_cache(maxsize=32)
def _numeric_times(grid: TimeGrid, start: int, stop: int) -> np.ndarray:
    """Return the times (rows, 1) from position `start` up to `stop`, as the network reads them."""
    index = grid.labels(np.arange(start, stop))
    if isinstance(grid.start, int):
        return index.to_numpy(float)[:, None]
    if isinstance(index, pd.DatetimeIndex):
        # People's habits follow the wall clock, summer time included.
        index = index.as_unit("us").tz_localize(None)
    return _days_since_1970(index)[:, None]


@lru_cache(maxsize=32)
def _mean_step(grid: TimeGrid) -> float:
    """Return `TimeGrid.mean_step`, measured on the steps that lead up to the grid's start."""
    if isinstance(grid.start, int):
        return -float(grid.step)
    if isinstance(grid.step, tuple):
        return 7 / len(grid.step)
    try:
        ends = np.array([-_STEPS_AVERAGED, 0])
        days = _days_since_1970(grid.labels(ends))
    except (ValueError, OverflowError):
        # Those steps would begin before the first date that pandas can hold.
        ends = np.array([0, 1])
        days = _days_since_1970(grid.labels(ends))
    return float((days[1] - days[0]) / (ends[1] - ends[0]))


def _days_since_1970(index: pd.Index) -> np.ndarray:
    """Return dates, or the starts of periods, as days since 1970."""
    if isinstance(index, pd.PeriodIndex):
        return index.asfreq("us", "start").asi8 / _MICROSECONDS_A_DAY
    return index.as_unit("us").asi8 / _MICROSECONDS_A_DAY
