"""The days on which a holiday may fall: fixed dates, Easter, weekday rules and public calendars.

Days are counted from 1 January 1970. A rule is the array of its days over a range of years.
"""

import re
import warnings
from datetime import MAXYEAR, MINYEAR
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dateutil.easter import easter as easter_sunday

from knf_forecast.core.data.calendar import YEAR

MONDAY, TUESDAY, THURSDAY, SATURDAY, SUNDAY = 0, 1, 3, 5, 6
_LAST = -1
# The days that may be tied to Easter run from the carnival to a few days after Corpus Christi.
_EASTER_OFFSETS = range(-52, 65)
# The holidays that many people keep. These are (month, day),
_COMMON_DATES = (
    *((1, 1), (1, 6), (5, 1), (7, 4), (8, 15), (11, 1), (11, 11)),
    *((12, 8), (12, 24), (12, 25), (12, 26), (12, 31)),
)
# days from Easter Sunday: Holy Week, Easter Monday, Ascension, Whit Monday and Corpus Christi,
_COMMON_EASTER_OFFSETS = (-3, -2, 0, 1, 39, 50, 60)
# and (month, weekday, which of the month's such weekdays).
_COMMON_WEEKDAY_RULES = (
    *((1, MONDAY, 3), (2, MONDAY, 3), (5, MONDAY, 1), (5, MONDAY, _LAST), (8, MONDAY, _LAST)),
    *((9, MONDAY, 1), (10, MONDAY, 2), (11, THURSDAY, 4)),
)
# A table of days reaches at least this many years before the data, and after it.
_YEARS_BEFORE = 20
_YEARS_AFTER = 50


class YearlyRules(NamedTuple):
    """Rules that each give one day a year."""

    days: np.ndarray  # (rules, years)
    is_date: np.ndarray  # (rules,): whether the rule is a fixed date
    is_common: np.ndarray  # (rules,): whether it is a widely kept holiday


class PublicCalendar(NamedTuple):
    """The days of each public holiday, and the weekend days that are worked in exchange."""

    holidays: tuple[np.ndarray, ...] = ()
    working_days: np.ndarray = np.zeros(0, int)


def years_around(first_day: float, last_day: float) -> range:
    """Return the years that a table covers for data between two days, in whole decades."""
    first, last = (1970 + int(day // YEAR) for day in (first_day, last_day))
    start, stop = (first - _YEARS_BEFORE) // 10 * 10, (last + _YEARS_AFTER) // 10 * 10 + 10
    return range(max(start, MINYEAR + 1), min(stop, MAXYEAR))


@lru_cache(maxsize=4)
def yearly_rules(years: range) -> YearlyRules:
    """Return every fixed date, day tied to Easter, and nth or last weekday of a month."""
    month_starts = {month: first_of_month(years, month) for month in range(1, 14)}
    rules = []
    for month in range(1, 13):
        start, next_start = month_starts[month], month_starts[month + 1]
        for day in range(1, int((next_start - start).min()) + 1):
            rules.append((start + day - 1, True, (month, day) in _COMMON_DATES))
        for which in (1, 2, 3, 4, _LAST):
            earliest = next_start - 7 if which == _LAST else start + 7 * (which - 1)
            for weekday in range(7):
                days = earliest + (weekday - weekday_of(earliest)) % 7
                rules.append((days, False, (month, weekday, which) in _COMMON_WEEKDAY_RULES))
    sundays = easter(years)
    rules += [(sundays + by, False, by in _COMMON_EASTER_OFFSETS) for by in _EASTER_OFFSETS]
    return YearlyRules(*map(np.array, zip(*rules, strict=True)))


def easter(years: range) -> np.ndarray:
    """Return the Western Easter Sunday of each year."""
    return np.array([easter_sunday(year) for year in years], "datetime64[D]").astype(int)


@lru_cache(maxsize=8)
def public_calendar(code: str, years: range) -> PublicCalendar:
    """Return the holidays and the working weekend days of a calendar such as "ES" or "ES-MD"."""
    import holidays

    country, _, subdivision = code.partition("-")
    with warnings.catch_warnings():
        # Some calendars warn that their lunar feasts are not known for all of so many years.
        warnings.simplefilter("ignore")
        calendar = holidays.country_holidays(country, subdivision or None, years)
    by_name: dict[str, list[int]] = {}
    for date in sorted(calendar):
        # A note in brackets, such as "observed" or "estimated", makes no other holiday.
        name = re.sub(r"\s*[(\uff08].*?[)\uff09]", "", calendar.get_list(date)[0])
        by_name.setdefault(name, []).append(int(np.datetime64(date, "D").astype(int)))
    working_days = np.array(sorted(calendar.weekend_workdays), "datetime64[D]").astype(int)
    return PublicCalendar(tuple(map(np.array, by_name.values())), working_days)


def days_around(days_off: np.ndarray) -> list[np.ndarray]:
    """Return the kinds of days that a set of days off may affect, the most specific first."""
    weekday = weekday_of(days_off)
    bridges = np.r_[days_off[weekday == TUESDAY] - 1, days_off[weekday == THURSDAY] + 1]
    # Many places move a holiday that falls on a weekend to the nearest or the next working day.
    moved = [
        days_off[weekday == SUNDAY] + 1,
        days_off[weekday == SATURDAY] - 1,
        days_off[weekday == SATURDAY] + 2,
    ]
    on_working_days = days_off[weekday < SATURDAY]
    return [*moved, bridges, on_working_days - 1, on_working_days + 1]


def first_of_month(years: range, month: int) -> np.ndarray:
    """Return the first day of a month in each year. Month 13 is the next year's January."""
    months = (np.array(years) - 1970) * 12 + month - 1
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(int)


def weekday_of(days: np.ndarray) -> np.ndarray:
    """Return each day's weekday, from 0 for Monday."""
    return (days + THURSDAY) % 7
