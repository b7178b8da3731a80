"""What `KNFForecaster` remembers of its data."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.adapters.tables import frames
from knf_forecast.adapters.tables.frames import GridSeries, Key, name_of
from knf_forecast.adapters.tables.time_grid import TimeGrid
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.data.panel import Panel, Record


@dataclass(frozen=True)
class History:
    """Every series' observations and inputs.

    A change makes a new history, so errors lose nothing.
    """

    series: dict[Key, GridSeries]
    columns: list[Any]
    inputs: list[Any] | None  # the columns of X
    levels: list[Any]  # the names of the index's levels

    @classmethod
    def of(cls, y: pd.DataFrame, X: pd.DataFrame | None) -> "History":
        """The history that `fit` starts."""
        inputs = None if X is None else list(X.columns)
        history = cls(frames.read(y), list(y.columns), inputs, list(y.index.names)).knowing(X)
        history.check_inputs(np.full((len(history.series), 1), -1))
        return history

    def to_state(self) -> dict[str, Any]:
        """Arrays and pandas' own time labels, for saving."""
        series = {
            key: (one.values, one.inputs, one.end, (one.grid.start, one.grid.step, one.grid.name))
            for key, one in self.series.items()
        }
        return vars(self) | {"series": series}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "History":
        """Invert `to_state`. Series that end together share one grid again."""
        grids: dict[TimeGrid, TimeGrid] = {}
        series = {
            key: GridSeries(values, inputs, end, grids.setdefault(grid := TimeGrid(*times), grid))
            for key, (values, inputs, end, times) in state["series"].items()
        }
        return cls(**state | {"series": series})

    @property
    def grid(self) -> TimeGrid:
        """The first series' time grid, whose step the others share."""
        return next(iter(self.series.values())).grid

    def restarted(self, y: pd.DataFrame) -> "History":
        """A history of other series with the same columns."""
        y = self._matched(y)
        return replace(self, series=frames.read(y), levels=list(y.index.names))

    def updated(self, y: pd.DataFrame, X: pd.DataFrame | None) -> "tuple[History, dict[Key, int]]":
        """With new observations merged in, and how many of them each of their series lacked."""
        y, series, keys = self._matched(y), dict(self.series), {}
        if y.index.nlevels != len(self.levels):
            raise ValueError(
                f"`y` has {y.index.nlevels} index level(s), but had {len(self.levels)} in `fit`."
            )
        for key, times, rows in frames.split(y):
            if key not in series:
                series[key] = GridSeries(
                    rows[:0], None, 1, replace(self.grid, start=times[:1].tolist()[0])
                )
            keys[key] = series[key].count_new(times, rows, name_of(key))
            series[key] = series[key].observing(times, rows, name_of(key))
        history = replace(self, series=series).knowing(X)
        history.check_inputs(np.full((len(series), 1), -1))
        history.panel(list(keys), tail=len(y))
        return history, keys

    def knowing(self, X: pd.DataFrame | None) -> "History":
        """With exogenous rows merged in."""
        if X is None:
            return self
        if self.inputs is None:
            raise ValueError("`X` was given, but the model was fitted without it.")
        return replace(
            self, series=frames.with_inputs(self.series, frames.by_name(X, self.inputs, "X"))
        )

    def check_inputs(self, ahead: np.ndarray) -> None:
        """Refuse to go on if X ends before the last of `ahead` (series, rows after the cutoff)."""
        for (key, one), rows in zip(
            self.series.items() if self.inputs else (), ahead, strict=False
        ):
            if one.inputs is None or len(one.inputs) <= one.end + rows[-1]:
                time = one.grid.labels(rows[-1:] + 1)[0]
                raise ValueError(
                    f"The model was fitted with `X`, and needs it for {name_of(key)} up to {time}."
                )

    def panel(
        self,
        keys: Sequence[Key] | None = None,
        tail: int | None = None,
        least: int = 1,
        ahead: int = 0,
    ) -> Panel:
        """The series up to their cutoffs; with `tail`, only the rows that a forecast can need.

        Their times run on for `ahead` steps.
        """
        records = []
        for key in self.series if keys is None else keys:
            one = self.series[key]
            start = 0 if tail is None else max(one.end - tail, 0)
            # A window that ends in a gap may need a value from further back.
            start = 0 if np.isnan(one.values[one.end - 1]).any() else start
            future = None if one.inputs is None else one.inputs[start:]
            values = one.values[start : one.end]
            record = Record(name_of(key), values, self.columns, future=future, offset=start)
            record.time, record.step = one.grid.numbers(1 - len(values), 1 + ahead)
            record.was_negative = (one.values[:start] < 0).any(0) if start else None
            records.append(record)
        return Panel(records, least)

    def horizons(self, fh: Any) -> tuple[np.ndarray, pd.Index]:
        """Steps from each series' own end (series, len(wanted)), and the forecast's index."""
        wanted, relative = fh.to_pandas(), fh.is_relative
        found: dict[int, tuple[int, np.ndarray, pd.Index]] = {}
        for key, one in self.series.items():
            if id(grid := one.grid) not in found:
                if relative and pd.api.types.is_integer_dtype(wanted):
                    steps = wanted.to_numpy(dtype=int)
                else:
                    steps = grid.locate(grid.start + wanted if relative else wanted, "`fh`")
                if steps[0] < 1:
                    raise NotImplementedError(
                        f"`fh` must lie after the end of {name_of(key)}, {grid.start}."
                    )
                check_count("forecast horizon", steps[-1], 1, MAX_STEPS_AHEAD)
                found[id(grid)] = len(found), steps, _labels(grid, steps, fh)
        choice = np.array([found[id(one.grid)][0] for one in self.series.values()])
        _, each, labels = zip(*found.values(), strict=True)
        if len(self.levels) == 1:
            return np.array(each), labels[0]
        count = len(wanted)
        times = labels[0].append(list(labels[1:]))[
            (choice[:, None] * count + np.arange(count)).ravel()
        ]
        places = [pd.Index(level).repeat(count) for level in zip(*self.series, strict=True)]
        return np.array(each)[choice], pd.MultiIndex.from_arrays(
            [*places, times], names=self.levels
        )

    def wrap(self, values: np.ndarray, position: int, columns: Sequence[Any]) -> Any:
        """Values from `position` of the only series on, as a Series or a frame."""
        (one,) = self.series.values()
        index = one.grid.labels(np.arange(len(values)) + position - one.end + 1)
        if len(columns) == 1:
            return pd.Series(values[:, 0], index, name=columns[0])
        return pd.DataFrame(values, index, list(columns))

    def names(self) -> dict[str, list[Any]]:
        """The columns of the target and of X, under the names that an export gives them."""
        return {"series": [self.columns], "future_covariates": [self.inputs or []]}

    def _matched(self, y: pd.DataFrame) -> pd.DataFrame:
        lone = len(self.columns) == y.shape[1] == 1
        return y if lone else frames.by_name(y, self.columns, "y")


def _labels(grid: TimeGrid, steps: np.ndarray, fh: Any) -> pd.Index:
    """The times of `steps`, unless one of sktime's composites needs the labels that it expects."""
    stepped = isinstance(grid.start, int) and grid.step > 1
    if not (stepped and fh.is_relative) or getattr(fh, "counts_rows", False):
        return grid.labels(steps)
    warnings.warn(
        f"The index steps by {grid.step}, but sktime labels a relative `ForecastingHorizon` as if "
        "it stepped by 1, and so does this forecast. For the index's own labels, use an absolute "
        "horizon, or pass the steps to `KNFForecaster` as a list.",
        stacklevel=2,
    )
    return pd.Index(grid.start + steps, name=grid.name)
