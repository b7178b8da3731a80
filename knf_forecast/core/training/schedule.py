"""The course of one fit, fixed before it starts: its windows, its epochs and its learning rates.

Trained weights are tuned on all windows. Random ones first train on the earlier windows, in a trial
whose best epoch the held-out ones choose, and then more gently on all. A validation set judges
either kind, and nothing is then held out. With counted epochs, every window is trained on and all
of that is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.regression.sample_weights import SampleWeights
from knf_forecast.core.training.holdout import Holdout, hold_out_newest
from knf_forecast.core.training.plan import Plan, make_plan, warmup_cosine

EPOCHS = 8
_TRIAL_EPOCHS = 6
_FINAL_RATE = 0.4  # the share of the peak rate after the trial


@dataclass(frozen=True)
class Schedule:
    """Which windows a fit trains on in each of its epochs, and how hard.

    A data loader sends this object to its worker processes, so it holds data and no model.
    """

    windows: Windows
    # The windows that gradients do not train on, and that judge them; None if there are none.
    holdout: Holdout | None
    plan: Plan
    warm: bool  # whether the weights are trained already
    automatic: bool  # False if the user counts the epochs, each of which is then a plain pass
    epochs: int
    trial_epochs: int
    seed: int
    # The epoch under way. It is a tensor so that persistent workers can share it.
    epoch: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.int64))

    @property
    def trial_windows(self) -> Windows:
        """Return the windows that the trial trains on."""
        return self.windows if self.holdout is None else self.holdout.training

    @property
    def steps_in_epoch(self) -> int:
        """Return the optimiser steps in one epoch of the automatic effort."""
        return math.ceil(self.plan.steps / self.epochs)

    @property
    def loader_batch_size(self) -> int:
        """Return the windows in one batch, which the ensemble's members divide among them."""
        return self.plan.batch_size * self.windows.config.members

    def draw(self, key: Sequence[int], count: int) -> Batch:
        """Return `count` random windows, which are the same for the same `key` and phase."""
        windows = self.trial_windows if self.epoch < self.trial_epochs else self.windows
        return windows.draw(np.random.default_rng([self.seed, *key]), count)

    def rate_factor(self, progress: float) -> float:
        """Return the factor on the peak learning rate at `progress` from 0 to 1 through the fit."""
        end_of_trial = self.trial_epochs / self.epochs
        if progress < end_of_trial or end_of_trial == 1:
            return warmup_cosine(progress / end_of_trial)
        return _FINAL_RATE * warmup_cosine((progress - end_of_trial) / (1 - end_of_trial))


def make_schedule(
    windows: Windows,
    warm: bool,
    automatic: bool,
    seed: int,
    steps: int | None = None,
    batch_size: int | None = None,
    validation: Windows | None = None,
) -> Schedule:
    """Return the schedule for `windows`, with any `steps`, `batch_size` and `validation` given."""
    if windows.panel.flat("weight") is not None:
        # A value whose weight is negligible is a gap in the lookbacks, as it is to the regressions.
        windows = replace(
            windows, panel=windows.panel.with_gaps(SampleWeights.of(windows).by_row == 0)
        )
    plan = make_plan(windows.config, len(windows), warm, steps, batch_size)
    holdout = None if validation is None else Holdout(windows, validation)
    epochs = trial_epochs = EPOCHS if automatic and plan.steps >= EPOCHS else 1
    # The samples of a user's own dataset have no times. They overlap, so the end of one is no news.
    if holdout is None and not warm and epochs == EPOCHS and windows.panel.has_times:
        holdout = hold_out_newest(windows)
        trial_epochs = epochs if holdout is None else _TRIAL_EPOCHS
    return Schedule(windows, holdout, plan, warm, automatic, epochs, trial_epochs, seed)
