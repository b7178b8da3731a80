"""The gradient steps of an update."""

from copy import deepcopy

import pandas as pd
import pytest
import torch

from knf_forecast.core.model.staged import StagedModel
from tests.helpers import forecaster, network_of, wave


@pytest.mark.parametrize(("rows", "steps"), [(1, 1), (48, 3)])
def test_an_update_trains_a_copy_in_proportion_to_the_new_rows(monkeypatch, rows, steps):
    y = pd.Series(wave(400))
    fitted = forecaster(24, 6, max_steps=1).fit(y[:200])
    old = network_of(fitted)
    before = deepcopy(old)
    batches, loss = [], StagedModel.training_loss
    monkeypatch.setattr(
        StagedModel, "training_loss", lambda self, batch: batches.append(batch) or loss(self, batch)
    )
    new = network_of(fitted.update(y[200 : 200 + rows]))
    assert len(batches) == steps
    assert all(map(torch.equal, old.parameters(), before.parameters()))
    assert not all(map(torch.equal, new.parameters(), before.parameters()))
