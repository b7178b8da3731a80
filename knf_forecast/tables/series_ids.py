"""Find the columns that tell a table's series apart, and sort its rows by series and time."""

import re
import unicodedata
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import RowsError, coded, is_text, joint_codes, stripped_text, text_of
from knf_forecast.tables.numbers import holds_numbers
from knf_forecast.tables.roles import Names
from knf_forecast.tables.time_columns import time_part

# Series run side by side if this share of the rows outside the longest one repeat a time.
_LEAST_OVERLAP = 0.25
# Fewer repeated times than this, in a table that is not tiny, are taken for slips.
_FEWEST_REPEATS = 8


@dataclass(frozen=True)
class RowOrder:
    """The rows of a table in the order of their series, and by time within each."""

    # The positions of the rows in that order, or None if the table is in it already.
    rows: np.ndarray | None
    # Series i has the sorted rows from `offsets[i]` up to `offsets[i + 1]`.
    offsets: np.ndarray
    # The time of each sorted row.
    times: pd.Categorical
    # The ids, with a row for each series.
    keys: pd.DataFrame

    def positions(self, sorted_rows: Any = slice(None)) -> Any:
        """Return where some of the sorted rows, or all of them, are in the table."""
        return sorted_rows if self.rows is None else self.rows[sorted_rows]


def sort_rows(table: pd.DataFrame, ids: Names, times: pd.Categorical) -> RowOrder:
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
        repeats = np.flatnonzero(joint[1:] == joint[:-1])
        if len(repeats):
            pair = np.sort(rows[repeats[0] :][:2])
            message = _repeat_message(table.iloc[pair], ids, times[pair[0]])
            raise RowsError(message, table.index[rows[repeats]], "A time comes twice, once", ids)
        times = times[rows]
    series_codes = joint // len(times.categories)
    starts = np.append(0, np.flatnonzero(series_codes[1:] != series_codes[:-1]) + 1)
    first_rows = starts if rows is None else rows[starts]
    keys = {
        name: column.categories.take(column.codes[first_rows]).astype(table[name].dtype)
        for name, column in zip(ids, columns, strict=True)
    }
    offsets = np.append(starts, len(table))
    return RowOrder(rows, offsets, times, pd.DataFrame(keys, pd.RangeIndex(len(starts))))


def find_ids(table: pd.DataFrame, known: Names, free: Names, times: pd.Categorical) -> Names:
    """Return the `known` ids, and the fewest of the `free` columns that end the repeated times.

    The columns must make whole series. If none do, the result is the likeliest ids, so that the
    error about the repeat can name its series.
    """
    search = _IdSearch(table, known, free, times)
    for group in search.groups_to_try():
        able = [names for names in group if search.is_id(names)]
        if len(able) > 1:
            options = [names[0] if len(names) == 1 else list(names) for names in able]
            raise ValueError(
                f"Any of the columns {options} could be the id. Name it with `id_col`."
            )
        if able:
            return (*known, *able[0])
    options_tried = chain.from_iterable(search.groups_to_try())
    likeliest = next((names for names in options_tried if search.is_id(names, slips=0.1)), ())
    return (*known, *likeliest)


def check_spelling(order: RowOrder) -> None:
    """Refuse ids such as "north" and "North." whose rows fit together into one series."""
    keys = order.keys
    loose = keys.apply(lambda ids: text_of(ids).map(_letters_and_digits) if is_text(ids) else ids)
    if loose.empty or not loose.duplicated().any():
        return
    group_of_series = loose.groupby(list(loose), sort=False, observed=True).ngroup().to_numpy()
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


