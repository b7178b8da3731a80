"""Infer the time grid of an index from which rows may be missing, alone or within a panel."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from knf_forecast.tables import date_steps, open_times, retail_periods
from knf_forecast.tables.time_grid import TimeGrid

# A grid with rows at under this share of its steps is a coincidence and not a frequency.
_LEAST_FILLED = 0.4
# A series of a panel needs this many rows to have a frequency of its own.
_ROWS_FOR_OWN_FREQUENCY = 8
# A series is compared with at most this many kinds of grid, so that large panels are read quickly.
_MOST_PEERS = 8


def infer_grid(index: pd.Index, label: str, least_filled: float = _LEAST_FILLED) -> TimeGrid:
    """Return the coarsest grid that holds a sorted index, starting at its first label.

    `label` is what an error calls the owner of `index`, such as "series 3". Dates must fill the
    share `least_filled` of the grid, or come in runs.
    """
    if isinstance(index, pd.PeriodIndex):
        return TimeGrid(index[0], 1, index.name)
    if isinstance(index, pd.DatetimeIndex):
        return TimeGrid(index[0], _infer_step(index, label, least_filled), index.name)
    if not pd.api.types.is_integer_dtype(index):
        raise TypeError(
            f"The index of {label} must be of integers, periods or dates; got {index.dtype}."
        )
    step = int(np.gcd.reduce(np.diff(index.to_numpy(dtype=int)))) or 1
    return TimeGrid(int(index[0]), step, index.name)


def infer_grid_among(index: pd.Index, peers: list[TimeGrid], label: str) -> TimeGrid:
    """Return the grid of one series of a panel, given the grids of `peers`, longest series first.

    A series keeps whatever its own rows show. What they are too few to show, such as the frequency
    of a new item or that it will close on Sundays, comes from the first peer that holds them all.
    """
    first_label = index[:1].tolist()[0]
    peers = [peer for peer in peers if type(peer.start) is type(first_label)]
    if not peers:
        return infer_grid(index, label)
    is_short = len(index) < _ROWS_FOR_OWN_FREQUENCY
    candidates = (aligned_with(index, peer) for peer in peers if is_short or peer.has_closed_times)
    borrowed = next((grid for grid in candidates if not grid.match(index, label)[1].any()), None)
    if borrowed is None:
        if is_short:
            return _without_closed_times(aligned_with(index, peers[0]))
        return infer_grid(index, label)
    if is_short:
        return borrowed
    try:
        return _with_closed_times_of_both(infer_grid(index, label), borrowed)
    except ValueError:
        # The rows are too sparse to show a frequency, but they all fit the peer's.
        return borrowed


def far_times(times: pd.Index) -> np.ndarray:
    """Return a mask of the sorted times that a mistyped year may have cut off from the others.

    A few are far if they are most of a year away, and ten times as far as the others are from each
    other. Any number are far if the gap is several times as long as all the rest.
    """
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    is_far = np.zeros(len(times), bool)
    if len(times) < 8 or times.dtype.kind not in "Miu":
        return is_far
    is_dated = isinstance(times, pd.DatetimeIndex)
    gaps = np.diff(times.as_unit("us").asi8 / 86_400e6 if is_dated else times.to_numpy(float))
    few = max(3, len(times) // 100)
    is_cut = gaps > max(10 * gaps[few:-few].max(), 300 * is_dated)
    # One season of each year leaves long gaps too, but none of several years.
    is_cut |= gaps > np.where(is_dated & (gaps > 1500), 3, 20) * (gaps.sum() - gaps)
    for cut in np.flatnonzero(is_cut) + 1:
        if 2 * cut >= len(times):
            is_far[cut:] = True
        elif gaps[cut - 1] > gaps[cut:].sum():
            # An early time moves no forecast, unless it takes up most of the series.
            is_far[:cut] = True
    return is_far


def distinct_steps(grids: Iterable[TimeGrid]) -> list[TimeGrid]:
    """Return the first grid with each step, as the peers for `infer_grid_among`."""
    first_with_step: dict[Any, TimeGrid] = {}
    for grid in grids:
        first_with_step.setdefault(grid.step, grid)
    return list(first_with_step.values())[:_MOST_PEERS]


def aligned_with(index: pd.Index, grid: TimeGrid) -> TimeGrid:
    """Return a grid with the step of `grid`, starting at the first label of `index`."""
    return replace(grid, start=index[:1].tolist()[0])


def _without_closed_times(grid: TimeGrid) -> TimeGrid:
    """Return a grid with the same spacing that is open at all times."""
    if not grid.has_closed_times:
        return grid
    if grid.spacing == 1:
        return replace(grid, step=pd.offsets.Day())
    seconds = round(grid.spacing * open_times.DAY)
    return replace(grid, step=to_offset(pd.Timedelta(seconds=seconds)))


def _with_closed_times_of_both(own: TimeGrid, borrowed: TimeGrid) -> TimeGrid:
    """Return a grid that is closed whenever either of two grids of the same rows is closed."""
    if own.step == borrowed.step:
        return own
    if not own.has_closed_times:
        # A coarser grid, such as a weekly one, is a frequency of the series' own.
        return own if own.mean_step > borrowed.mean_step else borrowed
    own_slots = _weekly_slots(own)
    borrowed_slots = _weekly_slots(borrowed)
    if own_slots <= borrowed_slots:
        return own
    if borrowed_slots <= own_slots:
        return borrowed
    return replace(own, step=tuple(sorted(own_slots & borrowed_slots)))


def _weekly_slots(grid: TimeGrid) -> set[int]:
    """Return the times of the week at which a grid with closed times is open."""
    if isinstance(grid.step, tuple):
        return set(grid.step)
    # Two weeks, in case one of them has a holiday.
    two_weeks = np.arange(round(14 / grid.spacing))
    return set(open_times.slots_of(grid.labels(two_weeks)))


def _infer_step(index: pd.DatetimeIndex, label: str, least_filled: float) -> Any:
    """Return the pandas frequency, or else the open times, of sorted dates."""
    if index.freq is not None:
        return index.freq
    step = None
    if len(index) >= 3:
        step = _step_without_gaps(index) or _step_with_gaps(index, least_filled)
    if step is None:
        far = index[far_times(index)]
        if len(far):
            raise ValueError(f"The time {far[0]} of {label} is far from its others. Mend it.")
        raise ValueError(
            f"Cannot infer a frequency from the {len(index)} time stamp(s) of {label}, which begin "
            f"{[str(stamp) for stamp in index[:3]]}. Resample it, or set one with `asfreq`."
        )
    return step


def _step_without_gaps(index: pd.DatetimeIndex) -> Any:
    """Return the frequency that pandas infers, or None if it finds none or a wrong one."""
    name = pd.infer_freq(index)
    if name is None:
        return None
    step = to_offset(name)
    # pandas takes any eight hours a day for its business hours, 09:00 to 17:00 on weekdays.
    if isinstance(step, pd.offsets.BusinessHour) and not _holds(index, step):
        return None
    return step


def _step_with_gaps(index: pd.DatetimeIndex, least_filled: float) -> Any:
    """Return the coarsest step that holds the dates, since a finer one only adds gaps, or None."""
    offsets = pd.offsets
    first = index[0]
    holds = partial(_holds, index, least_filled=least_filled)
    calendar_steps = [
        offsets.YearBegin(month=first.month),
        offsets.YearEnd(month=first.month),
        offsets.QuarterBegin(startingMonth=first.month),
        offsets.QuarterEnd(startingMonth=first.month),
        offsets.MonthBegin(),
        offsets.MonthEnd(),
        offsets.BMonthBegin(),
        offsets.BMonthEnd(),
        offsets.DateOffset(months=1),
        *(offsets.SemiMonthBegin(day_of_month=day) for day in (15, 16)),
        offsets.SemiMonthEnd(),
        retail_periods.infer_periods(index),
        offsets.Week(weekday=first.weekday()),
    ]
    shortest_gap = (index[1:] - index[:-1]).min()
    # Those steps are slow to try, and dates that are under six days apart fit none of them.
    for step in calendar_steps if shortest_gap >= pd.Timedelta(days=6) else ():
        if isinstance(step, retail_periods.RetailPeriods) or (step and holds(step)):
            return step
    wall_times = date_steps.wall_clock(index)
    slots = open_times.infer_slots(wall_times if wall_times.is_normalized else index)
    closes_a_weekday = slots is not None and len(slots) < 5
    if not closes_a_weekday and holds(offsets.BDay()):
        return offsets.BDay()
    if slots is not None:
        return slots
    for step in (offsets.Day(), to_offset(shortest_gap)):
        if holds(step):
            return step
    return None


def _holds(index: pd.DatetimeIndex, step: Any, least_filled: float = _LEAST_FILLED) -> bool:
    """Return whether every date is a whole number of steps from the first, with few steps empty."""
    # Two dates rule out most steps, and the whole grid can be slow to build.
    if date_steps.count_steps(index[0], step, index[:2])[1].any():
        return False
    positions, off_grid = date_steps.count_steps(index[0], step, index)
    if off_grid.any() or positions[-1] < int(len(index) / least_filled):
        return not off_grid.any()
    # The rows may be those of one season of the year.
    return (np.diff(positions) == 1).mean() >= 0.5 and not far_times(index).any()
