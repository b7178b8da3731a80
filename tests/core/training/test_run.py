"""A default fit stops when the held-out error has stopped falling."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from knf_forecast import KNFModel
from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training import run
from knf_forecast.core.training.regression_stage import RegressionChoices, choose_regression
from knf_forecast.core.training.run import FitSetup, TrainingRun
from knf_forecast.core.training.sampler import WindowSampler
from knf_forecast.core.training.schedule import make_schedule
from knf_forecast.fitting.start import pretrained_for
from tests.helpers import SILENT, forecaster, logistic, model, panel_of, sawtooth, ts, walk, weights


def epochs(estimator, values):
    return estimator.fit(ts(values)).trainer.current_epoch


@pytest.mark.usefixtures("gradients_only")
def test_it_goes_on_while_it_learns_or_when_told_the_steps():
    assert epochs(model(8, 4), sawtooth(600)) == 8
    assert epochs(model(8, 4, max_steps=16), walk(600)) == 8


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


def test_a_process_adopts_the_first_ones_operators_and_the_settings_that_refit_them():
    values = logistic(300)[:, None]
    record = Record("chaos", values, time=np.arange(300.0)[:, None], step=-1.0)
    schedule = make_schedule(Windows.of(Panel([record]), resolve(8, 2)), True, True, 8)
    first, second, baseline = (pretrained_for(schedule.windows.config) for _ in range(3))
    choices = choose_regression(first, baseline, schedule.windows, schedule.holdout, None)
    assert choices.operators
    sent = []

    def finish(network, own_choices, broadcast):
        setup = FitSetup(WindowSampler(schedule, 0), None, own_choices, False)
        TrainingRun(network, setup, broadcast).finish()

    finish(first, choices, lambda value: sent.append(value) or value)
    # The second process chose no operator, and is sent only the first broadcast.
    received = [sent[0]]
    finish(second, RegressionChoices(), lambda value: received.pop() if received else value)
    assert len(second.operators) == len(first.operators) > 0
    torch.testing.assert_close(second.operators[0].matrix, first.operators[0].matrix)


def test_a_checkpoint_holds_the_settings_of_only_the_operators_that_the_refit_kept(monkeypatch):
    def without_shares(network, *_):
        network.operators = tuple(
            replace(one, by_step=0 * one.by_step) for one in network.operators
        )

    monkeypatch.setattr(run, "reweigh_operators", without_shares)
    trainer = {"callbacks": [ModelCheckpoint(".", "best", monitor="train_loss", save_last=True)]}
    forecaster(8, 2, max_steps=8, pl_trainer_kwargs=trainer).fit(panel_of([logistic(300)]))
    for name in ("best.ckpt", "last.ckpt"):
        assert torch.load(name)["course"]["history"]["settings"] == []

    torch.save(torch.load("last.ckpt") | {"format_version": 99}, "newer.ckpt")
    with pytest.raises(ValueError, match=r"newer\.ckpt has format version 99"):
        forecaster(8, 2, resume_from="newer.ckpt").fit(panel_of([logistic(300)]))


@pytest.mark.usefixtures("gradients_only")
def test_batches_of_one_window_are_drawn_anew_in_each_epoch(monkeypatch):
    keys, draw = set(), WindowSampler.draw
    monkeypatch.setattr(
        WindowSampler, "draw", lambda self, key, n: keys.add(tuple(key)) or draw(self, key, n)
    )
    forecaster(8, 2, max_steps=16, batch_size=1).fit(panel_of([walk(300)]))
    assert len(keys) == 16
