"""Find the columns that tell a table's series apart, and sort its rows by series and time."""

import re
import unicodedata
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import CodedColumn, RowsError, is_text, joint_codes, stripped_text
from knf_forecast.tables.numbers import holds_numbers
from knf_forecast.tables.roles import Names
from knf_forecast.tables.time_columns import time_part

# An id is sought among the combinations of up to this many columns.
_MOST_ID_COLUMNS = 3
# Series run side by side if this share of the rows outside the longest one repeat a time.
_LEAST_OVERLAP = 0.25
# Fewer repeated times than this, in a table that is not tiny, are taken for slips.
_FEWEST_REPEATS = 8
# Columns that leave up to this share of the rows as repeats are the likely ids of a faulty table.
_MOST_SLIPS = 0.1


class RepeatedTimeError(RowsError):
    """A time comes twice in what was taken for one series."""


@dataclass(frozen=True)
class RowOrder:
    """The rows of a table in the order of their series, and by time within each."""

    # The positions of the rows in that order, or None if the table is in it already.
    rows: np.ndarray | None
    # Series i has the sorted rows from `offsets[i]` up to `offsets[i + 1]`.
    offsets: np.ndarray
    # The time of each sorted row.
    times: CodedColumn
    # The ids, with a row for each series.
    keys: pd.DataFrame

    def positions(self, sorted_rows: np.ndarray) -> np.ndarray:
        """Return where some of the sorted rows are in the table."""
        return sorted_rows if self.rows is None else self.rows[sorted_rows]


def sort_rows(table: pd.DataFrame, ids: Names, times: CodedColumn) -> RowOrder:
    """Return the order of the rows, and refuse an empty id or a time that a series has twice."""
    columns = [_coded_id(table[name]) for name in ids]
    for name, column in zip(ids, columns, strict=True):
        if column.codes.min() < 0:
            raise ValueError(
                f"The id {name!r} is empty at position {table.index[column.codes.argmin()]}. If "
                "it is written only on the first row of each series, fill it down with `ffill`. "
                "If it is a word like NA, which `read_csv` drops, pass the file's path."
            )
    joint = joint_codes([*columns, times], len(table))
    rows = None
    if not (joint[1:] > joint[:-1]).all():
        rows = joint.argsort()
        rows = rows.astype(np.int32) if len(rows) < 2**31 else rows
        joint = joint[rows]
        repeats = table.index[rows[1:][joint[1:] == joint[:-1]]]
        if len(repeats):
            error = RepeatedTimeError(_repeat_message(table, ids, columns, times))
            raise error.at(repeats, "A time comes twice, once", ids)
        times = CodedColumn(times.codes[rows], times.values)
    series_codes = joint // len(times.values)
    starts = np.append(0, np.flatnonzero(series_codes[1:] != series_codes[:-1]) + 1)
    first_rows = starts if rows is None else rows[starts]
    keys = {
        name: column.values.take(column.codes[first_rows])
        for name, column in zip(ids, columns, strict=True)
    }
    offsets = np.append(starts, len(table))
    return RowOrder(rows, offsets, times, pd.DataFrame(keys, pd.RangeIndex(len(starts))))


def find_ids(table: pd.DataFrame, known: Names, free: Names, times: CodedColumn) -> Names:
    """Return the `known` ids, and the fewest of the `free` columns that end the repeated times.

    The columns must make whole series. If none do, the result is the likeliest ids, so that the
    error about the repeat can name its series.
    """
    search = _IdSearch.of(table, known, free, times)
    for group in search.groups_to_try():
        able = [names for names in group if search.is_id(names)]
        if len(able) > 1:
            options = [names[0] if len(names) == 1 else list(names) for names in able]
            raise ValueError(
                f"Any of the columns {options} could be the id. Name it with `id_col`."
            )
        if able:
            return (*known, *able[0])
    blanks = [name for name in free if table[name].hasnans]
    if blanks:
        # An id may have lost a word like NA, or be written only where it changes.
        for fill in (pd.Series.ffill, lambda column: column.astype(object).fillna("")):
            filled = table.copy(deep=False)
            for name in blanks:
                filled[name] = fill(table[name])
            other = _IdSearch.of(filled, known, free, times)
            for names in chain.from_iterable(other.groups_to_try()):
                if other.is_id(names):
                    return (*known, *names)
    options_tried = chain.from_iterable(search.groups_to_try())
    likeliest = next((names for names in options_tried if search.is_id(names, _MOST_SLIPS)), ())
    return (*known, *likeliest)


