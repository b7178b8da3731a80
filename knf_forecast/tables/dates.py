"""Read dates in the forms that tables hold them in: as text, as objects and as numbers."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from knf_forecast.tables import clocks
from knf_forecast.tables.codes import CodedColumn, stripped_text, without_categories

_QUARTER = re.compile(r"\d{4}[-/ ]?Q[1-4]|Q[1-4][-/ ]?\d{4}", re.I)
_ISO_WEEK = re.compile(r"\d{4}-?W\d\d")
# Digits alone are a number, except that eight of them may be a date.
_NUMBER = re.compile(r"\d{1,7}|\d{9,}|[+-]?\d*[.,]\d+")
_ZONE_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$")
_OFFSET_AT_MIDNIGHT = re.compile(r"[T ]00:00(?::00(?:\.0+)?)? ?[+-]\d\d:?\d\d$")
# pandas guesses no format for these, most of which have a year of two digits.
_UNGUESSED_DATES = (
    *("%m/%d/%y", "%m.%d.%y", "%m-%d-%y", "%d/%m/%y", "%d.%m.%y", "%d-%m-%y"),
    *("%d-%b-%y", "%d %b %y", "%b-%y", "%b %y", "%b %Y", "%b-%Y", "%B %Y", "%m/%Y", "%YM%m"),
    *("%m/%d/%Y", "%d/%m/%Y", "%Y-%m-%d"),
)
_CLOCK_SUFFIXES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# The formats of dates that are written as one whole number, by its number of digits.
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DATE_WORDS = re.compile(
    r"(^|_)(ds|dt|date\w*|\w*date|day|week|month|time|timestamp|period|datum|fecha|data)($|_)"
)
# Spreadsheets count days from this date. The range of their serial dates here is 1927 to 2119.
_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
SERIAL_RANGE = (10_000, 80_000)
# The days in a month, a quarter or a year.
_DAYS_IN_MONTHS = {28, 29, 30, 31, 89, 90, 91, 92, 365, 366}
# Unix times from 1973 to 2096, in seconds.
_UNIX_RANGE = (1e8, 4e9)


@dataclass(frozen=True)
class ParsedTimes:
    """The times of a table's rows, and whether their text had the day first, if it showed that."""

    column: CodedColumn
    dayfirst: bool | None


def looks_like_dates(values: pd.Series | pd.Index) -> bool:
    """Return whether a column holds dates, periods, or text whose first entry reads as a date."""
    head = values.take(np.arange(min(len(values), 100))).dropna()
    head = without_categories(head if len(head) else values.dropna())
    kind = pd.api.types.infer_dtype(head, skipna=True)
    if kind in ("datetime64", "datetime", "date", "period"):
        return True
    return len(head) > 0 and isinstance(head[0], str) and is_date(head[0])


def is_date(text: str) -> bool:
    """Return whether `text` reads as a date with a year, or as a month, a quarter or a week."""
    text = text.strip()
    if _NUMBER.fullmatch(text) or not any(map(str.isdigit, text)):
        return False
    if _QUARTER.fullmatch(text) or _ISO_WEEK.fullmatch(text):
        return True
    return any("%y" in form.lower() and form != "%Y" for form in _formats(text))


