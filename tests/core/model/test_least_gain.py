"""The least that a running total is forecast to gain."""

import numpy as np
import torch

from knf_forecast.core.model.bounds import least_gain


def gain_of(amounts, steps):
    total = torch.tensor(amounts, dtype=torch.float64).cumsum(0).view(1, -1, 1)
    return least_gain(total, steps).ravel().numpy()


def test_a_burst_does_not_raise_it():
    np.testing.assert_array_equal(gain_of([4] * 30 + [80] * 5 + [4] * 5, 25), 4 * np.arange(1, 26))


def test_a_total_that_rests_at_weekends_may_rest_again():
    expected = [0, 0, 1, 2, 3, 4, 5, 5, 5, 6]
    np.testing.assert_array_equal(gain_of([1, 1, 1, 1, 1, 0, 0] * 8, 10), expected)


def test_a_total_that_slows_down_may_slow_as_much_again():
    np.testing.assert_array_equal(gain_of([4] * 28 + [3] * 12, 3), [2, 4, 6])


def test_nothing_is_assumed_of_a_lookback_that_is_mostly_padding_or_very_short():
    total = torch.arange(40.0).view(1, -1, 1)
    assert not least_gain(torch.where(total < 30, torch.nan, total), 12).any()
    assert not least_gain(total[:, :3], 12).any()
