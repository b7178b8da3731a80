"""How many steps to train for, in what batches and at what rate: this follows the data's size.

A row is one channel of one window, which is the unit of work for the network.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from knf_forecast.core.config import Config
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.default import TRAINED_CHANNELS

BATCH_ROWS = 256
# A batch of the default network holds about this many steps, of lookbacks and of forecasts.
_STEPS_IN_BATCH = 6000


@dataclass(frozen=True)
class Plan:
    """The training effort of one member of the ensemble."""

    steps: int
    batch_size: int
    rate: float  # the peak learning rate


def pays_to_tune(windows: Windows) -> bool:
    """Return whether these windows can teach the pretrained network more than they cost it.

    Those of one series overlap, so they count for less than as many of different series.
    """
    series = np.count_nonzero(windows.counts)
    return len(windows) * windows.config.layout.channels * math.sqrt(series) >= 8000


def default_batch_size(config: Config) -> int:
    """Return the windows in a batch, which are fewer for many channels or for long windows."""
    channels = config.layout.channels
    if config.is_paper:
        return max(BATCH_ROWS // channels, min(32, max(4 * BATCH_ROWS // channels, 1)))
    rows = min(max(_STEPS_IN_BATCH // (config.lookback + config.steps_ahead), 8), BATCH_ROWS // 2)
    return max(rows // min(channels, TRAINED_CHANNELS), 1)


def make_plan(
    config: Config,
    windows: int,
    warm: bool,
    steps: int | None = None,
    batch_size: int | None = None,
) -> Plan:
    """Return the plan for a number of training windows, with any `steps` and `batch_size` given.

    `warm` says that the weights are trained already. The less data there is, the less it may then
    move them, and the fewer the steps are, the smaller is each.
    """
    rows = windows * config.layout.channels
    batch_size = batch_size or min(
        default_batch_size(config), max(windows // (4 if warm else 1), 1)
    )
    if warm:
        steps = steps or (8 if rows < 1000 else 8 * min(max(round(rows / 64_000), 4), 12))
        rate = 1e-3 * min((rows / 20_000) ** 0.7, (steps / 100) ** 0.5, 1)
        return Plan(steps, batch_size, rate)
    steps = steps or min(math.ceil(10 * math.sqrt(rows)) + 200, 1500)
    return Plan(steps, batch_size, rate=1.5e-3 if config.is_paper else 4e-3)


def warmup_cosine(progress: float) -> float:
    """Return the share of the peak rate at `progress` from 0 to 1: a short rise, then a cosine."""
    return min(0.1 + progress / 0.05, (1 + math.cos(math.pi * min(progress, 0.98))) / 2)


def make_optimiser(
    model: nn.Module,
    plan: Plan,
    kind: type[torch.optim.Optimizer] | None = None,
    options: dict[str, Any] | None = None,
) -> torch.optim.Optimizer:
    """Return fused AdamW, or the user's `kind`. An "lr" among `options` replaces the plan's."""
    options = {"lr": plan.rate, **(options or {})}
    if kind is None:
        kind = torch.optim.AdamW
        options = {"weight_decay": 0.1, "fused": "foreach" not in options, **options}
    return kind([weight for weight in model.parameters() if weight.requires_grad], **options)
