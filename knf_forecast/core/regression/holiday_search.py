"""Choose the rules that explain a history's unusual days, by greedy Bayesian selection.

A rule is accepted if its posterior odds are above one. An arbitrary rule has low prior odds, and
must have been seen twice. One sighting can be enough for a widely kept holiday, for a holiday of
the user's public calendar, and for the day next to an accepted one.
"""

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from knf_forecast.core.regression import holiday_rules
from knf_forecast.core.regression.day_evidence import DayEvidence
from knf_forecast.core.regression.holiday_rules import MONDAY, days_around, weekday_of

# The prior odds of a fixed date, of another arbitrary rule, and of a rule that is likely anyway.
_DATE_ODDS = 0.005
_OTHER_ODDS = 0.002
_LIKELY_ODDS = 0.3
_NEIGHBOUR_ODDS = 0.15
# In a series that keeps this many days off, a date on which a working day looked like a Sunday is
# likely to be one more, with these prior odds.
_DAYS_OFF_KEPT = 3
_FURTHER_DAY_OFF_ODDS = 0.03
# A chain of neighbours reaches this many days from the rule that it began with.
_MAX_NEIGHBOUR_DISTANCE = 7
_MAX_EVENTS = 64
# A candidate is scored only if a perfect fit of its days would give it these log odds.
_LEAST_CHANCE = 1.5


@dataclass(frozen=True)
class Event:
    """A set of days, past and future, with one effect."""

    days: np.ndarray
    rest_share: float


@dataclass(frozen=True)
class _Candidate:
    days: np.ndarray
    prior_odds: float
    least_sightings: int = 1
    distance: int = 0  # in days, from the rule whose neighbour this is
    may_have_level: bool = True


