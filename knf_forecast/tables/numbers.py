"""Read numbers that a spreadsheet left as text, such as "1,201.89", "1.201,89 €" or "(12)"."""

import re

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import RowsError, first_cells, stripped_text, text_of

_UNIT = re.compile(r"\s*([$€£¥₹%]|\b(?:USD|EUR|GBP|CHF|kr)\b)\s*")
# Accountants write a negative number in brackets, or with the minus after it.
_NEGATIVE = re.compile(r"^\((.+)\)$|^(.+)-$")
# Spaces of any width and apostrophes can only group digits. The others are the typeset minus, and
# the full-width point and comma.
_PLAIN_CHARACTERS = str.maketrans("\xa0\u202f\u2009'\u2019\u2212\uff0e\uff0c", "     -.,")
# The form of a number, for each decimal mark. Indian numbers have groups of two digits.
_WITH_POINT, _WITH_COMMA = (
    re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{group} ]\d{{2,3}})*[{group} ]\d{{3}})"
        rf"(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
)
# What programs write for a missing number.
MISSING_WORDS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None"]


def is_number(text: str) -> bool:
    """Return whether `text` reads as a number with either decimal mark."""
    return not np.isnan(_readings(text)).all()


def first_entries(column: pd.Series) -> list[str]:
    """Return the first entries of a column that are not blank, as text."""
    return [text for text in stripped_text(first_cells(column)) if text]


def holds_numbers(column: pd.Series) -> bool:
    """Return whether at least half of the first entries of a column of text are numbers."""
    entries = first_entries(column)
    return bool(entries) and 2 * sum(map(is_number, entries)) >= len(entries)


def to_numbers(column: pd.Series, known_mark: str | None = None) -> tuple[pd.Series, str]:
    """Return a column of text as floats, and its decimal mark. Blank entries become NaN.

    A currency or percent sign is dropped, so the numbers stay in the unit that they are shown in.
    Text that reads in two ways is refused, unless `known_mark` is the mark of the same column
    elsewhere. Errors give the column's index as the position.
    """
    cells = text_of(column).array
    text = cells.categories
    units = {unit for entry in text for unit in _UNIT.findall(entry)}
    if len(units) > 1:
        raise ValueError(f"Column {column.name!r} mixes the units {sorted(units)}. Convert it.")
    readings = dict(zip(".,", np.reshape(list(map(_readings, text)), (-1, 2)).T, strict=True))
    is_missing = text.isin(MISSING_WORDS)
    unread = {mark: np.isnan(numbers) & ~is_missing for mark, numbers in readings.items()}
    possible = [mark for mark in readings if not unread[mark].any()]
    if not possible:
        faulty = column[min(unread.values(), key=np.sum)[cells.codes]]
        message = (
            f"Column {column.name!r} is not numeric ({faulty.iloc[0]!r} at position "
            f"{faulty.index[0]}). Convert it (`na_values` of `read_csv` names the words for a "
            "missing value), leave it out with `target_col`, or name it as `id_col` or `time_col`."
        )
        raise RowsError(message, faulty.index, f"Column {column.name!r} is not numeric")
    possible = [mark for mark in possible if mark == known_mark] or possible
    mark = possible[0] if len(possible) == 1 else _decimal_mark(readings, column)
    return pd.Series(readings[mark][cells.codes], column.index, name=column.name), mark


def check_points_are_decimal(column: pd.Series) -> None:
    """Refuse floats such as 987, 1.012 and 995, of which the second was written for 1012.

    `read_csv` takes a point that groups thousands for a decimal point, and says nothing. The sign
    of it is that the fractions fall in among the whole numbers once multiplied by a thousand.
    """
    values = abs(column.head(10_000).dropna().to_numpy(float))
    is_whole = values == values.round()
    fractions = values[~is_whole]
    wholes = values[is_whole & (values > fractions.max(initial=0) + 1)]
    if not len(fractions) or len(wholes) < 2 or fractions.min() < 1 or wholes.max() >= 1000:
        return
    thousands = 1000 * fractions
    needs_three_decimals = np.allclose(thousands, thousands.round(), rtol=0, atol=1e-6)
    gap_as_read = wholes.min() / fractions.max()
    gap_as_thousands = thousands.min() / wholes.max()
    if needs_three_decimals and gap_as_thousands < min(gap_as_read, 2):
        raise ValueError(
            f"Column {column.name!r} has {fractions[0]:g} beside {wholes[0]:g}, so its points may "
            'group thousands. If so, read the file with `thousands="."` and `decimal=","`. '
            "To take the numbers as they are, name the column in `target_col`."
        )


def _readings(text: str) -> tuple[float, float]:
    """Return `text` as a number with a decimal point and with a decimal comma, or as NaN."""
    text = _UNIT.sub("", text.translate(_PLAIN_CHARACTERS)).strip()
    text = _NEGATIVE.sub(r"-\1\2", text)
    digits = text.replace(" ", "")
    return (
        float(digits.replace(",", "")) if _WITH_POINT.fullmatch(text) else np.nan,
        float(digits.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(text) else np.nan,
    )


def _decimal_mark(readings: dict[str, np.ndarray], column: pd.Series) -> str:
    """Return the decimal mark of entries such as "1,201", given their reading with either mark."""
    point, comma = abs(readings["."]), abs(readings[","])
    is_open = abs(point - comma) > 0
    if not is_open.any():
        return "."
    separator, other = ".," if (point < comma).any() else ",."
    fractions = np.minimum(point, comma)[is_open]
    # A format that writes 987 without decimals would not write the last zero of 1,210 as one. But
    # beside a 0 or a 21, the entry 20.250 is no sign of thousands.
    has_last_zero = ((1000 * fractions).round() % 10 == 0).any()
    largest_whole = point[point == comma].max(initial=0)
    if has_last_zero and largest_whole > 100 * fractions.min():
        return other
    # Files with semicolons come from the countries that write decimal commas.
    usual = "," if column.attrs.get("semicolons") else "."
    if separator == usual and not (has_last_zero and largest_whole > 3 * fractions.max()):
        return usual
    digits = f"{fractions[0]:.3f}"
    raise ValueError(
        f"Column {column.name!r} can be read in two ways: {digits.replace('.', separator)!r} is "
        f"{digits.replace('.', '')} or {digits}. Read the file with pandas, and pass "
        f'`thousands="{separator}"` or `decimal="{separator}"`.'
    )
