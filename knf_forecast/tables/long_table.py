"""A table that has been read: its series, their times and their values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.tables.frequency import infer_grid
from knf_forecast.tables.roles import Names, Roles
from knf_forecast.tables.series_ids import RowOrder


@dataclass(frozen=True)
class LongTable:
    """Series that are numbered in the order of their ids.

    `values` holds the targets and then the covariates, with the rows as they came, so that a large
    table is not copied. `order` says which rows each series has.
    """

    roles: Roles
    values: pd.DataFrame
    order: RowOrder

    def __len__(self) -> int:
        """Return the number of series."""
        return len(self.order.keys)

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows of each series."""
        return np.diff(self.order.offsets)

    def keys(self) -> list[tuple[Any, ...]]:
        """Return the ids of each series. A table without ids has one series, whose key is ()."""
        columns = [column.tolist() for _, column in self.order.keys.items()]
        return list(zip(*columns, strict=True)) if columns else [()]

    def times_of(self, series: int) -> pd.Index:
        """Return the times of one series."""
        start, stop = self.order.offsets[series : series + 2]
        return self.order.times.categories.take(self.order.times.codes[start:stop])

    def select(self, series: np.ndarray) -> "LongTable":
        """Return a table of some of the series, whose `values` are in order of series and time."""
        lengths = self.lengths[series]
        offsets = np.append(0, lengths.cumsum())
        shifts = self.order.offsets[series] - offsets[:-1]
        rows = np.arange(offsets[-1]) + shifts.repeat(lengths)
        keys = self.order.keys.take(series).reset_index(drop=True)
        values = self.values.take(self.order.positions(rows))
        return LongTable(self.roles, values, RowOrder(None, offsets, self.order.times[rows], keys))

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the values of each series, indexed by time."""
        for series in range(len(self)):
            rows = self.order.positions(np.arange(*self.order.offsets[series : series + 2]))
            yield self.values.take(rows).set_axis(self.times_of(series))

    def describe(self, count: str | None = None) -> str:
        """Return one line on how the table was read, with `count` for the number of series."""
        roles = self.roles
        try:
            frequency = infer_grid(self.times_of(int(self.lengths.argmax())), "").frequency
        except (TypeError, ValueError):
            frequency = "not regular"
        parts = [
            f"time {_shown(roles.time)} (frequency {frequency})",
            f"id {_shown(roles.ids)}" if roles.ids else "no id",
            f"target {_shown(roles.targets)}",
        ]
        others = {"covariates": roles.covariates, "left out": roles.left_out}
        parts += [f"{role} {_shown(names)}" for role, names in others.items() if names]
        if roles.zero_grid is not None:
            parts.append("missing rows are zeros")
        shortest = int(self.lengths.argmin())
        # So short a series may be due to a mistyped id.
        if self.lengths[shortest] < 0.1 * np.median(self.lengths):
            name = series_name(self.keys()[shortest])
            parts.append(f"{name} has only {self.lengths[shortest]} row(s)")
        return f"Read {count or f'{len(self):,}'} series: {'; '.join(parts)}."


def _shown(names: Names) -> str:
    """Return the first few names in quotes, and how many more there are."""
    shown = ", ".join(map(repr, names[:6]))
    return f"{shown} and {len(names) - 6} more" if len(names) > 6 else shown
