"""What a network records of its training data: the columns' scales and the structure of time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.calendar import months_in
from knf_forecast.core.data.record import Kind
from knf_forecast.core.data.seasons import (
    CALENDAR_PERIODS,
    MOST_SEASONS,
    is_coarse,
    seasons_in_lookback,
)
from knf_forecast.core.data.windows import Windows

_COVARIATES: tuple[Kind, ...] = ("past", "future", "static")
# New data is out of range if it lies, on average, this many old deviations from the old mean.
_OUT_OF_RANGE = 3.0


@dataclass(frozen=True)
class TimeStructure:
    """The frequency and the seasons of the training data."""

    # The mean time between rows, in days. It is negated for an integer index, and zero if unknown.
    step: float = 0.0
    # The likely seasonal periods, in steps, filled up with zeros.
    seasons: tuple[int, ...] = (0,) * MOST_SEASONS
    # Whether the data shows at least two whole cycles of the day, of the week and of the year.
    calendar: tuple[bool, ...] = (False,) * len(CALENDAR_PERIODS)
    # For monthly or coarser data, the months in a step; a time is then read as its period's start.
    months: int = 0

    @property
    def is_coarse(self) -> bool:
        """Return whether the steps are months or quarters, by their season and by any dates."""
        return is_coarse(self.seasons) and (self.step <= 0 or self.months > 0)


def time_structure_of(windows: Windows) -> TimeStructure:
    """Return the structure of time in the rows that `windows` read."""
    panel = windows.visible_panel
    config = windows.config
    seasons = seasons_in_lookback(panel, config.lookback)
    starts, stops = windows.spans
    days_spanned = (stops - starts).max() * panel.step
    periods = np.array(CALENDAR_PERIODS)
    shown = (2 * panel.spacing < periods) & (days_spanned > 2 * periods)
    shown &= config.architecture.calendar
    return TimeStructure(float(panel.step), seasons, tuple(shown.tolist()), months_in(panel.step))


def statistics_of(windows: Windows) -> dict[str, Tensor]:
    """Return the statistics of the rows that `windows` read, under the names that files use.

    "past", "future" and "static" are (2, columns): the mean and the deviation of each covariate.
    "target" is (5, channels): its root mean square, mean, deviation, least and greatest value. The
    last four are zero unless the series are of one scale and their levels recur, because only then
    can a model learn anything from where a window lies in the data's own units.
    """
    panel = windows.visible_panel
    values = panel.flat("values")
    assert values is not None
    root_mean_square = np.sqrt(panel.mean_by_series(values * values)[windows.counts > 0].mean(0))
    levels = [*mean_and_deviation(values), np.fmin.reduce(values), np.fmax.reduce(values)]
    informative = windows.same_scale & windows.levels_recur
    statistics = {"target": np.vstack([root_mean_square, np.nan_to_num(levels) * informative])}
    for kind in _COVARIATES:
        rows = panel.flat(kind)
        if rows is not None:
            statistics[kind] = mean_and_deviation(rows)
    return {kind: torch.from_numpy(array) for kind, array in statistics.items()}


def refreshed_statistics(old: dict[str, Tensor], windows: Windows) -> dict[str, Tensor]:
    """Return an earlier fit's statistics, with new ones for the columns that have left its range.

    Under its old scale such a column would be clipped or ignored. All other columns keep theirs,
    because the weights that the earlier fit learned are in those units.
    """
    refreshed = dict(old)
    for kind, new in statistics_of(windows).items():
        moments = slice(1, 3) if kind == "target" else slice(0, 2)
        old_mean, old_deviation = old[kind][moments]
        new_mean, new_deviation = new[moments]
        distance = torch.hypot(new_deviation, new_mean - old_mean)
        out_of_range = (new_deviation > 0) & (distance > _OUT_OF_RANGE * old_deviation)
        refreshed[kind] = torch.where(out_of_range, new, old[kind])
    return refreshed


def mean_and_deviation(rows: np.ndarray) -> np.ndarray:
    """Return the mean and the standard deviation (2, columns) of the values that are not NaN.

    A column that never varies has a deviation of exactly zero, whatever the rounding.
    """
    known = ~np.isnan(rows)
    count = np.maximum(known.sum(0), 1)
    mean = rows.sum(0, where=known) / count
    deviation = np.sqrt(np.square(rows - mean).sum(0, where=known) / count)
    return np.stack([mean, deviation * (np.fmax.reduce(rows) > np.fmin.reduce(rows))])
