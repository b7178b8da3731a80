"""Whatever a user calls "some series", as one frame a series, indexed by time."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from knf_forecast.adapters.tables.dates import looks_like_dates, to_times

# The long form that Prophet and the Nixtla libraries use.
_ID, _TIME, _TARGET = "unique_id", "ds", "y"


@dataclass(frozen=True)
class Reading:
    """What the caller said of a table; `compare` describes each field."""

    time_col: Any = None
    id_col: Any = None
    target_col: Any = None
    dayfirst: bool | None = None
    covariates: Sequence[Any] = ()

    def is_given(self) -> bool:
        """Whether anything is said that only a table has a use for."""
        return any(v is not None for v in (self.time_col, self.id_col, self.dayfirst))


def named_frames(series: Any, reading: Reading, key: Any = 0) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Each series in a darts series, a table, a `groupby` or an array, or in a list or dict."""
    if isinstance(series, DataFrameGroupBy | SeriesGroupBy):
        series = dict(iter(series))
    if isinstance(series, list | tuple) and len(series) and not np.isscalar(series[0]):
        series = dict(enumerate(series))
    if isinstance(series, Mapping):
        for name, one in series.items():
            yield from named_frames(one, reading, _plain_key(name))
        return
    if hasattr(series, "static_covariates"):
        if reading.is_given():
            raise ValueError("`time_col`, `id_col` and `dayfirst` do not apply to a TimeSeries.")
        yield key, _chosen(series.to_dataframe(), reading, None)
        return
    frame = _indexed(_to_pandas(series), reading)
    if frame.index.nlevels == 1:
        yield key, frame.sort_index()
        return
    levels = list(range(frame.index.nlevels - 1))
    for name, one in frame.groupby(level=levels if levels[1:] else 0, observed=True):
        yield name, one.droplevel(levels).sort_index()