class HolidaySearch:
    """Finds the events among `rules` and the `public` holidays. No two events share a day."""

    def __init__(
        self, evidence: DayEvidence, years: range, public: holiday_rules.PublicCalendar
    ) -> None:
        self._evidence = evidence
        self._rules = holiday_rules.yearly_rules(years)
        self._public = public.holidays
        self._taken_days: set[int] = set()
        self._is_free = np.ones(len(evidence.days), bool)
        self.events: list[Event] = []
        # All public holidays as one event, which holds wherever none of `events` overrides it.
        self.shared: Event | None = None
        if len(public.working_days):
            self._accept(public.working_days, rest_share=-1)
        if public.holidays:
            self._fit_shared_event(np.concatenate(public.holidays))
        self._select(self._first_candidates())
        if self.shared is None and sum(e.rest_share == 1 for e in self.events) >= _DAYS_OFF_KEPT:
            self._select(self._further_days_off())
        self._select_days_around()

    def _fit_shared_event(self, days: np.ndarray) -> None:
        days = self._without_glitches(days)
        places = self._free_places(days)
        fit = self._evidence.fit(places)
        self._evidence.expect(places, fit)
        self.shared = Event(days, fit.rest_share)

    def _first_candidates(self) -> list[_Candidate]:
        """Return each public holiday and its neighbours, and the rules that have a chance."""
        rules = self._rules
        candidates = [_Candidate(days, _LIKELY_ODDS) for days in self._public]
        candidates += [one for holiday in candidates for one in _neighbours(holiday)]
        odds = np.where(rules.is_date, _DATE_ODDS, _OTHER_ODDS)
        odds[rules.is_common] = _LIKELY_ODDS
        for rule in self._rules_with_a_chance(odds):
            sightings = 1 if rules.is_common[rule] else 2
            candidates.append(_Candidate(rules.days[rule], float(odds[rule]), sightings))
        return candidates

    def _further_days_off(self) -> list[_Candidate]:
        """Return the dates that may be plain days off.

        A lone Monday is left out: it is as likely to be a moved holiday, or to follow a weekday's
        rule, as to be tied to its date.
        """
        rules = self._rules
        odds = np.full(len(rules.days), _FURTHER_DAY_OFF_ODDS)
        dates = [rules.days[r] for r in self._rules_with_a_chance(odds) if rules.is_date[r]]
        return [
            _Candidate(days, _FURTHER_DAY_OFF_ODDS, may_have_level=False)
            for days in dates
            if (weekday_of(self._evidence.days[self._free_places(days)]) != MONDAY).any()
        ]

    def _select_days_around(self) -> None:
        """Try the events that all days off share, such as their eves and bridge days."""
        days_off = [event.days for event in self.events if event.rest_share == 1]
        if not days_off and self.shared is None:
            return
        for days in days_around(np.unique(np.concatenate([*days_off, *self._public]))):
            if self.shared is not None:
                days = np.setdiff1d(days, self.shared.days)
            self._select([_Candidate(days, _NEIGHBOUR_ODDS, 2, _MAX_NEIGHBOUR_DISTANCE)])

    def _rules_with_a_chance(self, odds: np.ndarray) -> np.ndarray:
        """Return the rules that would be accepted if they explained their days perfectly."""
        # The place -1, of a day that was not observed, reads the appended zero.
        surprise = np.r_[self._evidence.surprise() * self._is_free, 0]
        most_evidence = surprise[self._evidence.places_of(self._rules.days)].sum(1)
        return np.flatnonzero(most_evidence + np.log(odds) > _LEAST_CHANCE)

    def _select(self, candidates: list[_Candidate]) -> None:
        """Accept candidates from the best down. Each is scored again when its turn comes."""
        order = itertools.count()
        queue = [(-math.inf, next(order), candidate) for candidate in candidates]
        surprise = self._evidence.surprise()
        while queue and len(self.events) < _MAX_EVENTS:
            _, _, candidate = heapq.heappop(queue)
            places = self._free_places(candidate.days)
            has_chance = surprise[places].sum() + math.log(candidate.prior_odds) > _LEAST_CHANCE
            if len(places) < candidate.least_sightings or not has_chance:
                continue
            fit = self._evidence.fit(places, candidate.may_have_level, candidate.distance == 0)
            log_odds = fit.log_bayes_factor + math.log(candidate.prior_odds)
            if log_odds <= 0:
                continue
            if queue and queue[0][0] < -log_odds:
                heapq.heappush(queue, (-log_odds, next(order), candidate))
                continue
            self._accept(self._without_glitches(candidate.days), fit.rest_share)
            for neighbour in _neighbours(candidate):
                heapq.heappush(queue, (-math.inf, next(order), neighbour))

    def _accept(self, days: np.ndarray, rest_share: float) -> None:
        """Make an event of those `days` that no other has taken."""
        self._is_free[self._free_places(days)] = False
        self.events.append(Event(np.setdiff1d(days, list(self._taken_days)), rest_share))
        self._taken_days.update(days.tolist())

    def _without_glitches(self, days: np.ndarray) -> np.ndarray:
        """Return `days` less any few of a wild size, which would set the level of them all."""
        places = self._free_places(days)
        prior = self._evidence.size_prior[places]
        usual = np.median(prior) if len(places) else 0
        return np.setdiff1d(days, self._evidence.days[places[prior < usual]])

    def _free_places(self, days: np.ndarray) -> np.ndarray:
        """Return the places of those `days` that were observed, and that no event has taken."""
        places = self._evidence.places_of(days)
        places = places[places >= 0]
        return places[self._is_free[places]]


def _neighbours(candidate: _Candidate) -> list[_Candidate]:
    """Return the days before and after a candidate's, as far as its chain may reach."""
    if candidate.distance >= _MAX_NEIGHBOUR_DISTANCE:
        return []
    # A holiday of several days has its neighbours at its two ends.
    apart = np.diff(candidate.days) > 1
    ends = candidate.days[np.r_[True, apart]] - 1, candidate.days[np.r_[apart, True]] + 1
    return [_Candidate(days, _NEIGHBOUR_ODDS, 1, candidate.distance + 1) for days in ends]
