"""Check pandas frames, and turn them into one array for each series."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import GridSeries, Key, merge_rows, series_name
from knf_forecast.tables.codes import is_text
from knf_forecast.tables.dates import looks_like_dates
from knf_forecast.tables.frequency import FAR_TIME, distinct_steps, far_times, infer_grid_among
from knf_forecast.tables.time_grid import TimeGrid

# One series of a frame: its key, its sorted times, and its rows (time, columns).
SeriesRows = tuple[Key, pd.Index, np.ndarray]


def checked_and_sorted(frame: Any, label: str, allows_text: bool = False) -> Any:
    """Return pandas input in time order, and refuse it unless it is numbers by series and time.

    `label` is the argument that `frame` was passed as. If it `allows_text`, columns of text or of
    categories pass too. Input of other types is returned as it is.
    """
    if not isinstance(frame, pd.Series | pd.DataFrame):
        return frame
    table = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not len(table):
        raise ValueError(f"`{label}` is empty.")
    _check_index(table, label)
    check_numeric(table, label, allows_text)
    if isinstance(frame.index, pd.MultiIndex):
        # sktime takes a panel only as a frame.
        frame = table
    return frame if frame.index.is_monotonic_increasing else _in_time_order(frame)


def split_series(frame: pd.DataFrame) -> Iterator[SeriesRows]:
    """Yield each series of a sorted frame. Series with equal times share one index object."""
    rows = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    index = frame.index
    if not isinstance(index, pd.MultiIndex):
        yield (), index, rows
        return
    key_changes = np.any([codes[1:] != codes[:-1] for codes in index.codes[:-1]], axis=0)
    starts = np.append(0, np.flatnonzero(key_changes) + 1)
    stops = np.append(starts[1:], len(index))
    key_parts = [
        level.take(codes[starts]).tolist()
        for level, codes in zip(index.levels[:-1], index.codes[:-1], strict=True)
    ]
    time_codes = index.codes[-1]
    shared_times: dict[bytes, pd.Index] = {}
    for key, start, stop in zip(zip(*key_parts, strict=True), starts, stops, strict=True):
        codes = time_codes[start:stop]
        fingerprint = codes.tobytes()
        if fingerprint not in shared_times:
            shared_times[fingerprint] = index.levels[-1].take(codes)
        yield key, shared_times[fingerprint], rows[start:stop]


def series_by_key(frame: pd.DataFrame) -> dict[Key, GridSeries]:
    """Return each series of a sorted frame on its regular time grid, under its key."""
    check_no_far_time(frame, {})
    pieces = list(split_series(frame))
    return {key: one for (key, _, _), one in zip(pieces, on_grids(pieces), strict=True)}


def check_no_far_time(frame: pd.DataFrame, known: Mapping[Key, GridSeries]) -> None:
    """Refuse a time that lies far from the frame's others, and from those of `known` series."""
    times = frame.index.unique(-1).sort_values()
    earlier = times[:0]
    if known:
        longest = max(known.values(), key=lambda one: len(one.values))
        # This refuses times of another kind than the known ones.
        longest.grid.match(times[:1], "`y`")
        # New rows are judged beside the newest known ones, so a long history costs no more.
        first = max(longest.end - 2000, 0)
        if len(times) and times[0] < longest.grid.labels(np.array([first + 1 - longest.end]))[0]:
            first = 0
        steps = np.flatnonzero(~np.isnan(longest.values[first:]).all(1)) + first + 1 - longest.end
        cutoffs = pd.Index(list({one.grid.start for one in known.values()}))
        earlier = longest.grid.labels(np.union1d(steps, 0)).union(cutoffs)
    times = times.union(earlier)
    far = times[far_times(times)]
    if len(far) and not far.isin(earlier).any():
        for key, own_times, _ in split_series(frame):
            is_far = own_times.isin(far)
            # Whole series may lie far from the others.
            if is_far.any() and (key in known or len(is_far) == 1 or not is_far.all()):
                raise ValueError(FAR_TIME.format(f"{own_times[is_far][0]} of {series_name(key)}"))


