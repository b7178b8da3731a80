"""Fitted operators recover known dynamics, and count each target by its weight."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from knf_forecast.core.regression.least_squares import RidgePath, impute_light_targets
from knf_forecast.core.regression.operator_fit import OperatorRegression, OperatorSettings
from knf_forecast.core.regression.operators import search_operators
from tests.core.models import model_for
from tests.core.regression.histories import noise, record, windows_of

OTHER_REGIME = np.arange(4000) // 500 % 2 == 1


def problem_of(values, weight=None, horizon=1):
    # A lookback this short is never searched for outliers.
    windows = windows_of(record(values, weight=weight), lookback=6, horizon=horizon)
    return OperatorRegression(model_for(windows), windows)


def autoregression(coefficient, seed=0):
    return lfilter([1], [1, -coefficient], noise(4000, seed=seed))


def switching(seed=0):
    """An autoregression whose coefficient is 0.6, and -0.6 in the other regime."""
    return np.where(OTHER_REGIME, autoregression(-0.6, seed), autoregression(0.6, seed))


def matrix_of(values, weight=None, joint=False, stride=1):
    settings = OperatorSettings(joint, absolute=True, lags=1, stride=stride, ridge=1e-8)
    return problem_of(values, weight, stride).fit(settings).matrix[:-1]


def logistic_map():
    values = [0.3]
    for _ in range(399):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    return np.array(values)


def one_step_error(operator, values):
    past = torch.tensor(values).unfold(0, 6, 1)[:-1].unsqueeze(-1)
    point = operator.forecast(past, past, None, 1).point
    return float(np.abs(point.ravel().numpy() - values[6:]).mean())


def test_a_linear_operator_has_the_powers_of_the_autoregression():
    found = matrix_of(autoregression(0.8), stride=3)
    np.testing.assert_allclose(found[0], [0.8, 0.64, 0.512], atol=0.05)


def test_a_joint_operator_finds_that_one_channel_follows_the_other():
    leader = noise(4001)
    found = matrix_of(np.c_[leader[1:], leader[:-1]], joint=True)
    np.testing.assert_allclose(found, [[0, 1], [0, 0]], atol=0.05)


def test_the_search_prefers_a_nonlinear_operator_that_forecasts_the_logistic_map():
    values = logistic_map()
    problem = problem_of(values[:300])
    found = search_operators(problem, lambda one: one_step_error(one, values[300:]), rival=0.2)
    assert found[0].nonlinear and not found[-1].nonlinear
    assert one_step_error(problem.fit(found[0]), values[300:]) < 1e-3


@pytest.mark.parametrize("weight", [0, 0.001])
@pytest.mark.parametrize("joint", [False, True])
def test_a_channels_weightless_targets_teach_nothing(joint, weight):
    values = np.c_[switching(), autoregression(0.6, seed=1)]
    weights = np.c_[np.where(OTHER_REGIME, weight, 1), np.ones(4000)]
    np.testing.assert_allclose(matrix_of(values, weights, joint).diagonal(), 0.6, atol=0.06)


@pytest.mark.parametrize("joint", [False, True])
def test_a_channels_missing_targets_teach_nothing(joint):
    values = np.c_[np.where(OTHER_REGIME, np.nan, switching()), autoregression(0.6, seed=1)]
    values[np.random.default_rng(0).random(4000) < 0.02, 0] = np.nan
    np.testing.assert_allclose(matrix_of(values, None, joint).diagonal(), 0.6, atol=0.06)


def test_a_weightless_channel_teaches_the_principal_components_nothing():
    values = autoregression(0.6)[:, None] + 0.01 * noise(4000, 10, seed=1)
    values[:, 0] = autoregression(-0.9, seed=2)
    weights = np.c_[np.zeros(4000), np.ones((4000, 9))]
    operator = problem_of(values, weights).fit(OperatorSettings(True, True, 1, 1))
    np.testing.assert_allclose(operator.frame.axes[0], 0, atol=1e-9)
    np.testing.assert_allclose(operator.matrix[0, 0], 0.6, atol=0.05)


@pytest.mark.parametrize("weight", [0.1, 0.5, 4])
@pytest.mark.parametrize("by_column", [False, True])
def test_the_operator_is_the_weighted_mean_of_two_regimes(by_column, weight):
    if by_column:
        values = np.c_[autoregression(0.6), autoregression(-0.6)]
        weights = np.tile([1, weight], (4000, 1))
    else:
        values, weights = switching(), np.where(OTHER_REGIME, weight, 1)
    expected = 0.6 * (1 - weight) / (1 + weight)
    assert matrix_of(values, weights).item() == pytest.approx(expected, abs=0.05)


def test_each_step_of_a_stride_counts_by_its_own_weight():
    light = np.random.default_rng(1).random(4000) < 0.5
    values, weights = noise(4000) + 3 * light, np.where(light, 0.2, 1)
    operator = problem_of(values, weights, 4).fit(OperatorSettings(False, True, 1, 4))
    past = torch.tensor(values).unfold(0, 6, 1).unsqueeze(-1)
    found = operator.forecast(past, past, None, 4).point.mean(0)
    np.testing.assert_allclose(found, np.average(values, weights=weights), atol=0.03)


@pytest.mark.parametrize("joint", [False, True])
def test_a_constant_factor_in_the_weights_changes_nothing(joint):
    values = np.c_[switching(), switching(1)]
    weights = np.random.default_rng(0).uniform(0.2, 2, (4000, 2))
    expected = matrix_of(values, weights, joint, stride=2)
    np.testing.assert_allclose(matrix_of(values, 1e-9 * weights, joint, 2), expected, atol=1e-9)


def test_there_is_no_operator_without_weight():
    assert problem_of(switching(), np.zeros(4000)).fit(OperatorSettings(False, True, 1, 1)) is None


def test_the_network_may_be_on_another_device():
    windows = windows_of(record(switching(), past=noise(4000), static=np.ones((1, 1))))
    network, settings = model_for(windows), OperatorSettings(True, True, 2, 1, 0.7)
    expected = OperatorRegression(network, windows).fit(settings).matrix
    found = OperatorRegression(network.to("meta"), windows).fit(settings).matrix
    torch.testing.assert_close(found, expected)


def test_the_ridge_path_solves_the_weighted_normal_equations():
    inputs, targets, weight = noise(50, 4), noise(50, 2, seed=1), np.arange(1.0, 51)
    weighted = inputs.T * weight / weight.sum()
    expected = np.linalg.solve(weighted @ inputs + 0.3 * np.eye(4), weighted @ targets)
    path = RidgePath.of(*map(torch.tensor, (inputs, targets, weight)))
    np.testing.assert_allclose(path.solve(0.3), expected)


def test_imputed_targets_give_each_output_its_own_weighted_regression():
    inputs, targets = noise(200, 3), noise(200, 2, seed=1)
    share = np.random.default_rng(2).uniform(0.1, 1, (200, 2))
    imputed = impute_light_targets(*map(torch.tensor, (inputs, targets, np.ones(200), share)))
    for output, root in enumerate(np.sqrt(share).T):
        expected = np.linalg.lstsq(inputs * root[:, None], targets[:, output] * root)[0]
        found = np.linalg.lstsq(inputs, imputed[:, output].numpy())[0]
        np.testing.assert_allclose(found, expected, atol=1e-3)
