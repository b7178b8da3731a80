"""sktime's frames and horizons in, as the core's history and steps; and labels out."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.adapters.tables import frames
from knf_forecast.adapters.tables.time_grid import TimeGrid
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.data.history import GridSeries, History, Key, name_of


def started(y: pd.DataFrame, X: pd.DataFrame | None) -> History:
    """The history that `fit` starts."""
    inputs = None if X is None else list(X.columns)
    history = knowing(History(frames.read(y), list(y.columns), inputs, list(y.index.names)), X)
    history.check_inputs(np.full((len(history.series), 1), -1))
    return history


def restarted(history: History, y: pd.DataFrame) -> History:
    """A history of other series with the same columns."""
    return replace(history, series=frames.read(_matched(history, y)), levels=list(y.index.names))


def updated(history: History, y: pd.DataFrame, X: Any) -> tuple[History, dict[Key, int]]:
    """With new observations merged in, and how many of them each of their series lacked."""
    series, new, levels = dict(history.series), {}, len(history.levels)
    if y.index.nlevels != levels:
        raise ValueError(f"`y` has {y.index.nlevels} index level(s), but had {levels} in `fit`.")
    for key, times, rows in frames.split(_matched(history, y)):
        if key not in series:
            grid = replace(history.grid, start=times[:1].tolist()[0])
            series[key] = GridSeries(rows[:0], None, 1, grid)
        steps = series[key].grid.locate(times, name_of(key))
        new[key], series[key] = (
            series[key].count_new(steps, rows),
            series[key].observing(steps, rows),
        )
    history = knowing(replace(history, series=series), X)
    history.check_inputs(np.full((len(series), 1), -1))
    history.panel(list(new), tail=len(y))
    return history, new


def knowing(history: History, X: pd.DataFrame | None) -> History:
    """With exogenous rows merged in."""
    if X is None:
        return history
    if history.inputs is None:
        raise ValueError("`X` was given, but the model was fitted without it.")
    series = dict(history.series)
    # Most series of a panel share their grid and their times.
    located: dict[tuple[TimeGrid, int], tuple[np.ndarray, np.ndarray | slice]] = {}
    for key, times, rows in frames.split(frames.by_name(X, history.inputs, "X")):
        if one := series.get(key):
            if (mark := (one.grid, id(times))) not in located:
                located[mark] = _open_steps(one.grid, times, f"X of {name_of(key)}")
            steps, is_open = located[mark]
            series[key] = one.knowing(steps, rows[is_open])
    return replace(history, series=series)


def horizons(history: History, fh: Any) -> tuple[np.ndarray, pd.Index]:
    """Steps from each series' own end (series, len(wanted)), and the forecast's index."""
    wanted, relative = fh.to_pandas(), fh.is_relative
    found: dict[int, tuple[int, np.ndarray, pd.Index]] = {}
    for one in history.series.values():
        if id(grid := one.grid) not in found:
            if relative and pd.api.types.is_integer_dtype(wanted):
                steps = wanted.to_numpy(dtype=int)
            else:
                steps = grid.locate(grid.start + wanted if relative else wanted, "`fh`")
            check_count("forecast horizon", max(steps[-1], 1), 1, MAX_STEPS_AHEAD)
            found[id(grid)] = len(found), steps, _labels(grid, steps, fh)
    choice = np.array([found[id(one.grid)][0] for one in history.series.values()])
    _, each, labels = zip(*found.values(), strict=True)
    if len(history.levels) == 1:
        return np.array(each), labels[0]
    count, every = len(wanted), labels[0].append(list(labels[1:]))
    times = every[(choice[:, None] * count + np.arange(count)).ravel()]
    places = [pd.Index(level).repeat(count) for level in zip(*history.series, strict=True)]
    index = pd.MultiIndex.from_arrays([*places, times], names=history.levels)
    return np.array(each)[choice], index


def wrap(history: History, values: np.ndarray, position: int, columns: Sequence[Any]) -> Any:
    """Values from `position` of the only series on, as a Series or a frame."""
    (one,) = history.series.values()
    index = one.grid.labels(np.arange(len(values)) + position - one.end + 1)
    if len(columns) == 1:
        return pd.Series(values[:, 0], index, name=columns[0])
    return pd.DataFrame(values, index, list(columns))


def _open_steps(
    grid: TimeGrid, times: pd.Index, label: str
) -> tuple[np.ndarray, np.ndarray | slice]:
    """The steps of those `times` that are not closed, and which those are."""
    is_open = ~grid.find(times, label)[1] if isinstance(grid.step, tuple) else slice(None)
    return grid.locate(times[is_open], label), is_open


def _matched(history: History, y: pd.DataFrame) -> pd.DataFrame:
    lone = len(history.columns) == y.shape[1] == 1
    return y if lone else frames.by_name(y, history.columns, "y")


def _labels(grid: TimeGrid, steps: np.ndarray, fh: Any) -> pd.Index:
    """The times of `steps`, unless one of sktime's composites needs the labels that it expects."""
    stepped = isinstance(grid.start, int) and grid.step > 1
    if not (stepped and fh.is_relative) or getattr(fh, "counts_rows", False):
        return grid.labels(steps)
    warnings.warn(
        f"The index steps by {grid.step}, but sktime labels a relative `ForecastingHorizon` as if "
        "it stepped by 1, and so does this forecast. For the index's own labels, use an absolute "
        "horizon, or pass the steps to `KNFForecaster` as a list.",
        stacklevel=2,
    )
    return pd.Index(grid.start + steps, name=grid.name)
