"""Find the column that holds a table's time, or the columns that hold it between them."""

import calendar
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from knf_forecast.tables import dates
from knf_forecast.tables.codes import coded, is_text, joint_codes, text_of
from knf_forecast.tables.dates import looks_like_dates, plain_name
from knf_forecast.tables.frequency import YEAR_RANGE
from knf_forecast.tables.numbers import first_entries, holds_numbers
from knf_forecast.tables.roles import Hints, Names

_YEAR_NAME = re.compile(r"(^|_)(year|yr|fy|jahr|año|ano|anno|année|annee|jaar)($|_)")
_STEP_NAME = re.compile(r"t|ds|time|time_?(step|idx|index)|step|period|date|day|week|month")
_DATE_NAME = re.compile(r"(\w+_)?date|datum|fecha|week|month|quarter|period")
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
# The parts that a column of words may hold, with the number of each word.
_PART_WORDS = {
    "month": {calendar.month_name[n].lower()[:end]: n for n in range(1, 13) for end in (3, None)},
    "quarter": {f"q{n}": n for n in range(1, 5)},
    "weekday": {calendar.day_name[n].lower()[:end]: n for n in range(7) for end in (3, None)},
}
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
    # Prophet and the Nixtla libraries call their columns `unique_id`, `ds` and `y`.
    if "ds" in free and (dated or "y" in table):
        return "ds"
    kinds = {} if dated else {name: _kind_of_times(table[name]) for name in free}
    dated = dated or [name for name in kinds if kinds[name] == "dates"]
    if not dated and levels and levels[-1] in free:
        return levels[-1]
    # A lone column is the target, even if it counts evenly, unless it is called the year.
    if len(free) != 1 or hints.targets or _YEAR_NAME.fullmatch(plain_name(free[0])):
        for kind in ("years", "steps"):
            dated = dated or [name for name in kinds if kinds[name] == kind]
    # A column that is called the date is no target, even if its numbers cannot be read as dates.
    called_so = [name for name in free if _DATE_NAME.fullmatch(plain_name(name))]
    dated = dated or [name for name in called_so if len(free) > 1 and holds_numbers(table[name])]
    if len(dated) > 1:
        raise ValueError(f"Any of the columns {dated} could be the time. Name it with `time_col`.")
    return dated[0] if dated else None


def check_header_is_not_data(table: pd.DataFrame) -> None:
    """Refuse a table that has dates for column names: it has no header, or time runs across it."""
    dated = [name for name in table if isinstance(name, str) and dates.is_date(name)]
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
        was, now = (_kind_of_times(one) in ("dates", "years") for one in (labels, first))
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
    if entries and all(map(_CLOCK.fullmatch, entries)):
        return "clock"
    fitting = (part for part, words in _PART_WORDS.items() if entries and entries <= words.keys())
    return next(fitting, None)


def finer_parts(table: pd.DataFrame, name: Hashable, times: pd.Categorical, hints: Hints) -> Names:
    """Return the columns that divide up the `times` of column `name`, such as a date's clock."""
    free = [other for other in table if other != name and other not in hints.named]
    column_of_part = {time_part(table[other]): other for other in reversed(free)}
    for run in _runs_after(times.categories):
        if all(part in column_of_part for part in run):
            names = tuple(column_of_part[part] for part in run)
            parts = [times, *(coded(table[other]) for other in names)]
            divides = len(pd.unique(joint_codes(parts, len(table)))) > len(times.categories)
            return names if divides else ()
    return ()


