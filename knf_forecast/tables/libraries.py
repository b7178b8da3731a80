"""Move tables between pandas and other libraries such as polars, with no need for pyarrow."""

import sys
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def is_dask(table: Any) -> bool:
    """Return whether `table` is a Dask DataFrame or Series, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(table, module.DataFrame | module.Series)


def to_pandas(table: Any, label: str) -> pd.DataFrame:
    """Return a table of any library as pandas. `label` is the argument that it was passed as."""
    if is_dask(table):
        table = table.compute()
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame()
    frame = nw.from_native(table, allow_series=True, pass_through=True)
    if not isinstance(frame, nw.Series | nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`{label}` must be a pandas, polars or Dask table; got {type(table).__name__}. "
            "A `group_by` must be aggregated first."
        )
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = {column.name: _pandas_column(column) for column in frame.iter_columns()}
    return pd.DataFrame(columns, copy=False)


def in_library_of(original: Any, result: pd.DataFrame) -> Any:
    """Return `result` as the kind of table that `original` is, with its types of ids and dates."""
    if isinstance(original, pd.DataFrame | pd.Series):
        return result
    frame = nw.from_native(original, allow_series=True)
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    schema = frame.collect_schema()
    columns = [
        _library_column(column, schema.get(str(name)), frame.implementation)
        for name, column in result.items()
    ]
    converted = columns[0].to_frame().with_columns(*columns[1:])
    return (converted.lazy() if isinstance(frame, nw.LazyFrame) else converted).to_native()


def _pandas_column(column: nw.Series) -> Any:
    """Return a column as an array for pandas. Text becomes categories, which take less memory."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone)
    if dtype in (nw.String, nw.Categorical, nw.Enum) and column.null_count() < len(column):
        column = column.cast(nw.String)
        words = column.drop_nulls().unique().sort().to_list()
        codes = column.replace_strict(words, range(len(words)), return_dtype=nw.Int32)
        return pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), words)
    if dtype == nw.Decimal or (dtype == nw.Boolean and column.null_count()):
        return column.cast(nw.Float64).to_numpy()
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Date, nw.Datetime, nw.Duration):
        return column.to_numpy()
    return column.to_list()


def _library_column(column: pd.Series, original: Any, backend: Any) -> nw.Series:
    """Return a pandas column in another library, in the `original` type if that can hold it."""
    name = str(column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        unit = "ns" if times.unit == "ns" else "us"
        instants = times if times.tz is None else times.tz_convert(None)
        dates = nw.new_series(name, instants.as_unit(unit).to_numpy(), backend=backend)
        if times.tz is not None:
            dates = dates.dt.replace_time_zone("UTC").dt.convert_time_zone(str(times.tz))
        fits = original == nw.Datetime or (original == nw.Date and times.is_normalized)
        return dates.cast(original) if fits else dates
    if column.dtype.kind in "iufb":
        numbers = nw.new_series(name, column.to_numpy(), backend=backend)
        fits = column.dtype.kind in "iu" and original is not None and original.is_integer()
        return numbers.cast(original) if fits else numbers
    codes, values = column.factorize()
    words = nw.new_series(name, list(values), backend=backend)[np.asarray(codes)]
    return words.cast(original) if original in (nw.Categorical, nw.Enum) else words
