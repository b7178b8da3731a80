"""Which windows of a panel are trained on, and which are held out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knf_forecast.core.config import MIN_OBSERVATIONS, Config, check_count
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.scaling import level_and_size

# Held-out evidence is counted in horizons that do not overlap.
_LEAST_EVIDENCE = 2
_AMPLE_EVIDENCE = 500
_LEAST_SERIES = 9
_SHARED_STEPS = 12
_ALIKE = 3  # series within this factor of each other are of one scale
_BATCH_VALUES = 500_000
_PARTS, _LEAST_VISITS = 8, 32
_FEW_ROWS = 60_000
_LUCK_OF_WINDOWS, _LUCK_OF_TIMES = 0.05, 0.025
# The newest third of a series gets about half of its draws.
_RECENCY = 1.5


def stretches(starts: np.ndarray, stops: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The series and first position of stretches of `length` that tile each series' span."""
    counts = -(-(stops - starts) // length)
    series = np.repeat(np.arange(len(counts)), counts)
    return series, starts[series] + length * (
        np.arange(len(series)) - (counts.cumsum() - counts)[series]
    )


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
        lengths, stride = panel.lengths, check_count("stride", stride, 1)
        first = np.minimum(config.lookback, (lengths + 1) // 2)
        last = np.where(
            first + config.shift < lengths, np.maximum(lengths - config.reach, first), 0
        )
        if most is not None:
            check_count("max_samples_per_ts", most, 1)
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
        return self.gather(*self._places(index))

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        """Random windows."""
        return self.gather(*self.random_places(rng, count))

    def random_places(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random series, and an origin in each, recent ones more often."""
        series = np.searchsorted(self._chances, rng.random(count), side="right")
        back = (rng.random(count) ** _RECENCY * self.counts[series]).astype(int)
        return series, self.last[series] - back * self.stride

    def spaced(self, most: int) -> Batch:
        """At most `most` windows, evenly spaced through the set."""
        return self.gather(*self.spaced_places(most))

    def spaced_places(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The series and the origin of each of those windows."""
        return self._places(np.linspace(0, len(self) - 1, min(most, len(self))).round().astype(int))

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first position of each series that these windows read, and the one after the last."""
        used = self.counts > 0
        starts = self.last - (self.counts - 1) * self.stride - self.config.lookback
        stops = np.minimum(self.last + self.config.reach, self.panel.lengths)
        return starts.clip(min=0) * used, stops * used

    @cached_property
    def readable(self) -> Panel:
        """The panel with only the rows that these windows read. All statistics come from it."""
        starts, stops = self.spans
        return self.panel.cropped(starts, self.last * (self.counts > 0), stops)

    @cached_property
    def alike(self) -> np.ndarray:
        """For each channel, whether the series are of one scale, and so may share their units."""
        sizes = self.levels_and_sizes[1]
        least, most = np.quantile(sizes[self.counts > 0], [0.1, 0.9], axis=0, method="nearest")
        return most <= _ALIKE * least

    @cached_property
    def recurring(self) -> np.ndarray:
        """For each channel, whether its levels come round often enough to be learned from.

        A series that wanders visits each level about once, and what followed there was chance.
        Its variance then lies between the parts of its history, and not within them.
        """
        (starts, stops), panel = self.spans, self.readable
        if _PARTS * (starts < stops).sum() >= _LEAST_VISITS:
            return np.ones(panel.layout.channels, bool)
        values, (series, position) = panel.flat("values"), panel.places()
        assert values is not None
        length = np.maximum(stops - starts, 1)[series]
        part = ((position - starts[series]) * _PARTS // length).clip(
            0, _PARTS - 1
        ) + _PARTS * series
        centred = np.nan_to_num(values - self.levels_and_sizes[0][series])
        sums = np.add.reduceat(centred, firsts := np.flatnonzero(np.diff(part, prepend=-1)))
        between = (sums**2 / np.diff(firsts, append=len(part))[:, None]).sum(0)
        return _LEAST_VISITS * between <= _PARTS * (starts < stops).sum() * (centred**2).sum(0)

    @cached_property
    def levels_and_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' mean, and the usual deviation of its lookbacks: (series, channels) each."""
        lookback, panel = (
            max(self.config.lookback, 2),
            self.readable.without("past", "future", "time"),
        )
        series, origins = stretches(*self.spans, lookback)
        sums = np.zeros((3, len(self.counts), panel.layout.channels))
        size = max(_BATCH_VALUES // (lookback * panel.layout.channels), 1)
        for start in range(0, len(series), size):
            some, at = series[start : start + size], origins[start : start + size]
            past = panel.gather(some, at + lookback, lookback, 0).past
            count = (~past.isnan()).sum(1).numpy()
            parts = [part[:, 0].numpy() * count for part in level_and_size(past)]
            for total, part in zip(sums, [*parts, count], strict=True):
                np.add.at(total, some, part)
        level, size_of_each = sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)
        return level, size_of_each

    def evidence(self) -> float:
        """How many separate horizons of one channel the windows' targets cover."""
        covered = (self.counts - 1) * self.stride / self.config.horizon + 1
        return float(covered[self.counts > 0].sum()) * self.config.layout.channels

    def doubt(self, trained_on: int) -> float:
        """By what share of the error a result on these windows may be luck.

        Series often share their shocks, so many of them count for less than a long time does. That
        matters if the `trained_on` windows are few enough to be learned by heart.
        """
        evidence, channels = self.evidence(), self.config.layout.channels
        horizons = evidence / (self.counts > 0).sum() / channels
        few = min(_FEW_ROWS / (trained_on * channels), 1)
        return _LUCK_OF_WINDOWS / math.sqrt(evidence) + few * _LUCK_OF_TIMES / math.sqrt(horizons)

    def split(self) -> "tuple[Windows, Windows] | None":
        """Earlier windows, and later ones whose targets they never see; None if there are too few.

        The later ones cover the newest quarter of each series, or less where that is ample.
        """
        config, (starts, stops) = self.config, self.spans
        horizon, used = config.horizon, self.counts > 0
        wanted = horizon * math.ceil(_AMPLE_EVIDENCE / len(used) / config.layout.channels)
        span = np.clip((stops - starts) // 4, horizon, wanted)
        late = replace(self, first=np.maximum(self.last - (span - horizon), self.first))
        last = self.last - -(-(self.last - late.first + horizon) // self.stride) * self.stride
        # As `of` does, a series that has become short gives padded windows from its middle on.
        middle = np.maximum(np.minimum((last + config.reach + 1) // 2, last), MIN_OBSERVATIONS)
        first = np.where((starts == 0) & used, np.minimum(self.first, middle), self.first)
        early = replace(self, first=first, last=last)
        rows = np.subtract(*early.spans[::-1]).sum()
        enough = late.evidence() >= _LEAST_EVIDENCE and rows >= 2 / 3 * (stops - starts).sum()
        return (early, late) if enough else None

    def split_sooner(self) -> "tuple[Windows, Windows] | None":
        """`split` of the same rows with the horizon halved, or if need be quartered."""
        for horizon in (self.config.horizon // 2, self.config.horizon // 4):
            if horizon:
                config, last = (
                    replace(self.config, horizon=horizon),
                    self.spans[1] - horizon - self.config.shift,
                )
                last = np.where(self.counts > 0, np.maximum(last, self.last), self.last)
                if split := Windows(self.readable, config, self.first, last).split():
                    return split
        return None

    def split_series(self) -> "tuple[Windows, Windows] | None":
        """The windows of the earlier series, and those of the last quarter of them.

        The series may be samples that overlap, in any order. One that has a stretch of any late
        one's values would let a fit learn those by heart, and is left out.
        """
        used = self.counts > 0
        late = used.cumsum() > 0.75 * used.sum()
        values, series = self.panel.flat("values"), self.panel.places()[0]
        assert values is not None
        length = min(_SHARED_STEPS, int(self.panel.lengths.min()))
        runs = np.lib.stride_tricks.sliding_window_view(values[:, 0], length)
        varied = (np.ptp(runs, 1) > 0) & (series[: len(runs)] == series[length - 1 :])
        marks, owner = (
            (runs[varied] * np.sqrt(np.arange(2, length + 2))).sum(1),
            series[: len(runs)][varied],
        )
        early = ~late & ~np.isin(np.arange(len(late)), owner[np.isin(marks, marks[late[owner]])])
        if (early & used).sum() < _LEAST_SERIES:
            return None
        first, second = (np.where(kept, self.last, self.first - 1) for kept in (early, late))
        return replace(self, last=first), replace(self, last=second)

    def _places(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        series = np.searchsorted(self._ends, index, side="right")
        return series, self.last[series] - (self._ends[series] - 1 - index) * self.stride

    def gather(self, series: np.ndarray, origins: np.ndarray) -> Batch:
        """The windows of `series` at `origins`."""
        config = self.config
        return self.panel.gather(series, origins, config.lookback, config.reach, config.horizon)
