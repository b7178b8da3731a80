"""Forecast uncertainty: quantiles around the point forecast that cannot cross."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor, nn

from knf_forecast.core.model.layers import scaled_linear

LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
SCORES = tuple(NormalDist().inv_cdf(level) for level in LEVELS)
SIDE = len(LEVELS) // 2
_LOG_RANGE = (-9, 5)  # of the head's outputs
# The three variances at which an untrained head starts, in squared deviations of the window.
_NOISE, _WALK, _SLOPE = 0.2, 1 / 20, 1 / 1000


class QuantileHead(nn.Module):
    """A width for each step ahead, times a shape for each window.

    The squared width is a + b h + c h^2: noise, a random walk and an uncertain slope. It is defined
    at every horizon h, so it keeps widening where the point forecast is re-encoded.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.head = scaled_linear(features, 3 + 2 * SIDE, 0.1)

    def forward(self, features: Tensor, steps: int) -> Tensor:
        """Quantiles at `LEVELS` less the median: (rows, features) to (rows, steps, levels)."""
        terms, gaps = self.head(features).clamp(*_LOG_RANGE).split([3, 2 * SIDE], 1)
        time = torch.arange(1, steps + 1, dtype=features.dtype, device=features.device)
        growth = torch.stack([torch.full_like(time, _NOISE), _WALK * time, _SLOPE * time.square()])
        width = ((2 * terms).exp() @ growth).sqrt()
        scores = features.new_tensor(SCORES)
        below, above = ((gaps / 2).exp() * (scores[1:] - scores[:-1])).split(SIDE, 1)
        shape = [-below.flip(1).cumsum(1).flip(1), torch.zeros_like(below[:, :1]), above.cumsum(1)]
        return width.unsqueeze(-1) * torch.cat(shape, 1).unsqueeze(1)


def stretched(offsets: Tensor, factors: Tensor) -> Tensor:
    """Offsets (..., levels) with the gaps on either side of the median scaled, innermost first."""
    gaps = offsets[..., 1:] - offsets[..., :-1]
    below, above = (gaps[..., :SIDE].flip(-1) * factors), gaps[..., SIDE:] * factors
    return torch.cat(
        [-below.cumsum(-1).flip(-1), offsets[..., SIDE : SIDE + 1], above.cumsum(-1)], -1
    )


def pinball(miss: Tensor) -> Tensor:
    """The mean quantile loss, from the target less each quantile (..., levels)."""
    return (miss * (miss.new_tensor(LEVELS) - (miss < 0).to(miss.dtype))).mean(-1)


def at_scores(offsets: Tensor, scores: Tensor) -> Tensor:
    """Interpolate offsets (..., levels) at normal scores (..., count), extending both tails."""
    knots = offsets.new_tensor(SCORES)
    shape = (*torch.broadcast_shapes(offsets.shape[:-1], scores.shape[:-1]), -1)
    offsets, scores = offsets.expand(shape), scores.expand(shape)
    left = (scores.unsqueeze(-1) > knots[1:-1]).sum(-1)
    low, high = offsets.gather(-1, left), offsets.gather(-1, left + 1)
    # A flat piece stays flat even at an infinite score.
    beyond = torch.where(high > low, scores - knots[left], 0.0)
    return low + (high - low) * beyond / (knots[left + 1] - knots[left])


def at_levels(offsets: Tensor, levels: Sequence[float]) -> Tensor:
    """Offsets (..., levels) at any probabilities strictly between 0 and 1."""
    for level in levels:
        if not 0 < level < 1:
            raise ValueError(f"A quantile level must lie strictly between 0 and 1; got {level}.")
    return at_scores(offsets, offsets.new_tensor([NormalDist().inv_cdf(p) for p in levels]))


def deviation(offsets: Tensor) -> Tensor:
    """The standard deviation of the normal whose 80% interval is as wide."""
    return (offsets[..., -2] - offsets[..., 1]) / (SCORES[-2] - SCORES[1])
