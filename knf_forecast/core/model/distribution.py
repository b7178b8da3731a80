"""The one predictive distribution: linear in the normal score between the quantiles at `LEVELS`.

`knots` holds those quantiles along its last axis. The outer pieces extend into the tails.
"""

import numpy as np
from scipy.stats import norm

from knf_forecast.core.model.quantiles import SCORES

_SCORES = np.array(SCORES)
_EDGES = np.r_[-np.inf, _SCORES[1:-1], np.inf]


def quantile(knots: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The value with `level` of the probability below it."""
    score = norm.ppf(np.broadcast_to(level, knots.shape[:-1]))
    offset, slope = _piece(knots, (score[..., None] > _SCORES[1:-1]).sum(-1))
    return offset + slope * np.where(slope > 0, score, 0)


def score_and_slope(knots: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal score of `value`, and how fast values rise with the score there."""
    value = np.broadcast_to(value, knots.shape[:-1])
    offset, slope = _piece(knots, (value[..., None] >= knots[..., 1:-1]).sum(-1))
    certain = np.where(value >= offset, np.inf, -np.inf)
    return np.where(slope > 0, (value - offset) / np.where(slope > 0, slope, 1), certain), slope


def moments(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance."""
    # About the median, so that a high level costs no precision.
    median = knots[..., len(_SCORES) // 2]
    offset, slope = _pieces(knots - median[..., None])
    mass, first = np.diff(norm.cdf(_EDGES)), -np.diff(norm.pdf(_EDGES))
    second = mass - np.diff(np.nan_to_num(_EDGES, posinf=0, neginf=0) * norm.pdf(_EDGES))
    mean = (offset * mass + slope * first).sum(-1)
    square = (offset**2 * mass + 2 * offset * slope * first + slope**2 * second).sum(-1)
    return median + mean, square - mean**2


def _pieces(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece as offset + slope * score."""
    slope = np.diff(knots) / np.diff(_SCORES)
    return knots[..., :-1] - slope * _SCORES[:-1], slope


def _piece(knots: np.ndarray, index: np.ndarray) -> list[np.ndarray]:
    return [np.take_along_axis(part, index[..., None], -1)[..., 0] for part in _pieces(knots)]
