"""The estimates of the level, the seasons and the gains, against the textbook's."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

from knf_forecast.core.network import modes
from tests.core.network.windows import noise, rows, window_of

TIME = np.arange(40)
VALUES = noise(40)
ONES = np.ones(40)
PATTERN = np.array([3.0, -1, 0, 2, -5, 1, 0])


def local_level(values, trend=0 * ONES, trust=ONES, kept=0.7 * ONES):
    found = modes.local_level(rows(values), rows(trend), rows(trust), rows(kept))
    return [one.ravel().numpy() for one in found]


def test_the_predicted_level_is_exponential_smoothing_that_skips_untrusted_steps():
    trusted = TIME % 6 != 4
    _, predicted, history = local_level(np.where(trusted, VALUES, 1e6), trust=trusted)
    expected = pd.Series(VALUES).where(trusted).ewm(alpha=0.3).mean().shift()
    np.testing.assert_allclose(predicted[1:], expected[1:], atol=1e-3)
    np.testing.assert_allclose(history[:4], [0, 1, 1.7, 2.19])


def test_the_smoothed_level_weighs_the_other_steps_by_the_retentions_between():
    trust, kept = np.random.default_rng(1).uniform(0.5, 1, (2, 40))
    distance = np.log(kept).cumsum()
    weights = trust * np.exp(-abs(distance[:, None] - distance)) * (1 - np.eye(40))
    level = local_level(VALUES, trust=trust, kept=kept)[0]
    np.testing.assert_allclose(level, weights @ VALUES / weights.sum(1), atol=3e-3)


def test_a_level_that_forgets_at_a_shift_follows_its_trend_exactly_on_both_sides():
    values = 0.5 * TIME + 9 * (TIME >= 20)
    level, predicted, _ = local_level(values, 0.5 * TIME, kept=0.7 * (TIME != 20))
    np.testing.assert_allclose(level, values, atol=1e-3)
    np.testing.assert_allclose(predicted[21:], values[21:], atol=1e-3)


def profile(values, trust=ONES, share=30, cycles=2.0):
    """Return the profile of period 7, with next to no prior weight on zero."""
    arguments = rows(values), rows(0)[:, :, :0], rows(1), rows(trust), (0, cycles, 0.0, 0.0)
    gates = rows(0 * ONES), rows(share, 0, 0, -30)
    return modes.seasonal_profile(window_of(values, (7, 1)), *arguments, *gates).ravel().numpy()


def test_an_unshrunk_profile_is_the_discounted_mean_by_phase_less_its_own_mean():
    trust = np.random.default_rng(1).uniform(0.5, 1, 40)
    weights, phase = trust * np.exp((TIME - 39) / (2 * 7)), (TIME - 40) % 7
    means = np.bincount(phase, weights * VALUES) / np.bincount(phase, weights)
    np.testing.assert_allclose(profile(VALUES, trust), means - means.mean(), atol=1e-3)


def test_a_harmonic_far_above_the_noise_is_kept_and_one_under_it_is_shrunk():
    angle = 2 * np.pi * (TIME - 40) / 7
    values = 10 * np.cos(angle) + 0.01 * np.cos(3 * angle)
    amplitudes = abs(np.fft.rfft(profile(values, share=0))) / 3.5
    assert amplitudes[1] == pytest.approx(10, rel=0.01) and amplitudes[3] < 0.005


def test_the_classical_decomposition_finds_a_pattern_on_a_level_after_padding():
    season = PATTERN[np.arange(150) % 7]
    window = window_of(np.r_[np.full(10, np.nan), 50 + season[10:]], (7, 1), offsets=())
    found = modes.classical_seasons(window, window.values) * window.measurements.unit
    np.testing.assert_allclose(found.ravel(), season, atol=0.05)


def gains(errors, weights, fitted, earlier, variance):
    priors = rows(*[2 + np.log(variance)] * 3)
    found = modes.input_gains(
        rows(*errors), rows(weights), rows(2), rows(*fitted), rows(*earlier), priors
    )
    return found.ravel().numpy()


@pytest.mark.parametrize("moved", [0, 2])
def test_the_gains_are_a_weighted_ridge_towards_one_for_effects_and_zero_for_covariates(moved):
    inputs, weights, prior = noise(3, 40, seed=1), 0.9**TIME, np.array([1, 1, 0])
    target = [0.2, 1.5, -1] @ inputs + VALUES
    # An effect is freer by the square of its earlier move. A covariate is in units of the scale.
    deviation = np.sqrt(0.1 * np.array([1 + moved**2, 1, 2**2 / 2]))
    ridge = Ridge(2**2, fit_intercept=False)
    ridge.fit(inputs.T * deviation, target - prior @ inputs, weights)
    found = gains([target, *inputs], weights, prior, [1 + moved, 1, 0], 0.1)
    np.testing.assert_allclose(found, prior + deviation * ridge.coef_, atol=1e-3)


def test_inputs_that_are_alike_share_their_gain_and_without_evidence_keep_their_prior():
    errors = [6e3 * VALUES, 1e3 * VALUES, 1e3 * VALUES]
    np.testing.assert_allclose(gains(errors, ONES, [1, 1], [1, 1], 1), [3, 3], rtol=1e-3)
    np.testing.assert_allclose(gains(errors, 0 * ONES, [1, 0], [1, 0], 1), [1, 0])


def test_a_few_rounds_take_a_series_apart_into_its_drift_its_season_and_its_gain():
    time, covariate = np.arange(210), noise(210, seed=1)
    values = 0.2 * time + PATTERN[time % 7] + 3 * covariate + 0.1 * noise(210)
    window = window_of(values, (7, 1), offsets=())
    columns = modes.Columns(rows(values, covariate), rows(1), rows(0 * time))
    for_steps, for_window = modes.gate_counts(1)
    gates = torch.zeros(1, 1, for_steps, 210).double(), torch.zeros(1, 1, for_window, 1).double()
    found = modes.first_guess(window, columns)
    for _ in range(3):
        found = modes.estimate_modes(window, columns, found, ((0, 12.0, -4.0, 1.0),), *gates)
    assert found.gains.item() == pytest.approx(3, abs=0.05)
    assert found.drift.item() == pytest.approx(0.2, abs=0.04)
    np.testing.assert_allclose(found.profiles[0].ravel(), PATTERN, atol=0.1)
    np.testing.assert_allclose(found.level.ravel(), 0.2 * time, atol=0.25)
