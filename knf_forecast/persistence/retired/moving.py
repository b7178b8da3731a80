"""Sums, means and differences that move along the last axis, which is time.

None of them loops over the steps, so their cost does not depend on the width of the stretch.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def moving_sum(values: Tensor, reach: int) -> Tensor:
    """Return the sum of the values within `reach` steps of each, on either side."""
    total = pad(values, (reach + 1, reach)).cumsum(-1)
    return total[..., 2 * reach + 1 :] - total[..., : values.shape[-1]]


def moving_average(values: Tensor, width: Tensor, first: Tensor | int = 0) -> Tensor:
    """Return the centred mean of `width` values (rows, 1) around each step.

    Near either end, the stretch is moved inwards, so that it lies between the step `first` and the
    last one. If it is too wide for that, it ends at the last one.
    """
    length = values.shape[-1]
    total = pad(values.cumsum(-1), (1, 0))
    centred_start = torch.arange(length, device=values.device) - width // 2
    start = centred_start.clamp(min=first).minimum(length - width).expand_as(values)
    return (total.gather(-1, start + width) - total.gather(-1, start)) / width


def sum_of_later(values: Tensor) -> Tensor:
    """Return the sum of all the values after each."""
    total = values.cumsum(-1)
    return total[..., -1:] - total


def steps_between(values: Tensor, kept: Tensor) -> Tensor:
    """Return each `kept` value minus the kept one before it, and zero at all other steps."""
    rank = kept.long().cumsum(-1)
    values = torch.where(kept, values, 0.0)
    # Place k of this table holds the k-th kept value. The others are all written to place 0.
    by_rank = pad(torch.zeros_like(values), (1, 0))
    by_rank = by_rank.scatter(-1, (rank * kept).expand_as(values), values)
    previous = by_rank.gather(-1, (rank - 1).clamp(min=0).expand_as(values))
    return (values - previous) * (kept & (rank > 1))
