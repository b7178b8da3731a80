"""The one reader of tables, which `forecast`, `compare` and `diagnose` share.

It tidies a table, and then finds its time, its ids and its targets, in that order. Whatever the
caller has named is taken as it is. Where a table can be read in two ways, the error names the
column and the argument that settles it.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.tables import missing_rows, spreadsheet, time_columns
from knf_forecast.tables.codes import RowsError, is_text
from knf_forecast.tables.libraries import to_pandas, with_plain_types
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.numbers import check_points_are_decimal, to_numbers
from knf_forecast.tables.roles import Hints, Names, Roles
from knf_forecast.tables.series_ids import RowOrder, check_spelling, find_ids, sort_rows
from knf_forecast.tables.value_columns import find_targets, holds_words, is_flag, is_saved_index


def read_table(given: Any, hints: Hints, label: str = "table") -> LongTable:
    """Return the series in a table of any library. `label` is the argument that it was given as."""
    original = to_pandas(given, label)
    table, levels = tidy_columns(original, hints.named, label)
    if not len(table):
        raise ValueError(f"`{label}` is empty.")
    hints.check_against(list(table))
    time = hints.time
    if not time:
        time_columns.check_header_is_not_data(table)
        found = time_columns.find_time_column(table, levels, hints)
        if found is None:
            # The rows are the steps. An empty one among them is a missing value.
            found = _free_name("index", table)
            table = _with_row_numbers(table, original, found)
        time = (found,)
    time, dayfirst, order = _arranged(table, levels, time, hints)
    if getattr(original.index, "freq", None) is not None and time == levels:
        # The index may have a frequency that its dates do not show, such as one with holidays.
        if len(original) == len(table) and original.index.is_monotonic_increasing:
            order = replace(order, times=order.times.rename_categories(original.index))

    ids = tuple(order.keys.columns)
    taken = (*time, *ids, *hints.named)
    free = tuple(name for name in table if name not in taken and name not in levels)
    covariates = hints.covariates or _covariates(table, free, hints)
    covariates = tuple(dict.fromkeys((*covariates, *hints.past_covariates)))
    free = tuple(name for name in free if name not in covariates)
    targets = hints.targets or find_targets(table, free, time, order)
    roles = Roles(
        time=time,
        ids=ids,
        targets=targets,
        covariates=covariates,
        past_covariates=hints.past_covariates,
        text_covariates=tuple(name for name in covariates if holds_words(table[name])),
        left_out=tuple(name for name in free if name not in targets),
        dayfirst=dayfirst,
        decimal_marks={},
        times=order.times.categories,
    )
    read = _with_values(table, roles, order)
    for name in targets if not hints.targets or hints.targets_are_inferred else ():
        check_points_are_decimal(read.values[name])
    flags = tuple(name for name in covariates if is_flag(read.values[name]))
    grid = missing_rows.zero_grid(read, hints.missing_rows)
    return _completed(replace(read, roles=replace(read.roles, flags=flags, zero_grid=grid)))


def read_like(table: pd.DataFrame, roles: Roles) -> LongTable:
    """Return the series in tidy columns that have the `roles` of a table that was read before."""
    times, _ = time_columns.read_times(table, roles.time, roles.dayfirst)
    if getattr(times.categories, "tz", None) and getattr(roles.times, "tz", None):
        times = times.rename_categories(times.categories.tz_convert(roles.times.tz))
    return _completed(_with_values(table, roles, sort_rows(table, roles.ids, times)))


def tidy_columns(
    original: pd.DataFrame, named: Names, label: str, keeps_empty: bool = False
) -> tuple[pd.DataFrame, Names]:
    """Return the observations with the index as columns too, and the names of those columns.

    An index of integers that has no name only numbers the rows, and is left out. The index of the
    result is the position of each row in `original`.
    """
    if not original.columns.is_unique:
        name = original.columns[original.columns.duplicated()][0]
        raise ValueError(f"`{label}` has two columns called {name!r}. Rename or drop one.")
    spreadsheet.check_separator(original)
    time_columns.check_names_have_not_shifted(original)
    index = original.index
    table = original.copy(deep=False)
    table.index = pd.RangeIndex(len(table))
    levels: list[Hashable] = []
    for place, name in enumerate([] if _only_numbers_rows(index) else index.names):
        unnamed = "index" if index.nlevels == 1 else f"level_{place}"
        levels.append(_free_name(unnamed, table) if name is None else name)
        if levels[-1] not in table:
            table.insert(place, levels[-1], index.get_level_values(place))
    table = spreadsheet.tidied(with_plain_types(table, named), named)
    for name in spreadsheet.empty_columns(table):
        if name not in named and (spreadsheet.has_no_name(name) or not keeps_empty):
            del table[name]
    return table, tuple(name for name in levels if name in table)


def _only_numbers_rows(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def _free_name(name: str, table: pd.DataFrame) -> str:
    """Return `name`, with underscores after it if a column has it already."""
    return _free_name(f"{name}_", table) if name in table else name


def _with_row_numbers(table: pd.DataFrame, original: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the table with a column of its rows' numbers, and with its empty rows put back."""
    if not _only_numbers_rows(original.index) or table.index[-1] >= len(original):
        return table.assign(**{name: table.index})
    is_empty = original.isna().all(axis=1).to_numpy()
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in original.dtypes):
        table = table.reindex(table.index.union(np.flatnonzero(is_empty)))
    return table.assign(**{name: original.index[table.index]})


