"""A window's masks and lengths, against values worked out by hand."""

import numpy as np

from tests.core.network.windows import noise, rows, window_of

NAN = np.nan
GAPPY = [NAN, NAN, 1, 4, NAN, 9, 16, NAN]


def test_padding_lies_outside_a_window_and_gaps_inside():
    window = window_of(GAPPY)
    assert window.observed.ravel().tolist() == [0, 0, 1, 1, 0, 1, 1, 0]
    assert window.inside.ravel().tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    assert (window.span.item(), window.trailing_gap.item()) == (6, 1)


def test_a_period_counts_only_if_the_window_without_its_padding_is_longer():
    window = window_of(GAPPY, periods=(5, 6))
    assert [window.period(index).item() for index in (0, 1)] == [5, 0]
    assert window_of(GAPPY).period(0) == 0


def test_a_difference_that_involves_a_gap_is_zero():
    window, values = window_of(GAPPY), rows(np.nan_to_num(GAPPY))
    assert window.differences(values, 1).ravel().tolist() == [0, 0, 0, 3, 0, 0, 7, 0]
    assert window.differences(values, 1, 3).ravel().tolist() == [0, 0, 0, 0, 0, 0, 4, 0]


def test_winsorising_pulls_in_a_wild_value_and_keeps_the_rare_orders_of_a_sparse_series():
    spike = 1e6 * (np.arange(100) == 50)
    found = window_of(noise(100) + spike).winsorised()[0].numpy()
    np.testing.assert_array_equal(found[spike == 0], noise(100)[spike == 0])
    assert 3 < found[50] < 20
    np.testing.assert_array_equal(window_of(spike).winsorised()[0], spike)
