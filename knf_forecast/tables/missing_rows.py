"""Judge the times at which a table has no row: they are gaps, zeros, or due to a mistyped date."""

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import RowsError
from knf_forecast.tables.frequency import FAR_TIME, far_times, infer_grid
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.series_ids import RowOrder
from knf_forecast.tables.time_grid import TimeGrid


def check_no_far_time(table: LongTable) -> None:
    """Refuse a time that lies far from the table's others, and name its row."""
    times = table.order.times
    all_times = table.roles.times.union(times.categories)
    far = all_times[far_times(all_times)]
    if not len(far):
        return
    is_far = times.isin(far)
    far_rows = np.add.reduceat(is_far, table.order.offsets[:-1], dtype=int)
    # Whole series may lie far from the others.
    is_far &= ((far_rows < table.lengths) | (table.lengths == 1)).repeat(table.lengths)
    if is_far.any():
        rows = table.values.index[table.order.positions(np.flatnonzero(is_far))]
        message = FAR_TIME.format(f"{times[is_far][0]} at position {rows[0]}")
        raise RowsError(message, rows, "A time is far from the others", table.roles.ids)


def zero_grid(table: LongTable, missing_rows: str | None) -> TimeGrid | None:
    """Return the grid on which the table's absent rows are zeros, or None if they are gaps."""
    times = table.roles.times
    if missing_rows == "gap" or not (missing_rows or _leaves_out_zeros(table)):
        return None
    try:
        grid = infer_grid(times, "the table", least_filled=0.02)
    except (TypeError, ValueError):
        if missing_rows:
            raise
        # Times without a frequency, as in a log of single sales, have no absent rows.
        return None
    positions = grid.positions(times, "the table")[table.order.times.codes]
    # Series that only end early are no sign that rows were left out.
    spans = positions[table.order.offsets[1:] - 1] - positions[table.order.offsets[:-1]] + 1
    return grid if missing_rows or (spans > table.lengths).any() else None


def with_zeros(table: LongTable) -> LongTable:
    """Return the table with a row of zeros wherever a series has none, up to the last time."""
    order, grid = table.order, table.roles.zero_grid
    if grid is None:
        return table
    positions = grid.positions(order.times.categories, "the table")
    last = max(positions[-1], grid.positions(table.roles.times[-1:], "the table")[0])
    times = grid.labels(np.arange(positions[0], last + 1))
    codes = (positions - positions[0])[order.times.codes]
    lengths = len(times) - codes[order.offsets[:-1]]
    offsets = np.append(0, lengths.cumsum())
    # Each series ends at the last time, so a row's place follows from its time.
    shifts = offsets[1:] - len(times)
    has_row = np.zeros(offsets[-1], bool)
    has_row[codes + shifts.repeat(table.lengths)] = True
    # Blank covariates would give the zeros away, so a new row repeats those of the one before.
    values = table.values.take(order.positions(has_row.cumsum() - 1)).copy(deep=False)
    for name in table.roles.targets:
        values[name] = np.where(has_row, values[name].to_numpy(float, na_value=np.nan), 0)
    row_times = pd.Categorical.from_codes(np.arange(len(values)) - shifts.repeat(lengths), times)
    return LongTable(table.roles, values, RowOrder(None, offsets, row_times, order.keys))


def _leaves_out_zeros(table: LongTable) -> bool:
    """Return whether a target is counts that are never zero, though they are often one.

    Chao's estimator gives the number of zeros to expect from the numbers of ones and twos.
    """
    for name in table.roles.targets:
        column = table.values[name]
        ones, twos = int((column == 1).sum()), int((column == 2).sum())
        expects_zeros = ones >= 5 and twos > 0 and ones**2 / (2 * twos) >= 3
        if expects_zeros and not (column == 0).any() and not (column % 1 > 0).any():
            return True
    return False
