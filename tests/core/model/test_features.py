import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch.nn.functional import pad

from knf_forecast.core.model.features import error_features, summarise


def rows(values):
    values = torch.tensor(values)[None]
    return values, torch.ones_like(values)


@pytest.mark.parametrize("autocorrelation", [-0.5, 0.0, 0.8])
def test_the_errors_size_and_autocorrelations_are_those_of_a_known_process(autocorrelation):
    shocks = np.random.default_rng(0).standard_normal(20_000)
    error, observed = rows(signal.lfilter([1], [1, -autocorrelation], shocks))
    found = error_features(error, summarise(error, observed))[0].numpy()
    assert np.exp(found[0]) == pytest.approx((1 - autocorrelation**2) ** -0.5, rel=0.04)
    np.testing.assert_allclose(found[-2:] / 2, [autocorrelation, autocorrelation**2], atol=0.04)


def test_the_skew_of_the_steps_is_scipys():
    steps = np.random.default_rng(0).exponential(size=5000) - 1
    features = summarise(*rows(steps.cumsum())).features[0]
    assert np.sinh(2 * features[-4].item()) == pytest.approx(stats.skew(steps), rel=0.01)


def test_padding_changes_no_feature():
    short = rows(np.random.default_rng(0).standard_normal(30))
    long = [pad(part, (50, 0)) for part in short]
    first, second = summarise(*short), summarise(*long)
    torch.testing.assert_close(first.features, second.features, atol=1e-3, rtol=0)
    features = error_features(short[0], first), error_features(long[0], second)
    torch.testing.assert_close(*features, atol=1e-3, rtol=0)
