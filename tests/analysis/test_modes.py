import numpy as np

from knf_forecast.analysis.modes import autoregression_modes
from knf_forecast.analysis.units import transform_parts


def test_a_damped_cosine_is_one_mode_that_continues_it():
    root = 0.95 * np.exp(0.5j)
    values = (root ** np.arange(40)).real
    lags = np.array([2 * root.real, -(abs(root) ** 2)])
    (mode,) = autoregression_modes(lags, values[:30], np.ones(30, bool), 0.5, 10)
    np.testing.assert_allclose([mode.eigenvalue, mode.angle], [root, 0.5])
    np.testing.assert_allclose(mode.forecast, 0.5 * values[30:])
    np.testing.assert_allclose(mode.lookback, values[:30], atol=0.05)


def test_transformed_parts_add_up_with_the_trend_taken_first():
    parts = np.random.default_rng(0).standard_normal((3, 5))
    result = transform_parts(parts, np.ones(5), np.array([True, False, False]), np.exp)
    np.testing.assert_allclose(result[0], np.exp(1 + parts[0]) - np.e)
    np.testing.assert_allclose(result.sum(0), np.exp(1 + parts.sum(0)) - np.e)
