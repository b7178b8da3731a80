"""The lines at the origin against least squares, and the variogram against known processes."""

from dataclasses import replace

import numpy as np
import pytest

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.modes import Columns, Modes
from knf_forecast.core.network.origin import Origin, variogram
from tests.core.network.windows import noise, rows, window_of

LAGS = 2 ** np.arange(6)
TIME = np.arange(-59, 1)
PATTERN = np.array([2.0, -3, 1])


def origin_of(adjusted, memories=(8.0, 50.0)):
    """Return the state of `adjusted` plus a season and twice an input, which are both known."""
    covariate, zero = noise(60, seed=1), rows(0 * TIME)
    values = adjusted + PATTERN[(TIME - 1) % 3] + 2 * covariate
    columns = Columns(rows(values, covariate), rows(1), zero)
    modes = Modes(zero, rows(2), rows(1), zero, rows(0), [rows(PATTERN)], zero, zero, zero)
    gates = zero.expand(-1, -1, 1 + len(memories), -1)
    config = NetworkConfig(memories=memories)
    return Origin.of(window_of(values, (3, 1), offsets=()), columns, modes, gates, config)


def changes_of(values):
    window = window_of(values)
    known = rows(np.nan_to_num(values))
    return variogram(window, known, window.observed, rows(0.8), len(LAGS)).ravel().numpy()


def test_each_line_is_discounted_least_squares_on_the_series_less_its_seasons_and_inputs():
    adjusted = 0.3 * TIME + noise(60)
    origin = origin_of(adjusted)
    expected = [np.polyfit(TIME, adjusted, 1, w=np.exp(TIME / memory / 2)) for memory in (8, 50)]
    at_last_step = origin.level + origin.age * origin.slope
    found = np.c_[origin.slope.ravel(), at_last_step.ravel()]
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_random_walks_variogram_grows_as_the_root_of_the_lag(missing):
    values = noise(30_000).cumsum()
    values[np.random.default_rng(1).random(30_000) < missing] = np.nan
    np.testing.assert_allclose(changes_of(values), np.sqrt(2 * LAGS / np.pi), rtol=0.05)


def test_white_noise_has_a_flat_variogram():
    np.testing.assert_allclose(changes_of(noise(30_000)), 2 / np.sqrt(np.pi), rtol=0.03)


def test_lags_longer_than_the_window_go_on_growing():
    assert (np.diff(changes_of(noise(4))[1:]) > 0).all()


def test_a_random_walks_law_holds_between_the_lags_and_beyond_them():
    origin = replace(origin_of(noise(60)), log_variogram=rows(np.log(LAGS) / 2)[0])
    leads = np.array([1, 3, 20, 32, 1000])
    found = origin.log_change_over(rows(leads)).exp().ravel()
    np.testing.assert_allclose(found, np.sqrt(leads), rtol=0.02)