def check_spelling(order: RowOrder) -> None:
    """Refuse ids such as "north" and "North." whose rows fit together into one series."""
    keys = order.keys
    loose = pd.DataFrame({name: _letters_and_digits(column) for name, column in keys.items()})
    if loose.empty or not loose.duplicated().any():
        return
    group_of_series = loose.groupby(list(loose), sort=False).ngroup().to_numpy()
    group_of_row = group_of_series.repeat(np.diff(order.offsets))
    shares_a_time = pd.DataFrame({"group": group_of_row, "time": order.times.codes}).duplicated()
    misspelled = np.setdiff1d(group_of_series[loose.duplicated()], group_of_row[shares_a_time])
    if len(misspelled):
        spellings = keys[group_of_series == misspelled[0]]
        name = next(name for name in keys if spellings[name].nunique() > 1)
        raise ValueError(
            f"Column {name!r} has {spellings[name].unique().tolist()}, which seem to be one series "
            "that is spelled in several ways. Mend them, or keep them apart by passing `id_col`."
        )


def id_text(column: pd.Series | pd.Index) -> np.ndarray:
    """Return ids as text, in which 7, 7.0 and " 7" are equal, to match those of two tables."""
    text = stripped_text(column)
    return np.asarray(text.str.removesuffix(".0") if column.dtype.kind == "f" else text, object)


@dataclass(frozen=True)
class _IdSearch:
    """The columns that may be ids, as codes, and the tests that ids must pass."""

    known: list[CodedColumn]
    times: CodedColumn
    columns: dict[Hashable, CodedColumn]
    # Those of the columns that are words. The others are whole numbers, which may be counts.
    words: Names
    # The rows at the time that is repeated most often, which are at most one for each series.
    busiest_rows: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, known: Names, free: Names, times: CodedColumn) -> "_IdSearch":
        known_columns = [_coded_id(table[name]) for name in known]
        busiest_rows = np.flatnonzero(times.codes == np.bincount(times.codes).argmax())
        columns = {}
        words = []
        for name in free:
            column = table[name]
            is_whole = column.dtype.kind in "iubf" and not (column.iloc[:1000] * 1 % 1).any()
            if not (is_text(column) or is_whole) or time_part(column):
                continue
            coded = _coded_id(column)
            is_words = is_text(column) and not holds_numbers(column)
            # Counts can differ on every date too, but they take more values than there are series.
            most_values = len(table) / 2 if is_words else 2 * len(busiest_rows)
            if 1 < len(coded.values) <= most_values and coded.codes.min() >= 0:
                columns[name] = coded
                words += [name] if is_words else []
        return cls(known_columns, times, columns, tuple(words), busiest_rows)

    def groups_to_try(self) -> Iterator[list[Names]]:
        """Yield groups of rival ids: single columns, all the words together, then combinations.

        Floats come last, since whole ones are more often a price or a size than an id.
        """
        usual = [name for name, column in self.columns.items() if column.values.dtype.kind != "f"]
        yield [(name,) for name in usual]
        if len(self.words) > 1:
            yield [self.words]
        for size in range(2, _MOST_ID_COLUMNS + 1):
            yield list(combinations(usual, size))
        for size in range(1, _MOST_ID_COLUMNS + 1):
            yield [names for names in combinations(self.columns, size) if set(names) - set(usual)]

    def is_id(self, names: Names, slips: float = 0) -> bool:
        """Return whether each column makes whole series, and at most a share `slips` repeats."""
        columns = self._with_known(names)
        at_one_time = [CodedColumn(one.codes[self.busiest_rows], one.values) for one in columns]
        # This rules out most columns without a look at the whole table.
        if not slips and self._count_distinct(at_one_time) < len(self.busiest_rows):
            return False
        if self._count_distinct([*columns, self.times]) < (1 - slips) * len(self.times.codes):
            return False
        has_numbers = not set(names) <= set(self.words)
        if has_numbers and self._count_distinct(columns) > 2 * len(self.busiest_rows):
            return False
        return all(
            self.makes_whole_series(name, tuple(other for other in names if other != name))
            for name in names
        )

    def makes_whole_series(self, name: Hashable, others: Names) -> bool:
        """Return whether a column splits the groups of `others` into series that run side by side.

        A note or the weather also splits a series, but into pieces that take turns, and that share
        only the odd time that was entered twice.
        """
        rows = len(self.times.codes)
        before = self._with_known(others)
        after = [*before, self.columns[name]]
        if self._count_distinct(after) == self._count_distinct(before):
            # The column only labels the groups, as a region does its shops.
            return True
        repeats = self._count_distinct([*after, self.times])
        repeats -= self._count_distinct([*before, self.times])
        if repeats >= _LEAST_OVERLAP * rows:
            return True
        pieces = pd.Series(self.times.codes).groupby(
            [joint_codes(before, rows), self.columns[name].codes]
        )
        pieces = pieces.agg(["size", "min", "max"])
        shorter = pieces.drop(index=pieces["size"].groupby(level=0).idxmax())
        shorter_rows = shorter["size"].sum()
        are_unbroken = 2 * shorter_rows >= (shorter["max"] - shorter["min"] + 1).sum()
        return bool(are_unbroken and repeats >= max(_LEAST_OVERLAP * shorter_rows, _FEWEST_REPEATS))

    def _with_known(self, names: Names) -> list[CodedColumn]:
        return [*self.known, *(self.columns[name] for name in names)]

    @staticmethod
    def _count_distinct(columns: list[CodedColumn]) -> int:
        """Return how many different rows the columns have. Sorting is leaner than hashing."""
        if not columns:
            return 1
        joint = np.sort(joint_codes(columns, len(columns[0].codes)))
        return 1 + int(np.count_nonzero(joint[1:] != joint[:-1]))


