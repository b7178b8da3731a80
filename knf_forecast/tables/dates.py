"""Read dates in the forms that tables hold them in: as text, as objects and as numbers."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from knf_forecast.tables import clocks
from knf_forecast.tables.codes import coded, first_cells, is_text, stripped_text, without_categories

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
# The serial dates of spreadsheets from 1927 to 2119.
SERIAL_RANGE = (10_000, 80_000)
# The days in a month, a quarter or a year.
_DAYS_IN_MONTHS = {28, 29, 30, 31, 89, 90, 91, 92, 365, 366}
# The formats in which day and month could change places. After a leading year the month is next.
_OPEN_ORDER = re.compile(r"(?!%Y).*%[dm].*%[dm]")


def looks_like_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates, periods, or text whose first entry reads as a date."""
    head = without_categories(first_cells(column))
    if pd.api.types.infer_dtype(head) in ("datetime64", "datetime", "date", "period"):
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


def parse_times(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Categorical, bool | None]:
    """Return a column as dates, periods or integers, and whether its text had the day first."""
    given = coded(column)
    codes, values = given.codes, given.categories
    if codes.min() < 0:
        position = column.index[codes.argmin()]
        raise ValueError(f"The time column {column.name!r} is empty at position {position}.")
    if is_text(values) and stripped_text(values).str.fullmatch(r"\d+(\.\d+)?").all():
        values = pd.to_numeric(stripped_text(values))
    if pd.api.types.is_numeric_dtype(values):
        dates = dates_from_numbers(values, column.name)
        values = _as_text_or_steps(values, column.name) if dates is None else dates
    kind = pd.api.types.infer_dtype(values)
    # Only datetimes with several offsets are still objects, and their text shows those.
    if kind == "string" or kind.startswith("mixed") or (kind == "datetime" and values[0].tzinfo):
        values, dayfirst = _dates_from_text(column, stripped_text(values), codes, dayfirst)
    elif kind in ("datetime", "date", "datetime64"):
        values = pd.DatetimeIndex(pd.to_datetime(values))
    if isinstance(values, pd.DatetimeIndex):
        values = clocks.on_schedule(values)
    return coded(values.rename(column.name))[codes], dayfirst


def dates_from_numbers(values: pd.Index, name: Hashable) -> pd.DatetimeIndex | None:
    """Return distinct numbers as the dates that they stand for, or None if they are just numbers.

    Digits such as 20240131 speak for themselves, as do serial dates that are whole months apart.
    But any number could be a month (202401), a serial date or a Unix time, so the others also need
    a column whose `name` speaks of dates.
    """
    numbers = values.to_numpy(float)
    lowest, highest = numbers.min(), numbers.max()
    words = plain_name(name)
    is_named = bool(_DATE_WORDS.search(words)) or words in ("yyyymm", "yearmonth", "yearweek")
    digits = f"{lowest:.0f}"
    starts_with_year = len(digits) in _DIGIT_FORMATS and "1800" <= digits[:4] <= "2200"
    if starts_with_year and (is_named or len(digits) == 8) and (numbers % 1 == 0).all():
        text = pd.Index(numbers.astype(np.int64).astype(str))
        form = "%G%V" if len(digits) == 6 and "week" in words else _DIGIT_FORMATS[len(digits)]
        dates = parsed(text, form)
        if not dates.hasnans:
            return dates
    gaps = set(np.diff(np.sort(numbers)).tolist())
    follows_months = len(gaps) > 1 and len(numbers) > 4 and gaps <= _DAYS_IN_MONTHS
    if (is_named or follows_months) and SERIAL_RANGE[0] <= lowest and highest <= SERIAL_RANGE[1]:
        dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s").as_unit("us")
        # A serial date with five decimals may miss its minute by a second.
        minutes = dates.round("min")
        return minutes if abs(dates - minutes).max() <= pd.Timedelta(seconds=1) else dates
    # These are the Unix times from 1973 to 2096.
    for unit, earliest, latest in (("s", 1e8, 4e9), ("ms", 1e11, 4e12)):
        if is_named and earliest <= lowest and highest <= latest:
            return pd.to_datetime(numbers, unit=unit)
    return None


