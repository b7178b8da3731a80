"""Regular time axes for pandas data."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from knf_forecast.adapters.tables import open_times

# With fewer stamps than this share of its steps, a grid is a coincidence and not a frequency.
_LEAST_FILLED = 0.4
_STEPS_AVERAGED = 40  # whole weeks of business days, and of business hours


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Maps positions to time labels.

    Position 0 is `start`, and each is one `step` after the last. A tuple for `step` holds the
    times of the week at which there are rows; see `open_times.py`.
    """

    start: Any
    step: Any
    name: Any

    def __eq__(self, other: object) -> bool:
        # One instant in two time zones is equal to pandas, but has two local clocks.
        return isinstance(other, TimeGrid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return self.start, str(getattr(self.start, "tz", None)), self.step, self.name

    @classmethod
    def infer(cls, index: pd.Index, label: str) -> "TimeGrid":
        """The grid of a sorted index, from which rows may be missing."""
        if isinstance(index, pd.PeriodIndex):
            return cls(index[0], 1, index.name)
        if isinstance(index, pd.DatetimeIndex):
            return cls(index[0], _frequency(index, label), index.name)
        if not pd.api.types.is_integer_dtype(index):
            raise TypeError(
                f"The index of {label} must be of integers, periods or dates; got {index.dtype}."
            )
        step = int(np.gcd.reduce(np.diff(index.to_numpy(dtype=int)))) or 1
        return cls(int(index[0]), step, index.name)

    def moved(self, position: int) -> "TimeGrid":
        """The same grid with `position` as its start."""
        return TimeGrid(self.labels(np.array([position]))[0], self.step, self.name)

    def labels(self, positions: np.ndarray) -> pd.Index:
        """The time labels at increasing `positions`."""
        if isinstance(self.step, tuple):
            return self._open_labels(positions)
        first, count = int(positions[0]), int(positions[-1] - positions[0]) + 1
        start = _shifted(self.start, first, self.step)
        if isinstance(start, pd.Period):
            whole: pd.Index = pd.period_range(start, periods=count, name=self.name)
        elif isinstance(start, pd.Timestamp):
            whole = pd.date_range(start, periods=count, freq=self.step, name=self.name)
        else:
            whole = pd.RangeIndex(start, start + count * self.step, self.step, name=self.name)
        return whole if count == len(positions) else whole[positions - first]

    def _open_labels(self, positions: np.ndarray) -> pd.DatetimeIndex:
        first = open_times.numbered(pd.DatetimeIndex([self.start]), self.step)[0]
        wall = open_times.times_at(first + positions, self.step).as_unit(self.start.unit)
        summer = np.ones(len(wall), bool)
        times = wall.tz_localize(self.start.tz, summer, "shift_forward").rename(self.name)
        with suppress(ValueError):
            times.freq = open_times.nearest_frequency(self.step)
        return times

    def is_open_at(self, index: pd.Index) -> bool:
        """Whether this is a grid of open times, and all of `index` are among them."""
        dated = isinstance(self.step, tuple) and isinstance(index, pd.DatetimeIndex)
        return dated and not open_times.numbered(index, self.step)[1].any()

    def locate(self, index: pd.Index, label: str) -> np.ndarray:
        """The positions of sorted time labels, which must lie on the grid."""
        positions, off = self.find(index, label)
        if not off.any():
            return positions
        found = f"The time {index[np.flatnonzero(off)[0]]} of {label}"
        if isinstance(self.step, tuple):
            raise ValueError(
                f"{found} is at a time of the week that had no rows in `fit`, and so counts as "
                "closed. Drop it, or fit on data that has a row for every step (`asfreq`)."
            )
        raise ValueError(f"{found} is not a whole number of steps ({self.step}) from {self.start}.")

    def find(self, index: pd.Index, label: str) -> tuple[np.ndarray, np.ndarray]:
        """The positions of sorted time labels, and which of them lie off the grid."""
        start = self.start
        if (
            isinstance(start, pd.Period)
            and isinstance(index, pd.PeriodIndex)
            and index.freq == start.freq
        ):
            positions, off = np.divmod(index.asi8 - start.ordinal, start.freq.n)
        elif isinstance(start, pd.Timestamp) and isinstance(index, pd.DatetimeIndex):
            if (index.tz is None) != (start.tz is None):
                raise ValueError(
                    f"The time zone of {label} is {index.tz}, but was {start.tz} in `fit`."
                )
            index = index.tz_convert(start.tz) if start.tz else index
            if isinstance(self.step, tuple):
                numbers, closed = open_times.numbered(index.insert(0, start), self.step)
                return numbers[1:] - numbers[0], closed[1:]
            grid = pd.date_range(start, max(index[-1], start), freq=self.step)
            before = 0
            if index[0] < start:
                earlier = pd.date_range(start, index[0], freq=-1 * self.step)[:0:-1]
                before, grid = len(earlier), earlier.append(grid)
            found = grid.get_indexer(index)
            positions, off = found - before, found < 0
        elif isinstance(start, int) and pd.api.types.is_integer_dtype(index):
            positions, off = np.divmod(index.to_numpy(dtype=int) - start, self.step)
        else:
            raise TypeError(
                f"The index of {label} is {index.dtype}, but times were like {start!r} in `fit`."
            )
        return positions, off != 0

    def numbers(self, start: int, stop: int) -> tuple[np.ndarray, float]:
        """`Record.time` for the positions from `start` to `stop`, and `Record.step`."""
        return _numbers(self, start, stop), _usual_step(self)


@lru_cache(maxsize=32)
def _numbers(grid: TimeGrid, start: int, stop: int) -> np.ndarray:
    index = grid.labels(np.arange(start, stop))
    if isinstance(grid.start, int):
        return index.to_numpy(float)[:, None]
    # Habits follow the wall clock, summer time and all.
    return _days(index if isinstance(index, pd.PeriodIndex) else index.tz_localize(None))[:, None]


@lru_cache(maxsize=32)
def _usual_step(grid: TimeGrid) -> float:
    if isinstance(grid.start, int):
        return -float(grid.step)
    if isinstance(grid.step, tuple):
        return 7 / len(grid.step)
    return float(np.diff(_days(grid.labels(np.array([-_STEPS_AVERAGED, 0]))))[0] / _STEPS_AVERAGED)


def _days(index: pd.Index) -> np.ndarray:
    periods = isinstance(index, pd.PeriodIndex)
    return (index.asfreq("us", "start") if periods else index.as_unit("us")).asi8 / 86_400e6


def _shifted(time: Any, count: int, step: Any) -> Any:
    """`count` steps after `time`. Days follow the wall clock, which pandas 2 does not do itself."""
    if not count:
        return time
    if getattr(time, "tz", None) is None or not isinstance(step, pd.offsets.Day):
        return time + count * step
    wall = time.tz_localize(None) + count * step
    return wall.tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")


def _frequency(index: pd.DatetimeIndex, label: str) -> Any:
    if index.freq is not None:
        return index.freq
    if len(index) >= 3 and (name := pd.infer_freq(index)):
        return to_offset(name)
    offsets, month = pd.offsets, index[0].month
    # Coarsest first: a finer grid would hold the same stamps with more holes.
    coarse = [
        *(kind(month=month) for kind in (offsets.YearBegin, offsets.YearEnd)),
        *(kind(startingMonth=month) for kind in (offsets.QuarterBegin, offsets.QuarterEnd)),
        offsets.MonthBegin(), offsets.MonthEnd(), offsets.BMonthBegin(), offsets.BMonthEnd(),
        offsets.DateOffset(months=1), offsets.Week(weekday=index[0].weekday()), offsets.BDay(),
    ]  # fmt: skip

    def holds(step: Any) -> bool:
        # Checked before the grid is built, which could be vast or past the last valid date.
        most = int(len(index) / _LEAST_FILLED)
        near = _shifted(index[0], 1, step) <= index[1] and index[0] + most * step > index[-1]
        return near and index.isin(pd.date_range(index[0], index[-1], freq=step)).all()

    if len(index) >= 3:
        fine = filter(holds, [offsets.Day(), to_offset((index[1:] - index[:-1]).min())])
        step = next(filter(holds, coarse), None) or open_times.open_slots(index) or next(fine, None)
        if step is not None:
            return step
    raise ValueError(
        f"Cannot infer a frequency from the {len(index)} time stamp(s) of {label}, which begin "
        f"{[str(stamp) for stamp in index[:3]]}. Resample it, or set one with `asfreq`."
    )
