"""The decisions of a run: its best epoch, its divergence, its checkpoints and its processes."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.packing import unpack
from knf_forecast.core.training import DivergenceError, run
from knf_forecast.core.training.operator_search import fit_operator
from knf_forecast.core.training.run import FitSetup, TrainingRun
from knf_forecast.core.training.schedule import Schedule, make_schedule
from tests.core.models import model_for
from tests.helpers import forecaster, logistic, panel_of, walk, weights


def schedule_of(values, warm):
    record = Record("series", values[:, None], time=np.arange(300.0)[:, None], step=-1.0)
    return make_schedule(Windows.of(Panel([record]), resolve(8, 2)), warm, True, 8)


@pytest.mark.parametrize(("warm", "first_held_out"), [(True, None), (False, 225)])
def test_only_random_weights_have_a_trial_that_spares_the_newest_quarter(warm, first_held_out):
    schedule = schedule_of(np.arange(300.0), warm)
    assert schedule.draw([0], 5000).target.max() == (first_held_out or 300) - 1
    schedule.epoch.fill_(schedule.epochs - 1)
    assert schedule.draw([0], 5000).target.max() == 299


@pytest.mark.parametrize(
    ("losses", "kept", "rate"),
    [([3, 2, 1, 2, 3, 4], 3, 0.1), ([3, 2, 1, 2, 3, 1.001], 6, 1), ([6, 5, 4, 3, 2, 1], 6, 1)],
)
@torch.no_grad()
def test_the_trial_goes_back_to_an_epoch_that_was_clearly_better(monkeypatch, losses, kept, rate):
    schedule = schedule_of(walk(300), warm=False)
    network = model_for(schedule.windows)
    # This weight marks the epoch, and so decides the held-out loss.
    marker = network.members[0].decoder.paths[-1].bias.zero_()
    monkeypatch.setattr(run.Validator, "loss", lambda *_: [9, *losses][int(marker[0])])
    training = TrainingRun(FitSetup(network, schedule, None), lambda value: value)
    for epoch in range(1, 7):
        marker.fill_(epoch)
        training.end_epoch(epoch)
    assert marker[0] == kept
    assert training.rate_factor(0.8) == pytest.approx(rate * schedule.rate_factor(0.8))
    assert (network.calibration != 1).all()


@pytest.mark.parametrize("loss", [1e9, float("nan")])
def test_a_loss_that_explodes_is_an_error_that_names_the_step(loss):
    schedule = schedule_of(walk(300), warm=True)
    training = TrainingRun(FitSetup(model_for(schedule.windows), schedule, None), deepcopy)
    training.check_loss(1.0, 0)
    training.check_loss(2.0, 1)
    with pytest.raises(DivergenceError, match="at step 2"):
        training.check_loss(loss, 2)


def test_resuming_a_finished_run_trains_no_further():
    y, trainer = panel_of([walk(300)]), {"callbacks": [ModelCheckpoint(".", "last")]}
    first = forecaster(8, 4, pl_trainer_kwargs=trainer).fit(y)
    again = forecaster(8, 4, resume_from="last.ckpt").fit(y)
    np.testing.assert_array_equal(weights(again), weights(first))


def test_a_process_adopts_the_first_ones_operator():
    schedules = [schedule_of(values, warm=True) for values in (logistic(300), walk(300))]
    first, second = (model_for(schedule.windows) for schedule in schedules)
    first.operator, sent = fit_operator(first, schedules[0].windows, None), []
    setups = [FitSetup(*pair, None) for pair in zip((first, second), schedules, strict=True)]
    TrainingRun(setups[0], lambda value: sent.append(value) or value).finish()
    TrainingRun(setups[1], lambda _: sent.pop(0)).finish()
    torch.testing.assert_close(second.operator.matrix, first.operator.matrix)


def test_the_best_and_the_last_checkpoint_both_get_the_operator():
    trainer = {"callbacks": [ModelCheckpoint(".", "best", monitor="train_loss", save_last=True)]}
    forecaster(8, 2, max_steps=8, pl_trainer_kwargs=trainer).fit(panel_of([logistic(300)]))
    for name in ("best.ckpt", "last.ckpt"):
        _, _, operator, _ = unpack(torch.load(name)["state_dict"]["network._extra_state"])
        assert operator.lift is not None

    torch.save(torch.load("last.ckpt") | {"format_version": 99}, "newer.ckpt")
    with pytest.raises(ValueError, match=r"newer\.ckpt has format version 99"):
        forecaster(8, 2, resume_from="newer.ckpt").fit(panel_of([logistic(300)]))


@pytest.mark.usefixtures("gradients_only")
def test_batches_of_one_window_are_drawn_anew_in_each_epoch(monkeypatch):
    keys, draw = set(), Schedule.draw
    monkeypatch.setattr(
        Schedule, "draw", lambda self, key, n: keys.add(tuple(key)) or draw(self, key, n)
    )
    forecaster(8, 2, max_steps=16, batch_size=1).fit(panel_of([walk(300)]))
    assert len(keys) == 16
