import numpy as np
import pytest
import torch

from knf_forecast.core.dictionary import check_measurement, formula, measure, order_by_function

V = np.linspace(-2, 3, 7)


@pytest.mark.parametrize(
    ("function", "expected", "written"),
    [
        ("x", V, "y"),
        ("x^3", V * V * V, "y^3"),
        ("x^12", V**12, "y^12"),
        ("exp", np.exp(V), "exp(y)"),
        ("cos", np.cos(V), "cos(y)"),
        (torch.tanh, np.tanh(V), "tanh(y)"),
    ],
)
def test_a_measurement_is_the_function_that_it_is_written_as(function, expected, written):
    check_measurement(function)
    np.testing.assert_allclose(measure(function, torch.tensor(V)), expected)
    assert formula(function, "y") == written


@pytest.mark.parametrize("given", ["x^0", "x^1.5", "x^-1", "tan", 2, torch.sum, torch.flipud])
def test_anything_else_is_refused(given):
    with pytest.raises(ValueError, match="measurements"):
        check_measurement(given)


def test_the_usual_functions_come_first_and_ties_keep_their_order():
    assert order_by_function([torch.abs, "sin", "x^5", "x", torch.abs, "x"]) == [3, 5, 1, 0, 4, 2]
