"""The state of gradient training while it runs, and the decisions that are made along the way.

Training first runs a trial: some epochs without the held-out windows. Those windows then decide
what share of the change in the weights to keep, and calibrate the intervals. A final phase trains
on all windows. Last, the parts that least squares fits (the effects of the calendar and covariates,
and the operators whose forecasts are blended with the network's) are fitted again on all windows.

Nothing here takes a step. A trainer does, and tells the run of each loss and each finished epoch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import torch

from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.calibration import calibrate
from knf_forecast.core.training.feature_cache import with_features
from knf_forecast.core.training.feedback_choice import choose_feedback
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.loss import Criterion, has_exploded
from knf_forecast.core.training.regression_stage import (
    RegressionChoices,
    refit_regression,
    reweigh_operators,
)
from knf_forecast.core.training.sampler import WindowSampler
from knf_forecast.core.training.schedule import ROUND_EPOCHS
from knf_forecast.core.training.selection import SelectionRule
from knf_forecast.core.training.validation import Broadcast, Validator
from knf_forecast.core.training.weights import (
    Weights,
    interpolate,
    is_head_weight,
    restore,
    snapshot,
)

# The shares of the trial's change that may be kept. The data always counts for a little.
SHARES = (0.1, 0.4, 0.7, 1.0)
# How many rows (windows times channels) are scored: held-out ones, and trained-on ones.
_HELD_OUT_ROWS = 1024
_TRAINING_ROWS = 256
# However many channels there are, at least this many windows are.
_FEWEST_HELD_OUT_WINDOWS = 128
_FEWEST_TRAINING_WINDOWS = 4
# Training has diverged if the loss has doubled and then risen by this much more: by so many of the
# windows' deviations or, for a user's loss, whose unit is unknown, by so many times its first
# value.
_ALLOWED_RISE = 0.5
_ALLOWED_RISE_OF_USER_LOSS = 10
# The key under which a checkpoint holds the choices of the regression stage.
_REGRESSION_KEY = "history"


@dataclass(frozen=True)
class FitSetup:
    """All that a fit has settled before its first gradient step."""

    sampler: WindowSampler
    criterion: Criterion | None  # the user's own loss function, or None for the built-in one
    # Which terms and operators least squares is to fit again; None if it has no part in this fit.
    regression: RegressionChoices | None
    # Whether each window's inputs to the encoder are computed once, with the weights that make
    # them frozen.
    caches_features: bool


@dataclass
class Progress:
    """What a checkpoint must hold for a run to be resumed. Saved files use these field names."""

    start: Weights  # the weights before the first step
    start_loss: float  # their loss on a sample of the training windows
    first_loss: float | None = None  # the loss of the first batch
    epoch: int = 0  # the epochs that are done or were skipped
    skipped: int | None = None  # how many epochs an early stop skipped
    held_loss: float = math.inf  # the held-out loss after the latest round of epochs
    best: Weights | None = None  # from scratch: the weights with the least held-out loss so far
    best_loss: float = math.inf
    # None while the trial lasts. Then it is the factor on the final phase's learning rate: the
    # share of the trial that was kept, or the least share if the trial overfitted.
    share: float | None = None

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Progress":
        """Return the progress that a checkpoint recorded."""
        return cls(**{one.name: state[one.name] for one in fields(cls) if one.name in state})


class TrainingRun:
    """The gradient training of one fit, from the first step on or from a `checkpoint`'s state."""

    def __init__(
        self,
        network: KoopmanNetwork,
        setup: FitSetup,
        broadcast: Broadcast,
        checkpoint: Mapping[str, Any] | None = None,
    ) -> None:
        self._network = network
        self._setup = setup
        self._schedule = schedule = setup.sampler.schedule
        self._broadcast = broadcast
        self._regression = self._shared_regression(checkpoint or {})
        setup.sampler.precompute(network, setup.caches_features)
        self._training_sample = self._validator_of(
            schedule.trial_windows, _TRAINING_ROWS, _FEWEST_TRAINING_WINDOWS
        )
        self._validator: Validator | None = None
        if schedule.holdout is not None:
            self._validator = self._validator_of(
                schedule.holdout.held_out, _HELD_OUT_ROWS, _FEWEST_HELD_OUT_WINDOWS
            )
        self._progress = Progress.from_state(checkpoint) if checkpoint else self._initial_progress()
        if self._progress.share is not None:
            self._progress.epoch = max(self._progress.epoch, schedule.trial_epochs)
        setup.sampler.epoch.fill_(self._progress.epoch)

    @property
    def is_over(self) -> bool:
        """Return whether an early stop has skipped the run to its end."""
        return self._progress.skipped is not None and self._progress.epoch >= self._schedule.epochs

    def rate_factor(self, done: float) -> float:
        """Return the factor on the peak learning rate, `done` (0 to 1) of the way through."""
        skipped = (self._progress.skipped or 0) / self._schedule.epochs
        # The less of the trial was kept, the more gently the final phase trains.
        return self._schedule.rate_factor(done + skipped) * (self._progress.share or 1.0)

    def check_loss(self, loss: float, step: int) -> None:
        """Raise an error if the training loss has exploded. A user's loss need only be finite."""
        if self._progress.first_loss is None:
            self._progress.first_loss = loss
        exploded = self._setup.criterion is None and has_exploded(loss, self._progress.first_loss)
        if exploded or not math.isfinite(loss):
            raise DivergenceError(f"the loss is {loss:.3g} at step {step}")

    def end_epoch(self, epochs_done: int) -> None:
        """Record a finished epoch, and end the trial if it is complete or has stopped helping."""
        progress = self._progress
        schedule = self._schedule
        progress.epoch = epochs_done + (progress.skipped or 0)
        if self._validator is not None and schedule.automatic and progress.share is None:
            if epochs_done >= schedule.trial_epochs:
                self._end_trial(self._validator)
            elif schedule.stops_early and epochs_done % ROUND_EPOCHS == 0:
                self._end_round(self._validator, epochs_done)
            elif not schedule.warm:
                self._remember_if_best(self._validator)
        self._setup.sampler.epoch.fill_(progress.epoch)

    def finish(self) -> None:
        """End the trial if training was cut short, and refit the regression on all windows."""
        if self._validator is not None and self._progress.share is None:
            self._end_trial(self._validator)
        self._check_not_diverged()
        if self._validator is None:
            # Gradients held nothing out, but the regression stage may have windows of its own.
            self._adjust_to_held_out(self._network)
        self._regression = self._refit(self._network, self._regression)

    def finish_checkpoint(
        self, network: KoopmanNetwork, state: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Do for a checkpoint's network what the end of the run does; return its new `state`."""
        self._adjust_to_held_out(network)
        return _with_choices(state, self._refit(network, self._choices_in(state)))

    def to_state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for this run to be resumed."""
        return _with_choices(vars(self._progress), self._regression)

    def _choices_in(self, checkpoint: Mapping[str, Any]) -> RegressionChoices | None:
        """Return the choices behind a checkpoint's fitted parts, or else those of this fit."""
        if self._setup.regression is not None and _REGRESSION_KEY in checkpoint:
            return RegressionChoices.from_state(checkpoint[_REGRESSION_KEY])
        return self._setup.regression

    def _shared_regression(self, checkpoint: Mapping[str, Any]) -> RegressionChoices | None:
        """Give every process the first one's fitted parts, and return the choices behind them."""
        choices = self._choices_in(checkpoint)
        extra_state, choices = self._broadcast((self._network.get_extra_state(), choices))
        self._network.set_extra_state(extra_state)
        return choices

    def _validator_of(self, windows: Windows, rows: int, fewest_windows: int) -> Validator:
        """Return a scorer on an evenly spaced sample of `windows`."""
        batch = windows.spaced(max(rows // windows.config.layout.channels, fewest_windows))
        if self._setup.caches_features:
            batch = with_features(self._network, batch)
        return Validator(batch, self._setup.criterion, self._broadcast)

    def _holdout(self) -> Holdout:
        assert self._schedule.holdout is not None
        return self._schedule.holdout

    def _initial_progress(self) -> Progress:
        """Record the initial weights and losses, so that harmful training can be rolled back."""
        progress = Progress(snapshot(self._network), self._training_sample.loss(self._network))
        if self._schedule.stops_early and self._validator is not None:
            progress.held_loss = self._validator.loss(self._network)
        return progress

    def _end_round(self, validator: Validator, epochs_done: int) -> None:
        """End the trial unless the round that has just finished lowered the held-out loss."""
        progress = self._progress
        before = progress.held_loss
        progress.held_loss = validator.loss(self._network)
        if SelectionRule(self._holdout().sample_size).improves(before, progress.held_loss):
            return
        self._end_trial(validator)
        # One epoch of the final phase is left. With a validation set there is no such phase.
        progress.epoch = max(self._schedule.trial_epochs, self._schedule.epochs - 1)
        progress.skipped = progress.epoch - epochs_done

    def _remember_if_best(self, validator: Validator) -> None:
        loss = validator.loss(self._network)
        if loss < self._progress.best_loss:
            self._progress.best = snapshot(self._network)
            self._progress.best_loss = loss

    def _end_trial(self, validator: Validator) -> None:
        """Keep as much of the training as the held-out windows bear out, and calibrate on them."""
        network = self._network
        progress = self._progress
        holdout = self._holdout()
        # From scratch, the last epoch may have overfitted.
        overfitted = progress.best is not None and SelectionRule(holdout.sample_size).improves(
            validator.loss(network), progress.best_loss
        )
        if overfitted and progress.best is not None:
            restore(network, progress.best)
        self._check_not_diverged()
        share = 1.0
        if self._schedule.automatic:
            rule = SelectionRule(holdout.sample_size_for_network)
            share = keep_best_shares(network, progress.start, validator, rule, self._schedule.warm)
        self._adjust_to_held_out(network)
        progress.share = SHARES[0] if overfitted else share

    @torch.no_grad()
    def _adjust_to_held_out(self, network: KoopmanNetwork) -> None:
        """Set the operators' shares, the feedback and the intervals, for the network as it is."""
        holdout = self._schedule.regression_holdout
        if self._regression is not None and holdout is not None:
            reweigh_operators(network, holdout, self._setup.criterion)
        if self._validator is not None:
            choose_feedback(network, self._holdout(), self._setup.criterion)
            network.calibration.fill_(1)
            forecasts = list(self._validator.forecasts(network, blended=True))
            calibrate(network, forecasts, self._holdout().sample_size)
        self._synchronise(network)

    def _refit(
        self, network: KoopmanNetwork, choices: RegressionChoices | None
    ) -> RegressionChoices | None:
        """Fit the regression on all windows, and return the choices for the parts that remain."""
        if choices is not None:
            choices = refit_regression(network, self._schedule.windows, choices)
            self._synchronise(network)
        return choices

    def _synchronise(self, network: KoopmanNetwork) -> None:
        """Give every process the first one's values for all that gradients do not train."""
        buffers = [buffer.cpu() for buffer in network.buffers()]
        extra_state, buffers = self._broadcast((network.get_extra_state(), buffers))
        network.set_extra_state(extra_state)
        for buffer, values in zip(network.buffers(), buffers, strict=True):
            buffer.copy_(values)

    def _check_not_diverged(self) -> None:
        """Raise an error if training has made the loss on the training windows far worse."""
        before = self._progress.start_loss
        after = self._training_sample.loss(self._network)
        allowance = _ALLOWED_RISE
        if self._setup.criterion is not None:
            allowance = _ALLOWED_RISE_OF_USER_LOSS * abs(before) + 1e-9
        if not after <= before + abs(before) + allowance:
            raise DivergenceError(f"the forecast error went from {before:.3g} to {after:.3g}")


def _with_choices(state: Mapping[str, Any], choices: RegressionChoices | None) -> dict[str, Any]:
    """Return a copy of a run's state that holds the regression's `choices`, if there are any."""
    return dict(state) if choices is None else {**state, _REGRESSION_KEY: choices.to_state()}


def keep_best_shares(
    network: KoopmanNetwork, start: Weights, validator: Validator, rule: SelectionRule, warm: bool
) -> float:
    """Move the weights back towards `start` as far as helps, and return the body's share.

    The body is all that can be pretrained. It keeps all of its change unless it started `warm`,
    from trained weights. The heads, which see only the user's data, keep a share of their own.
    """
    trained = snapshot(network)

    @cache
    def loss_at(body_share: float, head_share: float) -> float:
        restore(network, interpolate(start, trained, body_share, head_share))
        return validator.loss(network)

    # Choosing one after the other is under half the work of trying every pair.
    head_shares = SHARES if any(map(is_head_weight, trained)) else (1.0,)
    middle = head_shares[len(head_shares) // 2]
    body_share = rule.best_share(lambda share: loss_at(share, middle), SHARES if warm else (1.0,))
    head_share = rule.best_share(lambda share: loss_at(body_share, share), head_shares)
    restore(network, interpolate(start, trained, body_share, head_share))
    return body_share
