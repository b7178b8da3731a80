"""The measurement functions, their slopes and their inverses."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from knf_forecast.core.network.measurements import order_statistics
from tests.core.network.windows import noise, window_of

VALUES = np.exp(noise(41))


def undone(window, measured):
    scales = window.measurements
    inverted = scales.invert(measured, window.values.amax(-1, keepdim=True))
    return (scales.centre + scales.unit * inverted)[0, :, 0].numpy()


@given(st.integers(0, 1000), st.integers(1, 50), st.floats(-12, 12), st.booleans())
def test_inverting_each_function_gives_the_series_back(seed, length, power, non_negative):
    values = noise(length, seed=seed)
    values = abs(values) if non_negative else values
    window = window_of(10**power * values, non_negative=non_negative)
    found = undone(window, window.values)[:, -length:] / 10**power
    np.testing.assert_allclose(found, [values] * 3, atol=1e-9)


def test_the_functions_are_lines_in_the_series_and_in_its_shifted_logarithms():
    window = window_of(VALUES, non_negative=True)
    size = window.measurements.size.item()
    functions = [VALUES, np.log(VALUES + 0.3 * size), np.log(VALUES + 0.02 * size)]
    for found, function in zip(window.values[0, :, 0], functions, strict=True):
        assert np.corrcoef(found, function)[0, 1] == pytest.approx(1, abs=1e-12)
        assert found.median() == 0


def test_the_slopes_are_the_functions_derivatives():
    scales = window_of(VALUES, non_negative=True).measurements
    values = torch.tensor(VALUES)[None]
    slopes = (scales.measure(values + 1e-6) - scales.measure(values - 1e-6)) / 2e-6
    np.testing.assert_allclose(scales.log_slopes(values).exp(), slopes * scales.unit, rtol=1e-6)


def test_far_above_the_window_a_logarithm_is_undone_as_a_rising_line():
    window = window_of(VALUES, non_negative=True)
    far = torch.tensor([1e3, 2e3, 3e3]).expand(1, 3, 1, -1)
    first, second = np.diff(undone(window, far)).T
    assert (first > 0).all() and second == pytest.approx(first)


def test_the_unit_is_near_a_usual_step_in_spite_of_a_spike():
    walk = noise(400).cumsum()
    spiked = walk + 1e3 * (np.arange(400) == 200)
    plain, wild = (window_of(values).measurements.unit.item() for values in (walk, spiked))
    assert 0.6 < plain < 0.9 and wild < 1.5 * plain


def test_order_statistics_are_numpys_and_zero_for_no_value():
    values = noise(3, 30)
    values[1, ::3] = values[2] = np.nan
    levels = (0.03, 0.5, 0.97)
    expected = np.r_[np.nanquantile(values[:2], levels, 1, method="lower").T, [[0, 0, 0]]]
    np.testing.assert_array_equal(order_statistics(torch.tensor(values), levels), expected)