def read_times(
    table: pd.DataFrame, names: Names, dayfirst: bool | None
) -> tuple[pd.Categorical, bool | None]:
    """Do as `parse_times` does, with one column or with a year or date and its finer parts."""
    coarse, dayfirst = dates.parse_times(table[names[0]], dayfirst)
    if len(names) == 1:
        return coarse, dayfirst
    run = tuple(str(time_part(table[name])) for name in names[1:])
    if run not in _runs_after(coarse.categories):
        raise ValueError(
            f"The columns {list(names)} do not make one time. `time_col` takes a date and a clock "
            "time, or a year and then columns called 'quarter', 'week', or 'month', 'day', 'hour'."
        )
    parts = {part: _numbers(table[name], part) for part, name in zip(run, names[1:], strict=True)}
    days = coarse.categories.take(coarse.codes)
    if "week" in parts:
        days = dates.parsed((100 * days + parts["week"]).map("{:.0f}".format), "%G%V")
    elif not isinstance(days, pd.DatetimeIndex):
        months = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
        fields = pd.DataFrame({"year": days, "month": months, "day": parts.get("day", 1)})
        days = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    seconds = parts.get("clock", 0) + 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)
    times = days.tz_localize(None) + pd.to_timedelta(seconds, "s")
    if times.hasnans:
        row = table[list(names)].iloc[times.isna().argmax()]
        raise ValueError(f"The cells {row.to_dict()} at position {row.name} make no time.")
    return coded(times.tz_localize(days.tz).rename(names[0])), dayfirst


def _runs_after(times: pd.Index) -> tuple[tuple[str, ...], ...]:
    """Return the runs of finer parts that may follow these distinct times."""
    if isinstance(times, pd.DatetimeIndex):
        return _AFTER_A_DATE if times.is_normalized else ()
    return _AFTER_A_YEAR if times.dtype.kind in "iu" and _within(times, YEAR_RANGE) else ()


def _numbers(column: pd.Series, part: str) -> np.ndarray:
    """Return a part of the time as numbers, with a clock time in seconds and NaN for a fault."""
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    elif is_text(column):
        number_of = _seconds if part == "clock" else _PART_WORDS[part].get
        column = text_of(column).map(lambda text: number_of(text.lower()))
    return column.astype(float).to_numpy()


def _seconds(text: str) -> float | None:
    """Return the seconds from midnight to a clock time in lower case, or None if it is none."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, seconds, half_of_day = clock.groups()
    hour = int(hours) % 12 + 12 * (half_of_day == "pm") if half_of_day else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0)


def _kind_of_times(column: pd.Series) -> str | None:
    """Return whether a column of numbers holds "dates", "years" or "steps", or else None."""
    if column.dtype.kind not in "iuf" or column.nunique() == 0:
        return None
    name, values = plain_name(column.name), pd.Index(column.dropna().unique())
    # Counts may take every value in their range too, but not in order.
    is_in_order = values.is_monotonic_increasing or values.is_monotonic_decreasing
    values = values.sort_values()
    gaps = np.diff(values.to_numpy(float))
    counts_through = is_in_order and len(gaps) > 2 and np.isin(gaps, (1, 7)).mean() > 0.7
    as_dates = dates.dates_from_numbers(values, name) if len(gaps) else None
    if as_dates is not None and (_within(values, (10**7, 10**8 - 1)) or _is_regular(as_dates)):
        return "dates"
    is_called_year = _YEAR_NAME.fullmatch(name) or (_YEAR_NAME.search(name) and _is_regular(values))
    if (is_called_year or counts_through) and _within(values, YEAR_RANGE) and not any(values % 1):
        return "years"
    if _STEP_NAME.fullmatch(name):
        are_steps = _is_regular(values)
    else:
        are_steps = bool(counts_through) and _within(values, dates.SERIAL_RANGE)
    return "steps" if are_steps and column.dtype.kind != "f" else None


def _within(values: pd.Index, bounds: tuple[int, int]) -> bool:
    return bool(bounds[0] <= values.min() and values.max() <= bounds[1])


def _is_regular(times: pd.Index) -> bool:
    """Return whether sorted times often have the same gap, as even half of quarters do."""
    return bool(pd.Series(times).diff().value_counts(normalize=True).max() >= 0.4)