def plain_name(name: Hashable) -> str:
    """Return a column's name in lower case, with an underscore between its words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))
    return re.sub(r"\W+", "_", spaced.lower()).strip("_")


def parse_times(column: pd.Series, dayfirst: bool | None) -> ParsedTimes:
    """Return a column as dates, periods or plain numbers, and refuse text that reads in two ways.

    Errors give the column's index as the position.
    """
    coded = CodedColumn.of(column)
    if coded.codes.min() < 0:
        position = column.index[coded.codes.argmin()]
        raise ValueError(f"The time column {column.name!r} is empty at position {position}.")
    values = without_categories(coded.values)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string" and stripped_text(values).str.fullmatch(r"\d+(\.\d+)?").all():
        values = pd.to_numeric(stripped_text(values))
    if pd.api.types.is_numeric_dtype(values):
        dates = dates_from_numbers(values, column.name)
        text = None if dates is not None else _as_date_text(values, column.name)
        if text is not None:
            dates, dayfirst = _dates_from_text(column, CodedColumn(coded.codes, text), dayfirst)
        values = _whole_if_possible(values) if dates is None else dates
    elif kind == "datetime" and values[0].tzinfo:
        # Only datetimes with several offsets are still objects, and their text shows those.
        values, dayfirst = _dates_from_text(column, coded, dayfirst)
    elif kind in ("datetime", "date", "datetime64"):
        values = pd.DatetimeIndex(pd.to_datetime(values))
    elif kind == "string" or (kind.startswith("mixed") and looks_like_dates(column)):
        values, dayfirst = _dates_from_text(column, coded, dayfirst)
    if isinstance(values, pd.DatetimeIndex):
        values = clocks.on_schedule(values)
    return ParsedTimes(coded.with_values(values.rename(column.name)), dayfirst)


def dates_from_numbers(values: pd.Index, name: Hashable) -> pd.DatetimeIndex | None:
    """Return distinct numbers as the dates that they stand for, or None if they are just numbers.

    Digits such as 20240131 speak for themselves, as do serial dates that are whole months apart.
    But any number could be a month (202401), a serial date or a Unix time, so the others also need
    a column whose `name` speaks of dates.
    """
    numbers = values.to_numpy(float)
    lowest = numbers.min()
    highest = numbers.max()
    words = plain_name(name)
    is_named = bool(_DATE_WORDS.search(words)) or words in ("yyyymm", "yearmonth", "yearweek")
    digits = f"{lowest:.0f}"
    starts_with_year = len(digits) in _DIGIT_FORMATS and "1800" <= digits[:4] <= "2200"
    if starts_with_year and (is_named or len(digits) == 8) and (numbers % 1 == 0).all():
        text = pd.Index(numbers.astype(np.int64).astype(str))
        if len(digits) == 6 and "week" in words:
            dates = pd.to_datetime(text + "1", format="%G%V%u", errors="coerce")
        else:
            dates = pd.to_datetime(text, format=_DIGIT_FORMATS[len(digits)], errors="coerce")
        if not dates.hasnans:
            return dates
    gaps = set(np.diff(np.sort(numbers)).tolist())
    follows_months = len(gaps) > 1 and len(numbers) > 4 and gaps <= _DAYS_IN_MONTHS
    if (is_named or follows_months) and SERIAL_RANGE[0] <= lowest and highest <= SERIAL_RANGE[1]:
        dates = _SERIAL_ORIGIN + pd.to_timedelta((numbers * 86_400).round().astype(int), "s")
        # A serial date with five decimals may miss its minute by a second.
        minutes = dates.round("min")
        return minutes if abs(dates - minutes).max() <= pd.Timedelta(seconds=1) else dates
    if not is_named:
        return None
    for unit, in_a_second in (("s", 1), ("ms", 1000)):
        if _UNIX_RANGE[0] <= lowest / in_a_second and highest / in_a_second <= _UNIX_RANGE[1]:
            return pd.to_datetime(numbers, unit=unit)
    return None


def _as_date_text(numbers: pd.Index, name: Hashable) -> pd.Index | None:
    """Return dates such as 2024.01, 1.2024 and 31012024 as text, or None if these are steps."""
    if (numbers.to_numpy(float) % 1).any():
        form = "{:.2f}" if numbers.min() > 1000 else "{:07.4f}"
        return numbers.map(form.format).str.replace(".", "/")
    if numbers.min() < 10_000 or not _DATE_WORDS.search(plain_name(name)):
        return None
    digits = numbers.astype(np.int64).astype(str)
    if digits.str.fullmatch(r"\d{3,4}(19|20)\d\d").all():
        return digits.str.zfill(8).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
    for form in ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y"):
        if not pd.to_datetime(digits.str.zfill(6), format=form, errors="coerce").hasnans:
            raise ValueError(
                f"The time column {name!r} has {digits[0]}, which does not show the order of its "
                f"parts. Convert it with `pd.to_datetime`, and a `format` such as {form!r}."
            )
    return None


def _whole_if_possible(numbers: pd.Index) -> pd.Index:
    """Return whole numbers as 64-bit integers. One empty cell makes pandas read them as floats."""
    return numbers.astype(np.int64) if (numbers.to_numpy(float) % 1 == 0).all() else numbers


def _dates_from_text(
    column: pd.Series, coded: CodedColumn, dayfirst: bool | None
) -> tuple[pd.Index, bool | None]:
    """Return the distinct entries of a column as dates, and whether they have the day first."""
    text = stripped_text(coded.values)
    if all(map(_QUARTER.fullmatch, text)):
        years = text.str.extract(r"(\d{4})", expand=False)
        quarters = text.str.extract(r"[Qq]([1-4])", expand=False)
        return pd.PeriodIndex(years + "Q" + quarters, freq="Q"), dayfirst
    if all(map(_ISO_WEEK.fullmatch, text)):
        return pd.to_datetime(text.str.replace("-", "") + "1", format="%GW%V%u"), dayfirst

    if all(map(_OFFSET_AT_MIDNIGHT.search, text)):
        # Local midnights stand for their dates, which may be other dates in UTC.
        text = text.str.replace(_OFFSET_AT_MIDNIGHT, "", regex=True)
    # Offsets may change with summer time, so the times are first read in UTC.
    has_offsets = any(map(_ZONE_OFFSET.search, text))
    first_entry = text[coded.codes[0]]
    readings = {
        form: _parsed(text, form, has_offsets)
        for form in ["ISO8601", *_formats(first_entry, dayfirst)]
    }
    complete = {form: dates for form, dates in readings.items() if not dates.hasnans}
    label = f"The time column {column.name!r}"
    if not complete:
        best = min(readings.values(), key=lambda dates: dates.isna().sum())
        row = int(coded.rows_where(best.isna()).argmax())
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        like = f" like {first_entry!r}" if row else ""
        raise ValueError(
            f"{label} has {column.iloc[row]!r} at position {column.index[row]}, which is not a "
            f"date{like}{order}. Mend it, or convert the column with `pd.to_datetime`."
        )
    (form, dates), *others = complete.items()
    for _, other in others:
        if (dates != other).any():
            at = coded.codes[coded.rows_where(dates != other).argmax()]
            raise ValueError(
                f"{label} can be read in two ways: {text[at]!r} is {dates[at]:%d %B %Y} or "
                f"{other[at]:%d %B %Y}. Pass dayfirst=True or dayfirst=False."
            )
    if not others and _has_open_order(form):
        dayfirst = form.index("%d") < form.index("%m")
    if has_offsets:
        wall_text = text.str.replace(r" ?(Z|[+-]\d\d:?\d\d)$", "", regex=True)
        dates = clocks.in_own_zone(dates, _parsed(wall_text, re.sub(" ?%z", "", form), False))
    return _in_their_century(dates) if "%y" in form else dates, dayfirst


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return dates with years of two digits as one span, whose middle is not far in the future."""
    years = np.unique(dates.year % 100)
    first = years[np.diff(years, prepend=years[-1] - 100).argmax()]
    years_on = (dates.year - first) % 100
    is_past = 2000 + first + years_on.max() / 2 > datetime.now().year + 15
    centuries = (2000 - 100 * is_past + first + years_on - dates.year) // 100
    for century in set(centuries) - {0}:
        dates = dates.where(centuries != century, dates + pd.DateOffset(years=100 * century))
    return dates


