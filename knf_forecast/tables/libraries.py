"""Bring tables into pandas from files and from other libraries, and send results back."""

import glob
import os
import sys
from collections.abc import Collection, Hashable
from decimal import Decimal
from pathlib import Path
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from knf_forecast.tables.codes import is_text
from knf_forecast.tables.spreadsheet import with_types_restored

# Every cell is kept as it was typed, and no line is skipped for its length or as a comment.
_CSV_OPTIONS = (
    "all_varchar = true, header = true, null_padding = true, comment = '', quote = '\"', "
    "hive_partitioning = false, parallel = false"
)


def is_dask(table: Any) -> bool:
    """Return whether `table` is a Dask DataFrame or Series, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(table, module.DataFrame | module.Series)


def to_pandas(table: Any, label: str) -> pd.DataFrame:
    """Return a file, or a table of any library, as pandas. `label` is the argument's name."""
    if isinstance(table, str | os.PathLike):
        return _read_file(table)
    if is_dask(table):
        table = table.compute()
    if isinstance(table, pd.DataFrame | pd.Series):
        return table if isinstance(table, pd.DataFrame) else table.to_frame()
    frame = nw.from_native(table, allow_series=True, pass_through=True)
    if not isinstance(frame, nw.Series | nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`{label}` must be a pandas, polars or Dask table, or the path of a file; got "
            f"{type(table).__name__}. A `group_by` must be aggregated first."
        )
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = {column.name: _pandas_column(column) for column in frame.iter_columns()}
    return pd.DataFrame(columns, copy=False)


def in_library_of(original: Any, result: pd.DataFrame) -> Any:
    """Return `result` as the kind of table that `original` is, with its types of ids and dates."""
    if isinstance(original, pd.DataFrame | pd.Series | str | os.PathLike):
        return result
    frame = nw.from_native(original, allow_series=True)
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    schema = frame.collect_schema()
    columns = {
        name: column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
        for name, column in result.items()
    }
    restored = (name for name in columns if name in schema and _fits(columns[name], schema[name]))
    converted = nw.from_arrow(pa.table(columns), backend=frame.implementation)
    converted = converted.with_columns(nw.col(name).cast(schema[name]) for name in restored)
    return (converted.lazy() if isinstance(frame, nw.LazyFrame) else converted).to_native()


def with_plain_types(table: pd.DataFrame, named: Collection[Hashable]) -> pd.DataFrame:
    """Return the table with numpy's types for Arrow's and for decimals, and without its lists."""
    table = table.copy(deep=False)
    for name, column in list(table.items()):
        if isinstance(column.dtype, pd.ArrowDtype) and not is_text(column):
            table[name] = column = pd.Series(_from_arrow(pa.array(column)), table.index)
        cells = column.to_numpy() if column.dtype == object else ()
        first = next((cell for cell in cells if pd.notna(cell) is not False), None)
        if isinstance(first, Decimal):
            numbers = column.astype(float)
            if (numbers % 1 != 0).any():
                table[name] = numbers
            elif abs(numbers).max() < 2**63:
                # Whole ones may be ids that are too long for floats.
                table[name] = column.astype("int64")
        elif not isinstance(first, Hashable):
            if name in named:
                raise TypeError(f"Column {name!r} holds {first!r}, and not single values.")
            del table[name]
    return table


def _read_file(given: str | os.PathLike) -> pd.DataFrame:
    """Return the table at a local path, which is Parquet if it is a folder or is called so."""
    path = Path(given).expanduser().resolve(strict=True)
    if path.is_dir() or path.suffix.lower() in (".parquet", ".pq"):
        return pd.read_parquet(path)
    # Only those who read a CSV file spend the memory of this import.
    import duckdb

    # DuckDB takes a path as a pattern.
    pattern = [glob.escape(str(path))]
    try:
        with duckdb.connect() as database:
            table = database.execute(f"FROM read_csv(?, {_CSV_OPTIONS})", pattern).df()
            dialect = database.execute(f"FROM sniff_csv(?, {_CSV_OPTIONS})", pattern).df()
    except duckdb.Error as error:
        reason = str(error).partition("Possible")[0].strip()
        raise ValueError(
            f"Cannot read {given} as a CSV file in UTF-8, with one kind of line end. {reason}"
        ) from None
    # DuckDB calls a column without a header after its place.
    table.columns = [
        f"Unnamed: {place}" if name in (f"column{place}", f"column{place:02}") else name
        for place, name in enumerate(table.columns)
    ]
    table.attrs["semicolons"] = dialect["Delimiter"].item() == ";"
    return with_types_restored(table)


def _pandas_column(column: nw.Series) -> Any:
    """Return a column for pandas. Text becomes sorted categories, which take less memory."""
    if column.dtype in (nw.String, nw.Categorical, nw.Enum) and column.null_count() < len(column):
        column = column.cast(nw.String)
        words = column.drop_nulls().unique().sort().to_list()
        codes = column.replace_strict(words, range(len(words)), return_dtype=nw.Int32)
        return pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), words)
    return column.to_list() if column.dtype == nw.Object else _from_arrow(column.to_arrow())


def _from_arrow(column: pa.Array) -> Any:
    """Return an Arrow column in pandas' usual types. Decimals with a fraction become floats."""
    is_fraction = pa.types.is_decimal(column.type) and column.type.scale > 0
    if is_fraction or (pa.types.is_boolean(column.type) and column.null_count):
        column = column.cast(pa.float64())
    return column.to_pandas(date_as_object=False).array


def _fits(column: pd.Series, original: nw.dtypes.DType) -> bool:
    """Return whether a column of the result can go back to the type that it had in the table."""
    if column.dtype.kind == "M":
        is_days = original == nw.Date and pd.DatetimeIndex(column).is_normalized
        return is_days or original == nw.Datetime
    return original.is_numeric() if column.dtype.kind in "iu" else column.dtype.kind == "O"
