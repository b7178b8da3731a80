"""The gradient steps of an update."""

import pandas as pd

from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training import update
from tests.helpers import forecaster, wave


def test_a_large_update_computes_no_window_s_features_twice(monkeypatch):
    y = pd.Series(wave(400))
    fitted = forecaster(24, 6, max_steps=1).fit(y[:200])
    computed, drawn = [], []
    compute, loss = KoopmanNetwork.compute_features, update.training_loss

    def recording_features(network, batch):
        computed.extend(tuple(window) for window in batch.past.nan_to_num()[..., 0].tolist())
        return compute(network, batch)

    def recording_loss(network, batch):
        drawn.append(len(batch.past))
        return loss(network, batch)

    monkeypatch.setattr(KoopmanNetwork, "compute_features", recording_features)
    monkeypatch.setattr(update, "training_loss", recording_loss)
    fitted.update(y[200:])
    assert 0 < len(computed) == len(set(computed)) < sum(drawn) / 2
