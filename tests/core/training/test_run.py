"""A default fit stops when the held-out error has stopped falling."""

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from tests.helpers import forecaster, model, panel_of, sawtooth, ts, walk, weights


@pytest.mark.usefixtures("gradients_only")
def test_it_stops_early_on_what_it_knows_but_not_while_it_learns_or_when_told_the_steps():
    def epochs(values, **options):
        taught = model(8, 4, **options).fit(ts(walk(5000, seed=9)))
        return taught.fit(ts(values)).trainer.current_epoch

    assert epochs(walk(600)) == 3  # one round of two epochs, and one on all windows
    assert epochs(sawtooth(600)) == 8
    assert epochs(walk(600), max_steps=16) == 8


def test_resuming_a_run_that_stopped_early_trains_no_further():
    y, trainer = panel_of([walk(300)]), {"callbacks": [ModelCheckpoint(".", "last")]}
    first = forecaster(8, 4, pl_trainer_kwargs=trainer).fit(y)
    assert torch.load("last.ckpt", weights_only=False)["epoch"] < 8
    again = forecaster(8, 4, resume_from="last.ckpt").fit(y)
    np.testing.assert_array_equal(weights(again), weights(first))
