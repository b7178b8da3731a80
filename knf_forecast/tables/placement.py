"""Put the series of a long table on regular time grids, with array operations for most of them.

Inferring a grid takes milliseconds of pandas, which is too slow to do for each of a million series.
So a series that plainly lies on the table's main grid is given that one, and for the others a grid
is inferred once for each different set of times.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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

    def times(self, ahead: int = 0) -> pd.Index:
        """Return the times of each series' steps, end to end, or else of those `ahead` of it."""
        counts = np.full(len(self.lengths), ahead) if ahead else self.lengths
        longest = pd.Series(counts).groupby(self.grid_of_series).max().to_numpy()
        first, *others = [
            grid.labels(ahead + np.arange(1 - count, 1))
            for grid, count in zip(self.grids, longest, strict=True)
        ]
        shifts = longest.cumsum()[self.grid_of_series] - counts.cumsum()
        return first.append(others).take(np.arange(counts.sum()) + shifts.repeat(counts))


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
        times = table.order.times.remove_unused_categories().categories
        grids = [frequency.infer_grid(times, "the table")]
    is_plain, _ = _on_main_grid(table, grids[0])
    others = np.flatnonzero(~is_plain)
    inspected = others[np.argsort(-table.lengths[others], kind="stable")][:_SERIES_INSPECTED]
    found = [grid for series, grid, *_ in _own_grids(table, inspected, grids) for _ in series]
    counts = Counter(grid.step for grid in found)
    least = _LEAST_SHARE * len(table) * len(inspected) / max(len(others), 1)
    return frequency.distinct_steps([*grids, *(one for one in found if counts[one.step] >= least)])


def place(table: LongTable, usual: list[TimeGrid]) -> Placement:
    """Return the placement of a table's sorted rows. No series' grid depends on another series."""
    offsets = table.order.offsets
    is_plain, positions = _on_main_grid(table, usual[0])
    last_positions = positions[offsets[1:] - 1]
    ends, grid_of_plain = np.unique(last_positions[is_plain], return_inverse=True)
    grid_numbers = {usual[0].starting_at(int(end)): number for number, end in enumerate(ends)}
    grid_of_series = np.zeros(len(table), int)
    grid_of_series[is_plain] = grid_of_plain
    for series, grid, times, name in _own_grids(table, np.flatnonzero(~is_plain), usual):
        steps = grid.positions(times, name)
        positions[offsets[series, None] + np.arange(len(steps))] = steps
        last_positions[series] = steps[-1]
        grid = grid.starting_at(int(steps[-1]))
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
    time_positions, is_off_grid = grid.match(times.categories, "the table")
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


def _own_grids(
    table: LongTable, series: np.ndarray, usual: list[TimeGrid]
) -> Iterator[tuple[np.ndarray, TimeGrid, pd.Index, str]]:
    """Yield each group of `series` that share their times: its grid, those times and a name."""
    codes, offsets = table.order.times.codes, table.order.offsets
    groups: dict[bytes, list[int]] = {}
    for one in series.tolist():
        groups.setdefault(codes[offsets[one] : offsets[one + 1]].tobytes(), []).append(one)
    keys = table.keys() if groups else []
    for group in groups.values():
        times, name = table.times_of(group[0]), series_name(keys[group[0]])
        try:
            grid = frequency.infer_grid_among(times, usual, name)
        except ValueError:
            # The times are too sparse to show a grid.
            grid = usual[0]
        yield np.array(group), grid, times, name
