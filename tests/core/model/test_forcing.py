"""The forcing's terms and its link, against their equations."""

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing

# A future covariate with mean 3, median 2 and deviation 2, which is read from -4 to 10.
SCALES = CovariateScales(
    torch.tensor([[3.0], [2], [2], [-4], [10]]),
    torch.tensor([[-1.0, 1, torch.nan]]),
    torch.tensor([[10.0], [5]]),
)
COVARIATE = np.array([2, 4, np.nan, -2, 50, 6, 0, 2])
STANDARD = pd.Series([0, 1, 0.5, -2, 4, 2, -1, 0])
TIME = 4.0 + np.arange(8)  # from a Monday
BATCH = Batch(
    past=torch.zeros(1, 5, 1),
    future_covariates=torch.tensor(COVARIATE).view(1, -1, 1),
    static=torch.tensor([[20.0]]),
    time=torch.tensor(TIME)[None],
)
ANGLE = 2 * np.pi * TIME / 5


def forcing_of(term=(), weight=(), offset=None):
    weights = (torch.tensor(weight).float().unsqueeze(-1),)
    return Forcing((term,), weights, SCALES, offset, torch.tensor([[1.0], [3], [9]]), 1.0)


@pytest.mark.parametrize(
    ("term", "weight", "expected"),
    [
        ((Basis("linear"),), [2], 2 * STANDARD),
        ((Basis("linear", 0, 1, 2),), [1], STANDARD.rolling(2).mean().shift().fillna(0)),
        ((Basis("hinges"),), [1, 3, 9], (-1 - STANDARD).clip(0) + 3 * (STANDARD - 1).clip(0)),
        ((Basis("weekday", 0, 5, 6),), [1, 2], [0, 0, 0, 0, 0, 1, 2, 0]),
        ((Basis("harmonics", 5, 1, 2),), [1, 0, 0, 1], np.sin(ANGLE) + np.cos(2 * ANGLE) / 2**0.5),
        ((Basis("linear"), Basis("static")), [[3]], 6 * STANDARD),
        ((Basis("linear"), Basis("weekday", 0, 5, 6)), [[1, 3]], [0, 0, 0, 0, 0, 2, -3, 0]),
    ],
)
def test_a_term_has_the_effect_of_its_equation(term, weight, expected):
    np.testing.assert_allclose(forcing_of(term, weight).effect(BATCH).ravel(), expected, atol=1e-5)


@pytest.mark.parametrize(("deviation", "unit"), [(0.5, 1.5), (1, 3), (9, 3), (18, 6)])
def test_an_added_effect_keeps_its_unit_within_the_range_of_sizes(deviation, unit):
    past = deviation * torch.tensor([1.0, -1]).view(1, 2, 1)
    link = forcing_of().link(past, torch.ones(1, 2, 1))
    torch.testing.assert_close(link.remove(past), past - unit)


def test_a_multiplied_effect_scales_the_shifted_series_and_its_interval():
    past, effect = torch.tensor([10.0, 30]).view(1, 2, 1), torch.tensor([1.0, 2, 3]).log()
    link = forcing_of(offset=0.1).link(past, effect.view(1, 3, 1))
    np.testing.assert_allclose(link.remove(past).ravel(), [10, 32 / 2 - 2], rtol=1e-6)
    ahead = link.after(2)
    restored = ahead.restore(torch.full((1, 1, 1), 10.0))
    assert (restored.item(), ahead.gain.item()) == pytest.approx((12 * 3 - 2, 3))
    torch.testing.assert_close(
        forcing_of(offset=0.1).link(-past, effect.view(1, 3, 1)).remove(-past), -link.remove(past)
    )
