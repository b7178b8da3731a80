"""Exactly which values of a window the rules of format 2 mask."""

import numpy as np
import pytest
import torch

from knf_forecast.persistence.retired.format2_outliers import mask_outliers

NOISE = 10 + np.random.default_rng(0).standard_normal(96)


def masked(values, seasons=()):
    result = mask_outliers(torch.tensor(values).view(1, -1, 1), seasons).ravel().numpy()
    np.testing.assert_array_equal(result[~np.isnan(result)], values[~np.isnan(result)])
    return np.flatnonzero(np.isnan(result)).tolist()


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("spike", [[], [40], [40, 41, 42], [95]])
def test_a_short_spike_is_masked_in_any_units(spike, unit):
    assert masked(unit * (NOISE + 50 * np.isin(np.arange(96), spike))) == spike


UNKNOWN_SEASON = pytest.mark.xfail(reason="The fall from the last peak passes for a level shift.")


@pytest.mark.parametrize("seasons", [(24,), pytest.param((), marks=UNKNOWN_SEASON)])
def test_peaks_that_come_regularly_stay(seasons):
    assert masked(NOISE + 50 * (np.arange(96) % 24 == 5), seasons) == []


def test_what_came_before_a_level_shift_is_masked_once_the_level_has_lasted():
    assert masked(NOISE + 50 * (np.arange(96) >= 60)) == list(range(60))
    assert masked(NOISE + 50 * (np.arange(96) >= 91)) == []


def test_a_flat_run_is_masked_once_it_has_ended():
    steps = np.arange(96)
    assert masked(np.where((steps >= 30) & (steps < 45), 10, NOISE)) == list(range(30, 45))
    assert masked(np.where(steps >= 80, 10, NOISE)) == []


def test_a_spike_is_kept_where_it_may_be_a_season_seen_once():
    values = torch.tensor(100 + np.random.default_rng(0).normal(0, 2, (1, 65, 1)))
    values[0, [18, 40]] += 60
    assert mask_outliers(values, [52], 13).isnan().nonzero()[:, 1].tolist() == [40]


def test_a_sharp_season_is_not_screened_where_it_is_seen_only_once():
    rng = np.random.default_rng(0)
    values = np.tile(rng.normal(100, 20, 52), 2)[:65] + rng.normal(0, 0.5, 65)
    assert not mask_outliers(torch.tensor(values).view(1, -1, 1), [52], 1).isnan().any()
