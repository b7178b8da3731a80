"""Count steps of a pandas frequency from a date, in any time unit and across clock changes.

Nanosecond dates reach only from 1677 to 2262, and a lookback or a horizon may run past either end.
So the arithmetic is done in microseconds, unless the dates need their nanoseconds.

Steps of a fixed duration, such as hours, count elapsed time. All others, such as days and months,
follow the wall clock, so that a daily series stays at midnight when summer time begins.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_NANOSECONDS = {"ns": 1, "us": 1000}


def dates_from(start: pd.Timestamp, step: Any, first: int, count: int) -> pd.DatetimeIndex:
    """Return `count` consecutive dates, beginning `first` steps after `start`."""
    unit = _working_unit(start, step)
    start = start.as_unit(unit)
    if start.tz is None or is_fixed_duration(step):
        return pd.date_range(_shifted(start, first, step), periods=count, freq=step, unit=unit)
    wall_start = wall_clock(pd.DatetimeIndex([start]))[0]
    dates = in_time_zone(dates_from(wall_start, step, first, count), start.tz)
    # pandas refuses the frequency if a clock change has moved one of the dates.
    with suppress(ValueError):
        dates.freq = step
    return dates


def count_steps(
    start: pd.Timestamp, step: Any, dates: pd.DatetimeIndex
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many steps each sorted date is from `start`, and a mask of those between steps."""
    unit = _working_unit(start, step)
    if dates.unit == "ns" and (dates.asi8 % 1000).any():
        unit = "ns"
    start = start.as_unit(unit)
    dates = dates.as_unit(unit)
    if start.tz is not None and not is_fixed_duration(step):
        start = wall_clock(pd.DatetimeIndex([start]))[0]
        dates = wall_clock(dates)
    if isinstance(step, pd.offsets.Tick | pd.offsets.Day):
        elapsed = dates.asi8 - start.asm8.view("i8")
        steps, remainders = np.divmod(elapsed, step.nanos // _NANOSECONDS[unit])
        return steps, remainders != 0
    grid = pd.date_range(start, max(dates[-1], start), freq=step, unit=unit)
    steps_back = 0
    if dates[0] < start:
        steps_back = len(pd.date_range(start, dates[0], freq=-1 * step, unit=unit))
        earlier = dates_from(start, step, -steps_back, steps_back)
        grid = earlier.as_unit(unit).append(grid)
    places = grid.get_indexer(dates)
    return places - steps_back, places < 0


def in_unit_if_possible(dates: pd.DatetimeIndex, unit: str) -> pd.DatetimeIndex:
    """Return `dates` in `unit`, or as they are if they lie outside the range of that unit."""
    try:
        return dates.as_unit(unit)
    except pd.errors.OutOfBoundsDatetime:
        return dates


def in_time_zone(wall_times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return one instant for each wall-clock time.

    That is the earlier one of a time that occurs twice, and the next one of a time that is skipped.
    """
    summer_time = np.ones(len(wall_times), bool)
    return wall_times.tz_localize(zone, ambiguous=summer_time, nonexistent="shift_forward")


def wall_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return `dates` without their time zone, with the first instant of each day as its midnight.

    Where the clocks go forward at midnight, as in Chile, that day begins at 01:00.
    """
    wall_times = dates.tz_localize(None)
    if dates.tz is None or not (wall_times.hour == 1).any():
        return wall_times
    midnights = wall_times.normalize()
    just_before = (dates - np.timedelta64(1, "s")).tz_localize(None)
    return wall_times.where(just_before >= midnights, midnights)


def _working_unit(start: pd.Timestamp, step: Any) -> str:
    """Return the time unit of the widest range in which every step from `start` is exact."""
    return "ns" if start.nanosecond or isinstance(step, pd.offsets.Nano) else "us"


def is_fixed_duration(step: Any) -> bool:
    """Return whether `step` counts elapsed time. pandas 2 classes days so too, and we do not."""
    return isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)


def _shifted(start: pd.Timestamp, count: int, step: Any) -> pd.Timestamp:
    """Return the date that is `count` steps after `start`."""
    if count == 0:
        return start
    if count < 0 and isinstance(step, pd.offsets.BusinessHour):
        # Going backwards, pandas labels an opening time as the closing time of the day before.
        return start + (count - 1) * step + step
    return start + count * step
