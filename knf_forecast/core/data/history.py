"""The series that a forecaster keeps after a fit, which updates extend and forecasts start from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record, same_step

# A series' place in a panel or a hierarchy. It is empty for a lone series.
Key = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class GridSeries:
    """One series on a regular time grid, with NaN wherever nothing is known.

    Its cutoff is the row that forecasts start from. Steps count from the cutoff, which is step 0.
    """

    # The target (time, channels).
    values: np.ndarray
    # The exogenous data (time, columns). It begins with the values, and may run on past them.
    inputs: np.ndarray | None
    # The number of rows up to and including the cutoff. An update may move the cutoff back, and the
    # later rows are then kept.
    end: int
    # The `TimeGrid` that gives each step's time. The core does not import it, as it needs pandas.
    grid: Any

    def with_observations(self, steps: np.ndarray, rows: np.ndarray) -> "GridSeries":
        """Return the series with `rows` merged in at `steps`, and its cutoff at the last one."""
        positions = steps + self.end - 1
        values = self.values
        inputs = self.inputs
        rows_before_start = max(-int(positions[0]), 0)
        if rows_before_start:
            positions = positions + rows_before_start
            values = _padded(values, before=rows_before_start)
            inputs = None if inputs is None else _padded(inputs, before=rows_before_start)
        return GridSeries(
            values=merge_rows(values, positions, rows),
            inputs=inputs,
            end=int(positions[-1]) + 1,
            grid=self.grid.starting_at(int(steps[-1])),
        )

    def with_inputs(self, steps: np.ndarray, rows: np.ndarray) -> "GridSeries":
        """Return the series with exogenous `rows` merged in, less any from before its start."""
        inputs = np.empty((0, rows.shape[1])) if self.inputs is None else self.inputs
        positions = steps + self.end - 1
        inside = positions >= 0
        return replace(self, inputs=merge_rows(inputs, positions[inside], rows[inside]))

    def tail_start(self, length: int) -> int:
        """Return the first row that windows within the last `length` rows can depend on.

        A window that lies in a gap is forecast from the rows before the gap. So a tail that would
        begin in a gap reaches back over it, in every column, and by its own length more.
        """
        start = max(self.end - length, 0)
        # On one row, plain Python is several times as fast as numpy.
        if not any(map(math.isnan, self.values[start].tolist())):
            return start
        in_gap = np.isnan(self.values[start])
        observed_backwards = ~np.isnan(self.values[start::-1, in_gap])
        return max(start - int(observed_backwards.argmax(0).max()) - length, 0)


@dataclass(frozen=True)
class History:
    """The observations and the exogenous data of every series.

    A history never changes. An update makes a new one, so that a failed update loses nothing.
    """

    series: dict[Key, GridSeries]
    # The names of the columns of the target, of the columns of `X`, and of the index's levels.
    columns: list[Any]
    inputs: list[Any] | None
    levels: list[Any]
    # The last so many of the `inputs` are known only up to the cutoff.
    past_count: int = 0

    @property
    def future_inputs(self) -> list[Any]:
        """The names of the columns of `X` that are known in advance."""
        inputs = self.inputs or []
        return inputs[: len(inputs) - self.past_count]

    @property
    def past_inputs(self) -> list[Any]:
        """The names of the columns of `X` that are known only up to the cutoff."""
        return (self.inputs or [])[len(self.future_inputs) :]

    def to_state(self) -> dict[str, Any]:
        """Return the history for saving, as arrays and pandas' time labels and no class of ours."""
        series = {
            key: (one.values, one.inputs, one.end, (one.grid.start, one.grid.step, one.grid.name))
            for key, one in self.series.items()
        }
        return vars(self) | {"series": series}

    @classmethod
    def from_state(cls, state: dict[str, Any], make_grid: Callable[..., Any]) -> "History":
        """Return the history that `to_state` described. Equal grids become one object again."""
        shared_grids: dict[Any, Any] = {}
        series = {}
        for key, (values, inputs, end, grid_fields) in state["series"].items():
            grid = make_grid(*grid_fields)
            series[key] = GridSeries(values, inputs, end, shared_grids.setdefault(grid, grid))
        contents: dict[str, Any] = state | {"series": series}
        return cls(**contents)

    @property
    def grid(self) -> Any:
        """The time grid of the first series, which stays the first through every update."""
        return next(iter(self.series.values())).grid

    def check_inputs(self, last_steps: np.ndarray | int) -> None:
        """Raise an error if `X` ends before `last_steps`, given for each series or for all."""
        if not self.inputs:
            return
        if not self.future_inputs:
            last_steps = np.minimum(last_steps, 0)
        each_last_step = np.broadcast_to(last_steps, len(self.series)).tolist()
        for (key, one), step in zip(self.series.items(), each_last_step, strict=True):
            if one.inputs is None or len(one.inputs) < one.end + step:
                time = one.grid.labels(np.array([step]))[0]
                raise ValueError(
                    f"The model was fitted with `X`, and needs it for {series_name(key)} "
                    f"up to {time}."
                )

    def panel(
        self,
        keys: Sequence[Key] | None = None,
        tail: int | None = None,
        least: int = 1,
        ahead: int = 0,
        calendar_grid: Any = None,
    ) -> Panel:
        """Return the series with these `keys`, by default all, up to their cutoffs.

        With `tail`, each has only the rows that windows within its last `tail` rows depend on.
        `least` is the number of observed values that a series needs. The times run on for `ahead`
        steps past the cutoff.

        Series that differ only in when they are closed, such as a shop and an office, have the same
        calendar. A panel shares one only if its series state the same step, so they all state the
        mean step of `calendar_grid`, which is by default that of the first series.
        """
        calendar_grid = calendar_grid or self.grid
        # Most series share one grid object, and finding it by `id` is far quicker than by value.
        known_times: dict[tuple[int, int], tuple[np.ndarray, float]] = {}
        records = []
        for key in self.series if keys is None else keys:
            one = self.series[key]
            start = 0 if tail is None else one.tail_start(tail)
            span = id(one.grid), one.end - start
            if span not in known_times:
                known_times[span] = _times_and_step(one.grid, one.end - start, ahead, calendar_grid)
            records.append(self._record(key, start, *known_times[span]))
        return Panel(records, least)

    def _record(self, key: Key, start: int, time: np.ndarray, step: float) -> Record:
        """Return one series from row `start` to its cutoff, with these times."""
        one = self.series[key]
        count = len(self.future_inputs)
        return Record(
            series_name(key),
            one.values[start : one.end],
            self.columns,
            past=None if one.inputs is None else one.inputs[start : one.end, count:],
            future=None if one.inputs is None else one.inputs[start:, :count],
            time=time,
            step=step,
            was_negative=np.fmin.reduce(one.values[:start]) < 0 if start else None,
            offset=start,
            whole=one.values[: one.end],
            future_columns=self.future_inputs,
            past_columns=self.past_inputs,
        )

    def column_names(self) -> dict[str, list[Any]]:
        """Return the columns of the target and of `X`, under the names that an export uses."""
        inputs = {"future_covariates": [self.future_inputs], "past_covariates": [self.past_inputs]}
        return {"series": [self.columns], **inputs}


