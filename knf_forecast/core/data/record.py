"""One series as the core takes it from either framework, and what messages call its parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

# The kinds of rows that a panel holds, which are fields of `Record`.
Kind = Literal["values", "past", "future", "weight", "static", "time"]

# Two time steps are of one frequency if they differ by no more than this share.
_STEP_TOLERANCE = 0.15


@dataclass
class Record:
    """One series, with its covariates and weights aligned to its first step."""

    name: str  # what error messages call it, such as "series 3"
    values: np.ndarray  # (time, channels)
    columns: Sequence[object] | None = None
    past: np.ndarray | None = None  # past covariates
    future: np.ndarray | None = None  # future covariates, which may run on past the series' end
    weight: np.ndarray | None = None  # sample weights, with one column or one for each channel
    static: np.ndarray | None = None  # (1, columns)
    # The time of each row, (time, 1), running on as far as is forecast. It is in days since 1970
    # on the local clock, or else it is the series' integer index.
    time: np.ndarray | None = None
    # The mean difference between successive times. It is negated for an integer index.
    step: float = 0.0
    # If these rows are only the end of a series: whether each channel was negative before them,
    # the position of the first of them, and the values from the series' start to their end.
    was_negative: np.ndarray | None = None
    offset: int = 0
    whole: np.ndarray | None = None
    future_columns: Sequence[object] | None = None  # the names of the future covariates
    past_columns: Sequence[object] | None = None  # and those of the past ones

    def column(self, index: int, kind: Kind = "values") -> str:
        """Return what messages call a column of the target, or of another kind of rows."""
        names = {
            "values": self.columns,
            "future": self.future_columns,
            "past": self.past_columns,
        }.get(kind)
        return f"column {index if names is None else names[index]!r}"

    def time_label(self, position: int) -> str:
        """Return what messages call a row: its date or its index, or else its position."""
        if self.time is None or position >= len(self.time):
            return f"position {position + self.offset}"
        time = float(self.time[position, 0])
        if self.step < 0:
            return f"index {time:.0f}"
        moment = np.datetime64(round(time * 86_400), "s")
        return str(moment).removesuffix("T00:00:00").replace("T", " ")

    def times_label(self, positions: np.ndarray) -> str:
        """Return words for the rows at some rising `positions`, such as "at 2024-01-31"."""
        first, last = self.time_label(positions[0]), self.time_label(positions[-1])
        if len(positions) == 1:
            return f"at {first}"
        return f"at {len(positions):,} steps from {first} to {last}"


def same_step(one: float, other: float) -> bool:
    """Return whether two time steps are of one frequency. Months and business days vary a bit."""
    return abs(one - other) <= _STEP_TOLERANCE * abs(other)