def listed(names: Any) -> list[Any]:
    """No name, one name or several, as a list."""
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _plain_key(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and len(key) == 1 else key


def _to_pandas(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series | pd.DataFrame | np.ndarray | list | tuple):
        return pd.DataFrame(table)
    frame = nw.from_native(table, allow_series=True, pass_through=True)
    if not isinstance(frame, nw.Series | nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`series` must be a table, an array or a darts series, or a list of them; got "
            f"{type(table).__name__}. A `group_by` must be aggregated first."
        )
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame.lazy().collect()
    # Column by column, since `to_pandas` needs pyarrow.
    return pd.DataFrame(
        {
            c.name: c.to_numpy() if c.dtype.is_numeric() else c.to_list()
            for c in frame.iter_columns()
        }
    )


def _indexed(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The targets and then the covariates, indexed by any ids and then by time."""
    if not len(table):
        raise ValueError("`series` is empty.")
    # Index levels become columns, so that an id or the time may be either.
    names = [f"level_{i}" if name is None else name for i, name in enumerate(table.index.names)]
    flat = table.reset_index(drop=True)
    for place, name in enumerate(names):
        flat[name] = flat.get(name, table.index.get_level_values(place))
    for name in ("time_col", "id_col", "target_col", "covariates"):
        if missing := [one for one in listed(getattr(reading, name)) if one not in flat]:
            raise ValueError(f"`{name}` names {missing[0]!r}, but the columns are {list(table)}.")
    time = _time_column(flat, names, reading)
    dated = time == reading.time_col or looks_like_dates(flat[time])
    times = to_times(flat[time], reading.dayfirst) if dated else pd.Index(flat[time])
    if time in names and table.index.nlevels == 1 and isinstance(table.index, pd.DatetimeIndex):
        times = table.index  # which may know its frequency
    # An unnamed index beside a time column only numbers the rows.
    levels = [n for n in names if n != time and (names[1:] or table.index.name is not None)]
    ids = _id_columns(flat.assign(_time_=times), time, levels, reading)
    if (unknown := flat[ids].isna().any(axis=1)).any():
        raise ValueError(f"The id {ids} is empty at position {int(unknown.argmax())}.")
    frame = flat.drop(columns=list({time, *ids, *names}))
    frame.index = pd.MultiIndex.from_arrays([*(flat[i] for i in ids), times]) if ids else times
    return _chosen(frame, reading, time)


def _time_column(flat: pd.DataFrame, levels: list[Any], reading: Reading) -> Hashable:
    if reading.time_col is not None:
        return reading.time_col
    taken = [*listed(reading.id_col), *listed(reading.target_col), *reading.covariates]
    dated = [name for name in flat if name not in taken and looks_like_dates(flat[name])]
    if levels[-1] in dated:
        return levels[-1]
    if _TIME in flat and _TIME not in taken and (dated or _TARGET in flat):
        return _TIME
    if len(dated) > 1:
        raise ValueError(f"Any of the columns {dated} could be the time. Name it with `time_col`.")
    return dated[0] if dated else levels[-1]


def _id_columns(flat: pd.DataFrame, time: Any, levels: list[Any], reading: Reading) -> list[Any]:
    """The columns that tell the series apart, so that no time comes twice in one."""

    def repeats(ids: list[Any]) -> pd.Series:
        return flat.duplicated([*ids, "_time_"])

    ids = listed(reading.id_col) or [*levels, *[_ID] * (_ID in flat and _ID not in levels)]
    if reading.id_col is None and repeats(ids).any():
        taken = [*ids, time, "_time_", *listed(reading.target_col), *reading.covariates]
        free = [name for name in flat if name not in taken and name != "level_0"]
        # Text that hardly ever repeats is a column of numbers gone wrong.
        text = [n for n in free if flat[n].dtype.kind == "O" and 2 * flat[n].nunique() <= len(flat)]
        # Counts can differ on every date too, but they take more values than there are series.
        most = 2 * flat.groupby([*ids, "_time_"], observed=True).size().max()
        whole = [n for n in free if flat[n].dtype.kind in "iub" and flat[n].nunique() <= most]
        able = [name for name in text + whole if not repeats([*ids, name]).any()]
        if len(able) > 1:
            raise ValueError(f"Any of the columns {able} could be the id. Name it with `id_col`.")
        ids += able or (text if not repeats(ids + text).any() else [])
    if (repeated := repeats(ids)).any():
        row = flat.iloc[at := int(repeated.argmax())]
        owner = f" of {', '.join(f'{name}={row[name]}' for name in ids)}" if ids else ""
        raise ValueError(
            f"The time {row['_time_']}{owner} comes a second time at position {at}. If the table "
            "holds several series, name their id with `id_col`; otherwise aggregate the duplicates."
        )
    return ids


def _chosen(frame: pd.DataFrame, reading: Reading, time: Any) -> pd.DataFrame:
    """The targets, then the covariates. Text that only labels a series is left out."""
    known, targets = list(reading.covariates), listed(reading.target_col)
    if missing := [name for name in (*known, *targets) if name not in frame]:
        raise ValueError(f"There is no column {missing[0]!r} among the values, {list(frame)}.")
    if not targets:
        targets = [name for name in frame if name not in known and not _labels(frame[name])]
        if time == _TIME and _TARGET in targets and len(targets) > 1:
            raise ValueError(
                f"Beside 'y', the columns {[n for n in targets if n != _TARGET]} could be targets "
                "or covariates. Name the targets with `target_col`."
            )
    for name in targets:
        if not pd.api.types.is_numeric_dtype(values := frame[name]):
            text = pd.to_numeric(values.astype(object), errors="coerce").isna() & values.notna()
            at = int(text.to_numpy().argmax())
            raise TypeError(
                f"Column {name!r} is not numeric ({values.iloc[at]!r} at position {at}). Convert "
                "it, leave it out with `target_col`, or name it as `id_col` or `time_col`."
            )
    if not targets:
        raise ValueError(f"There is no column of numbers to use among {list(frame)}.")
    return frame[targets + known]


def _labels(values: pd.Series) -> bool:
    """Whether a column is text that never changes within a series."""
    if pd.api.types.is_numeric_dtype(values):
        return False
    levels = list(range(values.index.nlevels - 1))
    counts = values.groupby(level=levels, observed=True).nunique() if levels else values.nunique()
    return bool(np.all(counts <= 1))
