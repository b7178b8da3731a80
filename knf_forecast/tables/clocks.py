"""Convert between instants, the wall clock and days, and mend stamps that are a little late."""

import zoneinfo
from typing import Any

import numpy as np
import pandas as pd


def on_schedule(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return stamps that miss a schedule by varying seconds as their round times."""
    ticks = times.as_unit("us").asi8
    if not np.ptp(ticks % 60_000_000):
        return times
    for seconds in (3600, 300, 60, 10, 1):
        unit = seconds * 1_000_000
        misses = (ticks + unit // 2) % unit - unit // 2
        is_near = abs(misses).max() < min(unit / 3, 300_000_000)
        # A few stamps may be near round times by chance, and a burst of them is near one.
        if is_near and len(np.unique(ticks - misses)) >= 8:
            if not np.ptp(misses):
                break
            return (times.as_unit("us") - pd.to_timedelta(misses, "us")).as_unit(times.unit)
    return times


def in_own_zone(instants: pd.DatetimeIndex, wall_times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return instants in a time zone whose clock shows `wall_times`, or else in UTC.

    A fixed offset comes first, and then the zones that are named for no city, such as CET.
    """
    names = sorted(zoneinfo.available_timezones() - {"localtime"})
    names.sort(key=lambda name: (name != "UTC", name[:7] != "Etc/GMT", not name.isupper()))
    # The first time rules out most zones.
    names = [n for n in names if instants[0].tz_convert(n).tz_localize(None) == wall_times[0]]
    fitting = (n for n in names if (instants.tz_convert(n).tz_localize(None) == wall_times).all())
    return instants.tz_convert(next(fitting, "UTC"))


def in_time_zone(wall_times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return the instant of each time: the earlier if it occurs twice, and the next if never."""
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


def days_since_1970(index: pd.Index) -> np.ndarray:
    """Return dates, or the starts of periods, as days since 1970."""
    is_periods = isinstance(index, pd.PeriodIndex)
    return (index.asfreq("us", "start") if is_periods else index.as_unit("us")).asi8 / 86_400e6
