"""Build and update a forecaster's history from sktime's frames `y` and `X`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.config import Bounds
from knf_forecast.core.data.checks import check_within_bounds
from knf_forecast.core.data.history import GridSeries, History, Key, series_name
from knf_forecast.core.data.record import same_step
from knf_forecast.tables import categories, frames, frequency
from knf_forecast.tables.roles import listed
from knf_forecast.tables.time_grid import TimeGrid
from knf_forecast.tables.value_columns import needs_encoding

# sktime's names for a series, a panel and a hierarchy that are held in a pandas frame.
FRAME_TYPES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# How the columns of `X` that are text are encoded, as the plain data that a forecaster saves.
SavedCategories = Sequence[dict[str, Any]]


def categories_of(
    X: pd.DataFrame | None, y: pd.DataFrame, pretrained: SavedCategories
) -> SavedCategories:
    """Return how to encode the text in `X`: as in `pretrained`, or else by the rows of `y`."""
    if X is None:
        return []
    names = {str(name): name for name in X.columns}
    kept = [one for one in pretrained if one["column"] in names]
    for one in kept:
        del names[one["column"]]
    text = [name for name in names.values() if needs_encoding(X[name])]
    if not text:
        return kept
    return [
        *kept,
        *categories.to_state(categories.learn_categories(X[X.index.isin(y.index)], text)),
    ]


def as_numbers(X: pd.DataFrame | None, saved: SavedCategories) -> pd.DataFrame | None:
    """Return `X` with indicators for its categories, and refuse any other text."""
    if X is None:
        return None
    X = categories.encoded(X, categories.from_state(saved), "`X`")
    frames.check_numeric(X, "X")
    return X


def new_history(y: pd.DataFrame, X: pd.DataFrame | None, past_covariates: Any = None) -> History:
    """Return the history that holds the data given to `fit`."""
    past = list(dict.fromkeys(listed(past_covariates)))
    given = [] if X is None else list(X.columns)
    for name in past:
        if name not in given:
            raise ValueError(
                f"`past_covariates` names {name!r}, which must be a numeric column of `X`; those "
                f"are {given}."
            )
    inputs = None if X is None else [*(name for name in given if name not in past), *past]
    series = frames.series_by_key(y)
    history = with_inputs(
        History(series, list(y.columns), inputs, list(y.index.names), len(past)), X
    )
    history.check_inputs(last_steps=0)
    return history


def with_other_series(history: History, y: pd.DataFrame) -> History:
    """Return a history with the same columns that holds the series of `y` alone."""
    series = frames.series_by_key(_with_fitted_columns(history, y))
    return replace(history, series=series, levels=list(y.index.names))


def with_update(
    history: History, y: pd.DataFrame, X: pd.DataFrame | None, bounds: Bounds
) -> tuple[History, list[Key]]:
    """Return the history with `y` and `X` merged in, and the keys of the series in `y`."""
    if y.index.nlevels != len(history.levels):
        raise ValueError(
            f"`y` has {y.index.nlevels} index level(s), but had {len(history.levels)} in `fit`."
        )
    frames.check_no_far_time(y, history.series)
    series = dict(history.series)
    pieces = list(frames.split_series(_with_fitted_columns(history, y)))
    series |= _empty_series(history, [piece for piece in pieces if piece[0] not in series])
    keys = [key for key, _, _ in pieces]
    longest_span = 1
    for key, times, rows in pieces:
        steps = series[key].grid.positions(times, series_name(key))
        series[key] = series[key].with_observations(steps, rows)
        longest_span = max(longest_span, int(steps[-1] - steps[0]) + 1)
    if X is not None and history.past_inputs:
        # Only a forecast can do without the past covariates.
        X = frames.with_column_order(X, history.inputs or (), "X")
    history = with_inputs(replace(history, series=series), X)
    history.check_inputs(last_steps=0)
    # Building a panel refuses unusable values by name. `X` may have them in any row of any series.
    if X is not None and np.isinf(X.to_numpy(dtype=float, na_value=np.nan)).any():
        history.panel()
    check_within_bounds(history.panel(keys, tail=longest_span), bounds)
    return history, keys


def with_inputs(history: History, X: pd.DataFrame | None) -> History:
    """Return the history with the exogenous rows of `X` merged in."""
    if X is None:
        return history
    if history.inputs is None:
        raise ValueError("`X` was given, but the model was fitted without it.")
    absent = [name for name in history.past_inputs if name not in X.columns]
    X = X.reindex(columns=[*X.columns, *absent]) if absent else X
    series = dict(history.series)
    # Most series of a panel share their grid and their times, which are then matched only once.
    matches: dict[tuple[TimeGrid, int], tuple[np.ndarray, np.ndarray | slice]] = {}
    for key, times, rows in frames.split_series(frames.with_column_order(X, history.inputs, "X")):
        if key not in series:
            continue
        grid = series[key].grid
        pair = grid, id(times)
        if pair not in matches:
            matches[pair] = _open_steps(grid, times, f"X of {series_name(key)}")
        steps, open_rows = matches[pair]
        series[key] = series[key].with_inputs(steps, rows[open_rows])
    return replace(history, series=series)


def with_cutoffs_before(history: History, y: pd.DataFrame) -> History:
    """Return the history with the cutoff of each series one step before its first row in `y`."""
    series = dict(history.series)
    unknown_row = np.full((1, len(history.columns)), np.nan)
    for key, times, _ in frames.split_series(y):
        if key in series:
            first_step = series[key].grid.positions(times[:1], series_name(key))
            series[key] = series[key].with_observations(first_step - 1, unknown_row)
    return replace(history, series=series)


def latest_cutoff(series: Iterable[GridSeries]) -> pd.Index:
    """Return the latest cutoff as an index of one label, with the frequency that sktime needs."""
    grid = max((one.grid for one in series), key=lambda grid: grid.start)
    return grid.labels(np.array([0]))


def labelled(history: History, values: np.ndarray, position: int, columns: Sequence[Any]) -> Any:
    """Return `values` (time, columns) as pandas, with the only series' times from `position` on."""
    (one,) = history.series.values()
    first_step = position - one.end + 1
    index = one.grid.labels(first_step + np.arange(len(values)))
    if len(columns) == 1:
        return pd.Series(values[:, 0], index, name=columns[0])
    return pd.DataFrame(values, index, list(columns))


