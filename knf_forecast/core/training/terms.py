"""Which terms the forcing may use, given the data's step, its span and its covariates."""

from itertools import combinations

from knf_forecast.core.model.calendar import YEAR
from knf_forecast.core.model.forcing import Basis, Term

# Beyond these counts covariates get no products, and then no curves, so that a fit stays linear.
_MOST_INTERACTING = 12
_MOST_CURVED = 48
_LEAST_REPEATS = 1.2  # of a period, for its smooth shape to be told from a trend
_LEAST_SHARP_REPEATS = 1.9


def calendar_terms(step: float, span: float) -> tuple[list[Term], list[Basis]]:
    """The calendar's own terms, and the coarse bases that covariates may be multiplied by.

    `step` and `span` are in days.
    """

    def harmonics(
        period: float, first: int, last: int, repeats: float = _LEAST_REPEATS
    ) -> list[Basis]:
        last = min(last, int(period / step / 2 + 0.01))
        return [Basis("harmonics", period, first, last)] * (
            first <= last and span >= repeats * period
        )

    def indicators(name: str, first: int, last: int, least_span: float) -> list[Basis]:
        return [Basis(name, 0, first, last)] * (step < 2 and span >= least_span)

    day, week = harmonics(1, 1, 3), indicators("weekday", 0, 6, 14)
    weekend, year = indicators("weekday", 5, 6, 14), harmonics(YEAR, 1, 2)
    single = harmonics(1 / 24, 1, 6) + harmonics(1, 1, 24) + week + year + harmonics(YEAR, 3, 6)
    single += harmonics(YEAR, 7, 26, _LEAST_SHARP_REPEATS) + harmonics(YEAR / 12, 1, 2, 6)
    single += indicators("monthday", 0, 30, 90) + indicators("monthend", 1, 1, 90)
    single += indicators("date", 0, 365, _LEAST_SHARP_REPEATS * YEAR)
    pairs = [
        (harmonics(1, 1, 6), week),
        (harmonics(1, 1, 16), weekend),
        (harmonics(1, 1, 10), year),
    ]
    pairs.append((week, year))
    products: list[Term] = [(a, b) for left, right in pairs for a in left for b in right]
    return [*((basis,) for basis in single), *products], day + week + year


def covariate_terms(
    varying: list[int], curved: list[int], static: list[int], coarse: list[Basis], memory: int
) -> list[Term]:
    """Terms for the `varying` covariates, of which the `curved` take more than two values."""
    terms: list[Term] = [(Basis("linear", column),) for column in varying]
    if len(varying) > _MOST_CURVED:
        return terms
    for column in varying:
        lags = {(1, 1), (2, 2), (1, max(memory // 6, 1)), (1, memory)}
        terms += [(Basis("linear", column, *span),) for span in sorted(lags) if span[1] <= memory]
    terms += [(Basis("hinges", column),) for column in curved]
    if len(varying) > _MOST_INTERACTING:
        return terms
    if memory > 2:
        terms += [(Basis("hinges", column, 1, memory),) for column in curved]
    others = coarse + [Basis("static", column) for column in static[:_MOST_INTERACTING]]
    terms += [(Basis("linear", column), other) for column in varying for other in others]
    terms += [(Basis("hinges", column), other) for column in curved for other in coarse[:1]]
    return terms + [(Basis("linear", a), Basis("linear", b)) for a, b in combinations(varying, 2)]
