"""Mend the clock times of a table: stamps that are a little late, and offsets from UTC."""

import zoneinfo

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
    for name in names:
        # The first time rules out most zones.
        if all(
            (instants[rows].tz_convert(name).tz_localize(None) == wall_times[rows]).all()
            for rows in (slice(1), slice(None))
        ):
            return instants.tz_convert(name)
    return instants
