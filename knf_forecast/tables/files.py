"""Read the table in a CSV or Parquet file."""

import glob
import os
from pathlib import Path

import pandas as pd

from knf_forecast.tables.spreadsheet import with_types_restored

# Every cell is kept as it was typed, and no line is skipped for its length or as a comment.
_OPTIONS = (
    "all_varchar = true, header = true, null_padding = true, comment = '', quote = '\"', "
    "hive_partitioning = false, parallel = false"
)


def read_file(given: str | os.PathLike) -> pd.DataFrame:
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
            table = database.execute(f"FROM read_csv(?, {_OPTIONS})", pattern).df()
            dialect = database.execute(f"FROM sniff_csv(?, {_OPTIONS})", pattern).df()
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
