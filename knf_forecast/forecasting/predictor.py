"""Forecast every series of a table with a fitted network, a block of series at a time."""

import zlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.history import GridSeries, History
from knf_forecast.core.model import inference
from knf_forecast.core.model.model import Model
from knf_forecast.core.randomness import seeded
from knf_forecast.forecasting.future import Future, missing_row_error
from knf_forecast.forecasting.totals import PATHS, Sums, summarised
from knf_forecast.tables.categories import Categories, encoded
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.placement import Placement, place
from knf_forecast.tables.roles import Names, Roles
from knf_forecast.tables.time_grid import TimeGrid

# A block has about this many rows, past and future, which bounds the memory beside the table's.
_BLOCK_ROWS = 1_000_000


@dataclass(frozen=True)
class Predictor:
    """All that is needed to forecast any part of one table. It holds none of the table's rows.

    A series' forecast does not depend on which other series are in its part.
    """

    network: Model
    # "median" or "mean".
    point: str
    # The grid whose calendar the network learned.
    calendar_grid: TimeGrid
    # The table's columns that the network forecasts, and the covariates and indicators that it
    # reads, in the network's order.
    targets: Names
    inputs: Names
    past_count: int  # the last so many inputs are past covariates
    roles: Roles
    categories: list[Categories]
    usual_grids: list[TimeGrid]
    horizon: int
    # The coverage of each interval, in percent.
    levels: tuple[float, ...]
    skips_bad_series: bool
    # The ids whose groups get totals, from the coarsest on. It is None for no totals.
    totals: Names | None
    cumulative: bool
    seed: int  # of the sampled paths

    @property
    def quantile_levels(self) -> list[float]:
        """The probabilities of the lower and the upper end of each interval."""
        return [0.5 + sign * level / 200 for level in self.levels for sign in (-1, 1)]

    @property
    def needs_paths(self) -> bool:
        """Whether any total is asked for."""
        return self.cumulative or self.totals is not None

    @property
    def value_columns(self) -> list[Hashable]:
        """The names of the forecast's columns after its ids and its time."""
        ends = [f"{end}-{level:g}" for level in self.levels for end in ("lo", "hi")]
        return [
            name for target in self.targets for name in (target, *(f"{target}-{e}" for e in ends))
        ]

    def predict(self, table: LongTable, future: Future | None) -> tuple[pd.DataFrame, list[Sums]]:
        """Return the forecast of the steps after each series of `table`, and sums for totals."""
        values = np.empty((len(table), self.horizon, len(self.targets), 1 + 2 * len(self.levels)))
        times = []
        sums: dict[Any, Sums] = {}
        for series in self._blocks(table):
            block = table.select(series)
            if self.skips_bad_series:
                check_values(block)
            placement = place(block, self.usual_grids)
            times.append(placement.times(self.horizon))
            history = self._history(block, placement, times[-1], future)
            values[series], paths = np.split(
                self._forecast(history, placement), [values.shape[3]], 3
            )
            if self.cumulative:
                paths = paths.cumsum(1)
                values[series] = summarised(paths, self.point, self.quantile_levels)
            if self.totals is not None:
                for one in Sums.of(block.order.keys, paths, times[-1], self.totals):
                    earlier = sums.get(stretch := tuple(one.times))
                    sums[stretch] = one if earlier is None else Sums.joined([earlier, one])
        return self._rows(table.order.keys, times[0].append(times[1:]), values), list(sums.values())

    def total_rows(self, parts: Sequence[Sums], like: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of all totals, finest first, with the columns and the types of `like`."""
        assert self.totals is not None
        sums = Sums.joined(parts)
        # A group of all the ids would only repeat a series.
        finest = min(len(self.totals), len(self.roles.ids) - 1)
        tables = []
        for count in range(finest, -1, -1):
            sums = sums.by(self.totals[:count])
            times = sums.times[np.tile(np.arange(self.horizon), len(sums.keys))]
            values = summarised(sums.values, self.point, self.quantile_levels)
            rows = self._rows(sums.keys, times, values)
            blanks = like[:0].drop(columns=rows.columns).reindex(rows.index)
            tables.append(rows.join(blanks)[like.columns].astype(like.dtypes))
        return pd.concat(tables, ignore_index=True)

    def _rows(self, keys: pd.DataFrame, times: pd.Index, values: np.ndarray) -> pd.DataFrame:
        """Return the ids, the time and the `values` (series, steps, targets, any) as a table."""
        columns = {name: column.array.repeat(self.horizon) for name, column in keys.items()}
        columns[self.roles.time[0]] = times
        columns |= zip(self.value_columns, values.reshape(len(times), -1).T, strict=True)
        return pd.DataFrame(columns, copy=False)

    def _blocks(self, table: LongTable) -> Iterator[np.ndarray]:
        """Yield the numbers of the series in each block."""
        ahead = self.horizon * (len(self.targets) * PATHS // 8 if self.needs_paths else 1)
        block_of_series = (table.lengths + ahead).cumsum() // _BLOCK_ROWS
        yield from np.split(np.arange(len(table)), np.flatnonzero(np.diff(block_of_series)) + 1)

    def _history(
        self, block: LongTable, placement: Placement, times: pd.Index, future: Future | None
    ) -> History:
        """Return the series of a block on their grids, with their covariates at future `times`."""
        targets = placement.spread(as_array(block.values, self.targets))
        each_target = np.split(targets, placement.lengths.cumsum()[:-1])
        each_input: list[np.ndarray] | list[None] = [None] * len(block)
        if self.inputs:
            past = as_array(encoded(block.values, self.categories, "`table`"), self.inputs)
            inputs = placement.spread(past, self.horizon)
            stops = (placement.lengths + self.horizon).cumsum()
            rows_ahead = (stops[:, None] + np.arange(-self.horizon, 0)).ravel()
            if known := self.inputs[: len(self.inputs) - self.past_count]:
                inputs[rows_ahead, : len(known)] = self._inputs_ahead(block, times, future, known)
            each_input = np.split(inputs, stops[:-1])
        parts = zip(block.keys(), each_target, each_input, placement.grid_of_series, strict=True)
        series = {
            key: GridSeries(values, known, len(values), placement.grids[grid])
            for key, values, known, grid in parts
        }
        levels = [*self.roles.ids, self.roles.time[0]]
        return History(
            series, list(self.targets), list(self.inputs) or None, levels, self.past_count
        )

    def _inputs_ahead(
        self, block: LongTable, times: pd.Index, future: Future | None, names: Names
    ) -> np.ndarray:
        """Return the network's inputs (rows, columns) at the future `times` of a block."""
        if future is None:
            raise missing_row_error(block, times, 0)
        rows = future.rows_for(block, times)
        return as_array(encoded(rows, self.categories, "`future`"), names)

    def _forecast(self, history: History, placement: Placement) -> np.ndarray:
        """Return what `_summary` takes from the forecast of every series of `history`."""
        keys = list(history.series)
        width = 1 + 2 * len(self.levels) + (1 + PATHS) * self.needs_paths
        values = np.empty((len(keys), self.horizon, len(self.targets), width))
        # Series of different frequencies would lose their calendar in one panel.
        kind_of_grid, _ = pd.Series([grid.step for grid in placement.grids]).factorize()
        kind_of_series = kind_of_grid[placement.grid_of_series]
        # Neighbours with the same grid and length share one cached array of times.
        neighbourly = np.lexsort((placement.lengths, placement.grid_of_series))
        for kind in np.unique(kind_of_series):
            series = neighbourly[kind_of_series[neighbourly] == kind]
            panel = history.panel(
                [keys[one] for one in series],
                tail=self.network.config.lookback,
                ahead=self.horizon,
                calendar_grid=self.calendar_grid,
            )
            steps = np.broadcast_to(np.arange(1, self.horizon + 1), (len(series), self.horizon))
            # The draws that a series does not share with the others must differ between blocks.
            own_seed = zlib.crc32(str(keys[series[0]]).encode())
            with seeded(own_seed) if self.needs_paths else nullcontext():
                values[series] = inference.forecast_panel(self.network, panel, steps, self._summary)
        return values

    def _summary(self, forecast: Forecast) -> Tensor:
        """Return the point, the ends of each interval and, for totals, the mean and the paths."""
        parts = [inference.point_of(forecast, self.point).unsqueeze(-1)]
        if self.levels:
            parts.append(inference.quantiles(forecast, self.quantile_levels))
        if self.needs_paths:
            parts.append(inference.point_of(forecast, "mean").unsqueeze(-1))
            parts.append(inference.samples(forecast, PATHS, normal=False, seed=self.seed))
        return torch.cat(parts, -1)


def check_values(table: LongTable) -> None:
    """Refuse a series that has an infinite number or an empty target. Its rows must be in order."""
    roles = table.roles
    numbers = tuple(name for name in table.values if name not in roles.text_covariates)
    is_infinite = np.isinf(as_array(table.values, numbers)).any(0)
    if is_infinite.any():
        raise ValueError(f"Column {numbers[is_infinite.argmax()]!r} has an infinite value.")
    is_missing = np.isnan(as_array(table.values, roles.targets))
    is_empty = np.logical_and.reduceat(is_missing, table.order.offsets[:-1]).any(0)
    if is_empty.any():
        raise ValueError(f"Column {roles.targets[is_empty.argmax()]!r} has no values.")


def as_array(values: pd.DataFrame, names: Names) -> np.ndarray:
    """Return some columns as floats (rows, columns), with NaN for what is missing."""
    return values[list(names)].to_numpy(np.float64, na_value=np.nan)
