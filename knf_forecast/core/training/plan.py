"""How much to train, and how fast: the effort follows the amount of data."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from knf_forecast.core.config import Config
from knf_forecast.core.model.network import KoopmanNetwork

BATCH_ROWS = 256
_FEWEST_STEPS, _MOST_STEPS = 16, 1500
_WARM_FACTOR, _COLD_FACTOR = 10 / 3, 10  # times the square root of the rows
_COLD_START = 200
_ROWS_A_STEP = 20
_TOP_RATE = 4e-3
_GENTLE_RATE = 1.5e-3
_CONTROL_RATE = 4e-3
_BATCH_STEPS = 8192  # forecast steps in a batch, where that means fewer windows than usual
_WEIGHT_DECAY = 0.1


@dataclass(frozen=True)
class Plan:
    """One member's training effort."""

    steps: int
    batch_size: int
    rate: float
    control_rate: float


def default_batch_size(channels: int) -> int:
    """Windows in a batch; each channel of a window is a row of work."""
    return max(BATCH_ROWS // channels, min(32, max(4 * BATCH_ROWS // channels, 1)))


def epoch_batch_size(channels: int, windows: int) -> int:
    """Windows in a batch when the user counts epochs, so that a small set still has many steps."""
    return min(default_batch_size(channels), 32 + windows // 50)


def make_plan(
    config: Config,
    windows: int,
    warm: bool,
    steps: int | None = None,
    batch_size: int | None = None,
) -> Plan:
    """The plan for a number of training windows.

    `warm` says that the weights are trained already.
    """
    rows = windows * config.layout.channels
    largest = min(default_batch_size(config.layout.channels), max(windows, 1))
    if warm:
        largest = min(largest, max(_BATCH_STEPS // config.reach, BATCH_ROWS // 4))
    if steps is None:
        if warm:
            # Trained weights learn what a little data can teach in a few passes over it.
            few_passes = max(rows // _ROWS_A_STEP, _FEWEST_STEPS)
            steps = min(math.ceil(_WARM_FACTOR * math.sqrt(rows)), few_passes, _MOST_STEPS)
            largest = min(largest, max(windows // 4, BATCH_ROWS // 8))
        else:
            steps = min(math.ceil(_COLD_FACTOR * math.sqrt(rows)) + _COLD_START, _MOST_STEPS)
    # Little data may barely move trained weights.
    rate = min(_GENTLE_RATE * (rows / 50_000) ** 0.7, _TOP_RATE) if warm else _TOP_RATE
    if config.architecture.dynamics == "segment":
        rate = min(rate, _GENTLE_RATE)
    control_rate = _CONTROL_RATE * min(1.0, windows / 100, steps / 20)
    return Plan(steps, batch_size or largest, rate, control_rate)


def cycle(progress: float) -> float:
    """The share of the peak learning rate at `progress` from 0 to 1.

    A short rise, then a cosine.
    """
    return min(0.1 + progress / 0.05, (1 + math.cos(math.pi * min(progress, 0.98))) / 2)


def is_control(name: str) -> bool:
    """Whether a weight belongs to the control inputs, which have their own rate."""
    return ".control." in name


def make_optimiser(
    network: KoopmanNetwork,
    plan: Plan,
    kind: type[torch.optim.Optimizer] | None = None,
    options: dict[str, Any] | None = None,
) -> torch.optim.Optimizer:
    """Fused AdamW, or the user's class. A rate among `options` is that of every weight."""
    control_rate = (options or {}).get("lr", plan.control_rate)
    options = {"lr": plan.rate, **(options or {})}
    if kind is None:
        kind = torch.optim.AdamW
        options = {"weight_decay": _WEIGHT_DECAY, "fused": "foreach" not in options, **options}
    free = [(name, p) for name, p in network.named_parameters() if p.requires_grad]
    control = [p for name, p in free if is_control(name)]
    groups: list[dict[str, Any]] = [
        {"params": [p for name, p in free if not is_control(name)]},
        {"params": control, "control": True, "lr": control_rate},
    ]
    return kind([group for group in groups if group["params"]], **options)


def clip_gradients(optimiser: torch.optim.Optimizer) -> None:
    """Limit the norm of all gradients to one."""
    weights = [p for group in optimiser.param_groups for p in group["params"]]
    torch.nn.utils.clip_grad_norm_(weights, 1.0, foreach=weights[0].device.type != "mps")
