import numpy as np
import torch

from knf_forecast.core.config import MEASUREMENT_NAMES
from knf_forecast.core.model.measurements import FUNCTIONS, Measurements


def test_the_configuration_allows_exactly_the_functions_that_exist():
    assert tuple(FUNCTIONS) == MEASUREMENT_NAMES


def test_each_entry_gets_its_function_in_grouped_order():
    v = np.linspace(-2, 3, 7)
    expected = [v[0], v[1] ** 2, v[2] ** 3, v[3] ** 4, np.exp(v[4]), np.sin(v[5]), np.cos(v[6])]
    measured = Measurements(MEASUREMENT_NAMES[::-1])(torch.tensor(v))
    np.testing.assert_allclose(measured, expected)
