"""Turn the series that `compare` was given into darts series, each on a regular time grid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from knf_forecast.core.data.history import GridSeries
from knf_forecast.tables import clocks, frames, open_times
from knf_forecast.tables.categories import Categories, encoded
from knf_forecast.tables.inputs import NamedFrames
from knf_forecast.tables.roles import Names


@dataclass(frozen=True)
class NamedSeries:
    """One series with its covariates. `times` are its own labels, which darts may not accept."""

    name: Any
    target: TimeSeries
    covariates: TimeSeries | None
    times: pd.Index

    @property
    def instants(self) -> np.ndarray:
        """The times as numbers that can be compared between series."""
        is_dated = isinstance(self.times, pd.DatetimeIndex)
        return self.times.as_unit("us").asi8 if is_dated else self.times.to_numpy()


def to_darts(given: NamedFrames, covariates: Names) -> list[NamedSeries]:
    """Return each series with NaN for its missing rows, and an indicator for each word of text."""
    categories = [_categories_of(name, given) for name in given.text_covariates]
    numeric = [encoded(frame, categories, "`series`") for frame in given.frames]
    pieces = [
        ((name,), frame.index, frame.to_numpy(float, na_value=np.nan))
        for name, frame in zip(given.names, numeric, strict=True)
    ]
    result = []
    for place, on_grid in enumerate(frames.on_grids(pieces)):
        times = _times_of(on_grid)
        columns = list(map(str, numeric[place].columns))
        whole = TimeSeries(_darts_index(times, on_grid), on_grid.values, components=columns)
        count = given.frames[place].shape[1] - len(covariates)
        known = whole[columns[count:]] if covariates else None
        result.append(NamedSeries(given.names[place], whole[columns[:count]], known, times))
    return result


def _categories_of(name: Any, given: NamedFrames) -> Categories:
    """Return the encoding of a column of text, which is the same for all series."""
    column = pd.concat([frame[name] for frame in given.frames])
    # Most of the rival models refuse a covariate that is missing.
    return replace(Categories.of(column), blank_is_missing=False)


def _times_of(series: GridSeries) -> pd.Index:
    """Return the time of every row of a series. A period is given as its first instant."""
    times = series.grid.labels(np.arange(1 - series.end, 1))
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _darts_index(times: pd.Index, series: GridSeries) -> pd.Index:
    """Return the index nearest to `times` that darts accepts: regular, and with no time zone."""
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if isinstance(series.grid.step, tuple) and times.freq is None:
        # darts has no frequency for opening hours, so they are counted.
        numbers, _ = open_times.numbered(times[:1], series.grid.step)
        return pd.RangeIndex(int(numbers[0]), int(numbers[0]) + len(times))
    if isinstance(series.grid.step, frozenset):
        # darts has no frequency for retail periods either, so each stands for a calendar month.
        return pd.date_range(end=times[-1].tz_localize(None), periods=len(times), freq="MS")
    if times.tz is None:
        return times
    # Across a clock change, hours and less are regular in UTC, and days on the wall clock.
    return times.tz_convert(None) if series.grid.counts_elapsed_time else clocks.wall_clock(times)
