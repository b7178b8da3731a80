"""Checked series in flat arrays, from which windows are gathered a batch at a time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from knf_forecast.core.config import MIN_OBSERVATIONS, Layout
from knf_forecast.core.data.batch import Batch

_KINDS = {
    "values": "",
    "past": "the past covariates of ",
    "future": "the future covariates of ",
    "weight": "the sample weights of ",
    "static": "the static covariates of ",
    "time": "the times of ",
}


@dataclass
class Record:
    """One series, with whatever accompanies it aligned to its first step."""

    name: str  # as errors call it, such as "series 3"
    values: np.ndarray  # (time, channels)
    columns: Sequence[object] | None = None
    past: np.ndarray | None = None
    future: np.ndarray | None = None  # may run on past the series' end
    weight: np.ndarray | None = None
    static: np.ndarray | None = None  # (1, columns)
    # (time, 1), running on as far as is forecast: days since 1970 on the local clock, or an
    # integer index. `step` is their usual difference, and negative for an integer index.
    time: np.ndarray | None = None
    step: float = 0.0
    was_negative: np.ndarray | None = None  # (channels,): before the first of these rows
    offset: int = 0  # the position of the first row, if these rows are only a tail

    def column(self, index: int) -> str:
        """A column of the target, as errors call it."""
        return f"column {index if self.columns is None else self.columns[index]!r}"


def same_step(one: float, other: float) -> bool:
    """Whether two time steps are of one frequency; months and business days vary a little."""
    return abs(one - other) <= 0.15 * abs(other)


class Panel:
    """Many series end to end. Row 0 of each array is NaN and stands for all padding."""

    def __init__(self, records: Sequence[Record], least: int = MIN_OBSERVATIONS) -> None:
        if not records:
            raise ValueError("No series were given.")
        self.records = records
        self.lengths = np.array([len(record.values) for record in records])
        self._arrays: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        # Series with unlike steps share no calendar.
        self.step = (
            records[0].step if all(same_step(r.step, records[0].step) for r in records) else 0
        )
        for kind in _KINDS:
            if kind != "time":
                self._stack(kind, records)
        # Series often share one array of times, which is then held once.
        _, distinct, self._clocks = np.unique(
            [id(record.time) for record in records], return_index=True, return_inverse=True
        )
        if self.step:
            self._stack("time", [records[index] for index in distinct])
        self._check_observed(least)
        weight = self.flat("weight")
        if weight is not None and weight.shape[1] not in (1, self.layout.channels):
            raise ValueError("`sample_weight` must have one component, or one for each target.")
        if weight is not None and (weight < 0).any():
            raise ValueError(
                f"Sample weights cannot be negative: {self._place('weight', weight < 0)}."
            )

    @property
    def layout(self) -> Layout:
        """The number of columns of each kind."""
        arrays = [self.flat(kind) for kind in ("values", "past", "future", "static")]
        return Layout(*(0 if array is None else array.shape[1] for array in arrays))

    @cached_property
    def spacing(self) -> float:
        """The time between most rows, which is under `step` if there are closed times."""
        if "time" not in self._arrays or not 0 < self.step < 2:
            return self.step
        steps = np.diff(self._longest_times)
        return (
            min(float(np.median(steps[steps > 0])), self.step) if (steps > 0).any() else self.step
        )

    @cached_property
    def _longest_times(self) -> np.ndarray:
        return max((record.time for record in self.records), key=len)[:1000, 0]  # type: ignore[arg-type, index]

    def steps_in(self, days: float) -> int:
        """How many rows lie between one and the one that is so many `days` later."""
        if days > 1 or self.spacing > 0.99 * self.step:
            return round(days / self.step)
        times = self._longest_times
        later = np.searchsorted(times, times + days - self.spacing / 2)
        return int(np.median(later - np.arange(len(times))))

    def flat(self, kind: str) -> np.ndarray | None:
        """All rows of one kind, without the padding row."""
        return self._arrays[kind][0][1:] if kind in self._arrays else None

    def gather(
        self, series: np.ndarray, origins: np.ndarray, lookback: int, reach: int, horizon: int = 0
    ) -> Batch:
        """The windows that end before `origins`.

        The last `horizon` of `reach` steps are the target.
        """
        weight = self._take("weight", series, origins, reach - horizon, reach) if horizon else None
        static = self._take("static", series, np.zeros_like(origins), 0, 1)
        past = self._take("values", series, origins, -lookback, 0)
        time = self._take("time", self._clocks[series], origins, -lookback, reach)
        assert past is not None
        return Batch(
            past=past,
            past_covariates=self._take("past", series, origins, -lookback, 0),
            future_covariates=self._take("future", series, origins, -lookback, reach),
            static=None if static is None else static[:, 0],
            target=self._take("values", series, origins, reach - horizon, reach)
            if horizon
            else None,
            weight=None if weight is None else weight.nan_to_num(),
            time=None if time is None else time[..., 0],
            effect=self._take("effect", series, origins, -lookback, reach),
            negative=torch.from_numpy(self._first_negative[series] < origins[:, None]),
        )

    def context(self, series: np.ndarray, origins: np.ndarray, lookback: int, steps: int) -> Batch:
        """Windows to forecast from.

        One that lies inside a gap is given the last value before it.
        """
        batch = self.gather(series, origins, lookback, steps)
        for row, channel in batch.past.isnan().all(1).nonzero().tolist():
            record, origin = self.records[series[row]], origins[row]
            earlier = record.values[:origin, channel]
            earlier = earlier[~np.isnan(earlier)]
            if not len(earlier):
                raise ValueError(
                    f"Cannot forecast {record.name} from position {origin}: "
                    f"{record.column(channel)} "
                    "has no observed value before it. Start later, or strip the leading NaN."
                )
            batch.past[row, 0, channel] = float(earlier[-1])
        return batch

    def cropped(self, starts: np.ndarray, origins: np.ndarray, stops: np.ndarray) -> "Panel":
        """Each series blank outside `starts` to `stops`, and its past covariates from `origins`."""
        result, used = copy(self), starts < stops
        result._arrays = dict(self._arrays)
        for kind in self._arrays.keys() - {"time"}:
            rows, firsts = self._arrays[kind]
            spans = {"past": (starts, origins), "static": (0 * used, 1 * used)}
            (first, stop), sizes = spans.get(kind, (starts, stops)), np.diff(firsts)
            if (first > 0).any() or (stop < sizes).any():
                first = first.clip(0, sizes)
                stop = stop.clip(first, sizes)
                runs = np.stack([first, stop - first, sizes - stop], 1).ravel()
                inside = np.r_[False, np.tile([False, True, False], len(sizes)).repeat(runs)]
                result._arrays[kind] = np.where(inside[:, None], rows, np.nan), firsts
        if "weight" in self._arrays:
            # No lookback holds the rows from the last origin on, so without weight they are unread.
            series, position = self.places()
            weight = self._take("weight", series, position, 0, 1)
            assert weight is not None
            unread = (position >= origins[series])[:, None] & (weight[:, 0].numpy() == 0)
            rows, firsts = result._arrays["values"]
            result._arrays["values"] = (
                np.where(np.pad(unread, ((1, 0), (0, 0))), np.nan, rows),
                firsts,
            )
        return result

    @cached_property
    def _first_negative(self) -> np.ndarray:
        """The position of each series' first negative value: (series, channels)."""
        values, starts = self._arrays["values"]
        first = np.empty((len(self.records), values.shape[1]), int)
        for channel, column in enumerate(values.T):
            rows = np.append(np.flatnonzero(column < 0), len(column))
            found = rows[rows.searchsorted(starts[:-1])]
            first[:, channel] = np.where(found < starts[1:], found - starts[:-1], np.iinfo(int).max)
        for index, record in enumerate(self.records):
            if record.was_negative is not None:
                first[index, record.was_negative] = -1
        return first

    def without(self, *kinds: str) -> "Panel":
        """A copy whose windows lack these kinds of rows."""
        result = copy(self)
        result._arrays = {
            kind: arrays for kind, arrays in self._arrays.items() if kind not in kinds
        }
        return result

    def longest(self, most: int = 1) -> list[np.ndarray]:
        """The first channel of the longest series, then of others spread over the longer half."""
        values, starts = self._arrays["values"]
        counts = self._count(~np.isnan(values[1:, 0]))
        half = np.argsort(-counts, kind="stable")[: max(((counts > 0).sum() + 1) // 2, 1)]
        return [values[starts[i] : starts[i + 1], 0] for i in half[:: -(-len(half) // most)]]

    def places(self, kind: str = "values") -> tuple[np.ndarray, np.ndarray]:
        """The series and the position of each row of `flat(kind)`."""
        rows, firsts = self._arrays[kind]
        series = np.repeat(np.arange(len(self.lengths)), np.diff(firsts))
        return series, np.arange(1, len(rows)) - firsts[series]

    def hold_effect(self, effect: np.ndarray | None) -> None:
        """Keep the forcing at each row of the target, so that no batch need compute it."""
        self._arrays.pop("effect", None)
        if effect is not None:
            self._arrays["effect"] = np.pad(effect, ((1, 0), (0, 0))), self._arrays["values"][1]

    def mean_by_series(self, rows: np.ndarray) -> np.ndarray:
        """The mean of each series' part of `rows`, which are laid out as `flat("values")`."""
        starts, known = self._arrays["values"][1][:-1] - 1, ~np.isnan(rows)
        total = np.add.reduceat(np.where(known, rows, 0), starts)
        return total / np.maximum(self._count(known), 1)

    def _count(self, marks: np.ndarray) -> np.ndarray:
        """How many of each series' rows are marked; `marks` are laid out as `flat("values")`."""
        return np.add.reduceat(marks, self._arrays["values"][1][:-1] - 1, dtype=np.int32)

    def _take(
        self, kind: str, series: np.ndarray, origins: np.ndarray, start: int, stop: int
    ) -> torch.Tensor | None:
        if kind not in self._arrays:
            return None
        rows, starts = self._arrays[kind]
        first = starts[series][:, None]
        index = first + origins[:, None] + np.arange(start, stop)
        index *= (index >= first) & (index < starts[series + 1][:, None])
        return torch.from_numpy(rows.take(index, axis=0))

    def _stack(self, kind: str, records: Sequence[Record]) -> None:
        parts = [getattr(record, kind) for record in records]
        widths = [0 if part is None else part.shape[1] for part in parts]
        for record, width in zip(records, widths, strict=True):
            if width != widths[0]:
                raise ValueError(
                    f"Expected {widths[0]} column(s) in {_KINDS[kind]}{record.name}, as in "
                    f"{_KINDS[kind]}{records[0].name}; found {width}."
                )
        if not widths[0]:
            if kind == "values":
                raise ValueError(f"There are no columns in {self.records[0].name}.")
            return
        rows = np.concatenate([np.full((1, widths[0]), np.nan), *parts], dtype=np.float64)
        self._arrays[kind] = rows, np.cumsum([1] + [len(part) for part in parts])
        if (infinite := np.isinf(rows[1:])).any():
            raise ValueError(
                f"Found an infinite value in {self._place(kind, infinite)}. "
                "Replace it with NaN to have it treated as missing."
            )

    def _place(self, kind: str, faults: np.ndarray) -> str:
        row, column = np.argwhere(faults)[0].tolist()
        starts = self._arrays[kind][1]
        series = int(np.searchsorted(starts, row + 1, side="right")) - 1
        record = self.records[series]
        name = record.column(column) if kind == "values" else f"column {column}"
        position = row + 1 - starts[series] + record.offset
        return f"{_KINDS[kind]}{record.name}, {name}, position {position}"

    def _check_observed(self, least: int) -> None:
        if not self.lengths.all():
            raise ValueError(
                f"Cannot use {self.records[int(self.lengths.argmin())].name}: it is empty."
            )
        counts = self._count(~np.isnan(self._arrays["values"][0][1:]))
        # A new item may be shorter, beside a series that there is something to learn from.
        least = min(least, 1) if (counts >= least).all(1).any() else least
        for series, column in np.argwhere(counts < least)[:1].tolist():
            record, count = self.records[series], counts[series, column]
            found = f"has only {count} observed value(s)" if count else "is all NaN"
            raise ValueError(
                f"Cannot use {record.name}: {record.column(column)} {found} in positions 0 to "
                f"{len(record.values) - 1}; the minimum is {least} observed value(s)."
            )
