"""Quantiles at any level, from those that a model forecasts.

Throughout, `offsets` holds the quantiles at the probabilities `levels`, less the median, along its
last axis. Between and beyond them, values are linear in the standard normal quantile.
"""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor


def normal_scores(levels: Sequence[float]) -> list[float]:
    """Return the standard normal quantiles for these probabilities."""
    for level in levels:
        if not 0 < level < 1:
            raise ValueError(f"A quantile level must lie strictly between 0 and 1; got {level}.")
    return [NormalDist().inv_cdf(level) for level in levels]


def at_scores(offsets: Tensor, levels: Sequence[float], scores: Tensor) -> Tensor:
    """Interpolate offsets linearly at normal scores (..., count), extending both tails."""
    knots = offsets.new_tensor(normal_scores(levels))
    shape = (*torch.broadcast_shapes(offsets.shape[:-1], scores.shape[:-1]), -1)
    offsets = offsets.expand(shape)
    scores = scores.expand(shape)
    piece = (scores.unsqueeze(-1) > knots[1:-1]).sum(-1)
    low = offsets.gather(-1, piece)
    high = offsets.gather(-1, piece + 1)
    # A flat piece stays flat even at an infinite score.
    into_piece = torch.where(high > low, scores - knots[piece], 0.0)
    return low + (high - low) * into_piece / (knots[piece + 1] - knots[piece])


def at_levels(offsets: Tensor, levels: Sequence[float], wanted: Sequence[float]) -> Tensor:
    """Interpolate offsets at the probabilities `wanted`."""
    return at_scores(offsets, levels, offsets.new_tensor(normal_scores(wanted)))


def deviation(offsets: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the standard deviation of the normal distribution whose 80% interval is as wide."""
    low, high = at_levels(offsets, levels, (0.1, 0.9)).unbind(-1)
    return (high - low) / (2 * NormalDist().inv_cdf(0.9))


def scale_gaps(offsets: Tensor, factors: Tensor) -> Tensor:
    """Scale the gaps between the quantiles on both sides of the median, innermost first."""
    side = len(factors)
    gaps = offsets[..., 1:] - offsets[..., :-1]
    below = (gaps[..., :side].flip(-1) * factors).cumsum(-1)
    above = (gaps[..., side:] * factors).cumsum(-1)
    return torch.cat([-below.flip(-1), offsets[..., side : side + 1], above], -1)
