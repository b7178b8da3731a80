"""Put the series of a long table on regular time grids, with array operations for most of them.

Inferring a grid takes milliseconds of pandas, which is too slow to do for each of a million series.
So a series that plainly lies on the table's main grid is given that one, and for the others a grid
is inferred once for each different set of times.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.tables import frequency
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.time_grid import TimeGrid

# The kinds of grid beside the main one are sought in this many series. A kind is usual if this
# share of the table has it, since among many series some seem to close on a weekday by chance.
_SERIES_INSPECTED = 100
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Placement:
    """Where the rows of a table lie once each series has a row for every step of its grid."""

    # The different grids, each of which starts at the last row of its series.
    grids: list[TimeGrid]
    grid_of_series: np.ndarray
    # The steps of each series from its first row to its last, missing rows included.
    lengths: np.ndarray
    # The series of each row of the table, and its steps from that series' last row (0 or less).
    series_of_row: np.ndarray
    step_of_row: np.ndarray

    def spread(self, rows: np.ndarray, ahead: int = 0) -> np.ndarray:
        """Return the table's `rows` with NaN for missing ones, and `ahead` more for each series."""
        last_rows = (self.lengths + ahead).cumsum() - ahead - 1
        if last_rows[-1] + 1 + ahead == len(rows):
            return rows
        spread = np.full((last_rows[-1] + 1 + ahead, rows.shape[1]), np.nan)
        spread[last_rows[self.series_of_row] + self.step_of_row] = rows
        return spread

    def past_times(self) -> pd.Index:
        """Return the time of every step of every series, end to end."""
        longest = np.zeros(len(self.grids), int)
        np.maximum.at(longest, self.grid_of_series, self.lengths)
        labels = [
            grid.labels(np.arange(1 - length, 1))
            for grid, length in zip(self.grids, longest, strict=True)
        ]
        shifts = longest.cumsum()[self.grid_of_series] - self.lengths.cumsum()
        return _joined(labels).take(np.arange(self.lengths.sum()) + shifts.repeat(self.lengths))

    def future_times(self, horizon: int) -> pd.Index:
        """Return the times of the `horizon` steps after each series, end to end."""
        steps = np.arange(horizon)
        labels = _joined([grid.labels(steps + 1) for grid in self.grids])
        return labels.take((horizon * self.grid_of_series[:, None] + steps).ravel())


def usual_grids(table: LongTable, known: Sequence[TimeGrid] = ()) -> list[TimeGrid]:
    """Return a grid of each usual kind in a table, that of the longest series first.

    These settle what a series is too short or too sparse to show. `known` are grids with closed
    times that were found on a longer history.
    """
    longest = int(table.lengths.argmax())
    name = series_name(table.keys()[longest])
    try:
        grids = [frequency.infer_grid_among(table.times_of(longest), list(known), name)]
    except ValueError:
        if len(table) == 1:
            raise
        # Sparse series may show their frequency between them.
        times = table.order.times
        grids = [frequency.infer_grid(times.values[np.unique(times.codes)], "the table")]
    is_plain, _ = _on_main_grid(table, grids[0])
    others = np.flatnonzero(~is_plain)
    inspected = others[np.argsort(-table.lengths[others], kind="stable")][:_SERIES_INSPECTED]
    found = [
        (_own_grid(times, grids, name), len(series))
        for series, times, name in _with_equal_times(table, inspected)
    ]
    shares: dict[Any, float] = defaultdict(float)
    for grid, count in found:
        shares[grid.step] += count / len(inspected) * len(others) / len(table)
    grids += [grid for grid, _ in found if shares[grid.step] >= _LEAST_SHARE]
    return frequency.distinct_steps(grids)


def place(table: LongTable, usual: list[TimeGrid]) -> Placement:
    """Return the placement of a table's sorted rows. No series' grid depends on another series."""
    offsets = table.order.offsets
    is_plain, positions = _on_main_grid(table, usual[0])
    last_positions = positions[offsets[1:] - 1]
    ends, grid_of_plain = np.unique(last_positions[is_plain], return_inverse=True)
    grid_numbers = {usual[0].starting_at(int(end)): number for number, end in enumerate(ends)}
    grid_of_series = np.zeros(len(table), int)
    grid_of_series[is_plain] = grid_of_plain
    for series, times, name in _with_equal_times(table, np.flatnonzero(~is_plain)):
        grid = _own_grid(times, usual, name)
        own_positions = grid.positions(times, name)
        positions[offsets[series, None] + np.arange(len(times))] = own_positions
        last_positions[series] = own_positions[-1]
        grid = grid.starting_at(int(own_positions[-1]))
        grid_of_series[series] = grid_numbers.setdefault(grid, len(grid_numbers))
    series_of_row = np.arange(len(table)).repeat(table.lengths)
    steps = positions - last_positions[series_of_row]
    lengths = 1 - steps[offsets[:-1]]
    return Placement(list(grid_numbers), grid_of_series, lengths, series_of_row, steps)


def _on_main_grid(table: LongTable, grid: TimeGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the series that can have no other grid, and each row's position on it.

    Such a series has no time off the grid. It has two rows in succession, so its frequency is not
    coarser. And it has a row at each time of the week, so it has no closed times of its own.
    """
    times = table.order.times
    starts = table.order.offsets[:-1]
    time_positions, is_off_grid = grid.match(times.values, "the table")
    positions = time_positions[times.codes]
    follows_on = np.append(False, np.diff(positions) == 1)
    follows_on[starts] = False
    is_plain = np.logical_or.reduceat(follows_on, starts)
    is_plain &= ~np.logical_or.reduceat(is_off_grid[times.codes], starts)

    has_weekly_times = isinstance(grid.start, pd.Timestamp) and 0 < grid.mean_step < 7
    slots = round(7 / grid.mean_step) if has_weekly_times else 1
    is_plain &= table.lengths >= slots
    if slots > 1 and is_plain.any():
        is_seen = np.zeros((is_plain.sum(), slots), bool)
        series_of_row = np.arange(len(is_seen)).repeat(table.lengths[is_plain])
        is_seen[series_of_row, positions[is_plain.repeat(table.lengths)] % slots] = True
        is_plain[is_plain] = is_seen.all(1)
    return is_plain, positions


def _with_equal_times(
    table: LongTable, series: np.ndarray
) -> Iterator[tuple[np.ndarray, pd.Index, str]]:
    """Yield each group of these `series` that share their times, the times, and its first name."""
    offsets = table.order.offsets
    groups: dict[bytes, list[int]] = {}
    for one in series.tolist():
        codes = table.order.times.codes[offsets[one] : offsets[one + 1]]
        groups.setdefault(codes.tobytes(), []).append(one)
    keys = table.keys() if groups else []
    for group in groups.values():
        yield np.array(group), table.times_of(group[0]), series_name(keys[group[0]])


def _own_grid(times: pd.Index, usual: list[TimeGrid], name: str) -> TimeGrid:
    """Return the grid that a series' times show, or the main one if they are too sparse."""
    with suppress(ValueError):
        return frequency.infer_grid_among(times, usual, name)
    return usual[0]


def _joined(labels: list[pd.Index]) -> pd.Index:
    return labels[0].append(labels[1:]) if len(labels) > 1 else labels[0]
