"""The paper preset's small building blocks, and its head for the quantiles."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from knf_forecast.core.model.quantiles import normal_scores

# The probabilities whose quantiles are trained.
LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# The a, b and c at which an untrained head starts, in squared deviations of the window.
_INITIAL_VARIANCES = (0.2, 1 / 20, 1 / 1000)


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


class QuantileHead(nn.Module):
    """Predicts a width for each step ahead, times a shape for each window.

    The squared width is a + b h + c h^2: noise, a random walk and an uncertain slope. It is defined
    at every horizon h, so it keeps widening where the point forecast is re-encoded. The shape is
    that of a normal distribution, with each gap between two quantiles stretched on its own.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.head = scaled_linear(features, len(_INITIAL_VARIANCES) + len(LEVELS) - 1, 0.1)

    def forward(self, features: Tensor, steps: int) -> Tensor:
        """Map features (rows, features) to offsets (rows, steps, levels)."""
        outputs = self.head(features).clamp(-9, 5)
        log_deviations, log_stretches = outputs.split([len(_INITIAL_VARIANCES), len(LEVELS) - 1], 1)

        ahead = torch.arange(1, steps + 1, dtype=features.dtype, device=features.device)
        noise, walk, slope = _INITIAL_VARIANCES
        growth = torch.stack([torch.full_like(ahead, noise), walk * ahead, slope * ahead.square()])
        width = ((2 * log_deviations).exp() @ growth).sqrt()

        scores = features.new_tensor(normal_scores(LEVELS))
        gaps = (log_stretches / 2).exp() * (scores[1:] - scores[:-1])
        below, above = gaps.chunk(2, 1)
        median = torch.zeros_like(below[:, :1])
        shape = torch.cat([-below.flip(1).cumsum(1).flip(1), median, above.cumsum(1)], 1)
        return width.unsqueeze(-1) * shape.unsqueeze(1)
