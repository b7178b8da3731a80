"""Tables and darts series alike, as targets and known covariates on one regular grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from knf_forecast.adapters.tables import frames
from knf_forecast.adapters.tables.inputs import Reading, listed, named_frames
from knf_forecast.adapters.tables.open_times import numbered
from knf_forecast.core.data.history import GridSeries


@dataclass(frozen=True)
class NamedSeries:
    """One series of a table. `times` are its own labels, where darts needs another index."""

    name: Any
    series: TimeSeries
    known: TimeSeries | None
    times: pd.Index


def read_series(given: Any, reading: Reading) -> list[NamedSeries]:
    """Each series in `given`, with missing rows as NaN and a column for each word of any text."""
    if any(getattr(one, "is_stochastic", False) is True for one in listed(given)):
        raise ValueError("Cannot use a series that has several samples. Pass `.mean()`.")
    found = list(named_frames(given, reading))
    if not found:
        raise ValueError("No series were given.")
    count = len(reading.covariates)
    words = _words([frame for _, frame in found], reading)
    tables = [pd.get_dummies(frame.astype(words), columns=list(words)) for _, frame in found]
    pieces = [
        ((name,), table.index, table.to_numpy(float, na_value=np.nan))
        for (name, _), table in zip(found, tables, strict=True)
    ]
    result = []
    for (name, frame), table, one in zip(found, tables, frames.on_grids(pieces), strict=True):
        times, index = _index(one)
        whole = TimeSeries(index, one.values, components=list(map(str, table.columns)))
        targets, known = np.split(np.array(whole.components), [frame.shape[1] - count])
        result.append(
            NamedSeries(name, whole[list(targets)], whole[list(known)] if count else None, times)
        )
    return result


def _words(tables: list[pd.DataFrame], reading: Reading) -> dict[Any, pd.CategoricalDtype]:
    """The categories of each covariate that is text, over all series."""
    text = [n for n in reading.covariates if not pd.api.types.is_numeric_dtype(tables[0][n])]
    every = {name: pd.concat([table[name].astype(object) for table in tables]) for name in text}
    return {name: pd.CategoricalDtype(values.dropna().unique()) for name, values in every.items()}


def _index(one: GridSeries) -> tuple[pd.Index, pd.Index]:
    """A series' times, and the nearest index that darts takes."""
    times = one.grid.labels(np.arange(1 - one.end, 1))
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if not isinstance(times, pd.DatetimeIndex):
        return times, times
    if isinstance(one.grid.step, tuple) and times.freq is None:
        # darts has no frequency for opening hours, so they are counted.
        first = int(numbered(times[:1], one.grid.step)[0][0])
        return times, pd.RangeIndex(first, first + len(times))
    if times.tz is None:
        return times, times
    return times, times.tz_convert(None) if times.freqstr[-1] in "hns" else times.tz_localize(None)
