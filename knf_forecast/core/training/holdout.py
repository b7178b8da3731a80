"""Split training windows into those that a fit learns from and those that judge the result.

A set of windows has, for each series, the forecast origins from `first` to `last`, and reads the
time steps in `spans`. Its `visible_panel` has NaN at all other steps. A row is one time step.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knf_forecast.core.config import MIN_OBSERVATIONS
from knf_forecast.core.data.windows import Windows

# These two are effective sample sizes: horizons of one channel that do not overlap.
_LEAST_SAMPLE_SIZE = 2
_AMPLE_SAMPLE_SIZE = 500
_LEAST_TRAINING_SHARE = 2 / 3


@dataclass(frozen=True)
class Holdout:
    """Windows to learn from, and held-out windows whose targets training never sees."""

    training: Windows
    held_out: Windows

    @cached_property
    def sample_size(self) -> float:
        """Return the effective sample size of the held-out windows.

        It counts the horizons of one channel that their targets cover without overlap. Uneven
        sample weights lower it by Kish's factor, (mean weight)^2 / (mean squared weight).
        """
        windows = self.held_out
        counts = windows.counts[windows.counts > 0]
        horizons = (counts - 1) * windows.stride / windows.config.horizon + 1
        size = float(horizons.sum()) * windows.config.layout.channels
        weights = windows.panel.row_weights()
        if weights is None:
            return size
        series, position = windows.panel.places()
        is_target = position >= windows.first[series] + windows.config.shift
        weights = weights[is_target & (position < windows.spans[1][series])]
        return size * float(weights.mean() ** 2 / (weights**2).mean()) if weights.any() else 0.0


def hold_out_newest(windows: Windows) -> Holdout | None:
    """Hold out the newest quarter of each series, or less if that gives an ample sample.

    Returns None if too little would be held out, or too little would be left to learn from.
    """
    config = windows.config
    starts, stops = windows.spans
    ample_horizons = math.ceil(_AMPLE_SAMPLE_SIZE / len(starts) / config.layout.channels)
    rows = np.clip((stops - starts) // 4, config.horizon, config.horizon * ample_horizons)
    rows = np.maximum(rows, _rows_with_equal_weight(windows, rows))
    first_held_out = np.maximum(windows.last - (rows - config.horizon), windows.first)
    holdout = Holdout(_before(windows, first_held_out), replace(windows, first=first_held_out))
    enough_left = _share_of_rows(holdout.training, windows) >= _LEAST_TRAINING_SHARE
    return holdout if enough_left and holdout.sample_size >= _LEAST_SAMPLE_SIZE else None


def _before(windows: Windows, first_held_out: np.ndarray) -> Windows:
    """Return the windows whose targets end before those of the origins `first_held_out` begin."""
    config = windows.config
    strides_back = -(-(windows.last - first_held_out + config.horizon) // windows.stride)
    last = windows.last - strides_back * windows.stride
    # What is left of a series may now be under two lookbacks long. So that it still has windows,
    # its origins then begin at its middle, with lookbacks that are padded at the old end.
    middle = np.minimum((last + config.steps_ahead + 1) // 2, last)
    padded_first = np.minimum(windows.first, np.maximum(middle, MIN_OBSERVATIONS))
    reads_from_start = (windows.spans[0] == 0) & (windows.counts > 0)
    first = np.where(reads_from_start, padded_first, windows.first)
    return replace(windows, first=first, last=last)


def _rows_with_equal_weight(windows: Windows, rows: np.ndarray) -> np.ndarray:
    """Return how many of each series' newest rows weigh as much as `rows` average ones do.

    Without this, newest rows that have little or no sample weight would make every choice.
    """
    weights = windows.visible_panel.row_weights()
    if weights is None:
        return rows
    starts, stops = windows.spans
    offsets = windows.panel.lengths.cumsum() - windows.panel.lengths
    cumulative = np.r_[0, weights.cumsum()]
    at_stop = cumulative[offsets + stops]
    mean_weight = (at_stop - cumulative[offsets + starts]) / np.maximum(stops - starts, 1)
    # Half a row's weight is allowed for, so that rounding cannot add a row under equal weights.
    boundary = np.searchsorted(cumulative, at_stop - (rows - 0.5) * mean_weight, side="right") - 1
    return np.minimum(offsets + stops - boundary, stops - starts)


def _share_of_rows(part: Windows, whole: Windows) -> float:
    """Return the share of the rows of `whole` that `part` reads, or of their weight if greater.

    Rows that weigh nothing are no loss to training, however many of them are held out.
    """
    part_rows, whole_rows = (
        int((stops - starts).sum()) for starts, stops in (part.spans, whole.spans)
    )
    share = part_rows / max(whole_rows, 1)
    whole_weights = whole.visible_panel.row_weights()
    if whole_weights is None or not whole_weights.any():
        return share
    part_weights = part.visible_panel.row_weights()
    assert part_weights is not None
    return max(share, float(part_weights.sum() / whole_weights.sum()))
