"""Undo what a spreadsheet leaves around a table: titles, empty rows and columns, totals and notes.

A table here has the positions of its rows as its index. Rows keep those, for error messages.
"""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import is_text, stripped_text, text_of
from knf_forecast.tables.dates import is_date, looks_like_dates
from knf_forecast.tables.numbers import MISSING_WORDS, holds_numbers, is_number, to_numbers

# The names that pandas and polars give to a column whose header is blank.
_NO_NAME = re.compile(r"Unnamed: \d+|_duplicated_\d+|\s*")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|average)\b.*|.* total|totaa?le?|summe|gesamt\w*|suma|somme", re.I
)
# Digits with a leading zero are a code, and a number like 1.201 may have its thousands grouped.
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][+-]\d+)?"
_GROUPED_NUMBER = r"-?[1-9]\d{0,2}\.\d{3}"


def has_no_name(name: Hashable) -> bool:
    """Return whether a column's header was blank."""
    return isinstance(name, str) and bool(_NO_NAME.fullmatch(name))


def tidied(table: pd.DataFrame, named: Collection[Hashable]) -> pd.DataFrame:
    """Return the observations in `table` under their real header. A tidy table is not copied.

    The columns that the caller has `named` are kept under those names.
    """
    tidy = _under_real_header(_without_empty_rows(table))
    tidy.columns = tidy.columns.map(
        lambda name: name.strip() if isinstance(name, str) and name not in named else name
    )
    tidy = _without_totals(tidy)
    while len(tidy) > 1 and _ends_with_footer(tidy):
        tidy = tidy.iloc[:-1]
    return tidy if len(tidy) == len(table) else with_types_restored(tidy)


def check_separator(table: pd.DataFrame) -> None:
    """Refuse a table whose lines `read_csv` has not split at their semicolons or tabs."""
    separator = re.search(r"[;\t|]", str(table.columns[0])) if table.size else None
    if separator and separator[0] in f"{table.index[0]}{table.iloc[0, 0]}":
        raise ValueError(
            f"The table has the column {table.columns[0]!r}, so its lines were not split. Pass the "
            f"file's path in place of a DataFrame, or read it with `sep={separator[0]!r}`."
        )


def _is_blank(column: pd.Series) -> np.ndarray:
    """Return a mask of the cells that are empty, or hold only spaces."""
    return (text_of(column) == "" if is_text(column) else column.isna()).to_numpy()


def _without_empty_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that have something in them."""
    # Numbers are the quickest to check, and usually leave no row for the text to be checked in.
    empty = table
    for place in np.argsort([is_text(column) for _, column in table.items()], kind="stable"):
        empty = empty[_is_blank(empty.iloc[:, place])]
        if not len(empty):
            return table
    return table.drop(index=empty.index)


def empty_columns(table: pd.DataFrame) -> tuple[Hashable, ...]:
    """Return the names of the columns that have rows, and nothing in them."""
    begin_blank = (name for name, cell in table.head(1).items() if _is_blank(cell).any())
    return tuple(name for name in begin_blank if _is_blank(table[name]).all())


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number or a date, as opposed to a word or a blank."""
    return is_number(cell) or is_date(cell)