class _IdSearch:
    """The columns that may be ids, as codes, and the tests that ids must pass."""

    def __init__(
        self, table: pd.DataFrame, known: Names, free: Names, times: pd.Categorical
    ) -> None:
        self.known = [_coded_id(table[name]) for name in known]
        self.times = times
        # The rows at the time that is repeated most often, which are at most one for each series.
        self.busiest_rows = np.flatnonzero(times.codes == np.bincount(times.codes).argmax())
        self.columns: dict[Hashable, pd.Categorical] = {}
        for name in free:
            column = table[name]
            is_whole = column.dtype.kind in "iubf" and not (column.iloc[:1000] * 1 % 1).any()
            if not (is_text(column) or is_whole) or time_part(column):
                continue
            # An id may be written only where it changes, or may have lost a word like NA. It is
            # found all the same, so that the error can name it.
            values = _coded_id(column.ffill() if 2 * column.count() < len(column) else column)
            values = coded(pd.Index(values.codes)) if values.isna().any() else values
            # Counts can differ on every date too, but they take more values than there are series.
            most_values = len(table) / 2 if _is_words(column) else 2 * len(self.busiest_rows)
            if 1 < len(values.categories) <= most_values:
                self.columns[name] = values
        self.words = {name for name in self.columns if _is_words(table[name])}
        # Whole floats are more often a price or a size than an id.
        self.usual = [
            n for n in self.columns if table[n].dtype.kind != "f" and not table[n].hasnans
        ]

    def groups_to_try(self) -> Iterator[list[Names]]:
        """Yield groups of rival ids: single columns, all the words together, then combinations."""
        yield [(name,) for name in self.usual]
        yield [tuple(name for name in self.usual if name in self.words)]
        for size in (2, 3):
            yield list(combinations(self.usual, size))
        for size in (1, 2, 3):
            yield [one for one in combinations(self.columns, size) if set(one) - set(self.usual)]

    def is_id(self, names: Names, slips: float = 0) -> bool:
        """Return whether each column makes whole series, and at most a share `slips` repeats."""
        busiest = self.busiest_rows
        # This rules out most columns without a look at the whole table.
        if not slips and self._count(names, rows=busiest) < len(busiest):
            return False
        if self._count(names, with_time=True) < (1 - slips) * len(self.times):
            return False
        if set(names) - self.words and self._count(names) > 2 * len(busiest):
            return False
        return all(self._makes_whole_series(name, names) for name in names)

    def _makes_whole_series(self, name: Hashable, names: Names) -> bool:
        """Return whether a column splits the others' groups into series that run side by side.

        A note or the weather also splits a series, but into pieces that take turns, and that share
        only the odd time that was entered twice.
        """
        others = tuple(other for other in names if other != name)
        if self._count(names) == self._count(others):
            # The column only labels the groups, as a region does its shops.
            return True
        repeats = self._count(names, with_time=True) - self._count(others, with_time=True)
        if repeats >= _LEAST_OVERLAP * len(self.times):
            return True
        groups = [self._joint(others), self.columns[name].codes]
        pieces = pd.Series(self.times.codes).groupby(groups).agg(["size", "min", "max"])
        shorter = pieces.drop(index=pieces["size"].groupby(level=0).idxmax())
        shorter_rows = shorter["size"].sum()
        are_unbroken = 2 * shorter_rows >= (shorter["max"] - shorter["min"] + 1).sum()
        return bool(are_unbroken and repeats >= max(_LEAST_OVERLAP * shorter_rows, _FEWEST_REPEATS))

    def _joint(self, names: Names, with_time: bool = False, rows: Any = slice(None)) -> np.ndarray:
        """Return a number for each row that tells the values of the known ids and `names` apart."""
        columns = [*self.known, *(self.columns[name] for name in names), *[self.times] * with_time]
        return joint_codes([one[rows] for one in columns], len(self.times[rows]))

    def _count(self, names: Names, with_time: bool = False, rows: Any = slice(None)) -> int:
        """Return how many different numbers `_joint` gives. Sorting is leaner than hashing."""
        joint = np.sort(self._joint(names, with_time, rows))
        return 1 + int(np.count_nonzero(joint[1:] != joint[:-1]))


def _is_words(column: pd.Series) -> bool:
    return is_text(column) and not holds_numbers(column)


def _coded_id(column: pd.Series) -> pd.Categorical:
    """Return the codes of an id. Spellings that differ by spaces alone become the shortest one."""
    ids = coded(column)
    if not is_text(column) or (stripped := stripped_text(ids.categories)).is_unique:
        return ids
    shortest = pd.Series(ids.categories.astype(str).str.len()).groupby(stripped).transform("idxmin")
    return coded(ids.categories.take(shortest)).take(ids.codes, allow_fill=True)


def _letters_and_digits(value: Any) -> str:
    """Return an id without its case, width and punctuation."""
    text = unicodedata.normalize("NFKC", str(value)).casefold()
    return re.sub(r"[\W_]+", "", text) or text


def _repeat_message(pair: pd.DataFrame, ids: Names, time: Any) -> str:
    """Return the error message for two rows of one time, with the columns in which they differ."""
    owner = ", ".join(f"{name}={pair[name].iloc[1]}" for name in ids)
    labels = pair.select_dtypes(exclude="floating")
    differing = list(labels.columns[labels.nunique(dropna=False) > 1])
    return (
        f"The time {time}{f' of {owner}' if ids else ''} comes a second time at position "
        f"{pair.index[1]}. "
        + (f"The two rows differ in {differing}. " if differing else "")
        + "If the table holds several series, name their id with `id_col`. If the time is finer "
        "than this, put it in one column. Otherwise add the two rows up, or drop one."
    )
