"""Recognise data that exists only at certain times of the week, such as a shop's opening hours."""

import numpy as np
import pandas as pd

DAY = 86_400
WEEK = 7 * DAY
_TO_MONDAY = 3 * DAY  # 1970 began on a Thursday
_FINEST = 60
_LEAST_FILLED = 0.6  # the share of the open times that must have a row
_CHANCE = 0.05  # the share of the times without a row that gaps may be expected to explain

Slots = tuple[int, ...]  # the open times, in seconds from the start of Monday on the wall clock


def seconds_of(index: pd.DatetimeIndex) -> np.ndarray:
    """Wall-clock seconds since the start of a Monday."""
    return index.tz_localize(None).as_unit("s").asi8 + _TO_MONDAY


def times_at(numbers: np.ndarray, slots: Slots) -> pd.DatetimeIndex:
    """The wall-clock time of the open times with these `numbers`; see `numbered`."""
    weeks, slot = np.divmod(numbers, len(slots))
    seconds = weeks * WEEK + np.array(slots)[slot] - _TO_MONDAY
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def numbered(index: pd.DatetimeIndex, slots: Slots) -> tuple[np.ndarray, np.ndarray]:
    """How many open times come before each of `index`, and whether it is itself a closed one."""
    weeks, second = np.divmod(seconds_of(index), WEEK)
    closed = ~np.isin(second, slots) | (index.microsecond > 0)
    return weeks * len(slots) + np.searchsorted(slots, second), closed


def open_slots(index: pd.DatetimeIndex) -> Slots | None:
    """The open times of a sorted index, or None unless some times are clearly closed.

    A time of day, or of the week, is closed if it never has a row, and has come round too often for
    that to be one of the gaps that the open times have too, such as holidays.
    """
    seconds = seconds_of(index)
    step = int(np.gcd.reduce(np.r_[np.diff(seconds), DAY]))
    if step < _FINEST or (np.diff(seconds) <= 0).any() or index.microsecond.any():
        return None
    week, shut = np.arange(seconds[0] % step, WEEK, step), np.zeros(WEEK // step, bool)
    passes = (seconds[-1] - week) // WEEK - (seconds[0] - 1 - week) // WEEK
    seen = np.isin(week, seconds % WEEK)
    missing = (passes[seen].sum() - len(seconds) + 1) / (passes[seen].sum() + 1)
    for days in (7, 1):
        rounds, ever = passes.reshape(days, -1).sum(0), seen.reshape(days, -1).any(0)
        judged = (rounds >= 2) & ~shut.reshape(days, -1).all(0)
        if (missing ** rounds[judged]).sum() < _CHANCE * (judged & ~ever).sum():
            shut |= np.tile(judged & ~ever, days)
    if not shut.any() or len(seconds) < _LEAST_FILLED * passes[~shut].sum():
        return None
    return tuple(week[~shut].tolist())


def nearest_frequency(slots: Slots) -> pd.DateOffset:
    """What pandas has that is most like the open times. Only whole days does it match exactly."""
    days, times = np.divmod(slots, DAY)
    if len(set(times)) == 1:
        return pd.offsets.CustomBusinessDay(
            weekmask="".join(str(int(day in days)) for day in range(7))
        )
    return pd.tseries.frequencies.to_offset(pd.Timedelta(seconds=np.diff(slots).min()))
