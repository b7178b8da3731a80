"""Series that are kept after a fit and grow by updates, each with a cutoff to forecast from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from knf_forecast.core.data.panel import Panel, Record

Key = tuple[Any, ...]  # a series' place in a panel or hierarchy; empty for a lone series


@dataclass(frozen=True, eq=False)
class GridSeries:
    """What is known of one series. Steps count from the last row before the cutoff, which is 0."""

    values: np.ndarray
    inputs: np.ndarray | None  # the exogenous columns, which may run past the values
    end: int  # rows up to the cutoff; an update can move it back without losing the later ones
    grid: Any  # the adapter's `TimeGrid`, which gives each step's time

    def observing(self, steps: np.ndarray, rows: np.ndarray) -> "GridSeries":
        """With `rows` merged in and the cutoff at the last of them."""
        positions = steps + self.end - 1
        room = max(-int(positions[0]), 0)
        values, inputs = self.values, self.inputs
        if room:
            values = _lengthen(values, room, 0)
            inputs = None if inputs is None else _lengthen(inputs, room, 0)
        end, grid = int(positions[-1]) + room + 1, self.grid.moved(int(steps[-1]))
        return GridSeries(place(values, positions + room, rows), inputs, end, grid)

    def count_new(self, steps: np.ndarray, rows: np.ndarray) -> int:
        """How many of `rows` hold an observation that is not known already."""
        positions = steps + self.end - 1
        inside = (positions >= 0) & (positions < len(self.values))
        known = np.full_like(rows, np.nan)
        known[inside] = self.values[positions[inside]]
        return int(((rows != known) & ~np.isnan(rows)).any(1).sum())

    def knowing(self, steps: np.ndarray, rows: np.ndarray) -> "GridSeries":
        """With exogenous `rows` merged in; those before the series begins are of no use."""
        inputs = np.empty((0, rows.shape[1])) if self.inputs is None else self.inputs
        positions = steps + self.end - 1
        return replace(self, inputs=place(inputs, positions[positions >= 0], rows[positions >= 0]))


@dataclass(frozen=True)
class History:
    """Every series' observations and inputs.

    A change makes a new history, so errors lose nothing.
    """

    series: dict[Key, GridSeries]
    columns: list[Any]
    inputs: list[Any] | None  # the columns of X
    levels: list[Any]  # the names of the index's levels

    def to_state(self) -> dict[str, Any]:
        """Arrays and pandas' own time labels, for saving."""
        series = {
            key: (one.values, one.inputs, one.end, (one.grid.start, one.grid.step, one.grid.name))
            for key, one in self.series.items()
        }
        return vars(self) | {"series": series}

    @classmethod
    def from_state(cls, state: dict[str, Any], make_grid: Callable[..., Any]) -> "History":
        """Invert `to_state`. Series that end together share one grid again."""
        grids: dict[Any, Any] = {}
        series = {
            key: GridSeries(values, inputs, end, grids.setdefault(grid := make_grid(*times), grid))
            for key, (values, inputs, end, times) in state["series"].items()
        }
        return cls(series, state["columns"], state["inputs"], state["levels"])

    @property
    def grid(self) -> Any:
        """The first series' time grid, whose step the others share."""
        return next(iter(self.series.values())).grid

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
            record.was_negative = np.atleast_1d((one.values[:start] < 0).any(0)) if start else None
            records.append(record)
        return Panel(records, least)

    def names(self) -> dict[str, list[Any]]:
        """The columns of the target and of X, under the names that an export gives them."""
        return {"series": [self.columns], "future_covariates": [self.inputs or []]}


def name_of(key: Key) -> str:
    """A series as errors call it."""
    return "the series" if not key else f"series {key[0] if len(key) == 1 else key!r}"


def place(array: np.ndarray, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A copy of `array` with `rows` at `positions`, lengthened with NaN as needed."""
    result = _lengthen(array, 0, max(int(positions.max(initial=-1)) + 1 - len(array), 0))
    result[positions] = rows
    return result


def _lengthen(array: np.ndarray, before: int, after: int) -> np.ndarray:
    blank = np.full((max(before, after), array.shape[1]), np.nan)
    return np.concatenate([blank[:before], array, blank[:after]])
