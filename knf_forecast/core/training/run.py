"""The state of gradient training while it runs, and the decisions that are made along the way.

If windows are held out, they choose the best epoch of the trial, and calibrate the intervals.

Nothing here takes a step. A trainer does, and tells the run of each loss and each finished epoch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.calibration import calibrate
from knf_forecast.core.training.plan import default_batch_size
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.core.training.validation import Broadcast, Validator


@dataclass(frozen=True)
class FitSetup:
    """All that a fit has settled before its first gradient step."""

    model: StagedModel  # the new model, which the run trains in place
    schedule: Schedule
    criterion: Criterion | None  # the user's own loss function, or None for the built-in one


@dataclass
class Progress:
    """What a checkpoint must hold for a run to be resumed. Saved files use these field names."""

    start_loss: float  # the loss on a sample of the training windows, before the first step
    first_loss: float | None = None  # the loss of the first batch
    epoch: int = 0  # the epochs that are done
    best: dict[str, Tensor] | None = None  # the weights with the least held-out loss so far
    best_loss: float = math.inf
    # None while the trial lasts, and then the factor on the learning rate of the epochs after it.
    final_rate: float | None = None


class TrainingRun:
    """The gradient training of one fit, from the first step on or from a `checkpoint`'s state."""

    def __init__(
        self, setup: FitSetup, broadcast: Broadcast, checkpoint: Mapping[str, Any] | None = None
    ) -> None:
        self._model = setup.model
        self._setup = setup
        self._schedule = schedule = setup.schedule
        self._broadcast = broadcast
        self._synchronise(self._model)
        self._training_sample = Validator.of(schedule.trial_windows, 16, setup.criterion, broadcast)
        self._validator: Validator | None = None
        if schedule.holdout is not None:
            count = 4 * max(default_batch_size(self._model.config), 32)
            self._validator = Validator.of(
                schedule.holdout.held_out, count, setup.criterion, broadcast
            )
        if checkpoint:
            self._progress = Progress(
                **{one.name: checkpoint[one.name] for one in fields(Progress)}
            )
        else:
            self._progress = Progress(self._training_sample.loss(self._model))
            if schedule.warm:
                self._remember_if_best()
        schedule.epoch.fill_(self._progress.epoch)

    def rate_factor(self, done: float) -> float:
        """Return the factor on the peak learning rate, `done` (0 to 1) of the way through."""
        return self._schedule.rate_factor(done) * (self._progress.final_rate or 1.0)

    def check_loss(self, loss: float, step: int) -> None:
        """Raise an error if the training loss has exploded. A user's loss need only be finite."""
        if self._progress.first_loss is None:
            self._progress.first_loss = loss
        exploded = self._setup.criterion is None and loss > 1e4 * (self._progress.first_loss + 1)
        if exploded or not math.isfinite(loss):
            raise DivergenceError(f"the loss is {loss:.3g} at step {step}")

    def end_epoch(self, epochs_done: int) -> None:
        """Record a finished epoch, and end the trial if it is complete."""
        self._progress.epoch = epochs_done
        self._schedule.epoch.fill_(epochs_done)
        if not self._schedule.automatic or epochs_done < self._schedule.trial_epochs:
            self._remember_if_best()
        else:
            self._end_trial()

    def finish(self) -> None:
        """End the trial if training was cut short, and refuse a result that has diverged."""
        self._end_trial()
        self._check_not_diverged()

    @torch.no_grad()
    def calibrate(self, model: StagedModel) -> None:
        """Calibrate the run's model, or a checkpoint's, if any windows are held out."""
        holdout = self._schedule.holdout
        if self._validator is not None and holdout is not None:
            model.calibration.fill_(1)
            calibrate(model, list(self._validator.forecasts(model)), holdout.sample_size)
        self._synchronise(model)

    def to_state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for this run to be resumed."""
        return dict(vars(self._progress))

    def _remember_if_best(self) -> None:
        if self._validator is None or not self._schedule.automatic:
            return
        loss = self._validator.loss(self._model)
        if loss < self._progress.best_loss:
            weights = self._model.named_parameters()
            self._progress.best = {name: weight.detach().clone() for name, weight in weights}
            self._progress.best_loss = loss

    def _end_trial(self) -> None:
        """Go back to the best epoch if the later ones overfitted, and calibrate; at most once."""
        progress, holdout = self._progress, self._schedule.holdout
        if holdout is None or self._validator is None or progress.final_rate is not None:
            return
        progress.final_rate = 1.0
        self._check_not_diverged()
        if progress.best is not None:
            # The best of several epochs is partly luck, and the more so the less is held out.
            luck = 0.005 + 0.05 / math.sqrt(max(holdout.sample_size, 1e-9))
            best = progress.best_loss + luck * abs(progress.best_loss)
            if not self._validator.loss(self._model) <= best:
                for name, weight in self._model.named_parameters():
                    weight.detach().copy_(progress.best[name])
                progress.final_rate = 0.1
        progress.best = None
        self.calibrate(self._model)

    def _synchronise(self, model: StagedModel) -> None:
        """Give every process the first one's values for all that gradients do not train."""
        buffers = [buffer.cpu() for buffer in model.buffers()]
        extra_state, buffers = self._broadcast((model.get_extra_state(), buffers))
        model.set_extra_state(extra_state)
        for buffer, values in zip(model.buffers(), buffers, strict=True):
            buffer.copy_(values)

    def _check_not_diverged(self) -> None:
        """Raise an error if the loss on the training windows has doubled, and then risen further.

        That is by half of the windows' deviation or, for a user's loss, whose unit is unknown, by
        ten times its first value.
        """
        before = self._progress.start_loss
        after = self._training_sample.loss(self._model)
        allowance = 0.5 if self._setup.criterion is None else 10 * abs(before) + 1e-9
        if not after <= before + abs(before) + allowance:
            raise DivergenceError(f"the forecast error went from {before:.3g} to {after:.3g}")
