"""The forward pass from cached features against the plain one."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training import feature_cache
from knf_forecast.core.training.loss import training_loss


@pytest.fixture
def case(monkeypatch):
    """A network, a cached batch, and the same windows without their features."""
    monkeypatch.setattr(feature_cache, "_VALUES_PER_BATCH", 1000)
    rng = np.random.default_rng(0)
    records = [
        Record(
            "series",
            np.exp(0.4 * rng.standard_normal((60, 2)).cumsum(0)),
            future=rng.random((70, 1)),
            static=np.array([[float(index)]]),
        )
        for index in range(2)
    ]
    panel = Panel(records)
    config = replace(resolve(24, 5, output_chunk_shift=2), layout=panel.layout)
    network = KoopmanNetwork(config)
    with torch.no_grad():
        for weight in network.parameters():
            weight += 0.02 * torch.randn_like(weight)
    future = torch.tensor([[0.5], [0.5], [0.3], [0.0], [1.0]])
    scales = CovariateScales(future, torch.zeros(1, 0), torch.ones(2, 1))
    weights = (torch.tensor([[0.2, -0.1]]),)
    network.forcing = Forcing(((Basis("linear"),),), weights, scales, 0.1, torch.ones(3, 2), 0.0)
    windows = Windows.of(panel, config)
    cache = feature_cache.FeatureCache(network, windows, windows, 200, 0)
    pickled = pickle.dumps(cache)
    assert b"KoopmanNetwork" not in pickled
    cached = pickle.loads(pickled).draw(np.random.default_rng(1), 16, True)
    index = np.random.default_rng(1).choice(cache.early_sample, 16)
    plain = windows.gather(cache.series[index], cache.origins[index])
    assert cached.features.shifted_log.curvature.max() > 0.1
    assert cached.features.link.gain.std() > 0.05
    return network, cached, plain


def test_cached_features_give_the_plain_forecast(case):
    network, cached, plain = case
    # Feedback reads the lookback itself, so only a forecast that is not blended uses the cache.
    expected = network(plain, 7, blended=False)
    for batch in (cached, feature_cache.with_features(network, plain)):
        forecast = network(batch, 7, blended=False)
        torch.testing.assert_close(vars(forecast), vars(expected), rtol=1e-3, atol=1e-4)


def test_cached_features_give_the_plain_loss_and_gradients(case):
    network, cached, plain = case
    for weight in feature_cache.cached_operator_weights(network, 100):
        weight.requires_grad_(False)
    free = [weight for weight in network.parameters() if weight.requires_grad]
    losses = [training_loss(network, batch) for batch in (cached, plain)]
    torch.testing.assert_close(*losses, rtol=1e-4, atol=0)
    gradients = [torch.autograd.grad(loss, free) for loss in losses]
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-5)


def test_a_rollout_from_cached_features_is_refused(case):
    network, cached, _ = case
    with pytest.raises(ValueError, match="Cached features serve one encoding"):
        network(cached, 20, blended=False)


def test_members_with_different_operators_share_no_cache():
    network = KoopmanNetwork(resolve(24, 5, ensemble_size=2))
    assert feature_cache.cached_operator_weights(network, 100) is None
