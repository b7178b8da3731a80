"""Convert darts' `TimeSeries` to the core's records, and arrays back to `TimeSeries`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.utils.utils import generate_index, n_steps_between

from knf_forecast.adapters.darts.static import static_rows
from knf_forecast.core.config import MIN_OBSERVATIONS
from knf_forecast.core.data.record import Record
from knf_forecast.tables.categories import Categories
from knf_forecast.tables.time_grid import TimeGrid

# A list of series: the targets, or one covariate or weight series for each target.
Many = Sequence[TimeSeries]

# darts' argument for each field of a `Record` that is aligned with the target.
_ARGUMENTS = {"past": "past_covariates", "future": "future_covariates", "weight": "sample_weight"}


def to_records(
    series: Many,
    static: bool,
    ahead: int = 0,
    categories: Sequence[Categories] = (),
    **aligned: Many | None,
) -> list[Record]:
    """Return a record for each target series, with its covariates and weights aligned to it.

    `aligned` takes the lists `past`, `future` and `weight`. `static` says whether to read static
    covariates, and `categories` how to encode those that are text. Each record's times run on for
    `ahead` steps after the end of its series.
    """
    for kind, given in aligned.items():
        if given is not None and len(given) != len(series):
            raise ValueError(f"Got {len(given)} `{_ARGUMENTS[kind]}` for {len(series)} series.")
    records = []
    for index, target in enumerate(series):
        if not isinstance(target, TimeSeries):
            received = type(target).__name__
            raise TypeError(f"Series {index} must be a darts TimeSeries; got {received}.")
        name = f"series {index}"
        record = Record(name, _deterministic_values(target, name), target.components)
        if len(target):
            grid = time_grid(target.start_time(), target.freq)
            record.time, record.step = grid.numbers(0, len(target) + ahead)
        for kind, given in aligned.items():
            if given is not None:
                label = f"`{_ARGUMENTS[kind]}` of {name}"
                setattr(record, kind, _aligned_values(given[index], target, label))
                if kind == "future":
                    record.future_columns = given[index].components
        records.append(record)
    if static:
        for record, row in zip(records, static_rows(series, categories), strict=True):
            record.static = row
    return records


def without_weightless(series: TimeSeries, weight: TimeSeries) -> TimeSeries:
    """Return `series` with a gap wherever its weight is zero, so that no lookback reads it either.

    A column that has too few other values to be fitted on stays whole.
    """
    values = series.all_values()
    weights = _aligned_values(weight, series, "`sample_weight`")[: len(series)]
    if weights.shape[1] not in (1, series.width):
        return series
    is_gap = np.zeros(values.shape[:2], bool)
    is_gap[: len(weights)] = weights == 0
    is_gap &= (~is_gap & ~np.isnan(values[..., 0])).sum(0) >= MIN_OBSERVATIONS
    values[is_gap] = np.nan
    return series.with_values(values)


def to_series(
    like: TimeSeries, values: np.ndarray, offset: int, columns: Sequence[str]
) -> TimeSeries:
    """Return `values` (time, columns) as a series that starts at position `offset` of `like`."""
    start = like.start_time() + offset * like.freq
    times = generate_index(start=start, length=len(values), freq=like.freq, name=like.time_dim)
    return TimeSeries(times, values, components=list(columns))


def conversion(given: Any) -> str:
    """Return a sentence for an error message that says how to make a `TimeSeries` of `given`."""
    if isinstance(given, pd.Series):
        return "Use TimeSeries.from_series(series)."
    if isinstance(given, np.ndarray):
        return "Use TimeSeries.from_values(series)."
    if hasattr(given, "columns"):
        return (
            "Use TimeSeries.from_dataframe(series, time_col=...), or for a long table "
            "TimeSeries.from_group_dataframe(series, group_cols=..., time_col=...)."
        )
    return ""


def columns_of(*groups: Many | None) -> dict[str, list[Any]]:
    """Return the column names of each series, by darts' name for the argument that held it.

    `groups` are the targets and then, if given, the past and the future covariates.
    """
    arguments = ("series", _ARGUMENTS["past"], _ARGUMENTS["future"])
    return {
        argument: [tuple(one.components) for one in group or []]
        for argument, group in zip(arguments, groups, strict=False)
    }


def check_coverage(series: Many, others: Many | None, kind: str, starts: Any, stops: Any) -> None:
    """Refuse covariates or weights that do not span the steps at which they will be read.

    `kind` is "past", "future" or "weight". `starts` and `stops` hold a position in each target
    series: the first step that is read, and the one after the last.
    """
    for index, other in enumerate(others or []):
        target = series[index]
        start = max(int(starts[index]), 0)
        stop = int(stops[index])
        offset = start_position(other, target)
        if start < stop and (offset > start or offset + len(other) < stop):
            first = target.start_time() + start * target.freq
            last = target.start_time() + (stop - 1) * target.freq
            raise ValueError(
                f"The `{_ARGUMENTS[kind]}` of series {index} must cover {first} to {last}, but run "
                f"from {other.start_time()} to {other.end_time()}."
            )


def time_grid(start: Any, frequency: Any) -> TimeGrid:
    """Return the regular times, dates or integers, of a series that begins at `start`."""
    return TimeGrid(start if isinstance(start, pd.Timestamp) else int(start), frequency, None)


def time_at(series: TimeSeries, position: int) -> Any:
    """Return the time at `position` of a series, which may lie after its end."""
    if position < len(series):
        return series._time_index[position]
    return series.end_time() + (position + 1 - len(series)) * series.freq


def _deterministic_values(series: TimeSeries, name: str) -> np.ndarray:
    """Return the values (time, columns) of a series, and refuse one that has several samples."""
    values = series.all_values(copy=False)
    if values.shape[2] > 1:
        raise ValueError(f"Cannot use {name}: it has {values.shape[2]} samples. Pass `.mean()`.")
    return values[:, :, 0]


def start_position(other: TimeSeries, target: TimeSeries) -> int:
    """Return the position in `target` at which `other` starts; it is negative if before it."""
    return int(n_steps_between(other.start_time(), target.start_time(), target.freq))


def _aligned_values(other: TimeSeries, target: TimeSeries, name: str) -> np.ndarray:
    """Return the values of `other` from the first step of `target` on, NaN until it starts."""
    if other.freq != target.freq:
        raise ValueError(f"The {name} have frequency {other.freq}, not the series' {target.freq}.")
    values = _deterministic_values(other, f"the {name}")
    offset = start_position(other, target)
    if target.start_time() + offset * target.freq != other.start_time():
        raise ValueError(f"The {name} start at {other.start_time()}, between two of its steps.")
    if offset <= 0:
        return values[-offset:]
    return np.concatenate([np.full((offset, values.shape[1]), np.nan), values])
