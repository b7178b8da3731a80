"""What a model records of its training data: the columns' scales and the structure of time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasons import likely_periods, short_and_long_period
from knf_forecast.core.data.windows import Windows

# New data is out of range if it lies, on average, this many old deviations from the old mean.
_OUT_OF_RANGE = 3.0


@dataclass(frozen=True)
class TimeStructure:
    """The frequency and the seasons of the training data."""

    # The mean time between rows, in days. It is negated for an integer index, and zero if unknown.
    step: float = 0.0
    seasons: tuple[int, ...] = ()  # the likely periods that the lookback repeats, in steps
    periods: tuple[int, int] = (1, 1)  # the two of those that the network is told


def time_structure_of(windows: Windows) -> TimeStructure:
    """Return the structure of time in the rows that `windows` read."""
    panel = windows.visible_panel
    seasons = likely_periods(panel, windows.config.lookback - 1)
    return TimeStructure(float(panel.step), tuple(seasons), short_and_long_period(seasons))


def statistics_of(windows: Windows) -> dict[str, Tensor]:
    """Return the statistics of the rows that `windows` read, under the names that files use.

    "static" is (2, columns): the mean and the deviation of each static covariate. "size" and
    "rescaled" are (channels,): the root mean square, and 1 if zero is only the work of a scaler.
    """
    panel = windows.visible_panel
    values = panel.flat("values")
    assert values is not None
    size = np.sqrt(panel.mean_by_series(values * values)[windows.counts > 0].mean(0))
    statistics = {"size": size, "rescaled": is_rescaled(windows.panel).astype(float)}
    if (static := panel.flat("static")) is not None:
        statistics["static"] = mean_and_deviation(static)
    return {kind: torch.from_numpy(array) for kind, array in statistics.items()}


def is_rescaled(panel: Panel) -> np.ndarray:
    """Return for each channel whether it is the output of a min-max scaler, and so has no floor.

    It then runs from exactly 0 to 1, and touches 0 once in a series. A true floor recurs.
    """
    values = panel.flat("values")
    assert values is not None
    spans_unit = (abs(np.fmin.reduce(values)) < 1e-7) & (abs(np.fmax.reduce(values) - 1) < 1e-6)
    return spans_unit & ((values < 1e-7).sum(0) <= len(panel.lengths))


def refreshed_statistics(old: dict[str, Tensor], windows: Windows) -> dict[str, Tensor]:
    """Return new statistics, but an earlier fit's for the columns that are still in its range.

    Under its old scale any other column would be clipped or ignored. These keep theirs, because the
    weights that the earlier fit learned are in those units.
    """
    refreshed = statistics_of(windows)
    if "static" in refreshed:
        (old_mean, old_deviation), (mean, deviation) = old["static"], refreshed["static"]
        distance = torch.hypot(deviation, mean - old_mean)
        out_of_range = (deviation > 0) & (distance > _OUT_OF_RANGE * old_deviation)
        refreshed["static"] = torch.where(out_of_range, refreshed["static"], old["static"])
    has_grown = refreshed["size"] > _OUT_OF_RANGE * old["size"]
    return refreshed | {"size": torch.where(has_grown, refreshed["size"], old["size"])}


def mean_and_deviation(rows: np.ndarray) -> np.ndarray:
    """Return the mean and the standard deviation (2, columns) of the values that are not NaN.

    A column that never varies has a deviation of exactly zero, whatever the rounding.
    """
    known = ~np.isnan(rows)
    count = np.maximum(known.sum(0), 1)
    mean = rows.sum(0, where=known) / count
    deviation = np.sqrt(np.square(rows - mean).sum(0, where=known) / count)
    return np.stack([mean, deviation * (np.fmax.reduce(rows) > np.fmin.reduce(rows))])
