"""The training recipe, free of any trainer: what to draw, at what rate, and what to keep."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from knf_forecast.core.config import DESIGN
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.history import HistoryFit
from knf_forecast.core.training.loss import Criterion
from knf_forecast.core.training.plan import cycle, make_plan
from knf_forecast.core.training.pool import Pool, described, lag_weights
from knf_forecast.core.training.start import prior_for
from knf_forecast.core.training.validation import SHARES, Validator, Weights, restore, snapshot

_EPOCHS = 8
_TRIAL_EPOCHS = 6  # those trained without the held-out windows
_ROUND_EPOCHS = 2  # from trained weights, the trial is a few cycles this long
_ROUND_DECAY = 0.7  # each cycle's peak rate, as a share of the one before
_LEAST_GAIN = 0.01  # the share of the held-out error that a cycle must remove for another to follow
_SCORED_ROWS = 2048
_PROBED_ROWS = 256
_EXPLOSION = 1e4
_UNPROVEN = 0.1  # the share of the planned rate, where nothing is held out
_REFRESH = 0.4  # the last cycle's peak rate, as a share of the trial's


class TrainingRun:
    """One call of `fit`.

    With `automatic` effort, the run trains without the most recent windows, lets those decide
    how much to keep, and ends with a gentler cycle on all windows. Given `validation` windows, they
    decide instead and nothing is held out. Otherwise it runs one cycle and keeps all of it.

    Unless the steps are given, a trial from trained weights ends once it has stopped helping.
    """

    def __init__(
        self,
        windows: Windows,
        warm: bool,
        automatic: bool,
        steps: int | None = None,
        batch_size: int | None = None,
        validation: Windows | None = None,
    ) -> None:
        self.windows = self.early = windows
        self.warm, self.automatic = warm, automatic
        self.plan = make_plan(windows.config, len(windows), warm, steps, batch_size)
        self.held_out = validation if automatic else None
        self.epochs = self.trial_epochs = _EPOCHS if self.held_out else 1
        if (
            automatic
            and validation is None
            and self.plan.steps >= _EPOCHS
            and (split := windows.split())
        ):
            self.early, self.held_out = split
            self.epochs, self.trial_epochs = _EPOCHS, _TRIAL_EPOCHS
        if warm and automatic and self.held_out is None:
            # Nothing can show that training helps, so the weights stay near where they are.
            self.plan = replace(self.plan, rate=self.plan.rate * _UNPROVEN, control_rate=0.0)
        self.validation = validation
        self.stops_early = warm and steps is None and self.held_out is not None
        self.pool: Pool | None = None
        self.history: HistoryFit | None = None
        self.epoch_steps = math.ceil(self.plan.steps / self.epochs)
        self.state: dict[str, Any] = {}
        # A tensor, so that it can be shared with a data loader's persistent workers.
        self.epoch = torch.zeros((), dtype=torch.int64)

    @property
    def loader_batch_size(self) -> int:
        """Windows in a batch of all the members."""
        return self.plan.batch_size * self.windows.config.members

    @property
    def decided(self) -> bool:
        """Whether the trial is over."""
        return "share" in self.state

    @property
    def over(self) -> bool:
        """Whether the run has skipped to its end."""
        return "skipped" in self.state and self.state["epoch"] >= self.epochs

    def draw(self, key: Sequence[int], count: int) -> Batch:
        """The random windows that belong to `key`; the held-out ones join after the trial."""
        rng, early = np.random.default_rng(list(key)), bool(self.epoch < self.trial_epochs)
        if self.pool is not None:
            return self.pool.draw(rng, count, early)
        return (self.early if early else self.windows).draw(rng, count)

    def rate(self, progress: float, control: bool = False) -> float:
        """The share of the peak learning rate at `progress` from 0 to 1."""
        turn = self.trial_epochs / self.epochs
        progress += self.state.get("skipped", 0) / self.epochs
        if progress < turn and self.stops_early:
            done, progress = divmod(progress * self.epochs / _ROUND_EPOCHS + 1e-9, 1)
            return _ROUND_DECAY**done * cycle(progress)
        if progress < turn or turn == 1:
            return cycle(progress / turn)
        kept = self.state.get("control_share" if control else "share", 1.0)
        return _REFRESH * kept * cycle((progress - turn) / (1 - turn))

    @contextmanager
    def prepared(
        self,
        network: KoopmanNetwork,
        seed: int,
        criterion: Criterion | None = None,
        regression: bool = True,
    ) -> Iterator[None]:
        """Do all that comes before the first gradient step. On an error, nothing has changed.

        Without `regression`, the forcing and the fitted operators are left as they are.
        """
        self.network, self.criterion, self.seed = network, criterion, seed
        before = deepcopy(network.state_dict())
        # A user who freezes some weights expects all the others to train.
        free = all(weight.requires_grad for weight in network.parameters())
        pooled = self.warm and self.automatic and free
        fixed = lag_weights(network, len(self.windows)) if pooled else None
        try:
            if regression and network.config.design == DESIGN:
                self._learn_history()
            if fixed is not None and self.plan.steps >= _EPOCHS:
                self._fill_pool()
                for weight in fixed:
                    weight.requires_grad_(False)
            yield
        except Exception:
            network.load_state_dict(before)
            raise
        finally:
            for weight in fixed or ():
                weight.requires_grad_(True)
            self.windows.panel.hold_effect(None)
            self.pool = None
            network.zero_grad()

    def _fill_pool(self) -> None:
        draws = self.plan.steps * self.loader_batch_size
        self.pool = Pool(self.network, self.windows, self.early, draws, self.seed)

    def _learn_history(self) -> None:
        windows = self.windows
        split: tuple[Windows, Windows] | None
        if self.validation is not None:
            split = windows, self.validation
        elif windows.panel.records[0].time is None:
            # The samples of a user's own dataset overlap, so the end of one is no news.
            split = windows.split_series()
        else:
            split = windows.split() or windows.split_sooner()
        self.history = HistoryFit(windows, split, self.criterion)
        yardstick = deepcopy(self.network) if self.warm else prior_for(windows.config)
        self.history.choose(self.network, yardstick.eval())

    def begin(self, agree: Callable[[Any], Any] = lambda value: value) -> None:
        """Note the starting point, unless a checkpoint has supplied it.

        `agree` gives every process the first one's value.
        """
        network, channels = self.network, self.network.config.layout.channels
        self.agree = agree
        network.set_extra_state(agree(network.get_extra_state()))
        if self.history is not None and "history" in self.state:
            self.history.resume(self.state["history"], network)
            if self.pool is not None:
                self._fill_pool()

        def validator(windows: Windows, rows: int, least: int) -> Validator:
            batch = windows.spaced(max(rows // channels, least))
            batch = batch if self.pool is None else described(network, batch)
            return Validator(network, batch, windows.evidence(), self.criterion, agree)

        self._probe = validator(self.early, _PROBED_ROWS, 4)
        self._validator = validator(self.held_out, _SCORED_ROWS, 128) if self.held_out else None
        if not self.state:
            self.state = {"start": snapshot(network), "start_loss": self._probe.loss()}
            if self.stops_early and self._validator is not None:
                self.state["held_loss"] = self._validator.loss()

    def to_state(self) -> dict[str, Any]:
        """What a checkpoint must hold for the run to be resumed."""
        return self.state | ({"history": self.history.to_state()} if self.history else {})

    def resume(self, state: Mapping[str, Any]) -> None:
        """Carry on from a checkpoint's state."""
        self.state = dict(state)
        self.epoch.fill_(self.trial_epochs if self.decided else self.state.get("epoch", 0))

    def watch(self, loss: float, step: int) -> None:
        """Refuse a training loss that has exploded. A user's own has no known scale."""
        first = self.state.setdefault("first_loss", loss)
        if not math.isfinite(loss) or (self._probe.criterion is None and exploded(loss, first)):
            raise DivergenceError(f"the loss is {loss:.3g} at step {step}")

    def end_epoch(self, epoch: int) -> None:
        """Track the best weights of a run from scratch, and decide when the trial ends."""
        self.state["epoch"] = int(self.epoch.fill_(epoch + 1 + self.state.get("skipped", 0)))
        if self._validator is None or self.decided:
            return
        if epoch + 1 >= self.trial_epochs:
            self._decide(self._validator)
        elif self.stops_early and (epoch + 1) % _ROUND_EPOCHS == 0:
            before, self.state["held_loss"] = (
                self.state.get("held_loss", math.inf),
                self._validator.loss(),
            )
            if self.state["held_loss"] > before - _LEAST_GAIN * abs(self.state["held_loss"]):
                self._decide(self._validator)
                # One epoch is left for the windows that were held out, if any were.
                self.state["epoch"] = int(self.epoch.fill_(max(self.trial_epochs, self.epochs - 1)))
                self.state["skipped"] = self.state["epoch"] - epoch - 1
        elif not self.warm:
            loss = self._validator.loss()
            if loss < self.state.get("best_loss", math.inf):
                self.state |= {"best": snapshot(self.network), "best_loss": loss}

    def finish(self) -> None:
        """Decide now if training stopped early, refuse a divergence, and fit on all windows."""
        if self._validator is not None and not self.decided:
            self._decide(self._validator)
        self._check()
        if self.history is not None:
            if self._validator is None:
                self.history.weigh(self.network)
            self.history.finish(self.network)
            self.network.set_extra_state(self.agree(self.network.get_extra_state()))

    def _decide(self, validator: Validator) -> None:
        start: Weights = self.state["start"]
        assert self.held_out is not None
        share = 1.0
        if self.state.get("best_loss", math.inf) < 0.99 * validator.loss():
            restore(self.network, self.state["best"])
            share = SHARES[0]
        self._check()
        kept, control = validator.keep_shares(
            start, self.warm, self.held_out.doubt(len(self.windows))
        )
        share *= kept
        if self.history is not None:
            self.history.weigh(self.network)
        validator.calibrate()
        self.state |= {"share": share, "control_share": control}

    def _check(self) -> None:
        before, after = self.state["start_loss"], self._probe.loss()
        slack = 0.5 if self._probe.criterion is None else 10 * abs(before) + 1e-9
        if not after <= before + abs(before) + slack:
            raise DivergenceError(f"the forecast error went from {before:.3g} to {after:.3g}")


def exploded(loss: float, first: float) -> bool:
    """Whether a loss is NaN, or far beyond the first of its run."""
    return not loss <= _EXPLOSION * (first + 1)
