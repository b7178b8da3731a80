"""Infer the time grid of an index from which rows may be missing, alone or within a panel."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from knf_forecast.tables import open_times
from knf_forecast.tables.clocks import days_since_1970, wall_clock
from knf_forecast.tables.time_grid import TimeGrid

# Whole numbers in this range may be years.
YEAR_RANGE = (1500, 2300)
FAR_TIME = (
    "The time {} is far from the others. Mend or drop that row, or add empty rows in between."
)
# A grid with rows at under this share of its steps is a coincidence and not a frequency.
_LEAST_FILLED = 0.4
# A series of a panel needs this many rows to have a frequency of its own.
_ROWS_FOR_OWN_FREQUENCY = 8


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
    kind = type(index[:1].tolist()[0])
    peers = [aligned_with(index, peer) for peer in peers if type(peer.start) is kind]
    is_short = len(index) < _ROWS_FOR_OWN_FREQUENCY
    candidates = (peer for peer in peers if is_short or peer.has_closed_times)
    borrowed = next((grid for grid in candidates if not grid.match(index, label)[1].any()), None)
    if is_short and peers:
        return borrowed or _without_closed_times(peers[0])
    if borrowed is None:
        return infer_grid(index, label)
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
    is_far = np.zeros(len(times), bool)
    if len(times) < 8:
        return is_far
    if pd.api.types.is_numeric_dtype(times):
        # Any other step counts as a day.
        are_years = YEAR_RANGE[0] <= times[len(times) // 2] <= YEAR_RANGE[1]
        gaps = np.diff(times.to_numpy(float)) * (365 if are_years else 1)
    else:
        gaps = np.diff(days_since_1970(times))
    few = max(3, len(times) // 100)
    is_cut = gaps > max(10 * gaps[few:-few].max(), 300)
    # One season of each year leaves long gaps too, but none of several years.
    is_cut |= gaps > np.where(gaps > 1500, 3, 20) * (gaps.sum() - gaps)
    for cut in np.flatnonzero(is_cut) + 1:
        if 2 * cut >= len(times):
            is_far[cut:] = True
        elif gaps[cut - 1] > gaps[cut:].sum():
            # An early time moves no forecast, unless it takes up most of the series.
            is_far[:cut] = True
    return is_far


def distinct_steps(grids: Iterable[TimeGrid]) -> list[TimeGrid]:
    """Return the first grid with each step, as peers. A few only, so large panels stay quick."""
    first_with_step: dict[Any, TimeGrid] = {}
    for grid in grids:
        first_with_step.setdefault(grid.step, grid)
    return list(first_with_step.values())[:8]


def aligned_with(index: pd.Index, grid: TimeGrid) -> TimeGrid:
    """Return a grid with the step of `grid`, starting at the first label of `index`."""
    return replace(grid, start=index[:1].tolist()[0])


def _without_closed_times(grid: TimeGrid) -> TimeGrid:
    """Return a grid with the same spacing that is open at all times."""
    if not grid.has_closed_times:
        return grid
    duration = pd.Timedelta(seconds=round(grid.spacing * open_times.DAY))
    return replace(grid, step=offsets.Day() if grid.spacing == 1 else to_offset(duration))


def _with_closed_times_of_both(own: TimeGrid, borrowed: TimeGrid) -> TimeGrid:
    """Return a grid that is closed whenever either of two grids of the same rows is closed."""
    if own.step == borrowed.step:
        return own
    if not own.has_closed_times:
        # A coarser grid, such as a weekly one, is a frequency of the series' own.
        return own if own.mean_step > borrowed.mean_step else borrowed
    # Two weeks, in case one of them has a holiday.
    own_slots, borrowed_slots = (
        open_times.slots_of(grid.labels(np.arange(round(14 / grid.spacing))))
        for grid in (own, borrowed)
    )
    if own_slots <= borrowed_slots:
        return own
    shared = own_slots & borrowed_slots
    return borrowed if shared == borrowed_slots else replace(own, step=tuple(sorted(shared)))


def _infer_step(index: pd.DatetimeIndex, label: str, least_filled: float) -> Any:
    """Return the coarsest step that holds sorted dates, since a finer one only adds gaps."""
    if index.freq is not None:
        return index.freq
    if len(index) >= 3:
        name = pd.infer_freq(index)
        # pandas takes any eight hours a day for its business hours, 09:00 to 17:00 on weekdays.
        if name and (name != "bh" or _holds(index, to_offset(name), least_filled)):
            return to_offset(name)
        for step in _possible_steps(index):
            if isinstance(step, tuple) or _holds(index, step, least_filled):
                return step
    raise ValueError(
        f"Cannot infer a frequency from the {len(index)} time stamp(s) of {label}, which begin "
        f"{[str(stamp) for stamp in index[:3]]}. Resample it, or set one with `asfreq`."
    )


def _possible_steps(index: pd.DatetimeIndex) -> Iterator[Any]:
    """Yield the steps that dates with missing rows may have, the coarsest first."""
    first, wall_times = index[0], wall_clock(index)
    shortest_gap = (index[1:] - index[:-1]).min()
    # The calendar's steps are slow to try, and dates that are under six days apart fit none.
    if shortest_gap >= pd.Timedelta(days=6):
        month = first.month_name()[:3].upper()
        yield from (to_offset(f"{name}-{month}") for name in ("YS", "YE", "QS", "QE"))
        yield from map(to_offset, ("MS", "ME", "BMS", "BME"))
        yield offsets.DateOffset(months=1)
        yield from map(to_offset, ("SMS-15", "SMS-16", "SME"))
        yield from _retail_calendars(wall_times)
        yield offsets.Week(weekday=first.weekday())
    slots = open_times.infer_slots(wall_times if wall_times.is_normalized else index)
    closes_a_weekday = slots is not None and len(slots) < 5
    if not closes_a_weekday:
        yield offsets.BDay()
    yield from [slots] if slots else [offsets.Day(), to_offset(shortest_gap)]


def _retail_calendars(dates: pd.DatetimeIndex) -> Iterator[frozenset[int]]:
    """Yield the calendars of 4-4-5 weeks, in any order, that hold the dates, the simplest first.

    Each is the days of its periods from 1870 to 2370. A 53rd week joins the year's last period.
    """
    days = days_since_1970(dates).astype(int)
    gaps = np.diff(days)
    if len(gaps) < 5 or 35 not in gaps or np.isin(gaps, (28, 35)).mean() < 0.75:
        return
    years = np.arange(-100, 400)
    # Every year may have 52 weeks, and then it does not matter where one ends.
    turns = [days[0] % 91 + 364 * years]
    # Or it ends on the last such weekday of a month, or on the one nearest to the month's end. A
    # period that is dated by its first day is one day later.
    for month, days_later in product(range(1, 13), (3, 0, 4, 1)):
        next_months = (12 * years + month).astype("datetime64[M]").astype("datetime64[D]")
        latest = next_months.astype(int) - 1 + days_later
        turns.append(latest - (latest - days[0]) % 7)
    for turn, weeks in product(turns, [(4, 4, 5), (4, 5, 4), (5, 4, 4)]):
        calendar = (turn[:, None] + 7 * np.cumsum([0, *weeks * 4][:12])).ravel()
        if np.isin(days, calendar).all():
            yield frozenset(calendar.tolist())


def _holds(index: pd.DatetimeIndex, step: Any, least_filled: float) -> bool:
    """Return whether every date is a whole number of steps from the first, with few steps empty."""
    grid = TimeGrid(index[0], step, None)
    # Two dates rule out most steps, and the whole grid can be slow to build.
    if grid.match(index[:2], "")[1].any():
        return False
    positions, off_grid = grid.match(index, "")
    if off_grid.any() or positions[-1] < int(len(index) / least_filled):
        return not off_grid.any()
    # The rows may be those of one season of the year.
    return (np.diff(positions) == 1).mean() >= 0.5 and not far_times(index).any()
