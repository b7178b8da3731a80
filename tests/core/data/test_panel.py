"""Panels and their statistics, against values worked out by hand."""

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.ragged import RaggedArray
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.statistics import (
    is_rescaled,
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
        Windows.of(Panel([Record("a", values, static=row[None]) for row in rows]), resolve(8, 2))
        for rows in (values, factor * values + offset)
    )
    refreshed = refreshed_statistics(statistics_of(old), new)
    assert torch.equal(refreshed["static"], statistics_of(new if renewed else old)["static"])
    assert torch.equal(refreshed["size"], statistics_of(old)["size"])


def test_a_cropped_panel_knows_of_a_negative_value_that_it_hides():
    panel = Panel([Record("series", np.r_[-1, np.ones(9)][:, None])])
    cropped = panel.cropped(np.array([5]), np.array([9]), np.array([10]))
    assert cropped.gather(np.array([0]), np.array([9]), 4, 1).negative.all()


def test_only_a_column_from_0_to_1_that_touches_zero_once_is_taken_for_a_scalers_output():
    columns = [[0, 0.4, NAN, 1], [0, 0.4, 0, 1], [0, 0.4, 0.5, 2], [0.1, 0.4, 0.5, 1]]
    record = Record("a", np.array(columns).T)
    # Each series of a panel may have been scaled alone, and so have a zero of its own.
    for panel in (Panel([record]), Panel([record] * 3)):
        assert is_rescaled(panel).tolist() == [True, False, False, False]


def ramp_with_gap(gap):
    """A ramp of 40 steps from zero, and then a gap. Its future covariate is the position."""
    values = np.r_[np.arange(40.0), np.full(gap, NAN)]
    return Record("ramp", values[:, None], future=np.arange(42.0 + gap)[:, None])


def test_a_lookback_inside_a_gap_reaches_back_over_it_by_the_same_steps_in_any_batch():
    gaps = np.array([0, 7, 8, 30])
    panel = Panel([ramp_with_gap(gap) for gap in gaps])
    together = panel.context(np.arange(4), 40 + gaps, 8, 2)
    for row, first_value in enumerate([32, 39, 32, 32]):
        alone = panel.context(np.array([row]), 40 + gaps[[row]], 8, 2)
        expected = np.r_[first_value:40, np.full(gaps[row], NAN)]
        np.testing.assert_array_equal(alone.past.ravel(), expected)
        padding = (38 - len(expected), 0)
        padded = np.pad(expected, padding, constant_values=NAN)
        np.testing.assert_array_equal(together.past[row].ravel(), padded)
        covariate = np.pad(np.r_[first_value : 42 + gaps[row]], padding, "edge")
        np.testing.assert_array_equal(together.future_covariates[row].ravel(), covariate)


def test_an_origin_with_no_value_before_it_is_refused():
    panel = Panel([Record("late", np.c_[[NAN, NAN, 1, 2, 3]])])
    with pytest.raises(ValueError, match="late from position 2: column 0 has no observed value"):
        panel.context(np.array([0]), np.array([2]), 8, 2)
