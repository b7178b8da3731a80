"""Read the table of covariates ahead, and look up the rows that a forecast needs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.reader import read_like
from knf_forecast.tables.roles import Roles
from knf_forecast.tables.series_ids import id_text


@dataclass(frozen=True)
class Future:
    """The covariates ahead, in order of series and time.

    They may have only some of the table's ids, or none. A row then holds for every series that
    has its ids, as a holiday does for all shops.
    """

    table: LongTable
    # The ids of each series, as text.
    keys: pd.Index
    # A rising number for each row, which is made of its series and its time.
    row_codes: np.ndarray

    @classmethod
    def read(cls, tidy: pd.DataFrame, roles: Roles) -> "Future":
        """Return the covariates in a tidy table that has columns like one with these `roles`."""
        check_columns(list(tidy), roles)
        ids = tuple(name for name in roles.ids if name in tidy)
        try:
            table = read_like(tidy, replace(roles, ids=ids, targets=()))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In `future`: {error}") from None
        times = table.order.times
        row_codes = len(times.values) * np.arange(len(table)).repeat(table.lengths) + times.codes
        return cls(table, _text_keys(table.order.keys), row_codes)

    def positions_of(self, table: LongTable, times: pd.Index) -> np.ndarray:
        """Return the rows at `times`, of which each series of `table` has equally many.

        A row that is missing is an error.
        """
        horizon = len(times) // len(table)
        keys = _text_keys(table.order.keys[list(self.table.roles.ids)])
        series = self.keys.get_indexer(keys).repeat(horizon)
        known_times = self.table.order.times.values
        time_codes = known_times.get_indexer(times)
        wanted = len(known_times) * series + time_codes
        rows = self.row_codes.searchsorted(wanted).clip(max=len(self.row_codes) - 1)
        is_missing = (series < 0) | (time_codes < 0) | (self.row_codes[rows] != wanted)
        if is_missing.any():
            raise missing_row_error(table, times, int(is_missing.argmax()))
        return self.table.order.positions(rows)

    def rows_for(self, table: LongTable, times: pd.Index) -> pd.DataFrame:
        """Return the covariates in those rows."""
        return self.table.values.take(self.positions_of(table, times))


def check_columns(columns: list, roles: Roles) -> None:
    """Refuse a `future` whose `columns` lack the time or a covariate."""
    for name in (*roles.time, *roles.covariates):
        if name not in columns:
            raise ValueError(f"`future` needs the column {name!r}, but has only {columns}.")


def missing_row_error(table: LongTable, times: pd.Index, row: int) -> ValueError:
    """Return the error for a `future` that lacks this one of the rows at `times`."""
    horizon = len(times) // len(table)
    return ValueError(
        f"`future` has no row for {series_name(table.keys()[row // horizon])} at {times[row]}. It "
        f"must hold {list(table.roles.covariates)} for the {horizon} step(s) after the last row of "
        "each series."
    )


def _text_keys(keys: pd.DataFrame) -> pd.Index:
    """Return each row of ids as one text, so that ids of different dtypes can be matched."""
    text = np.full(len(keys), "", object)
    for _, column in keys.items():
        text = text + "\x1f" + id_text(column)
    return pd.Index(text, dtype=object)
