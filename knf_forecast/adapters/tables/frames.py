"""pandas frames in, as one array a series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.adapters.tables.advice import check_index
from knf_forecast.adapters.tables.time_grid import TimeGrid
from knf_forecast.core.data.history import GridSeries, Key, name_of, place

_SHOWS_FREQUENCY = 8


def tidy(frame: Any, label: str) -> Any:
    """Sort the rows of pandas input, and refuse what is not numbers indexed by series and time."""
    if not isinstance(frame, pd.Series | pd.DataFrame):
        return frame
    table = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not len(table):
        raise ValueError(f"`{label}` is empty.")
    check_index(table, label)
    frame = table if isinstance(frame.index, pd.MultiIndex) else frame
    for name, kind in table.dtypes.items():
        # Nested panels keep a whole series in each cell.
        if not pd.api.types.is_numeric_dtype(kind) and not isinstance(
            table[name].iloc[0], pd.Series
        ):
            text = (
                pd.to_numeric(table[name].astype(object), errors="coerce").isna()
                & table[name].notna()
            )
            position = int(text.to_numpy().argmax())
            raise TypeError(
                f"Column {name!r} of `{label}` has dtype {kind}, not numbers (position {position}, "
                f"row {table.index[position]}: {table[name].iloc[position]!r}). Encode or drop it; "
                "categorical features are not supported."
            )
    return frame if frame.index.is_monotonic_increasing else _sorted(frame)


def split(frame: pd.DataFrame) -> Iterator[tuple[Key, pd.Index, np.ndarray]]:
    """Each series' key, times and rows. Series with equal times share one index object."""
    rows, index = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True), frame.index
    if not isinstance(index, pd.MultiIndex):
        yield (), index, rows
        return
    changes = np.any([codes[1:] != codes[:-1] for codes in index.codes[:-1]], axis=0)
    starts = np.r_[0, np.flatnonzero(changes) + 1]
    levels = zip(index.levels[:-1], index.codes[:-1], strict=True)
    keys = zip(*(level.take(codes[starts]).tolist() for level, codes in levels), strict=True)
    times, codes = index.levels[-1], index.codes[-1]
    shared: dict[bytes, pd.Index] = {}
    for key, start, stop in zip(keys, starts, [*starts[1:], len(index)], strict=True):
        if (mark := codes[start:stop].tobytes()) not in shared:
            shared[mark] = times.take(codes[start:stop])
        yield key, shared[mark], rows[start:stop]


def read(frame: pd.DataFrame) -> dict[Key, GridSeries]:
    """Each series on its regular grid, with NaN for missing rows."""
    pieces = list(split(frame))
    return dict(zip((key for key, _, _ in pieces), on_grids(pieces), strict=True))


def on_grids(pieces: Sequence[tuple[Key, pd.Index, np.ndarray]]) -> list[GridSeries]:
    """`read`, from what `split` gives."""
    grids: dict[int, tuple[TimeGrid, np.ndarray]] = {}
    common = None
    # Longest first, since that settles the frequency of series too short to show their own.
    for key, times, _ in sorted(pieces, key=lambda piece: -len(piece[1])):
        if id(times) not in grids:
            if common is None or (len(times) >= _SHOWS_FREQUENCY and not common.is_open_at(times)):
                grid = TimeGrid.infer(times, name_of(key))
            else:
                grid = replace(common, start=times[:1].tolist()[0])
            positions = grid.locate(times, name_of(key))
            common = common or grid
            grids[id(times)] = grid.moved(int(positions[-1])), positions
    series = []
    for _, times, rows in pieces:
        grid, positions = grids[id(times)]
        values = rows if positions[-1] + 1 == len(rows) else place(rows[:0], positions, rows)
        series.append(GridSeries(values, None, len(values), grid))
    return series


def by_name(frame: pd.DataFrame, expected: Sequence[Any], label: str) -> pd.DataFrame:
    """The frame with its columns in the fitted order."""
    if list(frame.columns) == list(expected):
        return frame
    if len(frame.columns) != len(expected) or set(frame.columns) != set(expected):
        raise ValueError(
            f"`{label}` has the columns {list(frame.columns)}, but the model was "
            f"fitted on {list(expected)}."
        )
    return frame[list(expected)]


def _sorted(frame: Any) -> Any:
    """In time order within each series, the series staying in their order of appearance."""
    index = frame.index
    if not isinstance(index, pd.MultiIndex):
        return frame.sort_index()
    series = index.droplevel(-1).factorize()[0]
    return frame.iloc[np.lexsort((index.levels[-1].argsort().argsort()[index.codes[-1]], series))]
