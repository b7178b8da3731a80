"""The synthetic series: seeded, finite, and with the laws that their names promise."""

import numpy as np
import pytest
import torch
from numpy.random import default_rng

from knf_forecast.core.network.inputs import MOST_INPUTS
from knf_forecast.pretraining import draws, effects, examples, processes, shocks, synthetic

STEADY = 10 + default_rng(0).standard_normal((400, 80))


def autocorrelation(series, lag):
    standard = draws.standardise(series)
    return (standard[:, lag:] * standard[:, :-lag]).mean(1)


@pytest.mark.parametrize("family", examples._FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize(("length", "period"), [(4, 1), (60, 7), (400, 24)])
def test_a_family_is_seeded_and_finite(family, length, period):
    first, again, other = (family(default_rng(seed), 100, length, period) for seed in (1, 1, 2))
    assert first.shape == (100, length) and np.isfinite(first).all()
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_an_autoregression_has_its_persistence_and_its_variance_from_the_first_step():
    series = draws.autoregress(default_rng(0).standard_normal((4000, 9)), np.full((4000, 1), 0.8))
    np.testing.assert_allclose(series.var(0), 1 / (1 - 0.8**2), rtol=0.1)
    assert np.corrcoef(series[:, 3], series[:, 5])[0, 1] == pytest.approx(0.8**2, abs=0.03)


def test_smooth_noise_has_unit_size_throughout_and_a_critically_damped_correlation():
    series = draws.smooth(default_rng(0), 40, np.full((3000, 1), 10.0))
    np.testing.assert_allclose(series.std(0), 1, atol=0.2)
    assert np.corrcoef(series[:, 29], series[:, 39])[0, 1] == pytest.approx(2 / np.e, abs=0.04)


def test_long_memory_lies_between_white_noise_and_a_walk():
    series = draws.long_memory(default_rng(0), 300, 1000)
    np.testing.assert_allclose(np.diff(series).std(1), 1, rtol=1e-3)
    # Over 16 steps, the variance of a change stays 1 for white noise, and grows to 16 for a walk.
    low, high = np.quantile((series[:, 16:] - series[:, :-16]).var(1), [0.05, 0.95])
    assert low > 1.2 and high < 14


def test_a_log_uniform_column_has_its_chance_and_its_quartiles():
    column = draws.log_uniform(default_rng(0), 40_000, 1, 1e4, chance=0.3)
    assert (column > 0).mean() == pytest.approx(0.3, abs=0.01)
    quartiles = np.quantile(np.log10(column[column > 0]), [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quartiles, range(5), atol=0.06)


def test_a_pattern_repeats_at_its_period():
    series = draws.pattern(default_rng(0), np.full((50, 1), 12.0), 48)
    np.testing.assert_allclose(series[:, 12:], series[:, :-12], atol=1e-9)
    assert series.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("family", [processes.sinusoids, processes.resonance])
def test_most_cycles_are_near_the_period_that_was_asked_for(family):
    power = abs(np.fft.rfft(draws.standardise(family(default_rng(0), 300, 600, 20))))
    assert np.median(600 / power.argmax(1)) == pytest.approx(20, rel=0.05)


def test_the_usual_walk_has_uncorrelated_steps_and_a_variance_in_proportion_to_the_lag():
    series = processes.walks(default_rng(0), 300, 1000, 1)
    assert np.median(autocorrelation(np.diff(series), 1)) == pytest.approx(0, abs=0.03)
    ratios = (series[:, 4:] - series[:, :-4]).var(1) / np.diff(series).var(1)
    assert np.median(ratios) == pytest.approx(4, rel=0.1)


def test_running_totals_never_fall_and_intermittent_demand_is_mostly_zero():
    totals = processes.running_totals(default_rng(0), 100, 200, 7)
    assert np.diff(totals).min() == 0 and np.median(totals[:, -1]) > 100
    demand = synthetic.intermittent(default_rng(0), 100, 200)
    assert (demand == demand.round().clip(0)).all() and 0.6 < (demand == 0).mean() < 0.95


def test_shocks_strike_a_minority_of_the_series_and_seldom_break_their_floor():
    shocked = shocks.add_shocks(default_rng(1), STEADY.copy(), 60, 7)
    assert (shocked < 0).any(1).mean() < 0.03 and np.isfinite(shocked).all()
    assert 0.1 < (~np.isclose(shocked, STEADY)).any(1).mean() < 0.5


def test_the_inputs_that_the_network_is_given_explain_most_of_the_effects():
    correlations = []
    for seed in range(10):
        changed, inputs = effects.add_effects(default_rng(seed), STEADY[:40], 60, (7, 1))
        fitted = (inputs.paths * inputs.fitted.unsqueeze(-1)).sum(1).numpy()
        products = draws.standardise(changed - STEADY[:40]) * draws.standardise(fitted)
        correlations.append(products.mean(1))
    assert np.median(correlations) > 0.8


@pytest.mark.parametrize("seed", range(20))
def test_examples_are_seeded_and_hold_what_the_network_expects(seed):
    example, again = (examples.draw_example(default_rng(seed), 3000) for _ in range(2))
    torch.testing.assert_close(example.past, again.past, atol=0, rtol=0, equal_nan=True)
    assert torch.equal(example.target, again.target) and example.target.isfinite().all()
    assert example.past.isfinite().any(1).all() and not example.past.isinf().any()
    assert example.ahead[0] >= 1 and (example.ahead.diff() > 0).all()
    assert not (example.non_negative & (torch.cat([example.past, example.target], 1) < 0)).any()
    if (inputs := example.inputs) is not None:
        assert inputs.paths.isfinite().all() and inputs.paths.shape[1] <= MOST_INPUTS
        assert inputs.paths.shape[2] >= example.past.shape[1] + example.ahead[-1]
