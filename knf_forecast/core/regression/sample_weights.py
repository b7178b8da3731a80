"""Put the caller's sample weights into the form in which both regressions use them.

Three rules hold. A missing value has weight zero. Only the ratios of weights matter. And weights
that are too small to move a weighted mean are rounded to zero, because a regression also relies on
counts, medians and extremes, which the lightest row would move as much as the heaviest.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows

# The lightest values are negligible as long as each has under this share of a heavy one's weight,
_NEGLIGIBLE_WEIGHT = 0.05
# and all of them together have under this share of the total weight.
_NEGLIGIBLE_TOTAL = 0.02


@dataclass(frozen=True)
class SampleWeights:
    """The weight of every value that a set of windows reads."""

    # (rows, channels), laid out like the panel's values. The nonzero weights have a mean of one.
    by_row: np.ndarray
    # The row of `by_row` at which each series begins, and then the number of rows.
    series_starts: np.ndarray
    # The same windows with NaN for each value of zero weight, and without the series that have no
    # weight at all. Levels, scales and periods are measured on these.
    counted: Windows
    # Whether the caller gave some observed value a weight of zero, or a negligible one.
    excludes_values: bool

    @classmethod
    def of(cls, windows: Windows) -> "SampleWeights":
        """Return the weights of the rows that `windows` read; all are one if none were given."""
        panel = windows.visible_panel
        values = panel.flat("values")
        assert values is not None
        observed = ~np.isnan(values)
        series_starts = np.r_[0, panel.lengths.cumsum()]
        given = _given_weights(panel, series_starts)
        if given is None:
            return cls(observed, series_starts, windows, excludes_values=False)
        weights = np.column_stack([without_negligible(column) for column in (given * observed).T])
        weights = relative_to_mean(weights)
        excluded = observed & (weights == 0)
        if not excluded.any() or not weights.any():
            return cls(weights, series_starts, windows, bool(excluded.any()))
        counted = _with_values_hidden(windows, np.where(excluded, np.nan, values), excluded)
        return cls(weights, series_starts, counted, excludes_values=True)

    def after(self, series: np.ndarray, origins: np.ndarray, steps: int) -> Tensor:
        """Return the weights (origins, steps, channels) of the steps from each origin on."""
        rows = (self.series_starts[series] + origins)[:, None] + np.arange(steps)
        first, stop = self.series_starts[[series, series + 1], None]
        inside = (first <= rows) & (rows < stop)
        weights = self.by_row[rows * inside] * inside[..., None]
        return torch.from_numpy(weights.astype(np.float64))

    def any_after(self, series: np.ndarray, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return, for each origin, whether any value in the `steps` from it on has weight."""
        weighted_so_far = np.r_[0, self.by_row.any(1).cumsum()]
        first = self.series_starts[series] + origins
        stop = np.minimum(first + steps, self.series_starts[series + 1])
        return weighted_so_far[stop] > weighted_so_far[first]


def without_negligible(weights: np.ndarray) -> np.ndarray:
    """Return `weights`, of any shape, with the negligible ones rounded to zero."""
    distinct, counts = np.unique(weights, return_counts=True)
    if not weights.any():
        return weights
    distinct_shares = distinct / distinct[-1]
    totals = distinct_shares * counts
    # This is the mean weight of a value that is drawn in proportion to its weight.
    heavy_share = (distinct_shares * totals).sum() / totals.sum()
    negligible = distinct_shares < _NEGLIGIBLE_WEIGHT * heavy_share
    negligible &= totals.cumsum() < _NEGLIGIBLE_TOTAL * totals.sum()
    return weights * (weights >= distinct[~negligible][0])


def relative_to_mean(weights: np.ndarray) -> np.ndarray:
    """Return `weights` divided by the mean of those that are not zero."""
    if not weights.any():
        return weights
    # Dividing by the largest first makes equal weights exactly one, whatever their size.
    weights = weights / weights.max()
    return weights / weights[weights > 0].mean()


def columns_with_equal_weights(weights: Tensor) -> list[list[int]]:
    """Group the columns of `weights` (..., columns) that are equal, and so can share a fit."""
    if bool((weights == weights[..., :1]).all()):
        return [list(range(weights.shape[-1]))]
    groups: dict[bytes, list[int]] = {}
    for column in range(weights.shape[-1]):
        groups.setdefault(weights[..., column].numpy().tobytes(), []).append(column)
    return list(groups.values())


def _given_weights(panel: Panel, series_starts: np.ndarray) -> np.ndarray | None:
    """Return the caller's weights at each row of the values, and zero where they have run out."""
    given = panel.flat("weight")
    if given is None:
        return None
    series, position = panel.places("weight")
    inside = position < panel.lengths[series]
    weights = np.zeros((series_starts[-1], given.shape[1]))
    weights[(series_starts[series] + position)[inside]] = np.nan_to_num(given[inside])
    return weights


def _with_values_hidden(windows: Windows, values: np.ndarray, excluded: np.ndarray) -> Windows:
    """Return `windows` over `values`, which hold NaN where they are `excluded`.

    Future covariates are hidden too, at the steps where this has left no channel with a value.
    """
    panel = windows.panel
    boundaries = panel.lengths.cumsum()[:-1]
    emptied_rows = excluded.any(1) & np.isnan(values).all(1)
    records = []
    for record, own_values, emptied in zip(
        panel.records, np.split(values, boundaries), np.split(emptied_rows, boundaries), strict=True
    ):
        future = record.future
        if future is not None:
            future = future.astype(np.float64)
            future[np.flatnonzero(emptied[: len(future)])] = np.nan
        records.append(replace(record, values=own_values, future=future, past=None, weight=None))
    has_values = np.array([not np.isnan(record.values).all() for record in records])
    last = np.where(has_values, windows.last, windows.first - 1)
    return replace(windows, panel=Panel(records, least=0), last=last)
