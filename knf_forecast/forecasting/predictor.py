"""Forecast every series of a table with a fitted network, a block of series at a time."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.history import GridSeries, History
from knf_forecast.core.model import inference
from knf_forecast.core.model.model import Model
from knf_forecast.forecasting.future import Future, missing_row_error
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

    @property
    def value_columns(self) -> list[Hashable]:
        """The names of the forecast's columns after its ids and its time."""
        ends = [f"{end}-{level:g}" for level in self.levels for end in ("lo", "hi")]
        return [
            name for target in self.targets for name in (target, *(f"{target}-{e}" for e in ends))
        ]

    def predict(self, table: LongTable, future: Future | None) -> pd.DataFrame:
        """Return the ids, the time and the forecast of each step after each series of `table`."""
        values = np.empty((len(table), self.horizon, len(self.value_columns)))
        times = []
        for series in self._blocks(table):
            block = table.select(series)
            if self.skips_bad_series:
                check_values(block)
            placement = place(block, self.usual_grids)
            times.append(placement.future_times(self.horizon))
            history = self._history(block, placement, times[-1], future)
            values[series] = self._forecast(history, placement)
        keys = table.order.keys
        columns = {name: column.array.repeat(self.horizon) for name, column in keys.items()}
        columns[self.roles.time[0]] = times[0].append(times[1:])
        columns |= zip(self.value_columns, values.reshape(-1, values.shape[2]).T, strict=True)
        return pd.DataFrame(columns, copy=False)

    def _blocks(self, table: LongTable) -> Iterator[np.ndarray]:
        """Yield the numbers of the series in each block."""
        block_of_series = (table.lengths + self.horizon).cumsum() // _BLOCK_ROWS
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
        """Return the forecast (series, steps, value columns) of every series of `history`."""
        keys = list(history.series)
        values = np.empty((len(keys), self.horizon, len(self.value_columns)))
        # Series of different frequencies would lose their calendar in one panel.
        steps_of_grids = np.array([str(grid.step) for grid in placement.grids])
        _, kind_of_grid = np.unique(steps_of_grids, return_inverse=True)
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
            forecast = inference.forecast_panel(self.network, panel, steps, self._point_and_ends)
            values[series] = forecast.reshape(len(series), self.horizon, -1)
        return values

    def _point_and_ends(self, forecast: Forecast) -> Tensor:
        """Return the point and then the ends of each interval: (batch, steps, channels, values)."""
        point = inference.point_of(forecast, self.point).unsqueeze(-1)
        if not self.levels:
            return point
        quantile_levels = [0.5 + sign * level / 200 for level in self.levels for sign in (-1, 1)]
        return torch.cat([point, inference.quantiles(forecast, quantile_levels)], -1)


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