def _parsed(text: pd.Index, form: str, utc: bool) -> pd.DatetimeIndex:
    """Return `text` as dates of one format, with NaT for the entries that are not in it.

    Spreadsheets leave out the clock at midnight, and "May" is both a short and a long name.
    """
    dates = pd.to_datetime(text, format=form, errors="coerce", utc=utc)
    day_form = re.sub(r" %[HI].*", "", form)
    variants = [day_form + suffix for suffix in _CLOCK_SUFFIXES]
    variants += [form.replace("%B", "%b"), form.replace("%b", "%B")]
    for variant in dict.fromkeys(variants):
        if dates.hasnans and form not in ("ISO8601", variant):
            others = pd.to_datetime(text, format=variant, errors="coerce", utc=utc)
            dates = dates.as_unit("us").where(dates.notna(), others.as_unit("us"))
    return dates


def _formats(text: str, dayfirst: bool | None = None) -> list[str]:
    """Return the formats that `text` may be in, with the one that has the day first in front."""
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(text) or ""
    if "%y" not in form.lower() or re.search(r"\d|[AP]M$", form):
        unguessed = (date + clock for clock in _CLOCK_SUFFIXES for date in _UNGUESSED_DATES)
        form = next((one for one in unguessed if _is_in_format(text, one)), "")
    if not _has_open_order(form):
        return [form] if form else []
    swapped = form.replace("%m", "%_").replace("%d", "%m").replace("%_", "%d")
    day_first, month_first = sorted([form, swapped], key=lambda one: one.index("%d"))
    if dayfirst is None:
        return [day_first, month_first]
    return [day_first if dayfirst else month_first]


def _has_open_order(form: str) -> bool:
    """Return whether day and month could change places. After a leading year the month is next."""
    return "%m" in form and "%d" in form and not form.startswith("%Y")


def _is_in_format(text: str, form: str) -> bool:
    """Return whether `text` is a date in exactly this format."""
    try:
        datetime.strptime(text, form)
    except ValueError:
        return False
    return True
