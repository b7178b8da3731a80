"""Which windows of a panel are trained on, and which are held out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from knf_forecast.core.config import MIN_OBSERVATIONS, Config
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.panel import Panel

# Held-out evidence is counted in horizons that do not overlap.
_LEAST_EVIDENCE = 3
_AMPLE_EVIDENCE = 500
# The newest third of a series gets about half of its draws.
_RECENCY = 1.5


def first_origin(values: np.ndarray, lookback: int, room: int) -> int:
    """Where a backtest of one series (time, channels) begins: a lookback after any leading NaN.

    If that leaves under `room` steps, it begins at the series' middle.
    """
    lead = int(np.isnan(values).argmin(0).max())
    length = len(values) - lead
    if length < lookback + room:
        return lead + min(lookback, max(length // 2, MIN_OBSERVATIONS))
    return lead + lookback


@dataclass(frozen=True)
class Windows:
    """For each series, every `stride`th forecast origin from `last` back to `first`."""

    panel: Panel
    config: Config
    first: np.ndarray
    last: np.ndarray
    stride: int = 1

    @classmethod
    def of(
        cls, panel: Panel, config: Config, stride: int = 1, most: int | None = None
    ) -> "Windows":
        """Every training window, or the `most` recent of each series.

        A series under two lookbacks long gives padded windows from its middle on, and one too short
        for a whole target gives a single window with part of one.
        """
        lengths = panel.lengths
        first = np.minimum(config.lookback, (lengths + 1) // 2)
        last = np.where(
            first + config.shift < lengths, np.maximum(lengths - config.reach, first), 0
        )
        if most is not None:
            first = np.maximum(first, last - (most - 1) * stride)
        return cls(panel, config, first, last, stride)

    def unpadded(self) -> "Windows":
        """Without padded windows, except the newest of a series that has no other."""
        first = np.maximum(self.first, np.minimum(self.config.lookback, self.last))
        return replace(self, first=first)

    @cached_property
    def counts(self) -> np.ndarray:
        """Windows in each series."""
        return np.maximum((self.last - self.first) // self.stride + 1, 0)

    @cached_property
    def _ends(self) -> np.ndarray:
        return self.counts.cumsum()

    @cached_property
    def _chances(self) -> np.ndarray:
        # Between drawing series evenly, which memorises the short ones, and drawing windows
        # evenly, which forgets them.
        chances = (self.counts**0.5).cumsum()
        return chances / chances[-1]

    def __len__(self) -> int:
        return int(self._ends[-1])

    def at(self, index: np.ndarray) -> Batch:
        """Windows by their place in the whole set."""
        series = np.searchsorted(self._ends, index, side="right")
        return self._gather(series, self._ends[series] - 1 - index)

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        """Random windows: a series, then an origin in it, recent ones more often."""
        series = np.searchsorted(self._chances, rng.random(count), side="right")
        return self._gather(
            series, (rng.random(count) ** _RECENCY * self.counts[series]).astype(int)
        )

    def spaced(self, most: int) -> Batch:
        """At most `most` windows, evenly spaced through the set."""
        return self.at(np.linspace(0, len(self) - 1, min(most, len(self))).round().astype(int))

    def statistics(self) -> dict[str, Tensor]:
        """The sizes of the target and covariates, over only the rows that these windows read."""
        used = self.counts > 0
        starts = (self.last - (self.counts - 1) * self.stride - self.config.lookback) * used
        stops = np.minimum(self.last + self.config.reach, self.panel.lengths) * used
        return self.panel.statistics(starts, self.last * used, stops)

    def evidence(self) -> float:
        """How many separate horizons of one channel the windows' targets cover."""
        covered = (self.counts - 1) * self.stride / self.config.horizon + 1
        return float(covered[self.counts > 0].sum()) * self.config.layout.channels

    def split(self) -> "tuple[Windows, Windows] | None":
        """Earlier windows, and later ones whose targets they never see.

        None if there are too few.
        """
        horizon = self.config.horizon
        wanted = horizon * math.ceil(
            _AMPLE_EVIDENCE / len(self.counts) / self.config.layout.channels
        )
        span = np.clip((self.last - self.first + horizon) // 4, horizon, wanted)
        start = np.maximum(self.last - (span - horizon), self.first)
        late = replace(self, first=start)
        gap = -(-(self.last - start + horizon) // self.stride) * self.stride
        early = replace(self, last=self.last - gap)
        enough = late.evidence() >= _LEAST_EVIDENCE and len(early) >= len(late)
        return (early, late) if enough else None

    def _gather(self, series: np.ndarray, back: np.ndarray) -> Batch:
        config, origins = self.config, self.last[series] - back * self.stride
        return self.panel.gather(series, origins, config.lookback, config.reach, config.horizon)
