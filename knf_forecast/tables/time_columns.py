"""Find the column that holds a table's time, or the columns that hold it between them."""

import calendar
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import CodedColumn, is_text, joint_codes, stripped_text
from knf_forecast.tables.dates import (
    SERIAL_RANGE,
    ParsedTimes,
    dates_from_numbers,
    is_date,
    looks_like_dates,
    parse_times,
    plain_name,
)
from knf_forecast.tables.numbers import first_entries, holds_numbers
from knf_forecast.tables.roles import NIXTLA_TARGET, NIXTLA_TIME, Hints, Names

_YEAR_NAME = re.compile(r"(^|_)(year|yr|fy|jahr|año|ano|anno|année|annee|jaar)($|_)")
_STEP_NAME = re.compile(r"t|ds|time|time_?(step|idx|index)|step|period|date|day|week|month")
_DATE_NAME = re.compile(r"(\w+_)?date|datum|fecha|week|month|quarter|period")
_YEAR_RANGE = (1500, 2200)
# Numbers are times only if this share of their gaps are equal. Of quarters' gaps, half are.
_LEAST_SHARE_OF_USUAL_GAP = 0.4
# The parts of a time that a column of numbers may hold, by its name, with their range.
_PART_RANGES = {
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
}
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?", re.I)
_MONTH_NUMBERS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
}
_WEEKDAYS = {name.lower() for name in (*calendar.day_name, *calendar.day_abbr)}
# The parts that can follow a year, or a date. Of those that a table has, the longest run is taken.
_AFTER_A_DATE = (("clock",), ("hour", "minute"), ("hour",))
_AFTER_A_YEAR = (
    *(("month", "day", *rest) for rest in _AFTER_A_DATE),
    *(("month", "day"), ("week",), ("month",), ("quarter",)),
)


def find_time_column(table: pd.DataFrame, levels: Names, hints: Hints) -> Hashable | None:
    """Return the column of dates, or else of years or steps, or None if only the index is left.

    `levels` are the columns that were the index, unless that only numbered the rows.
    """
    free = [name for name in table if name not in hints.named]
    dated = [name for name in free if looks_like_dates(table[name])]
    if levels and levels[-1] in dated:
        return levels[-1]
    if NIXTLA_TIME in free and (dated or NIXTLA_TARGET in table):
        return NIXTLA_TIME
    numeric = [name for name in free if table[name].dtype.kind in "iuf"]
    dated = dated or [name for name in numeric if _holds_numeric_dates(table[name])]
    if not dated and levels and levels[-1] in free:
        return levels[-1]
    if len(free) == 1 and not hints.targets:
        # A lone column is the target, even if it counts evenly, unless it is called the year.
        numeric = [name for name in numeric if _YEAR_NAME.fullmatch(plain_name(name))]
    for holds_times in (_holds_years, _holds_steps):
        dated = dated or [name for name in numeric if holds_times(table[name])]
    # A column that is called the date is no target, even if its numbers cannot be read as dates.
    called_so = [name for name in free if _DATE_NAME.fullmatch(plain_name(name))]
    dated = dated or [name for name in called_so if len(free) > 1 and holds_numbers(table[name])]
    if len(dated) > 1:
        raise ValueError(f"Any of the columns {dated} could be the time. Name it with `time_col`.")
    return dated[0] if dated else None


def check_header_is_not_data(table: pd.DataFrame) -> None:
    """Refuse a table that has dates for column names: it has no header, or time runs across it."""
    dated = [name for name in table if isinstance(name, str) and is_date(name)]
    for name in dated:
        if looks_like_dates(table[name]):
            raise ValueError(
                f"The column of dates is itself called {name!r}, so the file seems to have no "
                "header. Read it with `header=None`, or name that column in `time_col`."
            )
    if len(dated) > max(table.shape[1] / 2, 2):
        raise ValueError(
            f"The dates are the names of the columns, such as {dated[0]!r}. Turn them into rows "
            "with `melt`."
        )


