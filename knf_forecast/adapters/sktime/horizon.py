"""Turn sktime's forecasting horizon into steps for each series, and into a forecast's index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.data.history import History
from knf_forecast.tables.time_grid import TimeGrid

# pandas' names for business days, other open days and business hours.
_BUSINESS_FREQUENCIES = {"B", "C", "bh"}


@dataclass(frozen=True)
class Horizon:
    """The rows that a forecast is to have."""

    # The steps (series, times) from each series' own cutoff. Those of 0 or less are in-sample.
    steps: np.ndarray
    # A mask (series, times) of the steps that get a row. A series has none when it is closed.
    is_open: np.ndarray
    # The labels of those rows, series by series.
    index: pd.Index

    def rows_of(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (series, times, ...) as (rows, ...), in the order of `index`."""
        return values[self.is_open]

    def path_numbers(self) -> np.ndarray:
        """Return a number for each row, which rows share if they are forecast from one origin.

        A series' future steps are one path. Each in-sample step is forecast from the row before it,
        and so is a path of its own.
        """
        in_sample = (self.steps <= 0) & self.is_open
        starts_path = in_sample.copy()
        starts_path[:, 1:] |= in_sample[:, :-1]
        starts_path[:, 0] = True
        return self.rows_of(starts_path.cumsum().reshape(self.steps.shape))


def resolve_horizon(history: History, fh: ForecastingHorizon) -> Horizon:
    """Return the steps and the labels that `fh` asks of every series of `history`."""
    # Series that end together share one grid object, for which the work is done once.
    grids = {id(one.grid): one.grid for one in history.series.values()}
    each_grid = [_on_grid(grid, fh) for grid in grids.values()]
    is_open = np.concatenate([horizon.is_open for horizon in each_grid])
    if not is_open.any(0).all():
        # This names a time at which every series is closed.
        never_open = _absolute_times(history.grid, fh)[~is_open.any(0)]
        history.grid.positions(never_open, "`fh`")
    if len(history.levels) == 1:
        return each_grid[0]

    grid_numbers = {identity: number for number, identity in enumerate(grids)}
    grid_of_series = np.array([grid_numbers[id(one.grid)] for one in history.series.values()])
    steps = np.concatenate([horizon.steps for horizon in each_grid])[grid_of_series]
    all_labels = _joined([horizon.index for horizon in each_grid])
    label_numbers = (is_open.cumsum() - 1).reshape(is_open.shape)[grid_of_series]
    is_open = is_open[grid_of_series]
    key_levels = [
        pd.Index(level).repeat(is_open.sum(1)) for level in zip(*history.series, strict=True)
    ]
    times = all_labels[label_numbers[is_open]]
    index = pd.MultiIndex.from_arrays([*key_levels, times], names=history.levels)
    return Horizon(steps, is_open, index)


def without_needless_frequency(
    fh: ForecastingHorizon, cutoff: pd.Index | None
) -> ForecastingHorizon:
    """Return `fh`, less a frequency for which sktime would refuse it although it fits the series.

    sktime demands the cutoff's frequency. But dates need only lie on the series' grid. And a reused
    horizon keeps the frequency of its first fit, whose data may not have shown closed times yet.
    """
    wanted = fh.to_pandas()
    if isinstance(wanted, pd.DatetimeIndex):
        return ForecastingHorizon(pd.DatetimeIndex(wanted, freq=None), is_relative=False)
    frequencies = {fh.freq, getattr(cutoff, "freqstr", None)} - {None}
    if fh.is_relative and len(frequencies) == 2 and frequencies & _BUSINESS_FREQUENCIES:
        return ForecastingHorizon(wanted, is_relative=True)
    return fh


def _on_grid(grid: TimeGrid, fh: ForecastingHorizon) -> Horizon:
    """Return the horizon of a single series whose cutoff is the start of `grid`."""
    wanted = fh.to_pandas()
    is_open = np.ones(len(wanted), bool)
    if fh.is_relative and pd.api.types.is_integer_dtype(wanted):
        steps = wanted.to_numpy(dtype=int)
    elif grid.has_closed_times:
        steps, closed = grid.match(_absolute_times(grid, fh), "`fh`")
        is_open = ~closed
        # Step 0 stands in for a closed time, since it needs no future `X`.
        steps = np.where(closed, 0, steps)
    else:
        steps = grid.positions(_absolute_times(grid, fh), "`fh`")
    check_count("forecast horizon", max(steps.max(), 1), 1, MAX_STEPS_AHEAD)
    labels = grid.labels(steps[is_open]) if is_open.any() else grid.labels(steps)[:0]
    return Horizon(steps[None], is_open[None], labels)


def _absolute_times(grid: TimeGrid, fh: ForecastingHorizon) -> pd.Index:
    """Return the times of a horizon that is given as times, or as durations from the cutoff."""
    wanted = fh.to_pandas()
    if not fh.is_relative:
        return wanted
    try:
        return grid.start + wanted
    except OverflowError:
        # The dates lie beyond the range of nanoseconds.
        return grid.start.as_unit("us") + wanted.as_unit("us")


def _joined(labels: list[pd.Index]) -> pd.Index:
    """Return the labels end to end, in microseconds if some lie beyond the range of nanoseconds."""
    try:
        return labels[0].append(labels[1:])
    except pd.errors.OutOfBoundsDatetime:
        return _joined([dates.as_unit("us") for dates in labels])
