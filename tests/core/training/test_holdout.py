"""Which windows are held out, and how much they count for."""

import numpy as np
import pytest

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.holdout import hold_out_newest


def windows_of(length=400, horizon=5, weight=None):
    weight = None if weight is None else weight[:, None]
    record = Record("ramp", np.arange(float(length))[:, None], weight=weight)
    return Windows.of(Panel([record]), resolve(24, horizon))


@pytest.mark.parametrize("weight", [None, np.full(400, 0.1)])
def test_a_quarter_is_held_out_and_counts_by_its_horizons(weight):
    holdout = hold_out_newest(windows_of(weight=weight))
    assert (holdout.held_out.first[0], holdout.training.spans[1][0]) == (300, 300)
    assert holdout.sample_size == pytest.approx(100 / 5)


def test_no_more_than_an_ample_sample_is_held_out():
    assert hold_out_newest(windows_of(100_000)).sample_size == pytest.approx(500)


def test_a_tail_without_weight_is_held_out_beside_a_quarter_of_the_other_rows():
    holdout = hold_out_newest(windows_of(weight=1.0 * (np.arange(400) < 200)))
    assert holdout.held_out.first[0] == 150
    assert holdout.sample_size == pytest.approx(50 / 5)


def test_nothing_is_held_out_if_a_long_horizon_would_leave_too_little():
    assert hold_out_newest(windows_of(horizon=80)) is None
