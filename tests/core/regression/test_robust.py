"""The weights of the forcing's second fit."""

import numpy as np
import torch
from scipy.ndimage import median_filter

from knf_forecast.core.regression.robust import outlier_weights


def test_outlier_weights_are_cauchy_about_a_running_median_in_each_series_units():
    rng = np.random.default_rng(0)
    errors = rng.standard_t(2, 200) * np.repeat([1, 50], 100)
    count = rng.uniform(0.1, 1, 200)
    distance = np.abs(errors - median_filter(errors, 15, mode="nearest"))
    typical = np.average(distance.reshape(2, 100), 1, count.reshape(2, 100)).repeat(100)
    series = np.repeat([2, 5], 100)
    found = outlier_weights(torch.tensor(errors)[:, None], series, torch.tensor(count))
    np.testing.assert_allclose(found, 1 / (1 + (distance / (4 * typical)) ** 2), rtol=1e-6)
