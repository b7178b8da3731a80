"""Panels and their statistics, against values worked out by hand."""

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.ragged import RaggedArray
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.statistics import (
    TimeStructure,
    mean_and_deviation,
    refreshed_statistics,
    statistics_of,
)
from knf_forecast.core.data.windows import Windows, tile_spans

NAN = np.nan
RAGGED = RaggedArray.stack([np.array([[1.0], [2], [3]]), np.array([[10.0], [20]])])


def test_a_window_is_padded_where_it_leaves_its_series():
    windows = RAGGED.windows(np.array([0, 1]), np.array([2, 1]), -2, 2)[..., 0]
    np.testing.assert_array_equal(windows, [[1, 2, 3, NAN], [NAN, 10, 20, NAN]])


def test_cropping_hides_the_rows_outside_each_span():
    cropped = RAGGED.cropped(np.array([1, 0]), np.array([3, 1]))
    np.testing.assert_array_equal(cropped.rows[:, 0], [NAN, 2, 3, 10, NAN])


def test_stretches_tile_each_span():
    series, starts = tile_spans(np.array([2, 0, 0]), np.array([9, 0, 3]), 3)
    assert list(zip(series, starts, strict=True)) == [(0, 2), (0, 5), (0, 8), (2, 0)]


def test_a_window_knows_whether_its_series_was_negative_before_its_origin():
    panel = Panel([Record("a", np.array([[1.0], [1], [-1], [1], [1], [1]]))])
    batch = panel.gather(np.zeros(3, int), np.array([2, 3, 6]), 2, 1)
    assert batch.negative.ravel().tolist() == [False, True, True]


def test_a_series_without_weight_has_no_windows():
    values = np.arange(40.0)[:, None]
    panel = Panel([Record(str(w), values, weight=np.full((40, 1), w)) for w in (0.0, 0.5)])
    assert Windows.of(panel, resolve(8, 2)).counts.tolist() == [0, 31]


def test_moments_leave_out_nan_and_a_constant_has_no_deviation():
    rows = np.array([[1, 0.1], [NAN, 0.1], [5, 0.1]])
    assert mean_and_deviation(rows)[:, 0].tolist() == [3, 2] and mean_and_deviation(rows)[1, 1] == 0


@pytest.mark.parametrize(
    ("factor", "offset", "renewed"), [(2, 0, False), (4, 0, True), (1, 9, True)]
)
def test_a_covariates_scale_is_renewed_only_once_it_has_left_its_range(factor, offset, renewed):
    values = np.random.default_rng(0).normal(size=(200, 1))
    old, new = (
        Windows.of(Panel([Record("a", values, past=past)]), resolve(8, 2))
        for past in (values, factor * values + offset)
    )
    refreshed = refreshed_statistics(statistics_of(old), new)
    assert torch.equal(refreshed["past"], statistics_of(new if renewed else old)["past"])
    assert torch.equal(refreshed["target"], statistics_of(old)["target"])


def test_a_cropped_panel_knows_of_a_negative_value_that_it_hides():
    panel = Panel([Record("series", np.r_[-1, np.ones(9)][:, None])])
    cropped = panel.cropped(np.array([5]), np.array([9]), np.array([10]))
    assert cropped.gather(np.array([0]), np.array([9]), 4, 1).negative.all()


@pytest.mark.parametrize(
    ("step", "months", "is_coarse"), [(30.4, 1, True), (-1.0, 0, True), (1 / 12, 0, False)]
)
def test_a_season_of_twelve_steps_means_months_unless_the_dates_say_otherwise(
    step, months, is_coarse
):
    assert TimeStructure(step, (12,), months=months).is_coarse == is_coarse
