"""A stretch of a series, split into the parts that explain it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Parts:
    """A stretch of a series as `total = level + sum(modes) + remainder`.

    Each is a series of the estimator's framework, and `modes[i]` belongs to row i of
    `Spectrum.to_frame()`.
    """

    total: Any
    level: Any
    modes: list[Any] = field(repr=False)
    remainder: Any