def _arranged(
    table: pd.DataFrame, levels: Names, time: Names, hints: Hints
) -> tuple[Names, bool | None, RowOrder]:
    """Return the time's columns with any finer parts, if the day is first, and the rows' order."""
    times, dayfirst = time_columns.read_times(table, time, hints.dayfirst)
    finer = time_columns.finer_parts(table, time[0], times, hints) if len(time) == 1 else ()
    finer = tuple(name for name in finer if name not in levels[:-1])
    if finer and hints.time:
        # A time that the caller named stands alone if it can.
        with suppress(RowsError):
            return time, dayfirst, _ordered(table, levels, time, times, hints)
    if finer:
        time = (*time, *finer)
        times, dayfirst = time_columns.read_times(table, time, hints.dayfirst)
    return time, dayfirst, _ordered(table, levels, time, times, hints)


def _ordered(
    table: pd.DataFrame, levels: Names, time: Names, times: pd.Categorical, hints: Hints
) -> RowOrder:
    """Return the order of the rows, by the ids that are named or else by those that are found."""
    if hints.ids:
        return sort_rows(table, hints.ids, times)
    free = [name for name in table if name not in (*time, *hints.named)]
    known = tuple(name for name in free if name in (*levels, *hints.known_ids, "unique_id"))
    if len(levels) == 1 and levels[0] in known and table[levels[0]].is_unique:
        # An index that names every row differently does not name series.
        known = tuple(name for name in known if name != levels[0])
    if known or len(times.categories) == len(table):
        with suppress(RowsError):
            return sort_rows(table, known, times)
    others = tuple(name for name in free if name not in known)
    order = sort_rows(table, find_ids(table, known, others, times), times)
    check_spelling(order)
    return order


def _covariates(table: pd.DataFrame, free: Names, hints: Hints) -> Names:
    """Return those of the `free` columns that are known ahead.

    An empty column ahead says "none" of words and of flags, but never takes the last target.
    """
    ahead = [name for name in free if name in hints.known_ahead and not is_saved_index(table[name])]
    numbers = [name for name in free if not holds_words(table[name])] if hints.empty_ahead else []
    targets = [name for name in numbers if name in hints.empty_ahead and not is_flag(table[name])]
    if not hints.targets and not targets and set(numbers) <= set(ahead):
        targets = [name for name in numbers if name in hints.empty_ahead]
    return tuple(name for name in ahead if name not in targets)


def _completed(table: LongTable) -> LongTable:
    """Return the table with the zeros that it leaves out, as rows or as the blanks of a flag.

    A flag that has both zeros and blanks says "off" with the zeros, so its blanks are not known.
    """
    given = {name: table.values[name] for name in table.roles.flags}
    table = missing_rows.with_zeros(table)
    values = table.values.copy(deep=False)
    for name, flag in given.items():
        if values[name].hasnans and not (flag.hasnans and (flag == 0).any()):
            values[name] = values[name].astype(float).fillna(0)
    return replace(table, values=values)


def _with_values(table: pd.DataFrame, roles: Roles, order: RowOrder) -> LongTable:
    """Return the table's targets and covariates, with any numbers that were text as floats."""
    columns = {name: table[name] for name in (*roles.targets, *roles.covariates)}
    marks = dict(roles.decimal_marks)
    for name, column in columns.items():
        if name in roles.text_covariates or pd.api.types.is_numeric_dtype(column):
            continue
        if not is_text(column):
            raise TypeError(f"Column {name!r} is not numeric, but of type {column.dtype}.")
        try:
            columns[name], marks[name] = to_numbers(column, marks.get(name))
        except RowsError as error:
            error.ids = roles.ids
            raise
    read = LongTable(replace(roles, decimal_marks=marks), pd.DataFrame(columns, copy=False), order)
    if roles.targets:
        missing_rows.check_no_far_time(read)
    return read
