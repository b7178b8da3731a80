"""Two small robust filters, for the estimates that are made outside the network."""

import numpy as np
import torch
from torch import Tensor

# This many of the most extreme values at either end are not taken for usual.
_TRIMMED_VALUES = 4
# So many of the largest steps are not either; each spike makes two of them.
_TRIMMED_STEPS = 8
# One more is set aside for every so many values.
_VALUES_PER_EXTRA_TRIM = 64
# A step is a jump if it is this many times the largest usual one.
_JUMP_FACTOR = 3


def mask_extremes(windows: Tensor, widths: float = 1) -> Tensor:
    """Return windows (batch, time, columns) with NaN for the few values far outside the others.

    A value is masked if it lies beyond the trimmed range by more than so many of its `widths`. A
    window whose trimmed range is empty, as with intermittent demand, is left as it is.
    """
    known = ~windows.isnan()
    count = known.long().sum(1, keepdim=True)
    trimmed = (_TRIMMED_VALUES + count // _VALUES_PER_EXTRA_TRIM).minimum(count // 8)
    most = _trimmed_count(_TRIMMED_VALUES, windows.shape[1])
    high = torch.where(known, windows, -torch.inf).topk(most + 1, 1).values.gather(1, trimmed)
    low = -torch.where(known, -windows, -torch.inf).topk(most + 1, 1).values.gather(1, trimmed)
    width = widths * (high - low)
    extreme = (windows > high + width) | (windows < low - width)
    return windows.masked_fill(extreme & (width > 0), torch.nan)


def clip_jumps(values: np.ndarray) -> np.ndarray:
    """Return a series without gaps whose few largest steps are cut down to the usual size.

    This winsorises the first differences, which flattens both spikes and level shifts. A series
    that has no jump is returned as it is.
    """
    steps = np.diff(values, prepend=values[0])
    sizes = np.sort(abs(steps[steps != 0]))[::-1]
    if len(sizes) < _TRIMMED_STEPS:
        return values
    usual = sizes[_trimmed_count(_TRIMMED_STEPS, len(sizes))]
    if sizes[0] <= _JUMP_FACTOR * usual:
        return values
    return values[0] + steps.clip(-usual, usual).cumsum()


def _trimmed_count(few: int, count: int) -> int:
    """Return how many of `count` values to set aside: a `few` or more, but at most a quarter."""
    return min(few + count // _VALUES_PER_EXTRA_TRIM, count // 4)
