"""Turn whatever a user calls "some series" into one frame for each series, indexed by time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from knf_forecast.tables.reader import read_table
from knf_forecast.tables.roles import Hints, Names, listed

_NUMBER = Number | np.generic


@dataclass(frozen=True)
class NamedFrames:
    """Series under their names, each as a frame of its targets and then its covariates."""

    names: list[Any]
    frames: list[pd.DataFrame]
    # The covariates that are words or categories.
    text_covariates: Names
    # One line on how the tables were read. It is empty for arrays and darts series.
    reading: str


def read_frames(series: Any, hints: Hints) -> NamedFrames:
    """Return each series in a table, a `groupby`, an array, a darts series, or a list or dict."""
    keys, frames = [], []
    text_covariates: Names = ()
    first_table = None
    for key, item in _items(series, 0, hints.named):
        is_array = isinstance(item, np.ndarray | list | tuple)
        item = pd.DataFrame(item) if is_array else item
        is_numbers = is_array and all(map(pd.api.types.is_numeric_dtype, item.dtypes))
        # This knows a darts `TimeSeries` without importing darts.
        is_darts = hasattr(type(item), "static_covariates")
        if is_darts or (is_numbers and not (hints.time or hints.ids)):
            keys.append(key)
            frames.append(_named_values(item.to_dataframe() if is_darts else item, hints))
            continue
        table = read_table(item, hints, "series")
        keys += [ids or key for ids in table.keys()]
        frames += table.frames()
        text_covariates += table.roles.text_covariates
        first_table = first_table or table
    if not frames:
        raise ValueError("No series were given.")
    keys = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in keys]
    reading = first_table.describe(f"{len(frames):,}") if first_table else ""
    return NamedFrames(keys, frames, tuple(dict.fromkeys(text_covariates)), reading)


def _items(series: Any, key: Any, named: Names) -> Iterator[tuple[Any, Any]]:
    """Yield the tables, arrays and darts series in a collection, under their keys or positions."""
    if isinstance(series, DataFrameGroupBy):
        # The columns that name the groups are no targets, even if they are numbers.
        by = [name for name in listed(series.keys) if np.isscalar(name) and name not in named]
        series = {name: group.drop(columns=by, errors="ignore") for name, group in series}
    elif isinstance(series, SeriesGroupBy):
        series = dict(iter(series))
    elif isinstance(series, list | tuple) and series and not isinstance(series[0], _NUMBER):
        series = dict(enumerate(series))
    if not isinstance(series, Mapping):
        yield key, series
        return
    for name, item in series.items():
        yield from _items(item, name, named)


def _named_values(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Return the targets and covariates of an array or a darts series, which has nothing else."""
    if hints.time or hints.ids or hints.dayfirst is not None or hints.missing_rows:
        raise ValueError(
            "`time_col`, `id_col`, `dayfirst` and `missing_rows` do not apply to a TimeSeries or "
            "to an array of numbers."
        )
    if not len(frame):
        raise ValueError("`series` is empty.")
    hints.check_against(list(frame))
    targets = hints.targets or [name for name in frame if name not in hints.covariates]
    if not targets:
        raise ValueError(f"There is no column of numbers to use among {list(frame)}.")
    return frame[[*targets, *hints.covariates]]
