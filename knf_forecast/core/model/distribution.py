"""The one predictive distribution: linear in the normal score between the quantiles at `LEVELS`.

`knots` holds those quantiles along its last axis, and then a floor. The outer pieces extend into
the tails, and whatever would lie under the floor lies on it.
"""

import numpy as np
from scipy.stats import norm

from knf_forecast.core.model.quantiles import SCORES

_SCORES = np.array(SCORES)
_FARTHEST = 40.0  # no probability that a float can hold lies beyond this score
_EDGES = np.r_[-_FARTHEST, _SCORES[1:-1], _FARTHEST]


def quantile(knots: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The value with `level` of the probability below it."""
    score = norm.ppf(np.broadcast_to(level, knots.shape[:-1]))
    offset, slope = _piece(knots[..., :-1], (score[..., None] > _SCORES[1:-1]).sum(-1))
    return np.maximum(offset + slope * np.where(slope > 0, score, 0), knots[..., -1])


def score_and_slope(knots: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal score of `value`, and how fast values rise with the score there."""
    value = np.broadcast_to(value, knots.shape[:-1])
    offset, slope = _piece(knots[..., :-1], (value[..., None] >= knots[..., 1:-2]).sum(-1))
    certain = np.where(value >= offset, np.inf, -np.inf)
    score = np.where(slope > 0, (value - offset) / np.where(slope > 0, slope, 1), certain)
    return np.where(value < knots[..., -1], -np.inf, score), slope


def moments(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance."""
    # About the median, so that a high level costs no precision.
    median = quantile(knots, np.array(0.5))
    offset, slope = _pieces(knots[..., :-1] - median[..., None])
    lowest = score_and_slope(knots, knots[..., -1])[0].clip(-_FARTHEST, _FARTHEST)
    edges = np.maximum(_EDGES, lowest[..., None])
    mass, first = np.diff(norm.cdf(edges)), -np.diff(norm.pdf(edges))
    second = mass - np.diff(edges * norm.pdf(edges))
    atom = norm.cdf(lowest)
    floor = np.where(atom > 0, knots[..., -1] - median, 0)
    mean = (offset * mass + slope * first).sum(-1) + atom * floor
    square = (offset**2 * mass + 2 * offset * slope * first + slope**2 * second).sum(-1)
    return median + mean, np.maximum(square + atom * floor**2 - mean**2, 0)


def _pieces(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece as offset + slope * score."""
    slope = np.diff(knots) / np.diff(_SCORES)
    return knots[..., :-1] - slope * _SCORES[:-1], slope


def _piece(knots: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    return [np.take_along_axis(part, index[..., None], -1)[..., 0] for part in _pieces(knots)]
