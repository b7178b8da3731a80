"""A refresh moves the effects that the newest rows show to have changed, and no others."""

import numpy as np
import pytest

from knf_forecast.core.regression.forcing import ForcingRegression, forcing_at_rows
from knf_forecast.core.regression.refresh import refreshed
from tests.core.regression.histories import noise, record, windows_of

OFFER = 1.0 * (noise(420, seed=1) > 0.5)
WEEK = np.resize([0.0, 20, -30, 0, -10, -5, 0], 420)


def history(effect, seed):
    return windows_of(record(100 + effect + 2 * noise(420, seed=seed), 1, future=OFFER))


def error(forcing, windows, truth):
    effect = forcing_at_rows(forcing, windows)[:, 0] * float(forcing.sizes[1])
    return np.std(effect - truth)


@pytest.fixture(scope="module")
def fitted():
    return ForcingRegression(history(WEEK + 20 * OFFER, 2)).solve(None)


@pytest.mark.parametrize("share", [0.25, 1])
def test_a_refresh_goes_its_share_of_the_way_to_a_new_week_and_a_new_effect(fitted, share):
    old, new = WEEK + 20 * OFFER, np.roll(WEEK, 1) + 5 * OFFER
    tail = history(new, 3)
    assert error(refreshed(fitted, tail, share), tail, old + share * (new - old)) < 0.6


def test_repeated_refreshes_on_steady_rows_do_no_harm(fitted):
    truth, forcing = WEEK + 20 * OFFER, fitted
    for seed in range(3, 9):
        forcing = refreshed(forcing, history(truth, seed), 1)
    assert error(forcing, history(truth, 0), truth) < 0.5


def test_steady_rows_hardly_move_the_forcing(fitted):
    tail = history(WEEK + 20 * OFFER, 3)
    as_fitted = forcing_at_rows(fitted, tail)[:, 0] * float(fitted.sizes[1])
    # A weekday's mean in the tail has a standard error of 0.26, which the refresh must not chase.
    assert error(refreshed(fitted, tail, 1), tail, as_fitted) < 0.1


def test_a_flag_that_is_raised_only_on_days_off_keeps_its_effects():
    flag = 1.0 * (np.arange(420) % 30 == 9)

    def sales(after_effect):
        usual = np.where(flag, WEEK[2], WEEK)
        values = 100 + usual + after_effect * np.roll(flag, 1) + noise(420, seed=4)
        return windows_of(record(values, 1, future=flag))

    forcing = ForcingRegression(sales(20)).solve(None)
    assert forcing.rest_flags and forcing.longest_lag
    # The days off have no weight in a refresh, so the flag never varies in the rows that count.
    after = refreshed(forcing, sales(60), 1)
    assert error(after, sales(20), 20 * np.roll(flag, 1) + np.where(flag, WEEK[2], WEEK)) < 1
