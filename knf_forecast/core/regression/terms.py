"""List the candidate regressors for the effect of the calendar and of future covariates.

A basis is a group of regressors made from one input, and a term is one basis or all products of
two. `Basis(kind, of, first, last)` is the harmonics `first` to `last` of the period `of`; or the
indicators of a calendar field's values `first` to `last`; or the covariate in column `of`, averaged
over the lags `first` to `last`, either as it is ("linear") or as a linear spline ("hinges").

The list is generous: the regression drops the terms that the data do not support. Holidays and late
effects are not in it, since they are found from the errors of a first fit. Periods, steps and spans
are in days unless said otherwise.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasons import steady_long_period
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Basis, CovariateScales, Term
from knf_forecast.core.model.special_days import SpecialDays

_HOUR = 1 / 24
_DAY = 1
_WEEK = 7
_MONTH = YEAR / 12
# How often the data must repeat a period for its shape to be told from a trend. For the year, the
# weeks that are seen twice must be enough to test it on.
_MIN_REPEATS = 1.2
_MIN_YEARS = 1.12
# A smooth cycle within the month needs more repeats.
_MIN_MONTHLY_REPEATS = 6
# The span that indicators of the weekday need, and that those of the day of the month need.
_MIN_WEEKDAY_SPAN = 14
_MIN_MONTHDAY_SPAN = 90
# The first and last harmonic of each term of a steady cycle. Each term is shrunk on its own.
_STEADY_CYCLE_HARMONICS = ((1, 1), (2, 4), (5, 32))
# Beyond this many covariates there are no products, so that the cost of a fit stays linear in them.
_MAX_INTERACTING_COVARIATES = 12
# With up to this many covariates, their curves too may lag and depend on each other.
_MAX_FEW_COVARIATES = 6
# Beyond this many, covariates get neither lags nor curves.
_MAX_CURVED_COVARIATES = 48
# The lags that every covariate is offered reach back at most this many steps.
_MAX_MEMORY = 48
# A late effect is sought over a season, but over no fewer and no more steps than these.
_REACH_RANGE = (31, 96)


def candidate_terms(
    windows: Windows, scales: CovariateScales, memory: int, span: float
) -> list[Term]:
    """Return the terms of time and then of covariates, for a history of this `span`."""
    panel, config = windows.visible_panel, windows.config
    terms: list[Term] = []
    time_bases: list[Basis] = []
    if config.architecture.calendar and panel.step:
        # The step is zero if the times are unknown. It is negative for an integer index, which has
        # no calendar but may have a cycle too long for the lookback to show.
        if panel.step > 0:
            # The mean step exceeds the spacing of most rows if there are closed times.
            calendar = Calendar(panel.spacing, span)
            terms = calendar.single_terms() + calendar.product_terms()
            time_bases = calendar.coarse_bases()
        if period := steady_long_period(panel, shortest=config.lookback // 2):
            terms += steady_cycle_terms(period, panel.step, span, terms)
        # The lookback shows a shorter one, but the calendar's harmonics would stand in for it.
        period = steady_long_period(panel, shortest=16) if panel.step > 0 else None
        if period and period * panel.step < YEAR:
            terms += steady_cycle_terms(period, panel.step, span, terms)
    of_covariates = covariate_terms(scales, time_bases, memory)
    return terms + [term for term in of_covariates if not _is_exclusive_product(term, panel)]


def _is_exclusive_product(term: Term, panel: Panel) -> bool:
    """Return whether a term is the product of two covariates that are never both other than zero.

    Two indicators of one column of text are such. Once they are centred, their product would stand
    in for their own effects, and be wrong for a value between 0 and 1.
    """
    if len(term) != 2 or any(basis.kind != "linear" for basis in term):
        return False
    future = panel.flat("future")
    assert future is not None
    first, second = (future[:, int(basis.of)] for basis in term)
    return not (abs(first * second) > 0).any()


def span_of(windows: Windows) -> float:
    """Return the time that the windows of the longest series cover."""
    starts, stops = windows.spans
    return windows.panel.step * int((stops - starts).max())


def covariate_reach(step: float, lookback: int) -> int:
    """Return how many steps late an effect may come: a day, a month, or a year of coarse steps."""
    fewest, most = _REACH_RANGE
    steps = max(round(YEAR / step), 7) if step >= 2 * _DAY else fewest
    if 0 < step < _DAY:
        steps = max(round(_DAY / step), fewest)
    return min(steps, most, lookback // 2)


def covariate_memory(step: float, lookback: int) -> int:
    """Return for how many steps a covariate's effect may last: a day if over two a day, or 7."""
    steps = round(1 / step) if 0 < step < 0.5 else 7
    return min(steps, _MAX_MEMORY, lookback // 2)


@dataclass(frozen=True)
class Calendar:
    """The calendar as far as data with rows `step` apart, over a total `span`, can show it."""

    step: float
    span: float

    def single_terms(self) -> list[Term]:
        """Return the terms of one basis: harmonics of each period, and indicators of days."""
        bases = [
            *self._harmonics(_HOUR, 1, 6),
            *self._harmonics(_DAY, 1, 24),
            *self._weekdays(),
            *self._seasons_of_year(),
            *self._harmonics(YEAR, 3, 6, _MIN_YEARS),
            *self._harmonics(YEAR, 7, 26, _MIN_YEARS),
            *self._harmonics(_MONTH, 1, 2, _MIN_MONTHLY_REPEATS),
            *self._indicators("monthday", 0, 30, _MIN_MONTHDAY_SPAN),
            *self._indicators("monthend", 1, 1, _MIN_MONTHDAY_SPAN),
        ]
        return [(basis,) for basis in bases]

    def product_terms(self) -> list[Term]:
        """Return the terms that let the shape of a day or a week change with a longer cycle."""
        weekend = self._indicators("weekday", 5, 6, _MIN_WEEKDAY_SPAN)
        return [
            *product(self._harmonics(_DAY, 1, 6), self._weekdays()),
            *product(self._harmonics(_DAY, 1, 16), weekend),
            *product(self._harmonics(_DAY, 1, 10), self._seasons_of_year()),
            *product(self._weekdays(), self._seasons_of_year()),
        ]

    def coarse_bases(self) -> list[Basis]:
        """Return the few bases of time that a covariate's effect may vary with, shortest first."""
        return self._harmonics(_DAY, 1, 3) + self._weekdays() + self._seasons_of_year()

    def _weekdays(self) -> list[Basis]:
        """Return the indicators of the seven weekdays, if the data can show them."""
        return self._indicators("weekday", 0, 6, _MIN_WEEKDAY_SPAN)

    def _seasons_of_year(self) -> list[Basis]:
        """Return the year's two smoothest harmonics, if the data can show them."""
        return self._harmonics(YEAR, 1, 2, _MIN_YEARS)

    def _harmonics(
        self, period: float, first: int, last: int, min_repeats: float = _MIN_REPEATS
    ) -> list[Basis]:
        """Return one basis of harmonics up to the Nyquist limit, or none if they cannot show."""
        # The small term keeps rounding from losing the harmonic at the limit itself.
        last = min(last, int(period / self.step / 2 + 0.01))
        if first > last or self.span < min_repeats * period:
            return []
        return [Basis("harmonics", period, first, last)]

    def _indicators(self, field: str, first: int, last: int, min_span: float) -> list[Basis]:
        """Return one basis of indicators of days, or none for a short span or a coarser step."""
        if self.step >= 2 * _DAY or self.span < min_span:
            return []
        return [Basis(field, 0, first, last)]


def is_yearly(term: Term) -> bool:
    """Return whether a term is a function of time alone that has harmonics of the year."""
    has_year = any(basis.kind == "harmonics" and basis.of == YEAR for basis in term)
    return has_year and all(basis.is_time for basis in term)


def rest_bases(
    basis: Basis, special_days: SpecialDays | None, rest_flags: tuple[tuple[int, float], ...]
) -> list[Basis]:
    """Return the changes that days off make to a basis, which has none unless it is the weekday."""
    if basis.kind != "weekday":
        return []
    changes = [replace(basis, kind="flagged_rest", of=column) for column, _ in rest_flags]
    if special_days is not None and special_days.rest_shares.any():
        changes.append(replace(basis, kind="rest", of=YEAR))
    return changes


def rest_terms(
    term: Term, special_days: SpecialDays | None, rest_flags: tuple[tuple[int, float], ...]
) -> list[Term]:
    """Return the terms that, under the weights of `term`, make it read a day off as a Sunday.

    They are kept apart from it, so that a flag's effect is credited to the flag, and so that named
    holidays can be kept without the ordinary week.
    """
    return [
        (*term[:place], change, *term[place + 1 :])
        for place, basis in enumerate(term)
        for change in rest_bases(basis, special_days, rest_flags)
    ]


def steady_cycle_terms(
    period_in_steps: float, step: float, span: float, known: list[Term]
) -> list[Term]:
    """Return harmonics of a period, unless the `known` terms have that period already.

    Two periods are one if they drift apart by under a quarter of a cycle over the `span`.
    """
    period = period_in_steps * abs(step)
    # Wherever there are indicators of days, those of the weekday are among them.
    covered = {
        basis.of / order if basis.kind == "harmonics" else _WEEK
        for term in known
        for basis in term
        for order in range(basis.first, basis.last + 1)
    }
    if any(abs(span / period - span / other) < 0.25 for other in covered):
        return []
    highest = int(period_in_steps / 2)
    return [
        (Basis("harmonics", period, first, min(last, highest)),)
        for first, last in _STEADY_CYCLE_HARMONICS
        if first <= highest
    ]


def covariate_terms(scales: CovariateScales, time_bases: list[Basis], memory: int) -> list[Term]:
    """Return the terms of the future covariates that vary; fewer for each, the more there are."""
    varying = scales.future_deviation.nonzero()[:, 0].tolist()
    # A covariate with only two values, such as a flag, has no knots.
    curved = [column for column in varying if not scales.knots[column].isnan().all()]
    terms: list[Term] = [(Basis("linear", column),) for column in varying]
    if len(varying) <= _MAX_CURVED_COVARIATES:
        terms += _lagged_terms(varying, memory)
        terms += [(Basis("hinges", column),) for column in curved]
    if len(varying) <= _MAX_INTERACTING_COVARIATES:
        if memory > 2:
            terms += [(Basis("hinges", column, 1, memory),) for column in curved]
        static = scales.static_deviation.nonzero()[:, 0].tolist()
        terms += _interaction_terms(varying, curved, static, time_bases)
    if len(varying) <= _MAX_FEW_COVARIATES:
        terms += _curve_terms(varying, curved, time_bases, memory)
    return terms


def _curve_terms(
    varying: list[int], curved: list[int], time_bases: list[Basis], memory: int
) -> list[Term]:
    """Return curves of each covariate's recent means, and curves that vary with other inputs.

    Demand for power, say, bends with the last hours' temperature, and more so in the evening.
    """
    terms: list[Term] = [
        (Basis("hinges", column), Basis("linear", other))
        for column, other in product(curved, varying)
        if other != column
    ]
    recent = max(memory // 6, 2)
    if recent < memory:
        terms += [(Basis("hinges", column, 1, recent),) for column in curved]
        lagged = [
            Basis("hinges", column, 1, last) for column in curved for last in (recent, memory)
        ]
        terms += product(lagged, time_bases[:1])
    return terms


def _lagged_terms(columns: list[int], memory: int) -> list[Term]:
    """Return each covariate's last two values, and its means over a sixth and all of `memory`."""
    lag_ranges = sorted({(1, 1), (2, 2), (1, max(memory // 6, 1)), (1, memory)})
    return [
        (Basis("linear", column, first, last),)
        for column in columns
        for first, last in lag_ranges
        if last <= memory
    ]


def _interaction_terms(
    varying: list[int], curved: list[int], static: list[int], time_bases: list[Basis]
) -> list[Term]:
    """Return the products of each covariate with time, static covariates and the others."""
    linear = [Basis("linear", column) for column in varying]
    hinges = [Basis("hinges", column) for column in curved]
    static_bases = [Basis("static", column) for column in static[:_MAX_INTERACTING_COVARIATES]]
    return [
        *product(linear, time_bases + static_bases),
        *product(hinges, time_bases[:1]),
        *combinations(linear, 2),
    ]
