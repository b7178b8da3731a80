"""The parts of the search for changes, against the textbook formulas."""

import numpy as np
import pytest
from scipy import stats

from knf_forecast.analysis.changes.baseline import Baseline, Structure
from knf_forecast.analysis.changes.covariances import Noise
from knf_forecast.analysis.changes.evidence import _log_density
from knf_forecast.analysis.changes.scales import BoxCox, Scaled
from knf_forecast.analysis.changes.series import WatchedSeries
from knf_forecast.analysis.changes.window import Window


@pytest.mark.parametrize("freedom", [2.2, 5, 100])
def test_the_density_is_students_with_the_given_mean_absolute_value(freedom):
    errors = np.array([0.0, 1.5, -20.0])
    scale = 3 / stats.t(freedom).expect(abs)
    ours = _log_density(errors, 3.0, np.array(1 / freedom), np.inf)
    np.testing.assert_allclose(ours, stats.t(freedom, scale=scale).logpdf(errors), atol=2e-3)


def test_the_errors_of_white_noise_are_the_recursive_residuals_about_its_mean():
    values = np.random.default_rng(0).normal(size=30)
    window = Window(WatchedSeries(values, np.arange(30)), np.arange(30), 20, [])
    baseline = Baseline(window, Structure(Noise(has_slope=False), {}), Scaled.plain(values))
    count = np.arange(1, 30)
    expected = (values[1:] - values.cumsum()[:-1] / count) / np.sqrt(1 + 1 / count)
    np.testing.assert_allclose(baseline.errors[1:], expected, atol=1e-5)


def test_a_second_order_autoregression_meets_the_yule_walker_equations():
    covariance = Noise(0.0, 1.0, (1.4, -0.7)).autocovariance(np.arange(10))
    np.testing.assert_allclose(covariance[2:], 1.4 * covariance[1:-1] - 0.7 * covariance[:-2])
    assert covariance[0] == pytest.approx(1.4 * covariance[1] - 0.7 * covariance[2] + 1)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_a_scale_has_its_inverse_and_its_slope_on_both_sides_of_zero(power):
    scale, values = BoxCox(power, unit=1.0, offset=0.1), np.array([-3.0, 0.2, 7.0])
    np.testing.assert_allclose(scale.inverse(scale.transform(values)), values)
    slope = (scale.transform(values + 1e-7) - scale.transform(values)) / 1e-7
    np.testing.assert_allclose(scale.log_slope(values), np.log(slope), atol=1e-5)