def on_grids(pieces: Sequence[SeriesRows]) -> list[GridSeries]:
    """Return each series on a regular time grid of its own, with NaN for the missing rows."""
    # Under the `id` of each index: its grid, starting at its last row, and its rows' positions.
    placed: dict[int, tuple[TimeGrid, np.ndarray]] = {}
    peers: list[TimeGrid] = []
    # The longest come first, since they settle the frequency of series too short to show their own.
    for key, times, _ in sorted(pieces, key=lambda piece: -len(piece[1])):
        if id(times) in placed:
            continue
        grid = infer_grid_among(times, peers, series_name(key))
        positions = grid.positions(times, series_name(key))
        placed[id(times)] = grid.starting_at(int(positions[-1])), positions
        peers = distinct_steps([*peers, grid])
    series = []
    for _, times, rows in pieces:
        grid, positions = placed[id(times)]
        values = merge_rows(rows[:0], positions, rows) if positions[-1] >= len(rows) else rows
        series.append(GridSeries(values, inputs=None, end=len(values), grid=grid))
    return series


def with_column_order(frame: pd.DataFrame, expected: Sequence[Any], label: str) -> pd.DataFrame:
    """Return the frame with its columns in the `expected` order, and refuse any other columns."""
    if len(frame.columns) != len(expected) or set(frame.columns) != set(expected):
        raise ValueError(
            f"`{label}` has the columns {list(frame.columns)}, but the model was "
            f"fitted on {list(expected)}."
        )
    return frame if list(frame.columns) == list(expected) else frame[list(expected)]


def check_numeric(table: pd.DataFrame, label: str, allows_text: bool = False) -> None:
    """Refuse a column that is not numeric, and name its first entry that is not a number."""
    for name, dtype in table.dtypes.items():
        if pd.api.types.is_numeric_dtype(dtype):
            continue
        column = table[name]
        # sktime's nested panels keep a whole series in each cell.
        if (allows_text and is_text(column)) or isinstance(column.iloc[0], pd.Series):
            continue
        is_no_number = pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()
        position = int(is_no_number.to_numpy().argmax())
        raise TypeError(
            f"Column {name!r} of `{label}` has dtype {dtype}, not numbers (position {position}, "
            f"row {table.index[position]}: {column.iloc[position]!r}). Convert or drop it. Only "
            "a column of `X` that has words or pandas categories in `fit` can be categorical."
        )


def _check_index(table: pd.DataFrame, label: str) -> None:
    """Refuse dates that are misplaced or repeated, with the line of pandas that mends the table."""
    index = table.index
    is_dated = isinstance(getattr(index, "levels", [index])[-1], pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and index.is_unique:
        return
    flat = table.reset_index(allow_duplicates=True)
    flat = flat.loc[:, ~flat.columns.duplicated()]
    levels = list(flat.columns[: index.nlevels])
    dated = [name for name in (*levels[::-1], *flat) if looks_like_dates(flat[name])]
    if not dated and index.is_unique:
        return
    time = dated[0] if dated else levels[-1]
    has_ids = time in levels or not (index.is_unique or index.names == [None])
    keys = [*(name for name in levels if has_ids and name != time), time]
    repeats = flat.duplicated(keys)
    if repeats.any():
        # A lone column is the target, and no id.
        names = table.select_dtypes(exclude=float).columns if table.shape[1] > 1 else []
        able = [name for name in names if not flat.duplicated([name, *keys]).any()]
        if not able and time in levels:
            raise ValueError(
                f"`{label}` has the duplicate time stamp {flat[time][repeats.idxmax()]} at "
                f"position {repeats.idxmax()}. Add the repeats up, put the ids of their series in "
                "the index, or if daylight saving caused them, give the index a time zone."
            )
        keys.insert(-1, min(able, key=lambda name: flat[name].nunique(), default="<the id>"))
    code = f"{label} = {label}.reset_index(); " if has_ids else ""
    if dated and is_text(flat[time]):
        code += f"{label}[{time!r}] = pd.to_datetime({label}[{time!r}]); "
    raise (ValueError if is_dated or time in levels[:-1] else TypeError)(
        f"The index of `{label}` must be its ids, if any, and then its times, as datetimes. Use "
        f"{code}{label} = {label}.set_index({keys}).sort_index()"
    )


def _in_time_order(frame: Any) -> Any:
    """Return the rows in time order within each series. The series keep their order."""
    index = frame.index
    if not isinstance(index, pd.MultiIndex):
        return frame.sort_index()
    series_numbers = index.droplevel(-1).factorize()[0]
    time_ranks = index.levels[-1].argsort().argsort()[index.codes[-1]]
    return frame.iloc[np.lexsort((time_ranks, series_numbers))]
