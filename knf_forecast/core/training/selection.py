"""The one rule by which held-out windows decide how much of any change to keep.

A change is a family of regression terms, a fitted operator, or a stretch of gradient training. A
share s of it is scored by its held-out loss times (1 + burden * margin * s), and the share with the
least score is kept. So a change must pay for itself by more than luck would explain.

The margin shrinks as the held-out sample grows. The burden of proof is the caller's: it is larger
for a change that was itself picked from many, and negative for one that a tie should keep.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# The margin is the first of these plus the second over the root of the effective sample size.
_LEAST_MARGIN = 0.005
_MARGIN_OF_ONE_SAMPLE = 0.05


@dataclass(frozen=True)
class SelectionRule:
    """The rule for held-out windows of a given effective sample size."""

    sample_size: float

    @property
    def margin(self) -> float:
        """Return the share of the loss by which a result on these windows may be luck."""
        return _LEAST_MARGIN + _MARGIN_OF_ONE_SAMPLE / math.sqrt(max(self.sample_size, 1e-9))

    def best_shares(self, losses: Tensor, shares: Sequence[float], burden: float = 1.0) -> Tensor:
        """Return the shares (...) to keep, given the losses (shares, ...) at each of `shares`."""
        candidates = losses.new_tensor(shares)
        penalty = burden * self.margin * candidates.view(-1, *[1] * (losses.ndim - 1))
        # A user's own loss may be negative, and NaN must never win.
        scores = (losses + losses.abs() * penalty).nan_to_num(nan=math.inf)
        return candidates[scores.argmin(0)]

    def best_share(
        self, loss_at: Callable[[float], float], shares: Sequence[float], burden: float = 1.0
    ) -> float:
        """Return the share to keep, given a function from a share to its held-out loss."""
        losses = torch.tensor([loss_at(share) for share in shares], dtype=torch.float64)
        return float(self.best_shares(losses, shares, burden))

    def improves(self, before: float, after: float, burden: float = 1.0) -> bool:
        """Return whether to keep the whole of a change that took the loss `before` to `after`."""
        return self.best_share(lambda share: after if share else before, (0.0, 1.0), burden) == 1