def _under_real_header(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows from the first one with values, under the last full row of words above it.

    A table whose first row has a number or a date, and not as text, is left alone.
    """
    if any(not is_text(column) and column.iloc[:1].notna().any() for _, column in table.items()):
        return table
    top = [list(stripped_text(row)) for row in table.head(12).to_numpy(object)]
    filled = [sum(map(bool, cells)) for cells in top]
    full_rows = [row for row, count in enumerate(filled) if count > max(filled) / 2 and count > 1]
    first = next((row for row in full_rows if any(map(_is_value, top[row]))), 0)
    headers = [row for row in full_rows if row < first]
    is_titled = any(has_no_name(name) or re.match(r"level_\d|index$", str(name)) for name in table)
    # Rows above that one may also hold units, or the rest of a header that takes two rows.
    has_values_above = any(_is_value(cell) for cells in top[:first] for cell in cells)
    body = table.iloc[first:] if headers or not has_values_above else table
    if headers and is_titled:
        header = max(headers, key=lambda row: filled[row])
        names = [cell or f"Unnamed: {place}" for place, cell in enumerate(top[header])]
        body = body.set_axis(names, axis=1)
    # Files that were joined end to end repeat their header.
    repeats = body
    for place, name in enumerate(body.columns):
        if not has_no_name(name):
            repeats = repeats[text_of(repeats.iloc[:, place]) == str(name).strip()]
    return body.drop(index=repeats.index) if 0 < len(repeats) < len(body) else body


def _without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table without the rows that sum up others.

    Such a row has a word like "Total" where its date or year belongs, or has that word and no
    date. A series that is called "Total" has its dates, and so stays.
    """
    dated = [name for name, column in table.items() if looks_like_dates(column)]
    undated = np.all([_is_blank(table[name]) for name in dated], axis=0) & bool(dated)
    is_total = np.zeros(len(table), bool)
    for name, column in table.items():
        holds_values = is_text(column) and (name in dated if dated else holds_numbers(column))
        if holds_values or (is_text(column) and undated.any()):
            is_total |= text_of(column).str.fullmatch(_TOTAL) & (holds_values | undated)
    return table[~is_total] if is_total.any() else table


def _ends_with_footer(table: pd.DataFrame) -> bool:
    """Return whether the last row is a lone note, or has no time and the sum of a column."""
    first_row, last_row = (stripped_text(table.iloc[row]) for row in (0, -1))
    cells = last_row[last_row != ""]
    is_note = len(cells) == 1 < sum(first_row != "") and not _is_value(cells[0])
    pairs = zip(first_row, last_row, strict=True)
    lacks_time = any(_is_value(first) and not _is_value(last) for first, last in pairs)
    numbers = (table.iloc[:, place] for place, cell in enumerate(last_row) if is_number(cell))
    return is_note or (lacks_time and any(map(_ends_with_its_sum, numbers)))


def _ends_with_its_sum(column: pd.Series) -> bool:
    try:
        numbers = (to_numbers(column)[0] if is_text(column) else column).astype(float)
    except ValueError:
        return False
    # Among many zeros, an ordinary value often equals the sum above it.
    return bool(np.isclose(numbers.sum(), 2 * numbers.iloc[-1]) and (numbers != 0).sum() > 3)


def with_types_restored(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the plain numbers that a file, or its dropped rows, left as text."""
    table = table.copy(deep=False)
    for name, column in table.items():
        # Text from polars arrives as categories. Those that were all digits are codes.
        are_codes = column.dtype == "category" and all(
            map(is_number, map(str, column.cat.categories))
        )
        if is_text(column) and not are_codes:
            codes, values = column.factorize(use_na_sentinel=False)
            numbers = _plain_numbers(values.astype("string[pyarrow]").str.strip().fillna(""))
            table[name] = column if numbers is None else numbers[codes]
        elif column.dtype.kind == "f" and not column.hasnans:
            if ((column % 1 == 0) & (abs(column) < 2**53)).all():
                table[name] = column.astype(np.int64)
    return table


def _plain_numbers(text: pd.Index) -> np.ndarray | None:
    """Return distinct entries as numbers or as true and false, or None if any is something else."""
    is_missing = text.isin([*MISSING_WORDS, "n/a"])
    entries = text[~is_missing]
    if not len(entries):
        return None
    if entries.str.lower().isin(["true", "false"]).all():
        numbers = np.asarray(entries.str.lower() == "true", bool)
    elif entries.str.fullmatch(_PLAIN_NUMBER).all():
        fractions = entries[entries.str.contains("[.eE]")]
        if len(fractions) and fractions.str.fullmatch(_GROUPED_NUMBER).all():
            return None
        numbers = entries.to_numpy(object).astype(float if len(fractions) else np.int64)
    else:
        return None
    every = pd.Series(numbers, np.flatnonzero(~is_missing)).reindex(range(len(text)))
    # Codes such as 1.1 and 1.10 must stay apart.
    is_faithful = every.nunique() == entries.nunique()
    return every.to_numpy(float if is_missing.any() else None) if is_faithful else None
