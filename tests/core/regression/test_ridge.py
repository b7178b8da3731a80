"""The wavelet regression against its definition, and against known effects."""

import numpy as np
import torch

from knf_forecast.core.regression.ridge import InputGroups, regress
from knf_forecast.core.regression.wavelets import Rows, Wavelets


def wavelets_of(inputs, series=None, position=None, weight=None):
    count = len(inputs)
    series = np.zeros(count, int) if series is None else series
    position = np.arange(count) if position is None else position
    weight = torch.ones(count) if weight is None else weight
    inputs = torch.tensor(inputs).float()
    return Wavelets(Rows(inputs, series, position, position, weight, weight.clamp(max=1)))


def fit(inputs, target, group=None, sparse=False, weight=None):
    group = torch.arange(inputs.shape[1]) if group is None else group
    groups = InputGroups(group, torch.full(group.shape, sparse))
    return regress(wavelets_of(inputs, weight=weight), torch.tensor(target).float(), groups)


def test_the_scales_hold_the_weighted_variance_within_each_series():
    rng = np.random.default_rng(0)
    series, values, weight = np.repeat([0, 3], 40), rng.normal(size=(80, 2)), rng.uniform(1, 5, 80)
    position = np.concatenate([np.sort(rng.choice(300, 40, replace=False)) for _ in range(2)])
    found = wavelets_of(values, series, position, torch.tensor(weight).float()).grams.sum(0)
    expected = sum(
        np.cov(values[rows].T, aweights=weight[rows], ddof=0) * weight[rows].sum()
        for rows in (series == 0, series == 3)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_drift_that_misleads_least_squares_is_not_taken_for_an_effect():
    rng = np.random.default_rng(1)
    walks = rng.normal(size=(2000, 9)).cumsum(0)
    inputs, target = walks[:, 1:], walks[:, :1] + 0.7 * walks[:, 1:2]
    truth = np.r_[0.7, np.zeros(7)]
    plain = np.linalg.lstsq(np.c_[inputs, np.ones(2000)], target)[0][:-1, 0]
    assert abs(plain - truth).max() > 0.3
    found = fit(inputs, target).coefficients
    np.testing.assert_allclose(found[:, 0], truth, atol=0.06)


def test_inputs_without_an_effect_are_dropped():
    rng = np.random.default_rng(2)
    inputs = rng.normal(size=(1000, 21))
    found = fit(inputs, 2 * inputs[:, :1] + rng.normal(size=(1000, 1)))
    np.testing.assert_allclose(found.coefficients[0], 2, atol=0.1)
    assert found.prior_variance.count_nonzero() <= 4
    assert not found.coefficients[found.prior_variance == 0].any()


def test_a_sparse_group_keeps_its_one_large_effect_whole():
    rng = np.random.default_rng(3)
    inputs = np.eye(50)[np.arange(500) % 50]
    target = 8 * inputs[:, 7:8] + rng.normal(size=(500, 1))
    found = fit(inputs, target, torch.zeros(50, dtype=torch.long), sparse=True).coefficients[:, 0]
    np.testing.assert_allclose(found[7], 8, atol=0.8)
    assert found.count_nonzero() <= 5


def test_wild_errors_move_the_fit_less_than_they_move_least_squares():
    rng = np.random.default_rng(4)
    inputs = rng.normal(size=(1000, 1))
    target = inputs + 0.1 * rng.normal(size=(1000, 1))
    target[::50] += 30 * np.sign(inputs[::50])
    assert np.linalg.lstsq(inputs, target)[0] > 1.3
    np.testing.assert_allclose(fit(inputs, target).coefficients, 1, atol=0.15)


def test_light_rows_do_not_make_the_noise_look_smaller():
    rng = np.random.default_rng(5)
    inputs, target = rng.normal(size=(4096, 30)), rng.normal(size=(4096, 1))
    weight = torch.where(torch.arange(4096) < 256, 1.0, 1e-4)
    assert fit(inputs, target, weight=weight).prior_variance.count_nonzero() <= 5
