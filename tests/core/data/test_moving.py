"""Moving sums and means, against pandas."""

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.core.data import moving

VALUES = np.random.default_rng(0).standard_normal(20)
ROW = torch.tensor(VALUES)[None]


@pytest.mark.parametrize("reach", [0, 3, 30])
def test_a_moving_sum_is_a_centred_rolling_sum(reach):
    expected = pd.Series(VALUES).rolling(2 * reach + 1, center=True, min_periods=1).sum()
    np.testing.assert_allclose(moving.moving_sum(ROW, reach)[0], expected)


@pytest.mark.parametrize("first", [0, 6])
@pytest.mark.parametrize("width", [4, 5])
def test_a_moving_average_holds_its_last_whole_stretch_at_either_end(width, first):
    expected = pd.Series(VALUES[first:]).rolling(width, center=True).mean().ffill().bfill()
    result = moving.moving_average(ROW, torch.tensor([[width]]), first)
    np.testing.assert_allclose(result[0, first:], expected)


def test_the_sum_of_later_values_leaves_out_each_value_itself():
    assert moving.sum_of_later(torch.tensor([1.0, 2, 4])).tolist() == [6, 4, 0]


def test_steps_skip_the_values_that_are_not_kept():
    values = torch.tensor([[torch.nan, 1, 3, 99, torch.nan, 7]])
    kept = torch.tensor([[False, True, True, False, False, True]])
    assert moving.steps_between(values, kept).tolist() == [[0, 0, 2, 0, 0, 4]]
