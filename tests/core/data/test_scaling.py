"""Scaling and gap filling against numpy and pandas."""

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.core.data import scaling

RAW = 1e9 + np.random.default_rng(0).standard_normal(30)


@pytest.mark.parametrize("padding", [0, 4])
@pytest.mark.parametrize(
    ("method", "centre", "scale"),
    [("robust", RAW[-1], RAW.std()), ("revin", RAW.mean(), RAW.std()), ("none", 0, 1e9)],
)
def test_a_window_is_centred_and_scaled_without_its_padding(method, centre, scale, padding):
    raw = torch.tensor(np.r_[np.full(padding, np.nan), RAW])[None]
    window = scaling.normalise(raw, method, torch.float32, torch.tensor([[1e9]]))
    expected = np.pad((RAW - centre) / scale, (padding, 0))
    np.testing.assert_allclose(window.values[0], expected, atol=1e-5)
    assert window.observed[0].tolist() == [0] * padding + [1] * 30


def test_means_deviations_and_forward_filling_skip_gaps():
    values = np.random.default_rng(1).standard_normal((20, 2))
    values[[0, 5, 6], 0] = np.nan
    mean, deviation = scaling.window_mean_and_std(torch.tensor(values)[None])
    np.testing.assert_allclose(mean[0, 0], np.nanmean(values, 0))
    np.testing.assert_allclose(deviation[0, 0], np.nanstd(values, 0))
    filled = scaling.forward_fill(torch.tensor(values))
    np.testing.assert_array_equal(filled, pd.DataFrame(values).ffill())


def test_the_line_is_that_of_weighted_least_squares():
    values, weight = np.random.default_rng(2).random((2, 25))
    expected = np.polyfit(np.arange(25), values, 1, w=np.sqrt(weight))
    line, slope = scaling.fit_line(torch.tensor(values)[None], torch.tensor(weight)[None])
    np.testing.assert_allclose(line[0], np.polyval(expected, np.arange(25)))
    assert slope.item() == pytest.approx(expected[0])


def test_gaps_in_a_line_are_filled_on_it_and_a_flat_column_stays_flat():
    whole = torch.stack([torch.arange(20.0), torch.full((20,), 7.0)], 1).double()[None]
    gappy = whole.clone()
    gappy[0, [4, 5, 19]] = torch.nan
    torch.testing.assert_close(scaling.fill_gaps(gappy), whole)


def test_gaps_in_a_sharp_weekly_pattern_are_filled_from_other_weeks():
    whole = torch.tensor([1.0, 1, 1, 1, 1, 9, 5], dtype=torch.float64).repeat(8)[None]
    raw = whole.clone()
    raw[0, [19, 33, 55]] = torch.nan
    window = scaling.normalise(raw, "robust", torch.float64)
    np.testing.assert_allclose(window.centre + window.scale * window.values, whole, atol=0.1)