def check_names_have_not_shifted(table: pd.DataFrame) -> None:
    """Refuse what `read_csv` makes of rows that end in a comma: their first cells are its index."""
    if not table.size or table.index.names != [None] or table.iloc[:, -1].notna().any():
        return
    first = table.iloc[:, 0]
    labels = pd.Series(table.index, name=first.name)
    # Integers may only number the rows, unless they are the times that the first name promises.
    name = plain_name(first.name)
    is_time = _DATE_NAME.fullmatch(name) or _YEAR_NAME.fullmatch(name)
    if is_time and {first.dtype.kind, labels.dtype.kind} <= set("iuf"):
        was, now = (_holds_numeric_dates(one) or _holds_years(one) for one in (labels, first))
        has_shifted = was and not now
    else:
        has_shifted = isinstance(labels[0], str) or (labels.nunique() == 1 < len(labels))
    if has_shifted:
        raise ValueError(
            f"The last column, {table.columns[-1]!r}, is empty, and the index has no name. If the "
            "file's rows end in a comma, the names have shifted: pass its path, or read it with "
            "`index_col=False`. Otherwise name the index, or reset it."
        )


def time_part(column: pd.Series) -> str | None:
    """Return the part of a time that a column holds, such as "month" or "clock", or None."""
    if column.dtype.kind in "iu":
        part = plain_name(column.name)
        lowest, highest = _PART_RANGES.get(part, (1, 0))
        return part if part in _PART_RANGES and column.between(lowest, highest).all() else None
    if column.dtype.kind == "m":
        return "clock" if column.max() <= pd.Timedelta(days=1) else None
    entries = {entry.lower() for entry in first_entries(column)} if is_text(column) else set()
    if not entries:
        return None
    if all(map(_CLOCK.fullmatch, entries)):
        return "clock"
    if entries <= _MONTH_NUMBERS.keys():
        return "month"
    if entries <= {"q1", "q2", "q3", "q4"}:
        return "quarter"
    return "weekday" if entries <= _WEEKDAYS else None


def finer_parts(table: pd.DataFrame, name: Hashable, times: CodedColumn, hints: Hints) -> Names:
    """Return the columns that divide up the `times` of column `name`, such as a date's clock."""
    free = [other for other in table if other != name and other not in hints.named]
    column_of_part = {time_part(table[other]): other for other in reversed(free)}
    for run in _runs_after(times.values):
        if all(part in column_of_part for part in run):
            names = tuple(column_of_part[part] for part in run)
            parts = [times, *(CodedColumn.of(table[other]) for other in names)]
            divides = len(pd.unique(joint_codes(parts, len(table)))) > len(times.values)
            return names if divides else ()
    return ()


def read_times(table: pd.DataFrame, names: Names, dayfirst: bool | None) -> ParsedTimes:
    """Return the time of each row, from one column or from a year or date and its finer parts."""
    coarse = parse_times(table[names[0]], dayfirst)
    if len(names) == 1:
        return coarse
    run = tuple(str(time_part(table[name])) for name in names[1:])
    if run not in _runs_after(coarse.column.values):
        raise ValueError(
            f"The columns {list(names)} do not make one time. `time_col` takes a date and a clock "
            "time, or a year and then columns called 'quarter', 'week', or 'month', 'day', 'hour'."
        )
    parts = {
        part: _part_values(table[name], part) for part, name in zip(run, names[1:], strict=True)
    }
    times = coarse.column.values.take(coarse.column.codes)
    if not isinstance(times, pd.DatetimeIndex):
        times = _dates_in_years(times.to_numpy(), parts)
        if times.hasnans:
            position = table.index[times.isna().argmax()]
            raise ValueError(f"The columns {list(names)} make no date at position {position}.")
    seconds = parts.get("clock", 0) + 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)
    wall_times = times.tz_localize(None) + pd.to_timedelta(seconds, "s")
    times = wall_times.tz_localize(times.tz).rename(names[0])
    return ParsedTimes(CodedColumn.of(times), coarse.dayfirst)


def _runs_after(times: pd.Index) -> tuple[tuple[str, ...], ...]:
    """Return the runs of finer parts that may follow these distinct times."""
    if isinstance(times, pd.DatetimeIndex):
        return _AFTER_A_DATE if times.is_normalized else ()
    return _AFTER_A_YEAR if times.dtype.kind in "iu" and _within(times, _YEAR_RANGE) else ()


