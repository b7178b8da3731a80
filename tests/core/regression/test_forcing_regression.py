"""The forcing's regression recovers known effects, and counts each value by its weight."""

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.effects import network_inputs
from knf_forecast.core.regression import design
from knf_forecast.core.regression.forcing import ForcingRegression, fit_forcing
from knf_forecast.core.regression.terms import is_yearly
from tests.core.regression.histories import forcing_at_rows, noise, record, windows_of

FLAG = 1.0 * (np.random.default_rng(100).random(600) < 0.2)
FAULTY = np.arange(600) // 25 % 4 != 3
# The flag adds 30 to both channels, but the first has faulty rows where it adds only 10.
VALUES = 100 + np.c_[np.where(FAULTY, 10, 30) * FLAG, 30 * FLAG] + noise(600, 2)
DAYS = pd.date_range("2021-01-01", periods=1100)


def effect_of(*records, offset=None):
    """The fitted effect at every row: in the data's units, or its logarithm if it multiplies."""
    windows = windows_of(*records)
    forcing = ForcingRegression(windows).solve(offset)
    effect = forcing_at_rows(forcing, windows)
    return effect * forcing.sizes[1].numpy() if offset is None else effect


def flag_effect(values, weight=None, **options):
    effect = effect_of(record(values, future=FLAG, weight=weight), **options)
    return effect[FLAG == 1].mean(0) - effect[FLAG == 0].mean(0)


def first_channel_at(weight):
    return np.c_[np.where(FAULTY, weight, 1), np.ones(600)]


def test_an_effect_that_multiplies_is_found_on_the_log_scale():
    values = 100 * 1.5**FLAG * np.exp(0.01 * noise(600))
    shift = 0.1 * values.mean()
    expected = np.log((150 + shift) / (100 + shift))
    np.testing.assert_allclose(flag_effect(values, offset=0.1), expected, atol=0.01)


@pytest.mark.parametrize("sightings", [0, 8])
def test_an_effect_goes_on_beyond_the_range_seen_and_is_doubted_until_it_is_seen(sightings):
    price = np.random.default_rng(0).choice([9, 9.5, 10, 10.5, 11], 600)
    windows = windows_of(record(300 - 20 * price + noise(600), future=price))
    forcing = ForcingRegression(windows).solve(None)
    prices = np.r_[np.full(24 - sightings, 10.0), np.full(sightings, 8), 9, 6, 13, np.nan, -999]
    past = torch.tensor(300 - 20 * price[:24]).view(1, -1, 1)
    batch = Batch(past, future_covariates=torch.tensor(prices).view(1, -1, 1))
    inputs = network_inputs(forcing, batch, past, 24)
    # A wild value is read as three ranges beyond those seen, which is a price of 3.
    np.testing.assert_allclose(inputs.paths[0, 0], [20, 80, -60, 0, 140], rtol=0.03, atol=1)
    expected = np.array([0, 60, 40]) / 2 / np.sqrt(1 + sightings)
    np.testing.assert_allclose(inputs.doubt[0, :3], expected, rtol=0.03)


def test_a_date_keeps_an_effect_that_returns_each_year_and_not_one_that_came_once():
    yearly, once = (DAYS.month == 7) & (DAYS.day == 4), DAYS == "2022-03-10"
    effect = effect_of(record(100 + 20.0 * yearly + 60.0 * once + noise(1100), step=1))[:, 0]
    np.testing.assert_allclose(effect[yearly], 20, atol=3)
    np.testing.assert_allclose(effect[once], 0, atol=2)


def test_a_long_cycle_is_fitted_from_an_integer_index():
    cycle = 5 * np.sin(2 * np.pi * np.arange(1000) / 137.5)
    effect = effect_of(record(cycle + 0.3 * noise(1000), step=-1))[:, 0]
    np.testing.assert_allclose(effect, cycle, atol=0.4)


@pytest.mark.parametrize("weight", [0, 0.001])
def test_a_channel_learns_nothing_from_its_own_weightless_rows(weight):
    np.testing.assert_allclose(flag_effect(VALUES, first_channel_at(weight)), 30, atol=1)


@pytest.mark.parametrize("offset", [None, 0.1])
@pytest.mark.parametrize(("value", "weight"), [(-1e9, 0), (1e4, 0.001), (np.nan, 1)])
def test_weightless_and_missing_values_are_alike_whatever_they_hold(value, weight, offset):
    spoiled = VALUES.copy()
    spoiled[FAULTY, 0] = value
    found = flag_effect(spoiled, first_channel_at(weight), offset=offset)
    np.testing.assert_allclose(found, flag_effect(VALUES, first_channel_at(0), offset=offset))


