"""A regular time axis, which maps the positions of a series' rows to their labels and back.

Steps of a fixed duration, such as hours, count elapsed time. All others, such as days and months,
follow the wall clock, so that a daily series stays at midnight when summer time begins.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.config import MAX_STEPS_AHEAD
from knf_forecast.tables import open_times
from knf_forecast.tables.clocks import days_since_1970, in_time_zone, wall_clock


@dataclass(frozen=True)
class TimeGrid:
    """A time axis on which position 0 is `start`, and each position is one `step` after the last.

    `start` is an integer, a period or a date. For an integer or a period, `step` is an integer. For
    a date it is a pandas frequency, a tuple of `open_times.Slots`, or a frozenset of the days since
    1970 on which retail periods fall. `name` is the name of the index. Saved models hold all three.
    """

    start: Any
    step: Any
    name: Any
    # One instant in two time zones has two wall clocks, and so starts two different grids.
    _zone: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_zone", str(getattr(self.start, "tz", None)))

    @property
    def frequency(self) -> str:
        """The step, as messages name it."""
        if isinstance(self.step, tuple):
            return f"{len(self.step)} open times a week"
        if isinstance(self.step, frozenset):
            return "retail periods"
        unit = self.start if isinstance(self.start, pd.Period) else self.step
        return getattr(unit, "freqstr", str(unit))

    @property
    def has_closed_times(self) -> bool:
        """Whether the grid skips some times of the week, such as nights or weekends."""
        return isinstance(self.step, tuple | pd.offsets.BusinessDay | pd.offsets.BusinessHour)

    @property
    def counts_elapsed_time(self) -> bool:
        """Whether the step is a fixed duration. pandas 2 classes days so too, and we do not."""
        return isinstance(self.step, pd.offsets.Tick) and not isinstance(self.step, pd.offsets.Day)

    @property
    @lru_cache(maxsize=32)  # noqa: B019
    def mean_step(self) -> float:
        """The mean days between the rows before `start`, or minus the step of an integer index."""
        if isinstance(self.start, int):
            return -float(self.step)
        if isinstance(self.step, tuple):
            return 7 / len(self.step)
        try:
            # Forty steps are whole weeks of business days, and of business hours.
            return float(np.ptp(days_since_1970(self.labels(np.array([-40, 0])))) / 40)
        except (ValueError, OverflowError):
            # Those steps would begin before the first date that pandas can hold.
            return float(np.ptp(days_since_1970(self.labels(np.array([0, 1])))))

    @property
    def spacing(self) -> float:
        """What `mean_step` would be if no time were closed: 1 for business days, for example."""
        if isinstance(self.step, tuple):
            return open_times.spacing_of(self.step) / open_times.DAY
        if isinstance(self.step, pd.offsets.BusinessHour):
            return self.step.n / 24
        return float(self.step.n) if self.has_closed_times else self.mean_step

    def starting_at(self, position: int) -> "TimeGrid":
        """Return the same grid, with `position` as its position 0."""
        return TimeGrid(self.labels(np.array([position]))[0], self.step, self.name)

    def labels(self, positions: np.ndarray) -> pd.Index:
        """Return the time labels at increasing `positions`.

        Dates have the time unit of `start`, unless they lie beyond the range of that unit.
        """
        first = int(positions[0])
        count = int(positions[-1]) - first + 1
        if isinstance(self.start, pd.Timestamp):
            span = self._dates(first, count)
            with suppress(pd.errors.OutOfBoundsDatetime):
                span = span.as_unit(self.start.unit)
        elif isinstance(self.start, pd.Period):
            span = pd.period_range(self.start + first * self.step, periods=count)
        else:
            span = pd.RangeIndex(first, first + count) * self.step + self.start
        span.name = self.name
        return span if count == len(positions) else span[positions - first]

    # Most series of a panel ask for the same times, and then share one array.
    @lru_cache(maxsize=32)  # noqa: B019
    def numbers(self, start: int, stop: int) -> tuple[np.ndarray, float]:
        """Return the times from position `start` up to `stop` as numbers, and `mean_step`.

        The times (rows, 1) are days since 1970 on the wall clock, or the integers of the index.
        """
        index = self.labels(np.arange(start, stop))
        if isinstance(index, pd.DatetimeIndex):
            # People's habits follow the wall clock, summer time included.
            index = index.as_unit("us").tz_localize(None)
        times = index.to_numpy(float) if isinstance(self.start, int) else days_since_1970(index)
        return times[:, None], self.mean_step

    def positions(self, index: pd.Index, label: str) -> np.ndarray:
        """Return the positions of sorted time labels, and refuse any that is off the grid.

        `label` is what an error calls the owner of `index`, such as "series 3".
        """
        positions, is_faulty = self.match(index, label)
        if not is_faulty.any():
            # The rows of an update may follow the grid's start, or overlap the rows before it.
            is_faulty = np.diff(np.maximum(positions, 0), prepend=0) > MAX_STEPS_AHEAD
            fault = f"over {MAX_STEPS_AHEAD:,} steps after the one before it"
        elif isinstance(self.step, tuple):
            fault = (
                "at a time of the week that had no rows in `fit`, and so counts as closed. Drop "
                "it, or fit on data that has a row for every step (`asfreq`)"
            )
        else:
            fault = f"not a whole number of steps ({self.frequency}) from {self.start}"
        if is_faulty.any():
            raise ValueError(f"The time {index[int(is_faulty.argmax())]} of {label} is {fault}.")
        return positions

    def match(self, index: pd.Index, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of sorted time labels, and a mask of those that are off the grid.

        The position of a label that is off the grid means nothing.
        """
        start = self.start
        if isinstance(start, pd.Timestamp) and isinstance(index, pd.DatetimeIndex):
            if (index.tz is None) != (start.tz is None):
                raise ValueError(
                    f"The time zone of {label} is {index.tz}, but was {start.tz} in `fit`."
                )
            return self._count_steps(index.tz_convert(start.tz) if start.tz else index)
        if isinstance(start, pd.Period) and index.dtype == pd.PeriodDtype(start.freq):
            positions, remainders = np.divmod(index.asi8 - start.ordinal, start.freq.n)
        elif isinstance(start, int) and pd.api.types.is_integer_dtype(index):
            positions, remainders = np.divmod(index.to_numpy(dtype=int) - start, self.step)
        else:
            raise TypeError(
                f"The index of {label} is {index.dtype}, but times were like {start!r} in `fit`."
            )
        return positions, remainders != 0

    @property
    def _origin(self) -> pd.Timestamp:
        """`start` on the clock that the steps follow, and in microseconds if those are exact.

        Nanoseconds reach only from 1677 to 2262, and a lookback or a horizon may pass either end.
        """
        needs_nanoseconds = self.start.nanosecond or isinstance(self.step, pd.offsets.Nano)
        start = self.start.as_unit("ns" if needs_nanoseconds else "us")
        is_on_its_clock = self.counts_elapsed_time or start.tz is None
        return start if is_on_its_clock else wall_clock(pd.DatetimeIndex([start]))[0]

    def _dates(self, first: int, count: int) -> pd.DatetimeIndex:
        """Return `count` dates from position `first` on, with a frequency if pandas has one."""
        start, step = self._origin, self.step
        if isinstance(step, frozenset):
            dates = _period_dates(step)
            return in_time_zone(dates[dates.get_loc(start) + first :][:count], self.start.tz)
        if isinstance(step, tuple):
            dates = open_times.times_from(self.start, step, first + np.arange(count))
            step = open_times.nearest_frequency(step)
        else:
            if first < 0 and isinstance(step, pd.offsets.BusinessHour):
                # Going backwards, pandas labels an opening time as the closing time before it.
                start = start + (first - 1) * step + step
            elif first:
                start = start + first * step
            dates = pd.date_range(start, periods=count, freq=step, unit=self._origin.unit)
            if dates.tz == self.start.tz:
                return dates
            dates = in_time_zone(dates, self.start.tz)
        # pandas refuses the frequency if a clock change has moved one of the dates.
        with suppress(ValueError):
            dates.freq = step
        return dates

    def _count_steps(self, dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Do the work of `match` for dates in the grid's time zone."""
        start, step = self._origin, self.step
        if isinstance(step, tuple):
            return open_times.count_steps(self.start, step, dates)
        unit = "ns" if dates.unit == "ns" and (dates.asi8 % 1000).any() else start.unit
        dates = dates.as_unit(unit) if self.counts_elapsed_time else wall_clock(dates.as_unit(unit))
        if isinstance(step, pd.offsets.Tick | pd.offsets.Day):
            elapsed = dates.asi8 - start.as_unit(unit).asm8.view("i8")
            steps, remainders = np.divmod(elapsed, step.nanos // (1 if unit == "ns" else 1000))
            return steps, remainders != 0
        if isinstance(step, frozenset):
            grid = _period_dates(step)
        else:
            grid = pd.date_range(start, max(dates[-1], start), freq=step, unit=unit)
            if dates[0] < start:
                back = len(pd.date_range(start, dates[0], freq=-1 * step, unit=unit))
                grid = TimeGrid(start, step, None)._dates(-back, back).append(grid)
        places = grid.get_indexer(dates)
        return places - grid.searchsorted(start), places < 0


def _period_dates(days: frozenset[int]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(sorted(days), "datetime64[D]"))
