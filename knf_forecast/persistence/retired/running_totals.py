"""Recognise a running total: a series that adds up amounts, and so never falls.

Never having fallen is weak evidence on its own. A short series may have risen by chance, and a
smooth one may be on the rising side of a long cycle. So only uneven rises count as evidence: a
series that is so rough would soon have fallen if it could.
"""

import torch
from torch import Tensor

# A running total has had at least this many uneven rises, and no fall.
MIN_UNEVEN_RISES = 30
# A rise is uneven if it differs from the step before it by more than this share of itself.
_UNEVEN_SHARE = 0.1


def running_maximum(values: Tensor) -> Tensor:
    """Return the greatest value so far along the second axis.

    ONNX has no such operator, so each pass doubles the number of steps that have been compared.
    """
    reach = 1
    while reach < values.shape[1]:
        values = values.maximum(torch.cat([values[:, :reach], values[:, :-reach]], 1))
        reach *= 2
    return values


def is_running_total(values: Tensor) -> Tensor:
    """Return whether the values up to each step are a running total: (batch, time, channels).

    `values` has that shape too. A fall across a gap counts, and a rise across one does not.
    """
    highest = running_maximum(torch.where(values.isnan(), -torch.inf, values))
    steps = values - _previous(values)
    uneven_rises = (steps > 0) & ((steps - _previous(steps)).abs() > _UNEVEN_SHARE * steps)
    has_fallen = (values < highest).float().cumsum(1) > 0
    return (uneven_rises.float().cumsum(1) >= MIN_UNEVEN_RISES) & ~has_fallen


def _previous(values: Tensor) -> Tensor:
    """Return the values one step earlier along the second axis, with NaN for the first."""
    return torch.cat([torch.full_like(values[:, :1], torch.nan), values[:, :-1]], 1)
