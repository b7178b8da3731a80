"""The wavelet regression against its definition, and against known effects."""

import numpy as np
import torch

from knf_forecast.core.training.regression import Rows, Wavelets, regress


def wavelets_of(inputs, series=None, position=None, weight=None):
    count = len(inputs)
    series = np.zeros(count, int) if series is None else series
    position = np.arange(count) if position is None else position
    weight = torch.ones(count) if weight is None else weight
    return Wavelets(Rows(torch.tensor(inputs).float(), series, position, position, weight), weight)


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
    found = regress(
        wavelets_of(inputs), torch.tensor(target).float(), torch.arange(8), torch.zeros(8).bool()
    )[0]
    np.testing.assert_allclose(found[:, 0], truth, atol=0.06)
