"""The paths that the network is given for a known forcing."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.effects import network_inputs
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing
from knf_forecast.core.network.inputs import MOST_INPUTS

LOOKBACK = 20
UNIT = 3
TIME = 4.0 + np.arange(25)  # from a Monday
SUNDAY = np.arange(25) % 7 == 6
SUNDAYS = Basis("weekday", 0, 6, 6)


def covariates(count):
    return np.random.default_rng(0).standard_normal((25, count))


def inputs_of(terms, future, offset=None, start=0, channels=1, **others):
    """Return the inputs for `terms`, each with its weight. Channel c has c + 1 times the effect."""
    count = future.shape[1]
    standard = torch.tensor([[0.0], [0], [1], [-9], [9]]).expand(-1, count)
    scales = CovariateScales(standard, torch.zeros(count, 0), torch.ones(2, 0))
    factors = torch.arange(1.0, channels + 1)
    weights = tuple(weight * factors.view(*[1] * len(term), -1) for term, weight in terms.items())
    sizes = torch.tensor([[1e-3], [UNIT], [1e3]]).expand(-1, channels)
    forcing = Forcing(tuple(terms), weights, scales, offset, sizes, 1.0)
    past = torch.randn(1, LOOKBACK, channels, dtype=torch.float64)
    known = {"future_covariates": torch.tensor(future)[None], "time": torch.tensor(TIME)[None]}
    forcing = replace(forcing, watched_columns=tuple(range(count)))
    return network_inputs(forcing, Batch(past, **known, **others), past, start)


def linear(column):
    return (Basis("linear", column),)


@pytest.mark.parametrize(("offset", "unit"), [(None, UNIT), (0.1, 1)])
def test_each_cause_has_one_path_and_then_each_covariate_its_own_values(offset, unit):
    x = covariates(3)
    terms = {linear(2): 2, (SUNDAYS,): 5, linear(0): -1, (Basis("linear", 2), SUNDAYS): 4}
    inputs = inputs_of(terms, x, offset, start=6, channels=2)
    effects = unit * np.array([5 * SUNDAY, -x[:, 0], (2 + 4 * SUNDAY) * x[:, 2]])
    expected = [np.r_[factor * effects, x.T[[1, 0, 2]]][:, 6:] for factor in (1, 2)]
    np.testing.assert_allclose(inputs.paths, expected, atol=1e-4)
    assert inputs.fitted.tolist() == [[True] * 3 + [False] * 3] * 2
    assert inputs.multiplies.tolist() == [[offset is not None]] * 2
    assert inputs.doubt.shape == (2, 19) and not inputs.doubt.any()


def test_the_room_that_the_effects_leave_goes_to_covariates_without_one():
    x = covariates(MOST_INPUTS - 1)
    inputs = inputs_of({(SUNDAYS,): 1} | {linear(column): 2 for column in range(10)}, x)
    assert inputs.fitted.tolist() == [[True] * 11 + [False] * 2]
    np.testing.assert_allclose(inputs.paths[0, 11:], x.T[10:], atol=1e-5)


def test_too_many_covariates_share_one_path():
    x = covariates(MOST_INPUTS)
    inputs = inputs_of({(SUNDAYS,): 1} | {linear(column): 1 for column in range(MOST_INPUTS)}, x)
    np.testing.assert_allclose(inputs.paths[0], [UNIT * x.sum(1), UNIT * SUNDAY], atol=1e-4)


def test_with_no_effect_and_no_covariate_there_are_no_inputs():
    assert inputs_of({}, covariates(0)) is None


def test_a_blank_is_doubted_by_the_deviation_of_its_effect_and_doubts_add_as_variances():
    x = covariates(3)
    x[[3, 22], 0] = x[[22, 23], 1] = x[24, 2] = np.nan
    doubt = inputs_of({linear(0): 2, linear(1): -1}, x).doubt[0]
    first, second = UNIT * np.nanstd(x[:LOOKBACK, :2], 0) * [2, 1]
    expected = np.zeros(25)
    expected[[3, 22, 23]] = first, np.hypot(first, second), second
    np.testing.assert_allclose(doubt, expected, rtol=1e-5)


def test_an_estimate_of_a_slow_covariate_is_doubted_less_than_a_blank():
    x = np.sin(np.arange(25) / 8 - 1)[:, None]
    estimated = (torch.arange(25) >= 23).view(1, -1, 1)
    doubt = inputs_of({linear(0): 1}, x, estimated=estimated).doubt[0]
    assert not doubt[:23].any() and 0 < doubt[23] == doubt[24] < 0.3 * UNIT * x[:LOOKBACK].std()
