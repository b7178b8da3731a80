"""Set aside the series that cannot be forecast, and keep the reason for each."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.forecasting.future import text_keys
from knf_forecast.tables.codes import RowsError
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.reader import read_table, tidy_columns
from knf_forecast.tables.roles import Hints

Result = TypeVar("Result")


@dataclass
class Skipped:
    """The bad series of one table. Unless it `is_allowed`, the first is an error."""

    is_allowed: bool
    reasons: dict[str, str] = field(default_factory=dict)

    def read_table(self, frame: pd.DataFrame, hints: Hints) -> LongTable:
        """Return the good series of a table, which keep their ids even if only one is left."""
        self.reasons.clear()
        try:
            return read_table(frame, hints)
        except RowsError as error:
            if not self.is_allowed or not error.ids:
                raise
            hints = replace(hints, ids=error.ids)
        rows, _ = tidy_columns(frame, hints.named, "table")

        def read(rest: pd.DataFrame) -> LongTable:
            try:
                return read_table(rest, hints)
            except RowsError as error:
                error.rows = rest.index[error.rows]
                raise

        table = self.read(rows, read)
        if table is None:
            raise ValueError(f"No series can be read. {self}")
        return table

    def read(self, rows: pd.DataFrame, read: Callable[[pd.DataFrame], Result]) -> Result | None:
        """Return what `read` makes of tidy rows, less each series with a faulty one, or None."""
        while len(rows):
            try:
                return read(rows)
            except RowsError as error:
                if not self.is_allowed or not error.ids:
                    raise
                ids = rows[list(error.ids)]
                keys = pd.Series(text_keys(ids), rows.index)
                for row in keys[error.rows].drop_duplicates().index:
                    name = series_name(tuple(ids.loc[[row]].to_numpy(object)[0]))
                    self.reasons[name] = f"{error.reason} at position {row}."
                rows = rows[~keys.isin(keys[error.rows])]
        return None

    def in_parts(
        self, table: LongTable, work: Callable[[LongTable], Result]
    ) -> list[tuple[np.ndarray, Result]]:
        """Return the series and the result of each part of a table on which `work` succeeds."""

        def halves(series: np.ndarray) -> Iterator[tuple[np.ndarray, Result]]:
            try:
                yield series, work(table if len(series) == len(table) else table.select(series))
            except ValueError as error:
                if not self.is_allowed:
                    raise
                if len(series) == 1:
                    name = series_name(table.select(series).keys()[0])
                    self.reasons.setdefault(name, str(error))
                    return
                for half in np.array_split(series, 2):
                    yield from halves(half)

        return list(halves(np.arange(len(table))))

    def __str__(self) -> str:
        lines = "".join(f"\n- {name}: {reason}" for name, reason in self.reasons.items())
        return f"Skipped {len(self.reasons):,} series.{lines}"

    def report(self, warn: Callable[..., None] = warnings.warn) -> None:
        """Name every series that was skipped in one warning."""
        if self.reasons:
            warn(str(self), stacklevel=4)
