"""The local operator on autoregressions whose coefficients are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.local_operator import LocalOperator
from tests.core.network.windows import noise, rows

ROOT = 0.9 * np.exp(0.6j)
A, B = 2 * ROOT.real, -(abs(ROOT) ** 2)
AR2 = 10 + lfilter([1], [1, -A, -B], 2 * noise(20_000))


def fit(values, lags=(1, 2), weights=None):
    inside = ~np.isnan(values)
    weights = inside if weights is None else weights
    return LocalOperator.fit(rows(np.nan_to_num(values)), rows(weights), rows(inside), lags)


def forecast(operator, steps):
    return [one.ravel().numpy() for one in operator.forecast(steps)]


def test_it_finds_the_roots_and_the_noise_of_an_ar2():
    operator = fit(AR2)
    roots = np.roots(np.r_[1, -operator.coefficients.ravel()])
    np.testing.assert_allclose(np.sort_complex(roots), [ROOT.conjugate(), ROOT], atol=0.01)
    assert operator.noise.item() == pytest.approx(2, rel=0.02)


def test_the_path_is_the_recursion_and_its_deviation_the_textbooks():
    expected = list(AR2[-2:] - 10)
    for _ in range(30):
        expected.append(A * expected[-1] + B * expected[-2])
    # The weights of the process as a moving average.
    response = abs(ROOT) ** np.arange(30) * np.sin(0.6 * np.arange(1, 31)) / np.sin(0.6)
    path, deviation = forecast(fit(AR2), 30)
    np.testing.assert_allclose(path - 10, expected[2:], atol=0.3)
    np.testing.assert_allclose(deviation, 2 * np.sqrt(np.cumsum(response**2)), rtol=0.03)


def test_the_steps_of_one_stretch_share_a_coefficient():
    truth = np.array([0.3, -0.2, 0.25, 0.25])
    operator = fit(lfilter([1], np.r_[1, -truth], noise(20_000)), (1, 2, 4))
    np.testing.assert_allclose(operator.coefficients.ravel(), truth, atol=0.02)


def test_a_sine_of_any_period_is_continued():
    wave = np.sin(2 * np.pi * np.arange(240) / 17.3)
    path, deviation = forecast(fit(wave[:200], NetworkConfig.lags), 40)
    np.testing.assert_allclose(path, wave[200:], atol=1e-2)
    assert deviation.max() < 1e-2


def test_steps_without_weight_are_not_fitted():
    values = np.r_[lfilter([1], [1, 0.8], noise(3000)), lfilter([1], [1, -0.5], noise(3000))]
    operator = fit(values, (1,), weights=np.arange(6000) > 3000)
    assert operator.coefficients.item() == pytest.approx(0.5, abs=0.04)


def test_padding_adds_no_lags():
    padded = np.r_[np.full(200, np.nan), AR2[:30]]
    found, expected = (forecast(fit(one, NetworkConfig.lags), 9) for one in (padded, AR2[:30]))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_an_unstable_operator_stops_one_range_beyond_its_window():
    values = 1.1 ** np.arange(40)
    path, deviation = forecast(fit(values), 2000)
    assert path[0] == pytest.approx(1.1**40, rel=1e-3)
    assert path.max() == pytest.approx(values.max() + np.ptp(values))
    assert np.isfinite(deviation).all()