def _part_values(column: pd.Series, part: str) -> np.ndarray:
    """Return a part of the time as a number for each row. A clock time is in seconds."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64)
    coded = CodedColumn.of(column)
    if column.dtype.kind == "m":
        numbers = list(coded.values.total_seconds())
    else:
        numbers = [_part_value(text.lower(), part) for text in stripped_text(coded.values)]
    values = np.array([*numbers, None], dtype=float)[coded.codes]
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise ValueError(
            f"The time column {column.name!r} has {column.iloc[row]!r} at position "
            f"{column.index[row]}, which is not a {part} like its other entries."
        )
    return values if part == "clock" else values.astype(np.int64)


def _part_value(text: str, part: str) -> float | None:
    """Return the number of a month's or a quarter's name, or the seconds of a clock time."""
    if part == "month":
        return _MONTH_NUMBERS.get(text)
    if part == "quarter":
        return int(text[1]) if re.fullmatch("q[1-4]", text) else None
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return None
    hours, minutes, seconds, half_of_day = clock.groups()
    hour = int(hours) % 12 + 12 * (half_of_day == "pm") if half_of_day else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0)


def _dates_in_years(years: np.ndarray, parts: dict[str, np.ndarray]) -> pd.DatetimeIndex:
    """Return the first day of each ISO week, quarter, month or day, and NaT if there is none."""
    if "week" in parts:
        mondays = (1000 * years + 10 * parts["week"] + 1).astype(str)
        return pd.to_datetime(mondays, format="%G%V%u", errors="coerce")
    months = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
    fields = pd.DataFrame({"year": years, "month": months, "day": parts.get("day", 1)})
    return pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))


def _within(values: pd.Series | pd.Index, bounds: tuple[int, int]) -> bool:
    return bool(bounds[0] <= values.min() and values.max() <= bounds[1])


def _distinct(column: pd.Series) -> pd.Index:
    return pd.Index(column.unique()).dropna().sort_values()


def _is_regular(times: pd.Index) -> bool:
    """Return whether sorted times often have the same gap, which measurements seldom do."""
    gaps = pd.Series(times).diff().dropna()
    return len(gaps) > 0 and gaps.value_counts().iloc[0] >= _LEAST_SHARE_OF_USUAL_GAP * len(gaps)


def _holds_numeric_dates(column: pd.Series) -> bool:
    """Return whether a column of numbers holds dates, such as 20240131 or serial dates."""
    values = _distinct(column)
    dates = dates_from_numbers(values, column.name) if len(values) > 1 else None
    has_eight_digits = len(values) > 1 and _within(values, (10**7, 10**8 - 1))
    return dates is not None and (has_eight_digits or _is_regular(dates))


def _holds_years(column: pd.Series) -> bool:
    """Return whether a column holds years: it is called so, or it counts through them."""
    values = _distinct(column)
    if not len(values) or not _within(values, _YEAR_RANGE) or (values.to_numpy(float) % 1).any():
        return False
    name = plain_name(column.name)
    is_called_so = _YEAR_NAME.fullmatch(name) or (_YEAR_NAME.search(name) and _is_regular(values))
    return bool(is_called_so) or _counts_in_order(column)


def _holds_steps(column: pd.Series) -> bool:
    """Return whether integers number the steps: they are called so, or count like serial dates."""
    if column.dtype.kind == "f":
        return False
    if _STEP_NAME.fullmatch(plain_name(column.name)):
        return _is_regular(_distinct(column))
    return _within(column, SERIAL_RANGE) and _counts_in_order(column)


def _counts_in_order(column: pd.Series) -> bool:
    """Return whether a column goes up or down through its values, mostly by one or by seven.

    Counts may take every value in their range too, but not in order.
    """
    gaps = np.diff(np.asarray(column.dropna().unique(), float))
    is_monotonic = (gaps > 0).all() or (gaps < 0).all()
    return bool(len(gaps) > 2 and is_monotonic and np.isin(abs(gaps), (1, 7)).mean() > 0.7)
