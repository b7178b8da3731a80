"""The predictive distribution of one step: its quantiles, normal scores and moments.

A value's normal score is the standard normal quantile of its cumulative probability. Values are a
piecewise linear function of that score, which passes through the forecast's quantiles
and extends its outer pieces into the tails. Whatever would lie under the floor lies on it, and
likewise for the ceiling.

Throughout, `knots` holds those quantiles along its last axis, followed by the floor, and `levels`
are their probabilities. The ceiling is one number for all values, or None.
"""

import math

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast, capped
from knf_forecast.core.model.quantiles import at_scores, normal_scores
from knf_forecast.core.signal import exporting

# A normal score that stands in for infinity: no probability that a float can hold lies beyond it.
_LARGEST_SCORE = 40.0
Levels = tuple[float, ...]


def knots_of(forecast: Forecast) -> Tensor:
    """Return the quantiles and the floor (batch, steps, channels, knots), in the series' units."""
    assert forecast.floor is not None
    floor = forecast.floor.expand_as(forecast.point).unsqueeze(-1)
    return torch.cat([forecast.point.unsqueeze(-1) + forecast.spread(), floor], -1)


def quantile(knots: Tensor, levels: Levels, score: Tensor, ceiling: float | None = None) -> Tensor:
    """Return the value that has the normal score `score`, clipped at the bounds."""
    value = at_scores(knots[..., :-1], levels, score.unsqueeze(-1))[..., 0]
    return capped(value.maximum(knots[..., -1]), ceiling)


def score_and_slope(
    knots: Tensor, levels: Levels, value: Tensor, ceiling: float | None = None
) -> tuple[Tensor, Tensor]:
    """Return the normal score of `value`, and how fast values rise with the score there."""
    piece = (value.unsqueeze(-1) >= knots[..., 1:-2]).sum(-1, keepdim=True)
    shape = (*piece.shape[:-1], -1)
    intercepts, slopes = _linear_pieces(knots, levels)
    intercept = intercepts.expand(shape).gather(-1, piece)[..., 0]
    slope = slopes.expand(shape).gather(-1, piece)[..., 0]
    # A flat piece is a point mass, so a value lies either beyond all of it or short of all of it.
    score_if_flat = torch.where(value >= intercept, torch.inf, -torch.inf).to(knots)
    score_if_rising = (value - intercept) / torch.where(slope > 0, slope, 1.0)
    score = torch.where(slope > 0, score_if_rising, score_if_flat)
    if ceiling is not None:
        score = torch.where(value >= ceiling, torch.inf, score)
    return torch.where(value < knots[..., -1], -torch.inf, score), slope


def observed_scores(forecast: Forecast, target: Tensor) -> Tensor:
    """Return the normal scores of `target`: standard normal if the forecast is calibrated.

    A value on a bound stands for every score beyond that bound's, so it gets a random one of them,
    as in a randomised probability integral transform. The draws are the same at every call.
    """
    knots = knots_of(forecast)[:, -target.shape[1] :]
    score, _ = score_and_slope(knots, forecast.levels, target.to(knots))
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(score.shape, generator=generator, dtype=torch.float32)

    def drawn_below(limit: Tensor) -> Tensor:
        # Apple's GPUs have no kernel for the normal quantile function, so the CPU computes it.
        return torch.special.ndtri(uniform * _normal_cdf(limit).cpu()).to(limit)

    if forecast.ceiling is not None:
        score = torch.where(target >= forecast.ceiling, -drawn_below(-score), score)
    return torch.where(target == knots[..., -1], drawn_below(score), score)


def moments(knots: Tensor, levels: Levels, ceiling: float | None = None) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance, by integrating each linear piece in closed form."""
    # The moments are taken about the median, so that a high level costs no precision.
    floor = knots[..., -1]
    median = capped(knots[..., len(levels) // 2].maximum(floor), ceiling)
    intercept, slope = _linear_pieces(knots - median.unsqueeze(-1), levels)
    top = capped(torch.full_like(floor, torch.inf), ceiling)
    # These are the scores at which one linear piece ends and the next begins.
    edges = knots.new_tensor([-_LARGEST_SCORE, *normal_scores(levels[1:-1]), _LARGEST_SCORE])
    edges = edges.maximum(_score_of_bound(knots, levels, floor))
    if ceiling is not None:
        edges = edges.minimum(_score_of_bound(knots, levels, top))

    # These are the integrals of 1, z and z^2 against the normal density, over each piece.
    cdf = _normal_cdf(edges)
    density = (-edges.square() / 2).exp() / math.sqrt(2 * math.pi)
    mass = _differences(cdf)
    first = -_differences(density)
    second = mass - _differences(edges * density)

    # The probability before the first edge lies on the floor, and that after the last on the top.
    bound_mass = torch.stack([cdf[..., 0], 1 - cdf[..., -1]], -1)
    bound_offset = torch.stack([floor - median, top - median], -1)
    bound_offset = torch.where(bound_mass > 0, bound_offset, 0.0)
    mean = (intercept * mass + slope * first).sum(-1) + (bound_mass * bound_offset).sum(-1)
    squares = intercept.square() * mass + 2 * intercept * slope * first + slope.square() * second
    variance = squares.sum(-1) + (bound_mass * bound_offset.square()).sum(-1) - mean.square()
    # Rounding must not take the mean past a bound.
    return capped((median + mean).maximum(floor), ceiling), variance.clamp(min=0)


def _score_of_bound(knots: Tensor, levels: Levels, bound: Tensor) -> Tensor:
    """Return the finite normal score (..., 1) at which the linear pieces reach a bound."""
    return (
        score_and_slope(knots, levels, bound)[0]
        .clamp(-_LARGEST_SCORE, _LARGEST_SCORE)
        .unsqueeze(-1)
    )


def _normal_cdf(score: Tensor) -> Tensor:
    """Return the standard normal probability below `score`."""
    # ONNX has the error function in single precision only.
    argument = score.float() if exporting() else score
    return (1 + (argument / math.sqrt(2)).erf()).to(score) / 2


def _differences(values: Tensor) -> Tensor:
    """Return the differences between neighbours along the last axis."""
    return values[..., 1:] - values[..., :-1]


def _linear_pieces(knots: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
    """Return the intercept and the slope (..., pieces) of value = intercept + slope * score."""
    scores = knots.new_tensor(normal_scores(levels))
    slope = _differences(knots[..., :-1]) / _differences(scores)
    return knots[..., :-2] - slope * scores[:-1], slope
