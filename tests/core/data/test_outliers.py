"""The robust filters and sizes, and the search for seasons that relies on them."""

import numpy as np
import pytest
import torch

from knf_forecast.core.data import seasons
from knf_forecast.core.data.outliers import clip_jumps, mask_extremes
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record

TIME = np.arange(200)
NOISE = 10 + np.random.default_rng(0).standard_normal(200)
PATTERN = np.array([0.0, 2, -1, 1, -2, 0, 0, 1, -1])[TIME % 9]


def masked(values):
    result = mask_extremes(torch.tensor(values).view(1, -1, 1)).ravel().numpy()
    return np.flatnonzero(np.isnan(result) & ~np.isnan(values)).tolist()


def periods_of(values):
    return seasons.likely_periods(Panel([Record("series", values[:, None])]))


def test_a_few_extreme_values_are_masked_whatever_the_padding():
    values = NOISE + 1e9 * (TIME == 120) - 30 * (TIME == 199)
    assert masked(values) == masked(np.where(TIME < 100, np.nan, values)) == [120, 199]


@pytest.mark.parametrize(
    "values",
    [NOISE, NOISE + 50 * (TIME > 150), 5.0 * (TIME % 60 == 0), NOISE[:1], NOISE * np.nan],
    ids=["noise", "level shift", "intermittent", "one value", "no value"],
)
def test_no_value_is_masked_in(values):
    assert masked(values) == []


def test_jumps_are_cut_down_and_other_steps_stay():
    np.testing.assert_array_equal(clip_jumps(NOISE), NOISE)
    steps = np.diff(clip_jumps(NOISE + 100 * (TIME >= 80) + 1e6 * (TIME == 30)))
    assert abs(steps).max() <= abs(np.diff(NOISE)).max()
    assert np.isclose(steps, np.diff(NOISE)).mean() > 0.93


@pytest.mark.parametrize("shock", [1e4 * (TIME == 77), 80 * (TIME >= 120)], ids=["spike", "shift"])
def test_a_shock_hides_no_season(shock):
    assert periods_of(NOISE + 2 * PATTERN + shock) == [9]


@pytest.mark.parametrize("length", [1, 10])
def test_two_shocks_are_no_season(length):
    shocks = np.isin(TIME - 90, range(length)) | np.isin(TIME - 130, range(length))
    assert periods_of(NOISE + 60 * shocks) == []


def test_a_long_period_is_found_to_the_step():
    # One swing a day of 169 steps, of which the newest 512 steps hold only three.
    phase = np.arange(5000) % 169 / 169
    noise = np.random.default_rng(0).normal(0, 0.05, 5000)
    assert periods_of(np.sin(np.pi * phase) ** 2 + noise) == [169]


def test_a_short_series_is_masked_alike_with_padding_and_without():
    values = NOISE[:12] + 1e3 * (TIME[:12] == 5)
    assert masked(values) == masked(np.r_[values, np.full(84, np.nan)]) == [5]
