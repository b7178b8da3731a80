import numpy as np
import torch

from knf_forecast.core.data.scaling import normalise
from knf_forecast.core.model.correction import step_features, time_features


def test_the_seasonal_features_are_the_newest_the_median_and_the_mean_at_each_phase():
    values = torch.tensor(np.random.default_rng(0).standard_normal((1, 20)))
    window = normalise(values, "robust", torch.float64)
    features = step_features(window, 4, (4,), None, torch.tensor([[-torch.inf]]))[0]
    cycles = window.values.numpy().reshape(5, 4)
    expected = np.c_[cycles[-1], np.median(cycles[-3:], 0), cycles.mean(0), np.zeros((4, 3))]
    np.testing.assert_allclose(features, expected)


def test_the_time_features_are_fourier_terms_of_the_periods_in_use():
    days = np.array([19000.25, 19003.5])
    features = time_features(torch.tensor(np.r_[days, np.nan])[None], (False, True, False))[0]
    orders = np.arange(1, 4)
    angle = 2 * np.pi * days[:, None] / 7 * orders
    expected = np.zeros((3, 14))
    expected[:2, 4:10] = np.c_[np.sin(angle), np.cos(angle)] / np.sqrt(np.tile(orders, 2))
    np.testing.assert_allclose(features, expected, atol=1e-5)
