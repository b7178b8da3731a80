"""Small building blocks, and the result that every kind of dynamics returns."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

# A decay stops at this exponent, since the denormal numbers beyond it are slow on a CPU.
_LEAST_EXPONENT = -20


@dataclass(frozen=True, kw_only=True)
class DynamicsOutput:
    """A forecast of scaled windows, in their units. A row is one channel of one window."""

    forecast: Tensor  # (rows, steps)
    hidden: Tensor  # (rows, features): the input of the heads that predict the uncertainty
    # (rows, steps, 2): factors for the interval's width below and above the forecast.
    width_factors: Tensor | None = None


def mlp(inputs: int, hidden: int, layers: int, outputs: int) -> nn.Sequential:
    """Return a ReLU network with `layers` hidden layers; with none it is one linear map."""
    sizes = [inputs, *[hidden] * layers]
    stack: list[nn.Module] = []
    for size_in, size_out in pairwise(sizes):
        stack += [nn.Linear(size_in, size_out), nn.ReLU()]
    return nn.Sequential(*stack, scaled_linear(sizes[-1], outputs, 0.3))


def scaled_linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    """Return a linear layer that starts with zero bias and `gain` times torch's usual weights."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.mul_(gain)
        layer.bias.zero_()
    return layer


def freeze_as_buffers(module: nn.Module) -> None:
    """Turn a module's parameters into buffers, which are saved and moved but never trained."""
    for layer in module.modules():
        for name, weight in list(layer.named_parameters(recurse=False)):
            delattr(layer, name)
            layer.register_buffer(name, weight.detach())


def exponential_decay(time: Tensor, time_constant: Tensor) -> Tensor:
    """Return exp(-time / time_constant), which never quite reaches zero."""
    return (-time / time_constant).clamp(min=_LEAST_EXPONENT).exp()
