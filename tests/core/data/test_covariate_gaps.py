"""Missing future covariates are filled as a person would fill each kind."""

import numpy as np
import pytest

from knf_forecast.core.data.covariate_gaps import estimate_blanks

LOOKBACK, TIME = 96, np.arange(120)[:, None]
NOISE = np.random.default_rng(0).normal(size=(120, 50))
# Each kind's values, what is predictable in them, and the mean error that is allowed.
KINDS = {
    "a price": (10.0 + TIME // 30, 13, 1e-9),
    "a weekday's flag": (1.0 * (TIME % 7 == 2), 1.0 * (TIME % 7 == 2), 1e-9),
    "a daily cycle": (
        5 * np.sin(TIME * np.pi / 12) + NOISE / 2,
        5 * np.sin(TIME * np.pi / 12),
        0.5,
    ),
    "a noisy level that has risen": (20.0 * (TIME > 30) + 2 * NOISE, 20, 1.0),
    "random offers": (1.0 * (NOISE > 0.5), 0.31, 0.1),
}


def filled(values, gap):
    window = values.copy().reshape(1, len(values), -1)
    window[:, gap] = np.nan
    estimate_blanks(window, LOOKBACK)
    return window[0]


@pytest.mark.parametrize("kind", KINDS)
def test_the_fill_follows_what_is_predictable(kind):
    values, expected, allowed = KINDS[kind]
    result = filled(values, slice(100, None))
    np.testing.assert_array_equal(result[:100], values[:100])
    assert np.abs(result - expected)[100:].mean() < allowed


def test_a_fill_depends_neither_on_later_steps_nor_on_other_columns():
    columns = np.stack([values[:, 0] for values, _, _ in KINDS.values()], 1)
    gap = [98, 99, 104, 110]
    whole = filled(columns, gap)
    for column in range(len(KINDS)):
        np.testing.assert_allclose(
            filled(columns[:100, column], gap[:2])[:, 0], whole[:100, column]
        )


def test_a_blank_in_the_lookback_is_filled_unless_no_value_comes_before_it():
    price = 10.0 + TIME // 30
    np.testing.assert_array_equal(filled(price, [50, 94, 95]), price)
    assert np.flatnonzero(np.isnan(filled(price, [0, 1, 50]))).tolist() == [0, 1]
    assert np.isnan(filled(price, slice(None))).all()