def _coded_id(column: pd.Series) -> CodedColumn:
    """Return the codes of an id. Spellings that differ by spaces alone become the shortest one."""
    coded = CodedColumn.of(column)
    if not is_text(column):
        return coded
    stripped = stripped_text(coded.values)
    if stripped.is_unique:
        return coded
    lengths = pd.Series([len(str(value)) for value in coded.values])
    shortest = lengths.groupby(stripped).transform("idxmin")
    return coded.with_values(coded.values.take(shortest))


def _letters_and_digits(column: pd.Series) -> np.ndarray:
    """Return ids without their case, width and punctuation. Numbers are returned as they are."""
    if not is_text(column):
        return column.to_numpy()
    codes, values = column.factorize()
    folded = [unicodedata.normalize("NFKC", str(value)).casefold() for value in values]
    return np.array([re.sub(r"[\W_]+", "", text) or text for text in folded], object)[codes]


def _repeat_message(
    table: pd.DataFrame, ids: Names, columns: list[CodedColumn], times: CodedColumn
) -> str:
    """Return an error message that names the first repeat, and the columns in which it differs."""
    joint = joint_codes([*columns, times], len(table))
    second = int(pd.Series(joint).duplicated().argmax())
    first = int((joint == joint[second]).argmax())
    owner = ", ".join(f"{name}={table[name].iloc[second]}" for name in ids)
    differing = [
        name
        for name, column in table.items()
        if column.dtype.kind != "f" and column.iloc[[first, second]].nunique(dropna=False) > 1
    ]
    return (
        f"The time {times.values[times.codes[second]]}{f' of {owner}' if ids else ''} comes a "
        f"second time at position {table.index[second]}. "
        + (f"The two rows differ in {differing}. " if differing else "")
        + "If the table holds several series, name their id with `id_col`. If the time is finer "
        "than this, put it in one column. Otherwise add the two rows up, or drop one."
    )