def series_name(key: Key) -> str:
    """Return what error messages call the series with this key."""
    if not key:
        return "the series"
    return f"series {key[0] if len(key) == 1 else key!r}"


def merge_rows(array: np.ndarray, positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a copy of `array` with `rows` at `positions`, lengthened with NaN as needed.

    NaN in `rows` means that nothing is known, so it leaves the value in `array` as it is.
    """
    length = int(positions.max(initial=-1)) + 1
    merged = _padded(array, after=max(length - len(array), 0))
    unknown = np.isnan(rows)
    merged[positions] = np.where(unknown, merged[positions], rows) if unknown.any() else rows
    return merged


def _times_and_step(
    grid: Any, rows: int, ahead: int, calendar_grid: Any
) -> tuple[np.ndarray, float]:
    """Return the times of a series' last `rows` and `ahead` more, and the step that it states."""
    time, step = grid.numbers(1 - rows, 1 + ahead)
    has_same_calendar = same_step(grid.spacing, calendar_grid.spacing)
    return time, calendar_grid.mean_step if has_same_calendar else step


def _padded(array: np.ndarray, before: int = 0, after: int = 0) -> np.ndarray:
    """Return a copy of `array` with so many rows of NaN before and after it."""
    blank = np.full((max(before, after), array.shape[1]), np.nan)
    return np.concatenate([blank[:before], array, blank[:after]])
