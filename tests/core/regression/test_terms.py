"""Which terms the forcing is offered, and how covariates are measured for them."""

import numpy as np
import pytest

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model.forcing import Basis
from knf_forecast.core.regression.design import measure_covariates
from knf_forecast.core.regression.terms import (
    Calendar,
    covariate_memory,
    covariate_terms,
    steady_cycle_terms,
)
from tests.core.regression.histories import noise, record


def scales_of(future):
    return measure_covariates(Panel([record(noise(len(future)), future=future)]))


@pytest.mark.parametrize(
    ("step", "span", "expected"),
    [
        (1, 13, set()),
        (1, 60, {"weekday"}),
        (1, 100, {"weekday", "monthday", "monthend"}),
        (1, 400, {"weekday", "monthday", "monthend", YEAR / 12}),
        (1, 500, {"weekday", "monthday", "monthend", YEAR / 12, YEAR}),
        (1 / 24, 10, {1}),
        (YEAR / 12, 3000, {YEAR}),
    ],
)
def test_the_calendar_offers_what_the_step_and_the_span_can_show(step, span, expected):
    assert {basis.of or basis.kind for (basis,) in Calendar(step, span).single_terms()} == expected


def test_harmonics_stop_at_half_of_the_steps_in_a_period():
    assert Calendar(1 / 24, 10).single_terms() == [(Basis("harmonics", 1, 1, 12),)]
    assert [basis.last for (basis,) in steady_cycle_terms(21, -1, -100, [])] == [1, 4, 10]


def test_a_long_cycle_that_the_calendar_has_is_not_added_again():
    calendar = Calendar(1 / 24, 60).single_terms()
    assert not steady_cycle_terms(169, 1 / 24, 60, calendar)
    assert steady_cycle_terms(240, 1 / 24, 60, calendar)[0] == (Basis("harmonics", 10, 1, 1),)
    assert not steady_cycle_terms(184, 1, 800, Calendar(1, 800).single_terms())  # half a year
    # Over ten times the span, an hour in a week adds up to half a cycle.
    assert steady_cycle_terms(169, 1 / 24, 600, calendar)


@pytest.mark.parametrize(("count", "each", "pairs"), [(12, 6, 66), (13, 5, 0), (49, 1, 0)])
def test_more_covariates_get_fewer_terms_each(count, each, pairs):
    terms = covariate_terms(scales_of(noise(100, count)), [], memory=7)
    assert sum(len(term) == 1 for term in terms) == each * count
    assert sum(len(term) == 2 for term in terms) == pairs


def test_a_flag_gets_no_curve_and_a_constant_no_term():
    terms = covariate_terms(scales_of(np.c_[np.ones(100), np.arange(100) % 2]), [], memory=2)
    assert {(basis.kind, basis.of) for (basis,) in terms} == {("linear", 1)}


def test_covariates_are_measured_by_their_quantiles():
    values = np.arange(101.0)
    scales = scales_of(values)
    np.testing.assert_allclose(scales.future[:, 0], [50, 50, values.std(), -300, 400, 0, 100])
    np.testing.assert_allclose(scales.knots[0] * values.std() + 50, [5, 20, 40, 60, 80, 95])


@pytest.mark.parametrize(
    ("step", "lookback", "expected"), [(1 / 24, 96, 24), (1 / 96, 512, 48), (1, 96, 7), (1, 8, 4)]
)
def test_an_effect_may_last_a_day_or_seven_steps(step, lookback, expected):
    assert covariate_memory(step, lookback) == expected
