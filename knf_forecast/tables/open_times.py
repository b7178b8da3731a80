"""Recognise and count the times of the week at which a series has rows, such as opening hours."""

from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.tables.clocks import in_time_zone

# Durations, in seconds.
HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
_SINCE_MONDAY = 3 * DAY  # 1970 began on a Thursday
# Times without a row are closed if random gaps are expected to explain under this share of them.
_FALSE_DISCOVERY_RATE = 0.05

# The open times of a week, sorted, in seconds from the start of Monday on the wall clock.
Slots = tuple[int, ...]


def infer_slots(index: pd.DatetimeIndex) -> Slots | None:
    """Return the open times of a sorted index, or None unless some times are clearly closed.

    A time of day, or of the week, is closed if it never has a row, and has come round too often for
    that to be one of the gaps that the open times have too, such as holidays.
    """
    # The hour that is repeated when the clocks go back counts once here.
    seconds = np.unique(_wall_seconds(index))
    spacing = spacing_of(seconds)
    if spacing < 60 or index.microsecond.any():
        return None
    if spacing_of(index.as_unit("s").asi8) > spacing:
        # The rows are regular in elapsed time, and only a clock change makes them seem otherwise.
        return None
    candidates = np.arange(seconds[0] % spacing, WEEK, spacing)
    occurrences = (seconds[-1] - candidates) // WEEK - (seconds[0] - 1 - candidates) // WEEK
    has_row = np.isin(candidates, seconds % WEEK)
    expected_rows = occurrences[has_row].sum()
    gap_rate = (expected_rows - len(seconds) + 1) / (expected_rows + 1)
    closed = np.zeros(len(candidates), bool)
    # First judge each time of day over all seven days together, then each time of the week.
    for days in (7, 1):
        chances = occurrences.reshape(days, -1).sum(0)
        judged = (chances >= 2) & ~closed.reshape(days, -1).all(0)
        empty = judged & ~has_row.reshape(days, -1).any(0)
        empty_by_chance = (gap_rate ** chances[judged]).sum()
        if empty_by_chance < _FALSE_DISCOVERY_RATE * empty.sum():
            closed |= np.tile(empty, days)
    # Most of the open times must have a row.
    if not closed.any() or len(seconds) < 0.6 * occurrences[~closed].sum():
        return None
    return tuple(candidates[~closed].tolist())


def slots_of(index: pd.DatetimeIndex) -> set[int]:
    """Return the times of the week that occur in `index`."""
    return set((_wall_seconds(index) % WEEK).tolist())


def spacing_of(seconds: Slots | np.ndarray) -> int:
    """Return the seconds between rows if no time were closed, which is a day at most."""
    return int(np.gcd.reduce(np.append(np.diff(seconds), DAY).astype(int)))


def numbered(index: pd.DatetimeIndex, slots: Slots) -> tuple[np.ndarray, np.ndarray]:
    """Return how many open times since 1970 precede each time, and a mask of the closed times.

    The count is on the wall clock: every week has as many open times, clock change or not.
    """
    weeks, second = np.divmod(_wall_seconds(index), WEEK)
    closed = ~np.isin(second, slots) | (index.microsecond > 0)
    return weeks * len(slots) + np.searchsorted(slots, second), closed


def times_from(start: pd.Timestamp, slots: Slots, positions: np.ndarray) -> pd.DatetimeIndex:
    """Return the open times that are so many steps after `start`."""
    if _counts_clock_changes(slots, start.tz):
        instants = _open_instants(start, slots, positions)
        return instants[instants.searchsorted(start) + positions]
    weeks, slot = np.divmod(numbered(pd.DatetimeIndex([start]), slots)[0] + positions, len(slots))
    seconds = weeks * WEEK + np.array(slots)[slot] - _SINCE_MONDAY
    return in_time_zone(pd.DatetimeIndex(seconds.astype("datetime64[s]")), start.tz)


def count_steps(
    start: pd.Timestamp, slots: Slots, index: pd.DatetimeIndex
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many open times each of `index` is from `start`, and a mask of the closed ones."""
    numbers, closed = numbered(index, slots)
    steps = numbers - numbered(pd.DatetimeIndex([start]), slots)[0]
    if _counts_clock_changes(slots, start.tz):
        instants = _open_instants(start, slots, steps)
        steps = instants.searchsorted(index.as_unit("s")) - instants.searchsorted(
            start.as_unit("s")
        )
    return steps, closed


def nearest_frequency(slots: Slots) -> pd.DateOffset:
    """Return the pandas frequency that is most like `slots`. It is exact for whole days only."""
    days, times_of_day = np.divmod(slots, DAY)
    if len(set(times_of_day)) == 1:
        weekmask = "".join("1" if day in days else "0" for day in range(7))
        return pd.offsets.CustomBusinessDay(weekmask=weekmask)
    return pd.tseries.frequencies.to_offset(pd.Timedelta(seconds=np.diff(slots).min()))


def _counts_clock_changes(slots: Slots, zone: Any) -> bool:
    """Return whether a clock change adds or removes rows, as it does if they are hourly or finer.

    Rows that are further apart keep to the wall clock, with one row for each open time.
    """
    return zone is not None and np.diff(slots).min(initial=WEEK) <= HOUR


def _open_instants(start: pd.Timestamp, slots: Slots, positions: np.ndarray) -> pd.DatetimeIndex:
    """Return all open instants around `start` and `positions`, with a margin for clock changes."""
    weeks = np.append(positions, 0) * 1.05 / len(slots)
    # Some clocks change by half an hour.
    tick = np.gcd(spacing_of(slots), HOUR // 2)
    ticks = np.arange(int(weeks.min() - 2) * WEEK, int(weeks.max() + 2) * WEEK, tick)
    instants = start.as_unit("s") + pd.TimedeltaIndex(ticks.astype("timedelta64[s]"))
    return instants[~numbered(instants, slots)[1]]


def _wall_seconds(index: pd.DatetimeIndex) -> np.ndarray:
    """Return the seconds on the wall clock since the start of the last Monday of 1969."""
    return index.as_unit("s").tz_localize(None).asi8 + _SINCE_MONDAY
