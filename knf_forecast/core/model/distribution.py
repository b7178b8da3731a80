"""The one predictive distribution: linear in the normal score between the quantiles at `LEVELS`.

`knots` holds those quantiles along its last axis, and then a floor. The outer pieces extend into
the tails, and whatever would lie under the floor lies on it.
"""

import math

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.model.quantiles import SCORES, at_scores
from knf_forecast.core.signal import exporting

_FARTHEST = 40.0  # no probability that a float can hold lies beyond this score
_EDGES = (-_FARTHEST, *SCORES[1:-1], _FARTHEST)


def knots_of(forecast: Forecast) -> Tensor:
    """(batch, steps, channels, knots), in the series' units."""
    assert forecast.floor is not None
    floor = forecast.floor.expand_as(forecast.point).unsqueeze(-1)
    return torch.cat([forecast.point.unsqueeze(-1) + forecast.spread(), floor], -1)


def quantile(knots: Tensor, score: Tensor) -> Tensor:
    """The value at a normal score."""
    return at_scores(knots[..., :-1], score.unsqueeze(-1))[..., 0].maximum(knots[..., -1])


def score_and_slope(knots: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """The normal score of `value`, and how fast values rise with the score there."""
    index = (value.unsqueeze(-1) >= knots[..., 1:-2]).sum(-1, keepdim=True)
    shape = (*index.shape[:-1], -1)
    offset, slope = (part.expand(shape).gather(-1, index)[..., 0] for part in _pieces(knots))
    certain = torch.where(value >= offset, torch.inf, -torch.inf).to(knots)
    score = torch.where(slope > 0, (value - offset) / torch.where(slope > 0, slope, 1.0), certain)
    return torch.where(value < knots[..., -1], -torch.inf, score), slope


def observed_scores(forecast: Forecast, target: Tensor) -> Tensor:
    """The scores of what happened, which are standard normal if the forecast is calibrated.

    A value on the floor stands for every score up to the floor's, so it gets a random one of them.
    """
    knots = knots_of(forecast)[:, -target.shape[1] :]
    score = score_and_slope(knots, target.to(knots))[0]
    chance = torch.rand(score.shape, generator=torch.Generator().manual_seed(0)).to(score)
    drawn = torch.special.ndtri(chance * _below(score))
    return torch.where(target == knots[..., -1], drawn, score)


def moments(knots: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance."""
    # About the median, so that a high level costs no precision.
    median = knots[..., len(SCORES) // 2].maximum(knots[..., -1])
    offset, slope = _pieces(knots - median.unsqueeze(-1))
    lowest = score_and_slope(knots, knots[..., -1])[0].clamp(-_FARTHEST, _FARTHEST)
    edges = knots.new_tensor(_EDGES).maximum(lowest.unsqueeze(-1))
    below, density = _below(edges), (-edges.square() / 2).exp() / math.sqrt(2 * math.pi)
    mass, first = _differences(below), -_differences(density)
    second = mass - _differences(edges * density)
    floor = torch.where(below[..., 0] > 0, knots[..., -1] - median, 0.0)
    mean = (offset * mass + slope * first).sum(-1) + below[..., 0] * floor
    square = (offset.square() * mass + 2 * offset * slope * first + slope.square() * second).sum(-1)
    variance = square + below[..., 0] * floor.square() - mean.square()
    return median + mean, variance.clamp(min=0)


def _below(score: Tensor) -> Tensor:
    """The normal probability below `score`. ONNX has it in single precision only."""
    return (1 + ((score.float() if exporting() else score) / math.sqrt(2)).erf()).to(score) / 2


def _differences(values: Tensor) -> Tensor:
    return values[..., 1:] - values[..., :-1]


def _pieces(knots: Tensor) -> tuple[Tensor, Tensor]:
    """Each piece as offset + slope * score."""
    scores = knots.new_tensor(SCORES)
    slope = _differences(knots[..., :-1]) / _differences(scores)
    return knots[..., :-2] - slope * scores[:-1], slope