@pytest.mark.parametrize("factor", [1e-9, 3, 1e9])
def test_a_constant_factor_in_the_weights_changes_nothing(factor):
    weight = np.random.default_rng(1).uniform(0.2, 2, (600, 2))
    np.testing.assert_allclose(flag_effect(VALUES, factor * weight), flag_effect(VALUES, weight))
    np.testing.assert_array_equal(flag_effect(VALUES, np.full(600, factor)), flag_effect(VALUES))


@pytest.mark.parametrize("weight", [0.1, 0.3, 3])
def test_the_effect_is_the_weighted_mean_of_two_that_the_noise_cannot_tell_apart(weight):
    flag, other = np.resize([0.0, 1, 1, 0, 1, 0, 0], 16_384), np.arange(16_384) // 64 % 2 == 1
    values = np.where(other, 2, 3) * flag + noise(16_384)
    effect = effect_of(record(values, future=flag, weight=np.where(other, weight, 1)))[:, 0]
    found = effect[flag == 1].mean() - effect[flag == 0].mean()
    assert found == pytest.approx((3 + 2 * weight) / (1 + weight), abs=0.06)


def test_many_channels_with_gaps_of_their_own_each_keep_their_effect():
    sizes = np.arange(10.0, 70, 10)
    values = 100 + sizes * FLAG[:, None] + noise(600, 6)
    values[np.random.default_rng(2).random((600, 6)) < 0.3] = np.nan
    np.testing.assert_allclose(flag_effect(values), sizes, atol=1)


def test_a_channel_with_no_weight_gets_no_effect():
    found = flag_effect(VALUES, np.c_[np.zeros(600), np.ones(600)])
    np.testing.assert_allclose(found, [0, 30], atol=1)


def test_nothing_is_solvable_without_weight():
    windows = windows_of(record(VALUES, future=FLAG, weight=np.zeros(600)))
    assert not ForcingRegression(windows).solvable


def test_a_weightless_series_of_another_scale_changes_nothing():
    real = record(VALUES, future=FLAG, weight=np.ones(600))
    other = record(-1e4 * VALUES, future=50 * noise(600), weight=np.zeros(600))
    np.testing.assert_allclose(effect_of(real, other)[:600], effect_of(real))
    both = windows_of(real, other)
    assert ForcingRegression(both).best_offset() == 0.01


def test_a_small_sample_is_spent_on_the_rows_that_have_weight(monkeypatch):
    monkeypatch.setattr(design, "_MAX_ROWS", 128)
    weight = np.where(np.arange(600) < 128, 1, 0.001)
    values = 100 + np.where(weight == 1, 30, 10) * FLAG + noise(600)
    np.testing.assert_allclose(flag_effect(values, weight), 30, atol=1)


def test_the_default_dtype_changes_nothing():
    series = record(VALUES, step=1, future=np.c_[FLAG, noise(600, seed=3)])
    expected = effect_of(series)
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_array_equal(effect_of(series), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("multiplies", [False, True])
@pytest.mark.parametrize("first_value", [50, -1])
def test_the_fit_tells_adding_from_multiplying_despite_one_negative_value(multiplies, first_value):
    level = np.linspace(50, 200, 600)
    values = (level * 1.5**FLAG if multiplies else level + 50 * FLAG) + noise(600)
    values[0] = first_value
    assert (fit_forcing(windows_of(record(values, future=FLAG))).offset is not None) == multiplies


@pytest.mark.parametrize("is_season", [False, True])
def test_a_year_that_was_seen_once_stays_only_if_its_first_weeks_return(is_season):
    days = np.arange(520)
    curve = 30 * np.sin(days / 58.13) if is_season else 200 / (1 + np.exp((260 - days) / 50))
    forcing = fit_forcing(windows_of(record(100 + curve + 3 * noise(520), step=1)))
    assert (forcing is not None and any(map(is_yearly, forcing.terms))) == is_season


def test_a_few_rows_replace_an_earlier_effect_only_if_it_has_changed():
    earlier = fit_forcing(windows_of(record(VALUES[:, 1], future=FLAG)))
    for effect in (30, 10):
        values = 100 + effect * FLAG[:50] + noise(50, seed=5)
        kept = fit_forcing(windows_of(record(values, future=FLAG[:50])), earlier) is earlier
        assert kept == (effect == 30)


def test_beyond_the_range_seen_an_effect_that_multiplies_rises_by_equal_steps():
    size = np.random.default_rng(1).uniform(-1, 1, 600)
    values = 100 * np.exp(0.2 * size + 0.002 * noise(600))
    forcing = ForcingRegression(windows_of(record(values, future=size))).solve(0.01)
    sizes = torch.tensor([1.0, 3, 5], dtype=torch.float64).view(3, 1, 1).expand(3, 30, 1)
    factors = forcing.effect(Batch(sizes, future_covariates=sizes))[:, -1, 0].exp()
    # This is the tangent of exp(0.2 x) at 1.
    np.testing.assert_allclose(factors, np.exp(0.2) * np.array([1, 1.4, 1.8]), rtol=0.03)
