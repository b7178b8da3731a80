"""Readers and reshaping steps that the recipes share."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from knf_forecast.benchmark.extras import import_extra


def read_csv(source: Path | IO[bytes], **options: Any) -> pd.DataFrame:
    """Read a CSV file, parsing numbers exactly so that no pandas version gives other digits."""
    return pd.read_csv(source, float_precision="round_trip", **options)


def read_dated(source: Path, column: str, date_format: str = "ISO8601") -> pd.DataFrame:
    """Read a CSV file and index it, in order of time, by the dates in `column`."""
    table = read_csv(source).dropna(subset=column)
    times = pd.to_datetime(table.pop(column), format=date_format)
    return table.set_index(times).sort_index(kind="stable")


def read_rda(source: Path) -> Any:
    """Read the one object in an R data file. R's time series become plain arrays."""
    rdata = import_extra("rdata", extra="benchmark", needed_for="Reading an R data file")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    del constructors["ts"]
    # rdata warns of every R class that it has no constructor for, and returns the plain values.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (content,) = rdata.read_rda(source, constructor_dict=constructors).values()
    return content


def read_tsf(source: Path) -> dict[str, np.ndarray]:
    """Read the series, by name, of a file in the format of the Monash forecasting archive."""
    _, body = source.read_text("cp1252").split("@data")
    rows = [line.split(":") for line in body.strip().splitlines()]
    return {row[0]: np.array(row[-1].split(","), float) for row in rows}


def dated(values: ArrayLike, start: str, frequency: str) -> pd.Series:
    """Give dates to values whose source has none."""
    array = np.asarray(values, float)
    return pd.Series(array, pd.date_range(start, periods=len(array), freq=frequency))


def numbered(rows: Iterable[ArrayLike], start: str, frequency: str) -> dict[str, pd.Series]:
    """Name unnamed series T1, T2 and so on, and give them dates."""
    return {f"T{number}": dated(row, start, frequency) for number, row in enumerate(rows, 1)}


def first_of_month(table: pd.DataFrame, year: str, month: str) -> pd.DataFrame:
    """Index a table by the dates that its columns `year` and `month` give."""
    parts = {"year": table[year], "month": table[month], "day": 1}
    return table.set_index(pd.to_datetime(pd.DataFrame(parts)))


def select(table: pd.DataFrame, **columns: str) -> pd.DataFrame:
    """Keep some columns and rename them; each keyword is `new_name="name in the source"`."""
    return pd.DataFrame({name: table[column] for name, column in columns.items()})


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the first row for each time."""
    return table[~table.index.duplicated()]


def long_table(
    series: pd.DataFrame | Mapping[Any, pd.Series | pd.DataFrame],
    covariates: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Stack series into one table with the columns `id`, `time`, `y` and any covariates.

    `series` has a column or an entry for each series. An entry is either the target alone, or a
    table of the target `y` and that series' own covariates. `covariates` are shared by all series.
    """
    tables: dict[Hashable, pd.DataFrame] = {}
    for name, values in series.items():
        table = values.to_frame("y") if isinstance(values, pd.Series) else values
        tables[name] = table if covariates is None else table.join(covariates)
    return pd.concat(tables).astype(float).rename_axis(["id", "time"]).reset_index()
