"""Forecast uncertainty: quantiles around the point forecast that cannot cross.

Throughout, `offsets` holds the quantiles at `LEVELS`, less the median, along its last axis.
"""

from statistics import NormalDist

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.layers import scaled_linear

# The probabilities whose quantiles are trained, and the standard normal quantiles for them.
LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
SCORES = tuple(NormalDist().inv_cdf(level) for level in LEVELS)
# How many levels lie on either side of the median, which is also the median's index.
SIDE = len(LEVELS) // 2
# The head's outputs are logarithms, and are clipped to this range.
_LOG_RANGE = (-9, 5)
# The a, b and c at which an untrained head starts, in squared deviations of the window.
_INITIAL_VARIANCES = (0.2, 1 / 20, 1 / 1000)


class QuantileHead(nn.Module):
    """Predicts a width for each step ahead, times a shape for each window.

    The squared width is a + b h + c h^2: noise, a random walk and an uncertain slope. It is defined
    at every horizon h, so it keeps widening where the point forecast is re-encoded. The shape is
    that of a normal distribution, with each gap between two quantiles stretched on its own.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.head = scaled_linear(features, len(_INITIAL_VARIANCES) + 2 * SIDE, 0.1)

    def forward(self, features: Tensor, steps: int) -> Tensor:
        """Map features (rows, features) to offsets (rows, steps, levels)."""
        outputs = self.head(features).clamp(*_LOG_RANGE)
        log_deviations, log_stretches = outputs.split([len(_INITIAL_VARIANCES), 2 * SIDE], 1)

        ahead = torch.arange(1, steps + 1, dtype=features.dtype, device=features.device)
        noise, walk, slope = _INITIAL_VARIANCES
        growth = torch.stack([torch.full_like(ahead, noise), walk * ahead, slope * ahead.square()])
        width = ((2 * log_deviations).exp() @ growth).sqrt()

        scores = features.new_tensor(SCORES)
        gaps = (log_stretches / 2).exp() * (scores[1:] - scores[:-1])
        below, above = gaps.split(SIDE, 1)
        shape = _offsets_from_gaps(below.flip(1), torch.zeros_like(below[:, :1]), above)
        return width.unsqueeze(-1) * shape.unsqueeze(1)


def scale_gaps(offsets: Tensor, factors: Tensor) -> Tensor:
    """Scale the gaps on both sides of the median by `factors` (SIDE,), innermost first."""
    gaps = offsets[..., 1:] - offsets[..., :-1]
    below = gaps[..., :SIDE].flip(-1) * factors
    above = gaps[..., SIDE:] * factors
    return _offsets_from_gaps(below, offsets[..., SIDE : SIDE + 1], above)


def _offsets_from_gaps(below: Tensor, median: Tensor, above: Tensor) -> Tensor:
    """Add up the gaps on each side of the median, given innermost first, into offsets."""
    return torch.cat([-below.cumsum(-1).flip(-1), median, above.cumsum(-1)], -1)
