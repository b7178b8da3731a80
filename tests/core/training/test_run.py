"""A default fit stops when the held-out error has stopped falling."""

from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from knf_forecast import KNFModel
from tests.helpers import SILENT, forecaster, model, panel_of, sawtooth, ts, walk, weights


def epochs(estimator, values):
    return estimator.fit(ts(values)).trainer.current_epoch


@pytest.mark.usefixtures("gradients_only")
def test_it_goes_on_while_it_learns_or_when_told_the_steps():
    assert epochs(model(8, 4), sawtooth(600)) == 8
    assert epochs(model(8, 4, max_steps=16), walk(600)) == 8


@pytest.mark.xfail(strict=True, reason="each round still takes over 1% off the prior's error here")
@pytest.mark.usefixtures("gradients_only")
def test_it_stops_early_on_a_random_walk():
    assert epochs(model(8, 4), walk(600)) < 8


@pytest.mark.usefixtures("gradients_only")
def test_it_stops_early_on_what_it_knows_unless_told_the_steps():
    model(8, 4).fit(ts(walk(5000, seed=9))).export("taught.json")
    taught = partial(KNFModel.from_export, "taught.json", random_state=0, pl_trainer_kwargs=SILENT)
    assert epochs(taught(), walk(600)) == 3  # one round of two epochs, and one on all windows
    assert epochs(taught(), sawtooth(600)) == 8
    assert epochs(taught(max_steps=16), walk(600)) == 8


def test_resuming_a_run_that_stopped_early_trains_no_further():
    y, trainer = panel_of([walk(300)]), {"callbacks": [ModelCheckpoint(".", "last")]}
    first = forecaster(8, 4, pl_trainer_kwargs=trainer).fit(y)
    assert torch.load("last.ckpt", weights_only=False)["epoch"] < 8
    again = forecaster(8, 4, resume_from="last.ckpt").fit(y)
    np.testing.assert_array_equal(weights(again), weights(first))
