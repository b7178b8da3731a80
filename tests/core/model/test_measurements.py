import numpy as np
import pytest
import torch

from knf_forecast.core.config import MEASUREMENT_NAMES
from knf_forecast.core.model.measurements import FUNCTIONS, Measurements


def test_the_configuration_allows_exactly_the_functions_that_exist():
    assert tuple(FUNCTIONS) == MEASUREMENT_NAMES


@pytest.mark.parametrize("bounded", [False, True])
def test_each_entry_gets_its_function_in_grouped_order(bounded):
    v = np.linspace(-2, 3, 7)
    u = np.tanh(v) if bounded else v
    expected = [v[0], u[1] ** 2, u[2] ** 3, u[3] ** 4, np.exp(u[4]), np.sin(v[5]), np.cos(v[6])]
    measured = Measurements(MEASUREMENT_NAMES[::-1], bounded)(torch.tensor(v))
    np.testing.assert_allclose(measured, expected)