def _empty_series(history: History, pieces: list[frames.SeriesRows]) -> dict[Key, GridSeries]:
    """Return a series without rows, on its own grid, for each piece that an update adds."""
    if not pieces:
        return {}
    longest_first = sorted(history.series.values(), key=lambda one: -len(one.values))
    peers = frequency.distinct_steps(one.grid for one in longest_first)
    return {
        key: GridSeries(rows[:0], inputs=None, end=1, grid=_added_grid(times, peers, key))
        for key, times, rows in pieces
    }


def _added_grid(times: pd.Index, peers: list[TimeGrid], key: Key) -> TimeGrid:
    """Return the grid of an added series: its own opening times, at a frequency of the panel's."""
    name = series_name(key)
    # This refuses times of another kind than the panel's.
    peers[0].match(times[:1], name)
    panel_grid = frequency.aligned_with(times, peers[0])
    try:
        grid = frequency.infer_grid_among(times, peers, name)
    except ValueError:
        # The rows are too sparse to show a frequency, so they must fit the panel's.
        return panel_grid
    # A coarser spacing than the panel's is a sign of missing rows.
    return grid if any(same_step(grid.spacing, peer.spacing) for peer in peers) else panel_grid


def _open_steps(
    grid: TimeGrid, times: pd.Index, label: str
) -> tuple[np.ndarray, np.ndarray | slice]:
    """Return the steps of those `times` at which the grid is open, and which rows those are."""
    if not grid.has_closed_times:
        return grid.positions(times, label), slice(None)
    steps, closed = grid.match(times, label)
    if closed.all() and not isinstance(grid.step, tuple):
        # Times that all miss a pandas frequency are more likely a mistake, which this names.
        grid.positions(times, label)
    return steps[~closed], ~closed


def _with_fitted_columns(history: History, y: pd.DataFrame) -> pd.DataFrame:
    """Return `y` with the history's order of columns. A single column may have any name."""
    if len(history.columns) == y.shape[1] == 1:
        return y
    return frames.with_column_order(y, history.columns, "y")
