"""Find a history's holidays and holiday flags, and make the table and the terms that fit them.

With daily or finer steps, the errors of a first regression show which days are special. With
coarser steps, the regression is offered the holidays that fall in or next to each step.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import Config
from knf_forecast.core.data.calendar import YEAR, months_in, period_start
from knf_forecast.core.data.scaling import forward_fill
from knf_forecast.core.model.forcing import Basis, Term
from knf_forecast.core.model.special_days import SpecialDays
from knf_forecast.core.regression import holiday_rules
from knf_forecast.core.regression.day_evidence import DailyMeans, DayEvidence, size_prior
from knf_forecast.core.regression.design import Sample
from knf_forecast.core.regression.holiday_rules import PublicCalendar, public_calendar
from knf_forecast.core.regression.holiday_search import Event, HolidaySearch
from knf_forecast.core.regression.term_fit import TermFit

# The longest step, in days, within which holidays can still be told apart: a quarter.
LONGEST_STEP = 100
# With fewer days than this, an unusual one cannot be told from the others.
_MIN_DAYS = 28
# A flag may mark holidays if it is set in at most this share of the rows. It marks a day if it is
# set in this share of that day's rows.
_MAX_FLAGGED_SHARE = 0.2
_MIN_FLAGGED_SHARE_OF_DAY = 0.75
# A coarse step has a regressor for each of these spans of days, which begin so many steps after its
# time stamp. The first ends with the stamp, for data that is stamped with the end of each period.
_SPANS_AROUND_STEP = (-1, 0, 1)


@dataclass(frozen=True)
class Holidays:
    """The special days that a regression is to read, and the terms of their own effects."""

    days: SpecialDays | None = None
    # For each flag that marks days off: its column, and its rest share per standardised unit.
    flags: tuple[tuple[int, float], ...] = ()
    terms: tuple[Term, ...] = ()


def find_holidays(sample: Sample, first_fit: TermFit, errors: Tensor, config: Config) -> Holidays:
    """Return the holidays of a dated sample, with those of the public calendar, if one is named.

    `errors` (rows, channels) are what `first_fit` leaves, with the yearly season still in them.
    """
    years = holiday_rules.years_around(sample.moment.min(), sample.moment.max())
    public = public_calendar(config.holidays, years) if config.holidays else PublicCalendar()
    if sample.spacing >= 2:
        return _within_steps(sample, years, public.holidays)
    flags = _rare_flags(sample)
    to_sunday = first_fit.change_to_sunday(lambda term: not any(_reads(term, c) for c in flags))
    daily = DailyMeans(sample.moment, sample.sample_weight.mean(1).numpy(), to_sunday.numpy())
    if len(daily.days) < _MIN_DAYS and not public.holidays:
        return Holidays()
    prior = size_prior(daily(forward_fill(sample.values).nan_to_num().numpy()), config.non_negative)
    evidence = DayEvidence.of(daily.days, daily(errors.numpy()), daily(to_sunday.numpy()), prior)
    rest_of_flags = tuple(
        (column, share / value_when_set)
        for column, value_when_set in flags.items()
        if (share := _rest_share_of_flag(sample, first_fit, daily, evidence, column))
    )
    search = HolidaySearch(evidence, years, public)
    if not search.events and search.shared is None:
        return Holidays(flags=rest_of_flags)
    days_off = Basis("events", YEAR, 0, 0)
    terms: list[Term] = [(days_off,)]
    if search.events:
        terms.append((Basis("events", YEAR, 1, len(search.events)),))
    if highest := min(int(0.5 / sample.spacing + 0.01), 3):
        terms.append((days_off, Basis("harmonics", 1, 1, highest)))
    return Holidays(_table_of_events(search.shared, search.events), rest_of_flags, tuple(terms))


def _rare_flags(sample: Sample) -> dict[int, float]:
    """Return the covariates with two values of which one is rare, and that one, standardised."""
    flags = {}
    for column in sample.scales.future_deviation.nonzero()[:, 0].tolist():
        values = sample.known_values_of(column)
        unusual = values[values != 0]
        is_rare = 0 < len(unusual) <= _MAX_FLAGGED_SHARE * len(values)
        if is_rare and unusual.min() == unusual.max():
            flags[column] = float(unusual[0])
    return flags


def _rest_share_of_flag(
    sample: Sample, first_fit: TermFit, daily: DailyMeans, evidence: DayEvidence, column: int
) -> float:
    """Return how far a flag's days are days off, and if they are, let the `evidence` expect it."""
    size = sample.values_of(Basis("linear", column)).abs()
    is_set = (size == size.max()).expand_as(sample.values).double().numpy()
    places = np.flatnonzero(daily(is_set)[:, 0, 0] >= _MIN_FLAGGED_SHARE_OF_DAY)
    if len(places) < 2:
        return 0.0
    # The first fit has explained these days in its own way, which is undone for the comparison.
    explained = daily(first_fit.effect(lambda term: _reads(term, column)).numpy()) / evidence.noise
    evidence.errors[places] += explained[places]
    fit = evidence.fit(places)
    if fit.rest_share:
        evidence.expect(places, fit)
    else:
        evidence.errors[places] -= explained[places]
    return fit.rest_share


