"""Which series count as running totals, and from which row to which."""

import numpy as np
import pytest
import torch

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.running_totals import is_running_total, running_maximum

TIME = np.arange(200.0)
# Every rise is uneven. The first has no step before it, so the 30th that counts ends in row 31.
TOTAL = np.tile([1.0, 3.0], 100).cumsum()


def is_total(values):
    return bool(is_running_total(torch.tensor(values).view(1, -1, 1))[0, -1, 0])


def with_rows(values, rows, replacement):
    changed = values.copy()
    changed[rows] = replacement
    return changed


@pytest.mark.parametrize("length", [1, 2, 5, 64, 65])
def test_the_running_maximum_is_numpys(length):
    values = np.random.default_rng(0).normal(size=(2, length, 3))
    expected = np.maximum.accumulate(values, 1)
    np.testing.assert_array_equal(running_maximum(torch.tensor(values)), expected)


def test_sums_of_counts_are_totals_even_with_gaps_or_idle_days():
    rng = np.random.default_rng(0)
    assert all(is_total(rng.poisson(rate, 200).cumsum() * 1.0) for rate in (0.4, 4, 100))
    assert is_total(with_rows(TOTAL, slice(10, 20), np.nan))


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(TOTAL[:25], id="short"),
        pytest.param(TIME, id="a line"),
        pytest.param(1.03**TIME, id="steady growth"),
        pytest.param(-np.cos(np.pi * TIME / 200), id="the rising side of a cycle"),
        pytest.param(TIME // 40, id="a price that was raised a few times"),
        pytest.param(with_rows(TOTAL, 100, 0.0), id="one fall"),
        pytest.param(with_rows(TOTAL, [99, 100], [np.nan, 0.0]), id="a fall across a gap"),
    ],
)
def test_other_series_that_rise_are_not(values):
    assert not is_total(values)


@pytest.mark.parametrize("start", [0, 20])
def test_a_window_judges_its_whole_series_up_to_its_origin_and_no_further(start):
    whole = np.c_[with_rows(TOTAL, 100, 0.0), np.sin(TIME)]
    record = Record("a", whole[start:], offset=start, whole=whole if start else None)
    origins = np.array([31, 32, 100, 101, 200])
    batch = Panel([record]).gather(0 * origins, origins - start, 8, 1)
    assert batch.running_total.T.tolist() == [[False, True, True, False, False], [False] * 5]
