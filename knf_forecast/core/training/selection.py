"""The one rule by which held-out windows decide whether to keep a change.

A change is a family of regression terms, or a stretch of gradient training. It must pay for itself
by more than luck would explain, and that margin shrinks as the held-out sample grows.
"""

import math
from dataclasses import dataclass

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

    def improves(self, before: float, after: float) -> bool:
        """Return whether to keep a change that took the loss from `before` to `after`."""
        # A user's own loss may be negative, and NaN must never win.
        return math.isfinite(after) and not after + abs(after) * self.margin >= before