def _as_text_or_steps(numbers: pd.Index, name: Hashable) -> pd.Index:
    """Return dates such as 2024.01, 1.2024 and 31012024 as text, and other numbers as integers."""
    if (numbers.to_numpy(float) % 1).any():
        form = "{:.2f}" if numbers.min() > 1000 else "{:07.4f}"
        return numbers.map(form.format).str.replace(".", "/")
    steps = numbers.astype(np.int64)
    if steps.min() < 10_000 or not _DATE_WORDS.search(plain_name(name)):
        return steps
    digits = steps.astype(str)
    if digits.str.fullmatch(r"\d{3,4}(19|20)\d\d").all():
        return digits.str.zfill(8).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
    for form in ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y"):
        if not pd.to_datetime(digits.str.zfill(6), format=form, errors="coerce").hasnans:
            raise ValueError(
                f"The time column {name!r} has {digits[0]}, which does not show the order of its "
                f"parts. Convert it with `pd.to_datetime`, and a `format` such as {form!r}."
            )
    return steps


def _dates_from_text(
    column: pd.Series, text: pd.Index, codes: np.ndarray, dayfirst: bool | None
) -> tuple[pd.Index, bool | None]:
    """Return a column's distinct entries `text` as dates, and whether they have the day first."""
    if all(map(_QUARTER.fullmatch, text)):
        years = text.str.extract(r"(\d{4})", expand=False)
        quarters = text.str.extract(r"[Qq]([1-4])", expand=False)
        return pd.PeriodIndex(years + "Q" + quarters, freq="Q"), dayfirst
    if all(map(_ISO_WEEK.fullmatch, text)):
        return parsed(text.str.replace("-", ""), "%GW%V"), dayfirst
    if all(map(_OFFSET_AT_MIDNIGHT.search, text)):
        # Local midnights stand for their dates, which may be other dates in UTC.
        text = text.str.replace(_OFFSET_AT_MIDNIGHT, "", regex=True)
    # Offsets may change with summer time, so the times are first read in UTC.
    has_offsets = any(map(_ZONE_OFFSET.search, text))
    first_entry = text[codes[0]]
    forms = ["ISO8601", *_formats(first_entry, dayfirst)]
    readings = {form: parsed(text, form, has_offsets) for form in forms}
    complete = {form: dates for form, dates in readings.items() if not dates.hasnans}
    label = f"The time column {column.name!r}"
    if not complete:
        best = min(readings.values(), key=lambda dates: dates.isna().sum())
        row = int(best.isna()[codes].argmax())
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        like = f" like {first_entry!r}" if row else ""
        raise ValueError(
            f"{label} has {column.iloc[row]!r} at position {column.index[row]}, which is not a "
            f"date{like}{order}. Mend it, or convert the column with `pd.to_datetime`."
        )
    (form, dates), *others = complete.items()
    for _, other in others:
        if (dates != other).any():
            at = codes[(dates != other)[codes].argmax()]
            raise ValueError(
                f"{label} can be read in two ways: {text[at]!r} is {dates[at]:%d %B %Y} or "
                f"{other[at]:%d %B %Y}. Pass dayfirst=True or dayfirst=False."
            )
    if not others and _OPEN_ORDER.match(form):
        dayfirst = form.index("%d") < form.index("%m")
    if has_offsets:
        wall_text = text.str.replace(r" ?(Z|[+-]\d\d:?\d\d)$", "", regex=True)
        dates = clocks.in_own_zone(dates, parsed(wall_text, re.sub(" ?%z", "", form)))
    return _in_their_century(dates) if "%y" in form else dates, dayfirst


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return dates with years of two digits as one span, whose middle is not far in the future."""
    years = np.unique(dates.year % 100)
    first = years[np.diff(years, prepend=years[-1] - 100).argmax()]
    years_on = (dates.year - first) % 100
    is_past = 2000 + first + years_on.max() / 2 > pd.Timestamp.now().year + 15
    centuries = (2000 - 100 * is_past + first + years_on - dates.year) // 100
    for century in set(centuries) - {0}:
        dates = dates.where(centuries != century, dates + pd.DateOffset(years=100 * century))
    return dates


def parsed(text: pd.Index, form: str, utc: bool = False) -> pd.DatetimeIndex:
    """Return `text` as dates of one format, with NaT for the entries that are not in it.

    Spreadsheets leave out the clock at midnight, and "May" is both a short and a long name.
    An ISO week is read as its Monday.
    """
    if "%V" in form:
        return pd.to_datetime(text + "1", format=form + "%u", errors="coerce")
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
        fits = (one for one in unguessed if pd.notna(pd.to_datetime(text, "coerce", format=one)))
        form = next(fits, "")
    if not _OPEN_ORDER.match(form):
        return [form] if form else []
    swapped = form.replace("%m", "%_").replace("%d", "%m").replace("%_", "%d")
    day_first, month_first = sorted([form, swapped], key=lambda one: one.index("%d"))
    if dayfirst is None:
        return [day_first, month_first]
    return [day_first if dayfirst else month_first]
