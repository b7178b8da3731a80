"""The state of gradient training while it runs, and the decisions that are made along the way.

If windows are held out, they choose the best epoch of the trial, and calibrate the intervals. Last,
least squares fits the effects again on all windows, and then the operator.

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
from knf_forecast.core.training import DivergenceError, has_exploded
from knf_forecast.core.training.calibration import calibrate
from knf_forecast.core.training.regression_stage import (
    RegressionChoices,
    refit_regression,
)
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.core.training.selection import SelectionRule
from knf_forecast.core.training.validation import Broadcast, Validator

# The key under which a checkpoint holds the choices of the regression stage.
_REGRESSION_KEY = "regression"


@dataclass(frozen=True)
class FitSetup:
    """All that a fit has settled before its first gradient step."""

    model: StagedModel  # the new model, which the run trains in place
    schedule: Schedule
    criterion: Criterion | None  # the user's own loss function, or None for the built-in one
    # Which terms least squares is to fit again; None if it has no part in this fit.
    regression: RegressionChoices | None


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
        # Every process takes the first one's fitted parts, and the choices behind them.
        self._regression = broadcast(self._choices_in(checkpoint or {}))
        self._synchronise(self._model)
        self._training_sample = Validator.of(schedule.trial_windows, 1, setup.criterion, broadcast)
        self._validator: Validator | None = None
        if schedule.holdout is not None:
            self._validator = Validator.of(schedule.holdout.held_out, 4, setup.criterion, broadcast)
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
        exploded = self._setup.criterion is None and has_exploded(loss, self._progress.first_loss)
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
        """End the trial if training was cut short, and refit the regression on all windows."""
        self._end_trial()
        self._check_not_diverged()
        self._refit(self._model, self._regression)
        holdout = self._schedule.holdout
        if holdout is not None and holdout.training is self._schedule.windows:
            # A validation set is still unseen, and so can calibrate the operator's share too.
            self._adjust_to_held_out(self._model)

    def finish_checkpoint(self, model: StagedModel, state: Mapping[str, Any]) -> None:
        """Do for a checkpoint's model, which was saved with `state`, what the run's end does."""
        self._refit(model, self._choices_in(state))
        self._adjust_to_held_out(model)

    def to_state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for this run to be resumed."""
        choices = self._regression and {_REGRESSION_KEY: self._regression.to_state()}
        return vars(self._progress) | (choices or {})

    def _choices_in(self, checkpoint: Mapping[str, Any]) -> RegressionChoices | None:
        """Return the choices behind a checkpoint's fitted parts, or else those of this fit."""
        if self._setup.regression is not None and _REGRESSION_KEY in checkpoint:
            return RegressionChoices.from_state(checkpoint[_REGRESSION_KEY])
        return self._setup.regression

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
            last_loss = self._validator.loss(self._model)
            if SelectionRule(holdout.sample_size).improves(last_loss, progress.best_loss):
                for name, weight in self._model.named_parameters():
                    weight.detach().copy_(progress.best[name])
                progress.final_rate = 0.1
        progress.best = None
        self._adjust_to_held_out(self._model)

    @torch.no_grad()
    def _adjust_to_held_out(self, model: StagedModel) -> None:
        """Calibrate the intervals, for the network as it is."""
        schedule = self._schedule
        if self._validator is not None and schedule.holdout is not None:
            model.calibration.fill_(1)
            calibrate(model, list(self._validator.forecasts(model)), schedule.holdout.sample_size)
        self._synchronise(model)

    def _refit(self, model: StagedModel, choices: RegressionChoices | None) -> None:
        if choices is not None:
            refit_regression(model, self._schedule.windows, choices, self._setup.criterion)
            self._synchronise(model)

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
