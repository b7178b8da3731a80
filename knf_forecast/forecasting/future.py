"""Read the table of covariates ahead, and look up the rows that a forecast needs."""

import warnings
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.tables.codes import RowsError
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.reader import read_like
from knf_forecast.tables.roles import Roles
from knf_forecast.tables.series_ids import id_text
from knf_forecast.tables.spreadsheet import empty_columns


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
        roles = replace(roles, covariates=roles.known_ahead, past_covariates=())
        ids = tuple(name for name in roles.ids if name in tidy and name not in empty_columns(tidy))
        try:
            table = read_like(tidy, replace(roles, ids=ids, targets=(), zero_grid=None))
        except (TypeError, ValueError) as error:
            error.args = (f"In `future`: {error}",)
            if isinstance(error, RowsError):
                error.reason = f"In `future`: {error.reason}"
            raise
        times = table.order.times
        row_codes = (
            len(times.categories) * np.arange(len(table)).repeat(table.lengths) + times.codes
        )
        return cls(table, text_keys(table.order.keys), row_codes)

    def positions_of(self, table: LongTable, times: pd.Index) -> np.ndarray:
        """Return the rows at `times`, of which each series of `table` has equally many.

        A row that is missing is an error.
        """
        horizon = len(times) // len(table)
        keys = text_keys(table.order.keys[list(self.table.roles.ids)])
        series = self.keys.get_indexer(keys).repeat(horizon)
        known_times = self.table.order.times.categories
        time_codes = known_times.get_indexer(times)
        wanted = len(known_times) * series + time_codes
        rows = self.row_codes.searchsorted(wanted).clip(max=len(self.row_codes) - 1)
        is_missing = (series < 0) | (time_codes < 0) | (self.row_codes[rows] != wanted)
        if is_missing.any():
            raise missing_row_error(table, times, int(is_missing.argmax()))
        return self.table.order.positions(rows)

    def rows_for(self, table: LongTable, times: pd.Index) -> pd.DataFrame:
        """Return the covariates in those rows, and warn of a number that may be in other units.

        The rows of `table` must be in order, as `select` leaves them.
        """
        rows = self.table.values.take(self.positions_of(table, times))
        for name in rows.columns.difference(table.roles.text_covariates, sort=False):
            past = abs(table.values[name].to_numpy(float, na_value=np.nan))
            largest = np.fmax.reduceat(past, table.order.offsets[:-1])
            largest = largest.repeat(len(rows) // len(table))
            is_far = (abs(rows[name].to_numpy(float, na_value=np.nan)) > 10 * largest) & (
                largest > 0
            )
            if is_far.any():
                row = int(is_far.argmax())
                owner = series_name(table.keys()[row * len(table) // len(rows)])
                warnings.warn(
                    f"Column {name!r} of `future` has {rows[name].iloc[row]:g} for {owner} at "
                    f"{times[row]}, where its past has at most {largest[row]:g}. Check its unit.",
                    stacklevel=2,
                )
        return rows

    def warn_of_new_series(self, keys: pd.DataFrame, skipped: Container[str] = ()) -> None:
        """Name the planned series that are neither among the table's `keys` nor `skipped`."""
        is_new = ~self.keys.isin(text_keys(keys[list(self.table.roles.ids)]))
        new = self.table.order.keys[is_new].itertuples(index=False, name=None)
        names = [name for name in map(series_name, new) if name not in skipped]
        if names:
            warnings.warn(
                f"`future` has {list(self.table.roles.covariates)} for series with no history, "
                f"which get no forecast: {', '.join(names)}.",
                stacklevel=4,
            )


def check_columns(columns: list, roles: Roles) -> None:
    """Refuse a `future` whose `columns` lack the time or a covariate."""
    for name in (*roles.time, *roles.known_ahead):
        if name not in columns:
            raise ValueError(f"`future` needs the column {name!r}, but has only {columns}.")


def missing_row_error(table: LongTable, times: pd.Index, row: int) -> ValueError:
    """Return the error for a `future` that lacks this one of the rows at `times`."""
    horizon = len(times) // len(table)
    return ValueError(
        f"`future` has no row for {series_name(table.keys()[row // horizon])} at {times[row]}. It "
        f"must hold {list(table.roles.known_ahead)} for the {horizon} step(s) after the last row "
        "of each series."
    )


def text_keys(keys: pd.DataFrame) -> pd.Index:
    """Return each row of ids as one text, so that ids of different dtypes can be matched."""
    text = np.full(len(keys), "", object)
    for _, column in keys.items():
        text = text + "\x1f" + id_text(column)
    return pd.Index(text, dtype=object)
