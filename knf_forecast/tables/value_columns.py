"""Tell a table's targets from its counters and labels, and words from numbers."""

import re

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import coded, is_text
from knf_forecast.tables.dates import dates_from_numbers, looks_like_dates, plain_name
from knf_forecast.tables.numbers import first_entries, holds_numbers, to_numbers
from knf_forecast.tables.roles import Names
from knf_forecast.tables.series_ids import RowOrder
from knf_forecast.tables.spreadsheet import has_no_name
from knf_forecast.tables.time_columns import time_part

_COUNTER_NAME = re.compile(r"index|level_0|id|row(_?(id|nr|no|num|number))?")
# Digits in a covariate of text are codes of categories if there are no more kinds than this.
_MOST_CODES = 12


def find_targets(table: pd.DataFrame, free: Names, time: Names, order: RowOrder) -> Names:
    """Return those of the `free` columns that hold measurements, as numbers or as text."""
    targets = [name for name in free if _may_hold_numbers(table[name], order)]
    targets = [name for name in targets if not is_saved_index(table[name])]
    for name in targets:
        if has_no_name(name) and len(targets) > 1:
            raise ValueError(
                f"Column {name!r} has no header, but has a number at position "
                f"{table[name].first_valid_index()}. Mend that line, or pass `target_col`."
            )
    if time == ("ds",) and "y" in targets and len(targets) > 1:
        others = [name for name in targets if name != "y"]
        raise ValueError(
            f"Beside 'y', the columns {others} could be targets or covariates. Name the targets "
            "with `target_col`."
        )
    # A target may pass one of these tests by chance, so they never take the last column.
    for is_no_target in (_restates_time, _counts_rows, _labels_series):
        if len(targets) > 1:
            targets = [name for name in targets if not is_no_target(table[name], order)] or targets
    if not targets:
        raise ValueError(
            f"There is no column of numbers to forecast among {list(table)}, other than the time, "
            "the ids, counters and covariates. Name it with `target_col`."
        )
    return tuple(targets)


def is_saved_index(column: pd.Series) -> bool:
    """Return whether a column is a saved index: distinct integers, unnamed or named like one."""
    is_called_so = has_no_name(column.name) or _COUNTER_NAME.fullmatch(plain_name(column.name))
    if not is_called_so or column.dtype.kind not in "iu":
        return False
    # Tables that were joined end to end count from zero again.
    return column.is_unique or bool((column.diff() == 1).mean() > 0.5)


def holds_words(column: pd.Series) -> bool:
    """Return whether a covariate is words or categories, and not numbers in any form."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    is_coded = isinstance(column.dtype, pd.CategoricalDtype) and not is_text(column.cat.categories)
    if is_coded or not holds_numbers(column):
        return True
    values = column.dropna().unique()
    are_digits = all(isinstance(value, str) and value.strip().isdigit() for value in values)
    return are_digits and len(values) <= _MOST_CODES


def is_flag(column: pd.Series) -> bool:
    """Return whether numbers switch something on: they are ones, or a few sizes that are rare."""
    if holds_words(column) or not column.count():
        return False
    column = to_numbers(column)[0] if is_text(column) else column
    on = column[column.notna() & (column != 0)]
    is_rare = 2 * len(on) <= len(column) and on.nunique() <= min(_MOST_CODES, len(on) / 2)
    return bool(is_rare or (on == 1).all())


def needs_encoding(column: pd.Series) -> bool:
    """Return whether a column of an estimator's `X` is words, or a flag that is blank when off."""
    if is_text(column):
        return holds_words(column)
    return column.hasnans and not (column == 0).any() and is_flag(column)


def _may_hold_numbers(column: pd.Series, order: RowOrder) -> bool:
    """Return whether a column is numbers, or is text with so many digits that it may be meant so.

    Text such as "12 kg" counts, so that it is refused by name and not left out in silence.
    """
    if pd.api.types.is_numeric_dtype(column):
        return True
    if not is_text(column) or looks_like_dates(column) or time_part(column):
        return False
    entries = first_entries(column)
    with_digits = sum(bool(re.match(r"\W*([A-Z]{3} ?)?\d", entry)) for entry in entries)
    if not holds_numbers(column) and 2 * with_digits < max(len(entries), 1):
        return False
    return not _is_constant_in_series(column, order)


def _restates_time(column: pd.Series, order: RowOrder) -> bool:
    """Return whether a column is the time in another form, or a part of it such as its year."""
    times = order.times.categories
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if column.dtype.kind not in "iuf" or not isinstance(times, pd.DatetimeIndex):
        return False
    values = column.to_numpy(float, na_value=np.nan)[order.positions()]
    at_each_time = np.empty(len(order.times.categories))
    at_each_time[order.times.codes] = values
    if not np.array_equal(at_each_time[order.times.codes], values):
        return False
    times = times.tz_localize(None)
    dates = dates_from_numbers(pd.Index(at_each_time), "date")
    if dates is not None:
        months = times.to_period("M").to_timestamp()
        return any((dates == form).all() for form in (times, times.normalize(), months))
    iso = times.isocalendar()
    parts = [times.year, times.quarter, times.month, times.day, times.dayofyear, times.hour]
    parts += [iso["year"], iso["week"], iso["day"], iso["day"] - 1, iso["day"] % 7]
    parts += [iso["day"] % 7 + 1]
    return any(np.array_equal(at_each_time, np.asarray(part, float)) for part in parts)


def _counts_rows(column: pd.Series, order: RowOrder) -> bool:
    """Return whether integers rise by one from row to row, in the table or within each series."""
    if column.dtype.kind not in "iu" or column.hasnans or len(column) < 4:
        return False
    rises_by_one = np.diff(column.to_numpy()[order.positions()]) == 1
    rises_by_one[order.offsets[1:-1] - 1] = True
    return bool(rises_by_one.all() or (column.diff().iloc[1:] == 1).all())


def _labels_series(column: pd.Series, order: RowOrder) -> bool:
    """Return whether numbers describe each of several series, as a shop's size does."""
    return len(order.keys) > 1 and _is_constant_in_series(column, order)


def _is_constant_in_series(column: pd.Series, order: RowOrder) -> bool:
    """Return whether a column never changes within a series."""
    codes = coded(column).codes[order.positions()]
    starts = order.offsets[:-1]
    highest = np.maximum.reduceat(codes, starts)
    lowest = np.minimum.reduceat(np.where(codes < 0, codes.max(), codes), starts)
    return bool((highest <= lowest).all())
