"""A set of training windows of a panel, and what the rows that they read are like."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knf_forecast.core.config import MIN_OBSERVATIONS, Config, check_count
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.checks import check_within_bounds
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.scaling import window_mean_and_std

# Series whose deviations are within this factor of each other count as being of one scale.
_SAME_SCALE_FACTOR = 3
# Under this power, the newest third of a series gets about half of its draws.
_RECENCY_POWER = 1.5
_VALUES_IN_BATCH = 500_000


def tile_spans(starts: np.ndarray, stops: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cover each series from its start to its stop with stretches of `length` steps.

    Returns the series and the first position of each stretch.
    """
    counts = -(-(stops - starts) // length)
    series = np.repeat(np.arange(len(counts)), counts)
    number_in_series = np.arange(len(series)) - (counts.cumsum() - counts)[series]
    return series, starts[series] + length * number_in_series


def first_origin(values: np.ndarray, lookback: int, room: int) -> int:
    """Return the position at which a backtest of one series (time, channels) begins.

    That is one lookback after any leading NaN, or the middle of the series if a whole lookback
    would leave fewer than `room` steps.
    """
    leading_gap = int(np.isnan(values).argmin(0).max())
    length = len(values) - leading_gap
    if length < lookback + room:
        return leading_gap + min(lookback, max(length // 2, MIN_OBSERVATIONS))
    return leading_gap + lookback


@dataclass(frozen=True)
class Windows:
    """The windows of each series at every `stride`th origin from `last` back to `first`.

    An origin is the position of the first step after a window's lookback. A series whose `last`
    lies before its `first` has no window.
    """

    panel: Panel
    config: Config
    first: np.ndarray  # (series,)
    last: np.ndarray  # (series,)
    stride: int = 1

    @classmethod
    def of(
        cls, panel: Panel, config: Config, stride: int = 1, most: int | None = None
    ) -> "Windows":
        """Return every training window of a panel, or the `most` recent ones of each series.

        A series that is under two lookbacks long gives padded windows from its middle on. One that
        is too short for a whole target gives a single window with part of a target. One whose
        sample weights are all zero gives none, unless that is true of every series.
        """
        stride = check_count("stride", stride, 1)
        check_within_bounds(panel, config.bounds)
        first = np.minimum(config.lookback, (panel.lengths + 1) // 2)
        usable = first + config.shift < panel.lengths
        weights = panel.row_weights()
        if weights is not None and weights.any():
            usable &= panel.mean_by_series(weights) > 0
        last = np.where(usable, np.maximum(panel.lengths - config.steps_ahead, first), 0)
        if most is not None:
            check_count("max_samples_per_ts", most, 1)
            first = np.maximum(first, last - (most - 1) * stride)
        return cls(panel, config, first, last, stride)

    def unpadded(self) -> "Windows":
        """Return the windows with a whole lookback, and the newest of a series that has none."""
        first = np.maximum(self.first, np.minimum(self.config.lookback, self.last))
        return replace(self, first=first)

    @cached_property
    def counts(self) -> np.ndarray:
        """Return the number of windows in each series."""
        return np.maximum((self.last - self.first) // self.stride + 1, 0)

    def __len__(self) -> int:
        return int(self._cumulative_counts[-1])

    def gather(self, series: np.ndarray, origins: np.ndarray) -> Batch:
        """Return the windows of `series` at `origins`, with their targets."""
        config = self.config
        lengths = config.lookback, config.steps_ahead, config.horizon
        return self.panel.gather(series, origins, *lengths)

    def at(self, index: np.ndarray) -> Batch:
        """Return windows by their index in the whole set."""
        return self.gather(*self._places_at(index))

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        """Return `count` random windows."""
        return self.gather(*self.random_places(rng, count))

    def random_places(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the series and origins of random windows. Recent ones are drawn more often."""
        series = np.searchsorted(self._cumulative_chances, rng.random(count), side="right")
        windows_back = (rng.random(count) ** _RECENCY_POWER * self.counts[series]).astype(int)
        return series, self.last[series] - windows_back * self.stride

    def spaced(self, most: int) -> Batch:
        """Return at most `most` windows, evenly spaced through the set."""
        return self.gather(*self.spaced_places(most))

    def spaced_places(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the series and origins of at most `most` windows, evenly spaced."""
        index = np.linspace(0, len(self) - 1, min(most, len(self)))
        return self._places_at(index.round().astype(int))

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' first position that the windows read, and the one after the last."""
        used = self.counts > 0
        starts = self.last - (self.counts - 1) * self.stride - self.config.lookback
        stops = np.minimum(self.last + self.config.steps_ahead, self.panel.lengths)
        return starts.clip(min=0) * used, stops * used

    @cached_property
    def visible_panel(self) -> Panel:
        """Return the panel with NaN in every row that these windows do not read.

        Statistics and regressions use this panel, so that held-out rows cannot leak into them.
        """
        starts, stops = self.spans
        return self.panel.cropped(starts, self.last * (self.counts > 0), stops)

    @cached_property
    def means_and_stds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' mean, and the mean deviation of its stretches of `config.memory`.

        Both are (series, channels), and NaN for a series without windows.
        """
        lookback = max(self.config.memory, 2)
        panel = self.visible_panel.without("past", "future", "time")
        series, starts = tile_spans(*self.spans, lookback)
        mean_total, std_total, count_total = np.zeros((3, len(self.counts), panel.layout.channels))
        size = max(_VALUES_IN_BATCH // (lookback * panel.layout.channels), 1)
        for batch_start in range(0, len(series), size):
            rows = slice(batch_start, batch_start + size)
            lookbacks = panel.gather(series[rows], starts[rows] + lookback, lookback, 0).past
            count = (~lookbacks.isnan()).sum(1).numpy()
            mean, std = window_mean_and_std(lookbacks)
            np.add.at(mean_total, series[rows], mean[:, 0].numpy() * count)
            np.add.at(std_total, series[rows], std[:, 0].numpy() * count)
            np.add.at(count_total, series[rows], count)
        count_total = np.where(count_total > 0, count_total, np.nan)
        return mean_total / count_total, std_total / count_total

    @cached_property
    def same_scale(self) -> np.ndarray:
        """Return for each channel whether most series are of one scale, and so can share units."""
        stds = self.means_and_stds[1][self.counts > 0]
        # A channel that is unknown in every series has no scale to differ in.
        stds = np.where(np.isnan(stds).all(0), 0.0, stds)
        small, large = np.nanquantile(stds, [0.1, 0.9], axis=0, method="nearest")
        return large <= _SAME_SCALE_FACTOR * small

    @cached_property
    def _cumulative_counts(self) -> np.ndarray:
        return self.counts.cumsum()

    @cached_property
    def _cumulative_chances(self) -> np.ndarray:
        """Return the chances of drawing each series, summed, as the root of its window count.

        Drawing all series equally often would memorise the short ones, and drawing all windows
        equally often would neglect them.
        """
        chances = np.sqrt(self.counts).cumsum()
        return chances / chances[-1]

    def _places_at(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the series and origins of windows, given their indices in the whole set."""
        series = np.searchsorted(self._cumulative_counts, index, side="right")
        windows_back = self._cumulative_counts[series] - 1 - index
        return series, self.last[series] - windows_back * self.stride