def _reads(term: Term, column: int) -> bool:
    """Return whether a term reads the covariate in `column` at the step itself."""
    return Basis("linear", column) in term


def _table_of_events(shared: Event | None, events: list[Event]) -> SpecialDays:
    """Return a table whose first regressor marks all days off, and the others one event each."""
    everything = [*([] if shared is None else [shared]), *events]
    all_days = np.concatenate([event.days for event in everything])
    first_day = int(all_days.min()) - 1
    day_types = np.zeros(all_days.max() - first_day + 2, np.int16)
    for number, event in enumerate(everything, 1):
        day_types[event.days - first_day] = number
    rest_shares = torch.tensor([0, *(e.rest_share for e in everything)], dtype=torch.float32)
    indicators = torch.zeros(len(everything) + 1, len(events) + 1, dtype=torch.float32)
    indicators[:, 0] = rest_shares.relu()
    if shared is not None:
        indicators[1, 0] = 1
    indicators[len(indicators) - len(events) :, 1:] = torch.eye(len(events))
    return SpecialDays(first_day, torch.from_numpy(day_types), indicators, rest_shares)


def _within_steps(sample: Sample, years: range, public: tuple[np.ndarray, ...]) -> Holidays:
    """Return regressors that count Easter and the public holidays in and next to coarse steps."""

    def sightings(days: np.ndarray) -> int:
        return int(((sample.moment.min() <= days) & (days <= sample.moment.max())).sum())

    own = [days for days in (holiday_rules.easter(years), *public) if sightings(days) >= 2]
    shared = [np.sort(np.concatenate(public))] if public else []
    if sample.step > LONGEST_STEP or not (own or shared):
        return Holidays()
    first_day, stop_day = (int(holiday_rules.first_of_month(years, 1)[end]) for end in (0, -1))
    spans = _spans_around(np.arange(first_day, stop_day), sample.step)
    counts = np.column_stack(
        [
            days.searchsorted(stop) - days.searchsorted(start)
            for days in shared + own
            for start, stop in spans
        ]
    )
    counts[[0, -1]] = 0
    # Days with equal counts are of one type. Zeros sort first, so they are type 0.
    as_bytes = np.ascontiguousarray(counts, np.uint8).view(f"V{counts.shape[1]}")[:, 0]
    _, examples, day_types = np.unique(as_bytes, return_index=True, return_inverse=True)
    table = SpecialDays(
        first_day=first_day,
        day_types=torch.from_numpy(day_types.astype(np.int16)),
        indicators=torch.from_numpy(counts[examples]).float(),
        rest_shares=torch.zeros(len(examples), dtype=torch.float32),
    )
    ends = sorted({0, len(shared) * len(spans), counts.shape[1]})
    terms = [(Basis("events", YEAR, first, stop - 1),) for first, stop in pairwise(ends)]
    return Holidays(table, terms=tuple(terms))


def _spans_around(stamps: np.ndarray, step: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the first day and the day after the last of each of `_SPANS_AROUND_STEP`."""
    months = months_in(step)

    def start(steps: int) -> np.ndarray:
        if not months:
            return stamps + round(steps * step)
        # Such times are read as their period's first day. This goes to the middle of a month.
        return period_start(torch.from_numpy(stamps + steps * step + 14), 1).numpy()

    def span(steps: int) -> tuple[np.ndarray, np.ndarray]:
        includes_stamp = int(steps < 0 and not months)
        return start(steps) + includes_stamp, start(steps + 1) + includes_stamp

    return [span(steps) for steps in _SPANS_AROUND_STEP]
