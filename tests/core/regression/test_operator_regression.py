"""Least squares recovers known dynamics and links, and counts each target by its weight."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from knf_forecast.core.operator.feedback import Adapted
from knf_forecast.core.regression.links import Term
from knf_forecast.core.regression.operator_fit import LinearFit, NonlinearFit, Stretches, ridge_path
from tests.core.regression.histories import noise
from tests.helpers import logistic

OTHER_REGIME = np.arange(4000) // 500 % 2 == 1


def stretches(values, weights=1.0):
    values = torch.tensor(values).view(1, len(values), -1)
    weights = torch.as_tensor(weights, dtype=values.dtype)
    weights = weights.view(len(values[0]), -1) if weights.ndim else weights
    return Stretches(values, weights * ~values.isnan(), None)


def autoregression(coefficient, seed=0):
    return lfilter([1], [1, -coefficient], noise(4000, seed=seed))


SWITCHING = np.where(OTHER_REGIME, autoregression(-0.6), autoregression(0.6))


def first_lags(values, weights=1.0):
    data = stretches(values, weights)
    links = [[]] * data.values.shape[2]
    operator = LinearFit(data, True, True).operator(
        1, links, torch.ones(1, len(values), dtype=bool)
    )
    return operator.weights[:, 0, 0].numpy()


def links_of(values, lags=12):
    return LinearFit(stretches(values), True).links(
        lags, 4, torch.ones(values.shape[1], dtype=bool)
    )


@pytest.mark.parametrize("weight", [0, 0.1, 1, 4])
def test_the_operator_is_the_weighted_mean_of_two_regimes_in_each_column(weight):
    weights = np.c_[np.where(OTHER_REGIME, weight, 1), np.ones(4000)]
    found = first_lags(np.c_[SWITCHING, autoregression(0.8, 1)], 1e-9 * weights)
    # The wilder regime's rows count a little less.
    assert found == pytest.approx([0.6 * (1 - weight) / (1 + weight), 0.8], abs=0.1)


def test_missing_targets_and_wild_values_teach_nothing():
    values = np.where(OTHER_REGIME, np.nan, SWITCHING)
    values[::97], values[5::701] = np.nan, 1e9
    assert first_lags(values) == pytest.approx(0.6, abs=0.05)


def test_two_drivers_are_found_among_two_hundred_columns():
    x = noise(507, 200)
    values = x[7:].copy()
    values[:, 0] = x[4:-3, 50] - 0.5 * x[:-7, 199] + 0.3 * noise(500, seed=1)
    links = links_of(values)
    # About one column in a hundred gets a weak link by chance.
    assert links[0] == [Term(50, 3), Term(199, 7)] and sum(map(len, links[1:])) <= 4


def test_a_walk_that_follows_the_steps_of_another_is_linked_by_those_steps():
    steps = noise(402)
    values = np.c_[0.5 * steps[:-2] + 0.3 * noise(400, seed=1), steps[2:]].cumsum(0)
    assert links_of(values) == [[Term(1, 2, is_step=True)], []]


def test_unrelated_walks_have_no_links():
    assert not any(links_of(noise(300, 8).cumsum(0)))


@pytest.mark.parametrize(("measurements", "error"), [(["x", "x^2"], 1e-8), (["sin"], 1e-3)])
def test_a_nonlinear_operator_learns_the_logistic_map(measurements, error):
    values = logistic(310)
    fit = NonlinearFit(stretches(values[:300]), measurements)
    operator = fit.operator(1, 0.7, 1e-13, torch.ones(1, 300, dtype=bool))
    path, _ = Adapted.of(operator, torch.tensor(values[:305]).view(1, -1, 1), None).forecast(3)
    np.testing.assert_allclose(path.ravel(), values[305:308], atol=error)


def test_the_ridge_path_solves_the_weighted_normal_equations():
    design, targets, weight = (
        noise(50, 4) * [1, 10, 1e3, 1e-3],
        noise(50, 2, seed=1),
        np.arange(1.0, 51),
    )
    weighted = design.T * weight / weight.sum()
    gram = weighted @ design
    expected = np.linalg.solve(gram + 0.3 * np.diag(gram.diagonal()), weighted @ targets)
    np.testing.assert_allclose(
        ridge_path(*map(torch.tensor, (design, targets, weight)))(0.3), expected
    )
