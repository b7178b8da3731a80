"""How many steps to train for, in what batches and at what rate: this follows the data's size.

A row is one channel of one window, which is the unit of work for the network.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch

from knf_forecast.core.config import Config
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.weights import is_head_weight

BATCH_ROWS = 256
# From trained weights, a batch holds at most this many forecast steps, so long horizons get fewer
# windows.
_FORECAST_STEPS_IN_BATCH = 8192
_FEWEST_STEPS = 16
_MOST_STEPS = 1500
# The number of steps is one of these factors times the square root of the number of rows.
_STEP_FACTOR_TRAINED = 10 / 3
_STEP_FACTOR_SCRATCH = 10
_EXTRA_STEPS_SCRATCH = 200
# Trained weights learn what little data can teach in a few passes: one step for so many rows.
_ROWS_FOR_A_STEP = 20
_HIGHEST_RATE = 4e-3
# This is the rate of the paper preset, and that of trained weights on `_REFERENCE_ROWS` rows.
_MODERATE_RATE = 1.5e-3
_REFERENCE_ROWS = 50_000
_WEIGHT_DECAY = 0.1


@dataclass(frozen=True)
class Plan:
    """The training effort of one member of the ensemble."""

    steps: int
    batch_size: int
    rate: float  # the peak learning rate
    head_rate: float  # the same for the heads, which are not pretrained


def default_batch_size(channels: int) -> int:
    """Return the windows in a batch: `BATCH_ROWS` rows, or up to four times that for 32 windows."""
    return max(BATCH_ROWS // channels, min(32, max(4 * BATCH_ROWS // channels, 1)))


def epoch_batch_size(channels: int, windows: int) -> int:
    """Return the batch size when the user counts epochs, so that a small set has many steps."""
    return min(default_batch_size(channels), 32 + windows // 50)


def make_plan(
    config: Config,
    windows: int,
    warm: bool,
    steps: int | None = None,
    batch_size: int | None = None,
) -> Plan:
    """Return the plan for a number of training windows, with any `steps` and `batch_size` given.

    `warm` says that the weights are trained already.
    """
    rows = windows * config.layout.channels
    largest_batch = min(default_batch_size(config.layout.channels), max(windows, 1))
    rate = _HIGHEST_RATE
    if warm:
        for_horizon = max(_FORECAST_STEPS_IN_BATCH // config.steps_ahead, BATCH_ROWS // 4)
        largest_batch = min(largest_batch, for_horizon)
        # The less data there is, the less it may move trained weights.
        rate = min(_MODERATE_RATE * (rows / _REFERENCE_ROWS) ** 0.7, _HIGHEST_RATE)
    if warm and steps is None:
        largest_batch = min(largest_batch, max(windows // 4, BATCH_ROWS // 8))
    if config.architecture.dynamics == "segment":
        rate = min(rate, _MODERATE_RATE)
    steps = steps or _default_steps(rows, warm)
    return Plan(steps, batch_size or largest_batch, rate, head_rate=_HIGHEST_RATE)


def warmup_cosine(progress: float) -> float:
    """Return the share of the peak rate at `progress` from 0 to 1: a short rise, then a cosine."""
    return min(0.1 + progress / 0.05, (1 + math.cos(math.pi * min(progress, 0.98))) / 2)


def make_optimiser(
    network: KoopmanNetwork,
    plan: Plan,
    kind: type[torch.optim.Optimizer] | None = None,
    options: dict[str, Any] | None = None,
) -> torch.optim.Optimizer:
    """Return fused AdamW, or the user's `kind`. An "lr" among `options` holds for every weight."""
    head_rate = (options or {}).get("lr", plan.head_rate)
    options = {"lr": plan.rate, **(options or {})}
    if kind is None:
        kind = torch.optim.AdamW
        options = {"weight_decay": _WEIGHT_DECAY, "fused": "foreach" not in options, **options}
    trainable = [(name, one) for name, one in network.named_parameters() if one.requires_grad]
    body = [weight for name, weight in trainable if not is_head_weight(name)]
    heads = [weight for name, weight in trainable if is_head_weight(name)]
    groups: list[dict[str, Any]] = [
        {"params": body},
        {"params": heads, "lr": head_rate},
    ]
    return kind([group for group in groups if group["params"]], **options)


def clip_gradients(optimiser: torch.optim.Optimizer) -> None:
    """Limit the norm of all gradients to one."""
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=weights[0].device.type != "mps")


def _default_steps(rows: int, warm: bool) -> int:
    if warm:
        few_passes = max(rows // _ROWS_FOR_A_STEP, _FEWEST_STEPS)
        steps = min(math.ceil(_STEP_FACTOR_TRAINED * math.sqrt(rows)), few_passes)
    else:
        steps = math.ceil(_STEP_FACTOR_SCRATCH * math.sqrt(rows)) + _EXTRA_STEPS_SCRATCH
    return min(steps, _MOST_STEPS)
