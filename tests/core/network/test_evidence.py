"""The statistics of change, on errors whose change is known."""

import numpy as np
import pytest
import torch

from knf_forecast.core.network.evidence import repetition, signs_of_change
from tests.core.network.windows import noise, rows, window_of

TIME = np.arange(140)
SINCE = TIME >= 91
WINDOW = window_of(noise(140), periods=(7, 1))


def signs(errors, input_errors=()):
    inputs = rows(input_errors) if len(input_errors) else rows(errors)[:, :, :0]
    return signs_of_change(WINDOW, rows(errors), inputs)[0].numpy()


def test_the_noise_of_each_stretch_is_its_mean_absolute_error():
    errors = noise(140) * np.where(SINCE, 3, 1)
    expected = [np.log(abs(errors[step:]).sum() / (142 - step) + 0.1) for step in TIME]
    np.testing.assert_allclose(signs(errors)[1], expected)


def test_a_new_drift_a_new_season_and_a_new_gain_each_peak_where_they_began():
    driver = noise(140, seed=1)
    drift = signs(noise(140) + 2 * SINCE)[0]
    season = signs(noise(140) + 3 * SINCE * np.sin(2 * np.pi * TIME / 7))[2]
    gain = signs(noise(140) + 3 * SINCE * driver, driver)[3]
    np.testing.assert_allclose([one.argmax() for one in (drift, season, gain)], 91, atol=5)
    assert signs(noise(140), driver)[2:4].max() < 0.6 * min(season.max(), gain.max())


def test_repetition_is_one_for_a_season_and_near_zero_for_noise():
    def of(values):
        return float(repetition(WINDOW, rows(values), torch.ones(1, 1, 1, 140), 7))

    assert of(np.tile(noise(7), 20)) == pytest.approx(1)
    assert of(np.tile(np.r_[noise(7), -noise(7)], 10)) == pytest.approx(-1)
    assert abs(of(noise(140))) < 0.25
