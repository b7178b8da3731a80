"""Recognise and count the periods of four and five weeks that retailers use as months."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class RetailPeriods:
    """A calendar of twelve periods a year. Saved models hold these fields by name."""

    # The weeks of the three periods of a quarter. A 53rd week joins the year's last period.
    weeks: tuple[int, int, int]
    # The date of one period that follows a whole quarter, in days since 1970.
    anchor: int
    # A year turns on the anchor's weekday, at the latest so many days after the end of this month
    # (0 is January). With None, every year has 52 weeks.
    turn: tuple[int, int] | None

    @property
    def freqstr(self) -> str:
        return "-".join(map(str, self.weeks)) + " weeks"


def infer_periods(dates: pd.DatetimeIndex) -> RetailPeriods | None:
    """Return the simplest calendar that holds these sorted dates, or None if none does."""
    days = _day_numbers(dates)
    gaps = np.diff(days)
    are_months = len(gaps) >= 5 and np.isin(gaps, (28, 35)).mean() >= 0.75
    if not are_months or 35 not in gaps or not dates.is_normalized:
        return None
    # A year ends on the last such weekday of a month, or on the one nearest to the month's end. A
    # period that is dated by its first day is one day later.
    turns = [None, *product(range(12), (3, 0, 4, 1))]
    for turn, weeks in product(turns, [(4, 4, 5), (4, 5, 4), (5, 4, 4)]):
        for anchor in days[:1] % 7 if turn else (days[0] - 7 * np.cumsum(weeks)) % 91:
            periods = RetailPeriods(weeks, int(anchor), turn)
            if np.isin(days, _calendar(periods)).all():
                return periods
    return None


def dates_from(start: pd.Timestamp, periods: RetailPeriods, steps: np.ndarray) -> pd.DatetimeIndex:
    """Return the dates that are so many periods after `start`."""
    days = _calendar(periods)
    origin = days.searchsorted(_day_numbers(pd.DatetimeIndex([start]))[0])
    dates = pd.DatetimeIndex(days[origin + steps].astype("datetime64[D]"))
    return dates.as_unit(start.unit).tz_localize(start.tz)


def count_steps(
    start: pd.Timestamp, periods: RetailPeriods, dates: pd.DatetimeIndex
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many periods each date is from `start`, and a mask of those between periods."""
    places = pd.Index(_calendar(periods)).get_indexer(_day_numbers(dates.insert(0, start)))
    return places[1:] - places[0], places[1:] < 0


@lru_cache(maxsize=8)
def _calendar(periods: RetailPeriods) -> np.ndarray:
    """Return the date of every period from about 1870 to 2370, in days since 1970."""
    years = np.arange(-100, 400)
    turns = periods.anchor + 364 * years
    if periods.turn:
        month, days_after = periods.turn
        next_months = (12 * years + month + 1).astype("datetime64[M]").astype("datetime64[D]")
        latest = next_months.astype(int) - 1 + days_after
        turns = latest - (latest - periods.anchor) % 7
    return (turns[:, None] + 7 * np.cumsum([0, *periods.weeks * 4][:12])).ravel()


def _day_numbers(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.tz_localize(None).to_numpy("datetime64[D]").astype(int)
