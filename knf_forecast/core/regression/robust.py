"""Weigh down a regression's outliers, so that one-off events do not pass for effects."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# An error is measured from the median of the errors this many rows to either side of it.
_MEDIAN_RADIUS = 7
# A row whose error is this many times the typical one keeps half of its weight.
_CAUCHY_SCALE = 4.0


def distance_from_neighbours(errors: Tensor) -> Tensor:
    """Return `errors` (rows, channels) less their running median, since they drift."""
    padded = pad(errors.T[None], (_MEDIAN_RADIUS, _MEDIAN_RADIUS), "replicate")[0]
    return errors - padded.unfold(1, 2 * _MEDIAN_RADIUS + 1, 1).median(-1).values.T


def outlier_weights(errors: Tensor, series: np.ndarray, count: Tensor) -> Tensor:
    """Return Cauchy weights (rows,) for errors (rows, channels): near one, or less for outliers.

    Each is measured from its neighbours, in units of the mean of that distance in its series.
    `count` (rows,) is what each row counts for in that mean.
    """
    distance = distance_from_neighbours(errors).abs()
    owner = torch.from_numpy(np.unique(series, return_inverse=True)[1])
    totals = distance.new_zeros(int(owner.max()) + 1, distance.shape[1])
    totals.index_add_(0, owner, distance * count[:, None])
    typical = (totals / torch.bincount(owner, count)[:, None])[owner] + 1e-9
    return 1 / (1 + (distance / (_CAUCHY_SCALE * typical)).square().mean(1))
