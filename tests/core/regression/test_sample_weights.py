"""The form in which the regressions see the caller's weights."""

import numpy as np
import pytest
import torch

from knf_forecast.core.regression.sample_weights import (
    SampleWeights,
    columns_with_equal_weights,
    without_negligible,
)
from tests.core.regression.histories import noise, record, windows_of


@pytest.mark.parametrize(
    ("light", "count", "kept"),
    [(0.001, 900, False), (0.001, 9000, True), (0.1, 1, True), (0.04, 1, False)],
)
def test_weights_are_negligible_only_if_light_both_singly_and_together(light, count, kept):
    weights = np.r_[np.ones(100), np.full(count, light)]
    expected = np.r_[np.ones(100), np.full(count, light * kept)]
    np.testing.assert_array_equal(without_negligible(weights), expected)


def test_weights_are_relative_and_zero_at_gaps_and_past_the_end():
    values = noise(40, 2)
    values[38, 1] = np.nan
    given = np.full(40, 7.0)
    given[37] = 0
    windows = windows_of(record(noise(30, 2), weight=given[:30]), record(values, weight=given))
    found = SampleWeights.of(windows).after(np.array([1]), np.array([36]), 5)
    assert found[0].tolist() == [[1, 1], [0, 0], [1, 0], [1, 1], [0, 0]]


def test_levels_are_measured_on_the_values_that_count():
    values = np.where(np.arange(96) < 48, 1e6, 5.0)
    weights = SampleWeights.of(windows_of(record(values, weight=np.where(values > 5, 1e-3, 1))))
    assert weights.counted.means_and_stds[0].item() == pytest.approx(5)


def test_columns_are_grouped_by_their_weights():
    weights = torch.tensor([[1.0, 0, 1, 1], [1, 1, 1, 2]])
    assert columns_with_equal_weights(weights) == [[0, 2], [1], [3]]
