"""The course of one fit, fixed before it starts: its windows, its epochs and its learning rates.

With the automatic effort, a fit has two phases. The trial trains on the earlier windows, and the
held-out ones then decide how much of it to keep. The final phase trains more gently on all windows.
With a validation set there is only the trial, and with counted epochs every window is trained on
and all of that is kept.
"""

import math
from dataclasses import dataclass, replace

from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.holdout import (
    Holdout,
    hold_out_newest,
    hold_out_samples,
    hold_out_with_shorter_horizon,
)
from knf_forecast.core.training.plan import Plan, make_plan, warmup_cosine

EPOCHS = 8
_TRIAL_EPOCHS = 6
# A trial that may stop early comes in rounds of this many epochs, each a whole cycle of the rate.
ROUND_EPOCHS = 2
# These are shares of the planned peak rate: in the final phase, and if nothing can be held out.
_FINAL_RATE = 0.4
_UNTESTED_RATE = 0.1


@dataclass(frozen=True)
class Schedule:
    """Which windows a fit trains on in each of its epochs, and how hard."""

    windows: Windows
    # The windows that gradients do not train on, and that judge them; None if there are none.
    holdout: Holdout | None
    # Those that judge the regression stage, which can often hold some out where gradients cannot.
    regression_holdout: Holdout | None
    plan: Plan
    warm: bool  # whether the weights are trained already
    automatic: bool  # False if the user counts the epochs, each of which is then a plain pass
    stops_early: bool  # whether the trial ends once a round has not helped
    epochs: int
    trial_epochs: int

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

    def rate_factor(self, progress: float) -> float:
        """Return the factor on the peak learning rate at `progress` from 0 to 1 through the fit."""
        end_of_trial = self.trial_epochs / self.epochs
        if progress < end_of_trial and self.stops_early:
            # The small term keeps rounding from putting a round's first step into the round before.
            return warmup_cosine((progress * self.epochs / ROUND_EPOCHS + 1e-9) % 1)
        if progress < end_of_trial or end_of_trial == 1:
            return warmup_cosine(progress / end_of_trial)
        return _FINAL_RATE * warmup_cosine((progress - end_of_trial) / (1 - end_of_trial))


def make_schedule(
    windows: Windows,
    warm: bool,
    automatic: bool,
    steps: int | None = None,
    batch_size: int | None = None,
    validation: Windows | None = None,
) -> Schedule:
    """Return the schedule for `windows`, with any `steps`, `batch_size` and `validation` given."""
    plan = make_plan(windows.config, len(windows), warm, steps, batch_size)
    holdout: Holdout | None = None
    regression_holdout: Holdout | None
    epochs = trial_epochs = 1
    if validation is not None:
        holdout = regression_holdout = Holdout(windows, validation)
        epochs = trial_epochs = EPOCHS if automatic else 1
    elif not windows.panel.has_times:
        # The samples of a user's own dataset overlap, so the end of one is no news.
        regression_holdout = hold_out_samples(windows)
    else:
        newest = hold_out_newest(windows)
        regression_holdout = newest or hold_out_with_shorter_horizon(windows)
        if newest is not None and automatic and plan.steps >= EPOCHS:
            holdout = newest
            epochs, trial_epochs = EPOCHS, _TRIAL_EPOCHS
    if warm and automatic and holdout is None:
        # Nothing can show that training helps, so the weights stay near where they are.
        plan = replace(plan, rate=plan.rate * _UNTESTED_RATE, head_rate=0.0)
    return Schedule(
        windows=windows,
        holdout=holdout,
        regression_holdout=regression_holdout,
        plan=plan,
        warm=warm,
        automatic=automatic,
        stops_early=warm and automatic and steps is None and holdout is not None,
        epochs=epochs,
        trial_epochs=trial_epochs,
    )
