"""Operators with known matrices: their forecasts, and the trust in them."""

import numpy as np
import pytest
import torch

from knf_forecast.core.model.fitted_operator import Coordinates, FittedOperator, Lift, by_step

PLAIN = Coordinates(torch.zeros(1), torch.ones(1), False, None)


def forecast(matrix, past, steps, bound=100.0):
    matrix, past = torch.tensor(matrix), torch.tensor(past).view(1, -1, 1)
    bounds = torch.tensor([[-bound], [bound]])
    operator = FittedOperator(PLAIN, Lift(), len(matrix) - 1, matrix, bounds, torch.ones(2, 1, 1))
    point, trust = operator.forecast(past.nan_to_num(), past, None, steps)
    return point.ravel().tolist(), trust.ravel().tolist()


@pytest.mark.parametrize("matrix", [[[1.0], [1], [0]], [[1.0, 1], [1, 2], [0, 0]]])
def test_one_step_and_two_at_a_time_both_continue_the_fibonacci_numbers(matrix):
    assert forecast(matrix, [1.0, 1, 2], 5) == ([3, 5, 8, 13, 21], [1] * 5)


def test_trust_ends_for_good_as_the_state_leaves_the_range_seen():
    point, trust = forecast([[1.0], [1.5]], [0, 7.5], 9, bound=10.0)
    assert point == [9, 10.5, 12, 13.5, 15, 16.5, 18, 18, 18]
    assert trust == pytest.approx([1, 1, 1, 0.75, 0.25, 0, 0, 0, 0])


@pytest.mark.parametrize("past", [[2.0, 2, 2], [np.nan, np.nan, 2.0]])
def test_a_flat_or_mostly_missing_window_gets_no_trust(past):
    assert forecast([[0.0], [0], [1], [0]], past, 2)[1] == [0, 0]


@pytest.mark.parametrize("axes", [None, torch.tensor([[0.6, -0.8], [0.8, 0.6]])])
def test_compressed_coordinates_are_an_asinh_that_decoding_undoes(axes):
    frame, values = Coordinates(None, None, True, axes), 5 * torch.randn(3, 9, 2).double()
    centre, unit = frame.centre_and_unit(values)
    expected = np.arcsinh(((values - values[:, -1:]) / values.std(1, False, True)).numpy())
    np.testing.assert_allclose(frame.standardise(values, centre, unit), expected, atol=1e-12)
    decoded = frame.decode(frame.encode(values, centre, unit), centre, unit)
    np.testing.assert_allclose(decoded, values, atol=1e-4)


def test_the_lift_has_products_powers_exponentials_and_sines():
    functions = ("x^2", "x^3", "x^4", "exp")
    lift = Lift(torch.tensor([[1.0, 0, 2], [0, 1, 1]]), torch.tensor([0.5]), functions)
    a, b = 0.2, -0.3
    expected = [a, b, 1, a * a, a * b, b * b, a**3, b**3, a**4, b**4, np.exp(a), np.exp(b)]
    found = lift(torch.tensor([[a, b]]))[0]
    np.testing.assert_allclose(found, [*expected, np.sin(2 * a + b + 0.5)], rtol=1e-5)


def test_a_tables_last_row_holds_from_then_on():
    assert by_step(torch.tensor([3, 2]), 4).tolist() == [3, 2, 2, 2]
