"""The training recipe, free of any trainer: what to draw, at what rate, and what to keep."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.loss import Criterion
from knf_forecast.core.training.plan import cycle, make_plan
from knf_forecast.core.training.validation import SHARES, Validator, Weights, restore, snapshot

_EPOCHS = 8
_TRIAL_EPOCHS = 6  # those trained without the held-out windows
_SCORED_ROWS = 2048
_PROBED_ROWS = 256
_SMALL_ROWS = 20_000
_EXPLOSION = 1e4
_REFRESH = 0.4  # the last cycle's peak rate, as a share of the trial's


class TrainingRun:
    """One call of `fit`.

    With `automatic` effort, the run trains without the most recent windows, lets those decide
    how much to keep, and ends with a gentler cycle on all windows. Given `validation` windows, they
    decide instead and nothing is held out. Otherwise it runs one cycle and keeps all of it.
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

    def draw(self, key: Sequence[int], count: int) -> Batch:
        """The random windows that belong to `key`; the held-out ones join after the trial."""
        source = self.early if self.epoch < self.trial_epochs else self.windows
        return source.draw(np.random.default_rng(list(key)), count)

    def rate(self, progress: float, control: bool = False) -> float:
        """The share of the peak learning rate at `progress` from 0 to 1."""
        turn = self.trial_epochs / self.epochs
        if progress < turn or turn == 1:
            return cycle(progress / turn)
        kept = self.state.get("control_share" if control else "share", 1.0)
        return _REFRESH * kept * cycle((progress - turn) / (1 - turn))

    def begin(
        self,
        network: KoopmanNetwork,
        criterion: Criterion | None = None,
        agree: Callable[[float], float] = float,
    ) -> None:
        """Note the starting point, unless a checkpoint has supplied it."""
        self.network, channels = network, network.config.layout.channels
        probed = self.early.spaced(max(_PROBED_ROWS // channels, 4))
        self._probe = Validator(network, probed, 1, criterion, agree)
        self._validator = None
        if self.held_out:
            scored = self.held_out.spaced(max(_SCORED_ROWS // channels, 128))
            self._validator = Validator(network, scored, self.held_out.evidence(), criterion, agree)
        if not self.state:
            self.state = {"start": snapshot(network), "start_loss": self._probe.loss()}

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
        self.state["epoch"] = int(self.epoch.fill_(epoch + 1))
        if self._validator is None or self.decided:
            return
        if epoch + 1 >= self.trial_epochs:
            self._decide(self._validator)
        elif not self.warm and (loss := self._validator.loss()) < self.state.get(
            "best_loss", math.inf
        ):
            self.state |= {"best": snapshot(self.network), "best_loss": loss}

    def finish(self) -> None:
        """Decide now if training stopped early, and refuse a result that diverged."""
        if self._validator is not None and not self.decided:
            self._decide(self._validator)
        self._check()

    def abandon(self) -> None:
        """Put the starting weights back."""
        if "start" in self.state:
            restore(self.network, self.state["start"])

    def _decide(self, validator: Validator) -> None:
        start: Weights = self.state["start"]
        # Series often share their shocks, and a small set can be learned by heart along with them.
        small = len(self.windows) * self.network.config.layout.channels < _SMALL_ROWS
        share, doubt = 1.0, 0.015 * small
        if self.state.get("best_loss", math.inf) < 0.99 * validator.loss():
            restore(self.network, self.state["best"])
            share = SHARES[0]
        control = validator.keep_share(start, control=True, doubt=doubt)
        self._check()
        if self.warm:
            share = validator.keep_share(start, control=False, doubt=doubt)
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
