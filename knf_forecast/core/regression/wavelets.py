"""The Haar wavelet transform of weighted rows from many series, with any rows left out.

Neighbouring rows of a series are merged in pairs, the pairs are merged in turn, and so on. Each
merge gives one coefficient: the difference between its two halves. A series' level is in none of
them, so a regression on the coefficients needs no intercept.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """The inputs of a regression, in order of series and position."""

    inputs: Tensor  # (rows, inputs)
    series: np.ndarray  # (rows,)
    position: np.ndarray  # (rows,): the step within the series
    moment: np.ndarray  # (rows,): rows with the same value may share their errors
    weight: Tensor  # (rows,), positive: what the row counts for in a weighted mean
    # (rows,), positive and at most one: what the row counts for in the effective sample size.
    count: Tensor

    @property
    def has_pairs(self) -> bool:
        """Return whether some series has two rows, without which there is no coefficient."""
        return bool((np.diff(self.series) == 0).any())


@dataclass(frozen=True)
class Scale:
    """One round of merging. Row numbers refer to the rows that the round before it left."""

    right: Tensor  # (pairs,): the later row of each pair, whose partner is the row before it
    kept: Tensor  # the rows that go on: the earlier one of each pair, and those without a partner
    right_share: Tensor  # (pairs, 1): the later row's share of the pair's weight
    norm: Tensor  # (pairs, 1): the factor that makes the transform orthonormal
    moment: Tensor  # (pairs,): numbered from zero; pairs with the same one may share their errors
    count: Tensor  # (pairs, 1): what the pair counts for, which is as much as its lighter half


class Wavelets:
    """The unbalanced Haar transform of `rows`, with the inputs already transformed.

    `inputs` has their coefficients (pairs, inputs) at each scale, finest first, and `grams` has the
    Gram matrices of those: (scales, inputs, inputs).
    """

    def __init__(self, rows: Rows) -> None:
        self.scales = _plan_scales(rows)
        self.inputs = self.transform(rows.inputs)
        self.grams = torch.stack([gram(coefficients) for coefficients in self.inputs])

    def transform(self, values: Tensor) -> list[Tensor]:
        """Return the coefficients of `values` (rows, columns) at each scale, finest first."""
        coefficients = []
        for scale in self.scales:
            left = scale.right - 1
            difference = values.index_select(0, scale.right).sub_(values.index_select(0, left))
            # Each pair is replaced by its weighted mean, which takes the earlier row's place.
            values = values.index_select(0, scale.kept)
            values.index_add_(0, left - torch.arange(len(left)), scale.right_share * difference)
            coefficients.append(difference.mul_(scale.norm))
        return coefficients


def gram(values: Tensor) -> Tensor:
    """Return the inner products of the columns of `values` (rows, columns)."""
    # numpy sees that the result is symmetric, and so does half the work that torch would.
    array = values.numpy()
    return torch.from_numpy(array.T @ array)


def _plan_scales(rows: Rows) -> list[Scale]:
    """Merge rows whose positions agree once halved, until one row is left of each series."""
    series, position, moment = rows.series, rows.position, rows.moment
    weight, count = rows.weight, rows.count
    scales = []
    while (series[1:] == series[:-1]).any():
        position = position // 2
        is_right = np.r_[False, (series[1:] == series[:-1]) & (position[1:] == position[:-1])]
        if not is_right.any():
            continue
        right = torch.from_numpy(np.flatnonzero(is_right))
        left = right - 1
        kept = np.flatnonzero(~is_right)
        pair_weight = weight[left] + weight[right]
        right_share = weight[right] / pair_weight
        scales.append(
            Scale(
                right=right,
                kept=torch.from_numpy(kept),
                right_share=right_share[:, None],
                norm=(right_share * weight[left]).sqrt()[:, None],
                moment=torch.from_numpy(np.unique(moment[is_right], return_inverse=True)[1]),
                count=count[left].minimum(count[right])[:, None],
            )
        )
        weight = weight.index_put((left,), pair_weight)[kept]
        count = count.index_put((left,), (count[left] + count[right]).clamp(max=1))[kept]
        series, position, moment = series[kept], position[kept], moment[kept]
    return scales
