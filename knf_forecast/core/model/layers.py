"""Small building blocks, and what every kind of dynamics returns."""

from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor, nn


@dataclass
class DynamicsOutput:
    """One encoding of scaled windows, advanced; a row is one channel of one window."""

    forecast: Tensor  # (rows, steps)
    features: Tensor  # (rows, features): what the spread is read from
    lookback_error: Tensor  # (rows, newest steps): observed less explained
    penalty: Tensor | float = 0.0  # the losses beside the forecast's
    parts: dict[str, Tensor] = field(default_factory=dict)  # operators and states, for analysis
    widths: Tensor | None = None  # (rows, steps, 2): factors for the lower and upper quantiles


def mlp(inputs: int, hidden: int, layers: int, outputs: int) -> nn.Sequential:
    """A ReLU network with `layers` hidden layers; with none it is one linear map."""
    sizes = [inputs, *[hidden] * layers]
    stack = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*stack, scaled_linear(sizes[-1], outputs, 0.3))


def scaled_linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    """A linear layer whose first weights are `gain` times the usual, with no first bias."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.mul_(gain)
        layer.bias.zero_()
    return layer


def distance(error: Tensor, loss: str) -> Tensor:
    """The elementwise L1 or L2 loss."""
    return error.abs() if loss == "l1" else error.square()
