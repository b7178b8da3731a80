"""A panel: checked series with their covariates, from which windows are cut a batch at a time."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import MIN_OBSERVATIONS, Layout
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.covariate_gaps import estimate_blanks
from knf_forecast.core.data.ragged import RaggedArray
from knf_forecast.core.data.record import Kind, Record, same_step
from knf_forecast.core.data.running_totals import running_total_span

# How an error message introduces each kind, before the name of a series.
_DESCRIPTIONS: dict[Kind, str] = {
    "values": "",
    "past": "the past covariates of ",
    "future": "the future covariates of ",
    "weight": "the sample weights of ",
    "static": "the static covariates of ",
    "time": "the times of ",
}
_TIMES_INSPECTED = 1000


class Panel:
    """Series that have the same columns. Building one checks them.

    At least one series must have `least` observed values in every column.
    """

    def __init__(self, records: Sequence[Record], least: int = MIN_OBSERVATIONS) -> None:
        if not records:
            raise ValueError("No series were given.")
        self.records = records
        self.lengths = np.array([len(record.values) for record in records])
        # Series of different frequencies share no calendar, which a step of zero stands for.
        one_frequency = all(same_step(record.step, records[0].step) for record in records)
        self.step = records[0].step if one_frequency else 0
        # Series often share one array of times. It is then stored once, and this indexes it.
        _, distinct, self._time_index = np.unique(
            [id(record.time) for record in records], return_index=True, return_inverse=True
        )
        self._arrays: dict[Kind, RaggedArray] = {}
        for kind in _DESCRIPTIONS:
            owners = [records[index] for index in distinct] if kind == "time" else records
            if kind != "time" or self.step:
                self._store(kind, owners)
        self._check_observed(least)
        self._check_weights()

    @property
    def layout(self) -> Layout:
        """Return the number of columns of each kind."""
        kinds: tuple[Kind, ...] = ("values", "past", "future", "static")
        arrays = [self.flat(kind) for kind in kinds]
        return Layout(*(0 if array is None else array.shape[1] for array in arrays))

    @property
    def has_times(self) -> bool:
        """Return whether the series came with times. The samples of a user's dataset do not."""
        return self.records[0].time is not None

    @cached_property
    def spacing(self) -> float:
        """Return the time between most rows, which is under `step` if some times are closed."""
        if "time" not in self._arrays or not 0 < self.step < 2:
            return self.step
        differences = np.diff(self._sample_of_times)
        differences = differences[differences > 0]
        return min(float(np.median(differences)), self.step) if len(differences) else self.step

    def steps_in(self, days: float) -> int:
        """Return how many rows lie between a row and the one that is so many `days` later."""
        if days > 1 or self.spacing > 0.99 * self.step:
            return round(days / self.step)
        times = self._sample_of_times
        later = np.searchsorted(times, times + days - self.spacing / 2)
        return int(np.median(later - np.arange(len(times))))

    def flat(self, kind: Kind) -> np.ndarray | None:
        """Return the rows of one kind, all series end to end, or None if there are none."""
        return self._arrays[kind].rows if kind in self._arrays else None

    def places(self, kind: Kind = "values") -> tuple[np.ndarray, np.ndarray]:
        """Return the series that each row of `flat(kind)` belongs to, and its position there."""
        return self._arrays[kind].row_positions()

    def mean_by_series(self, rows: np.ndarray) -> np.ndarray:
        """Return each series' mean of `rows`, laid out as `flat("values")`."""
        known = ~np.isnan(rows)
        total = self._arrays["values"].sum_by_series(np.where(known, rows, 0))
        return total / np.maximum(self._count_by_series(known), 1)

    def longest(self, most: int = 1) -> list[np.ndarray]:
        """Return the first channel of the longest series, and of others from the longer half."""
        values = self._arrays["values"]
        counts = self._count_by_series(~np.isnan(values.rows[:, 0]))
        half = max(((counts > 0).sum() + 1) // 2, 1)
        longer_half = np.argsort(-counts, kind="stable")[:half]
        return [values.series(index)[:, 0] for index in longer_half[:: -(-half // most)]]

    def row_weights(self) -> np.ndarray | None:
        """Return the mean sample weight of each row of `flat("values")`, or None if unweighted."""
        weights = self._weights_at_rows()
        return None if weights is None else np.nan_to_num(weights).mean(1)

    def gather(
        self, series: np.ndarray, origins: np.ndarray, lookback: int, ahead: int, horizon: int = 0
    ) -> Batch:
        """Return a batch with one window for each pair of `series` and `origins`.

        An origin is the position of the first step after the lookback. Future covariates and times
        run on for `ahead` steps from there, and the last `horizon` of those steps are the target.
        """

        def cut(kind: Kind, start: int, stop: int) -> Tensor | None:
            if kind not in self._arrays:
                return None
            owners = self._time_index[series] if kind == "time" else series
            at = np.zeros_like(origins) if kind == "static" else origins
            return self._arrays[kind].windows(owners, at, start, stop)

        weight = cut("weight", ahead - horizon, ahead) if horizon else None
        static = cut("static", 0, 1)
        time = cut("time", -lookback, ahead)
        shortest, too_long = self._running_total_spans[:, series]
        is_total = (shortest <= origins[:, None]) & (origins[:, None] < too_long)
        return Batch(
            past=self._arrays["values"].windows(series, origins, -lookback, 0),
            past_covariates=cut("past", -lookback, 0),
            future_covariates=cut("future", -lookback, ahead),
            static=None if static is None else static[:, 0],
            target=cut("values", ahead - horizon, ahead) if horizon else None,
            weight=None if weight is None else weight.nan_to_num(),
            time=None if time is None else time[..., 0],
            negative=torch.from_numpy(self._first_negative[series] < origins[:, None]),
            running_total=torch.from_numpy(is_total),
        )

    def context(
        self, series: np.ndarray, origins: np.ndarray, lookback: int, steps: int, shift: int = 0
    ) -> Batch:
        """Return windows to forecast `steps` from, of which the first `shift` are not output.

        A channel whose lookback lies wholly inside a gap gets the `lookback` steps before that gap
        too, so the batch may be longer than `lookback`. A future covariate that is missing is
        estimated from its earlier values.
        """
        batch = self.gather(series, origins, lookback, steps)
        empty = batch.past.isnan().all(1).numpy()
        if empty.any():
            reach = np.full(empty.shape, lookback)
            for row, channel in np.argwhere(empty).tolist():
                reach[row, channel] += self._steps_since_value(series[row], origins[row], channel)
            batch = self.gather(series, origins, int(reach.max()), steps)
            starts = reach.max() - reach
            batch.past.numpy()[np.arange(reach.max())[:, None] < starts[:, None]] = np.nan
            if batch.future_covariates is not None:
                # A covariate's lags must read the same before a window, whatever its batch is.
                for rows, start in zip(batch.future_covariates.numpy(), starts.min(1), strict=True):
                    rows[:start] = rows[start]
        if batch.future_covariates is not None:
            missing = batch.future_covariates.isnan()
            covariates = batch.future_covariates.numpy()[:, -lookback - steps :]
            estimate_blanks(covariates, lookback + shift)
            batch.estimated = missing & ~batch.future_covariates.isnan()
        return batch

    def _steps_since_value(self, series: int, origin: int, channel: int) -> int:
        """Return the length of the gap that ends at `origin`, or refuse one that has no start."""
        record = self.records[series]
        earlier = np.flatnonzero(~np.isnan(record.values[:origin, channel]))
        if not len(earlier):
            raise ValueError(
                f"Cannot forecast {record.name} from position {origin}: "
                f"{record.column(channel)} has no observed value before it. Start later, or "
                "strip the leading NaN."
            )
        return int(origin - earlier[-1] - 1)

    def cropped(self, starts: np.ndarray, origins: np.ndarray, stops: np.ndarray) -> "Panel":
        """Return a copy that holds only what windows can read, and NaN elsewhere.

        In each series the windows span the positions from `starts` up to `stops`, and `origins` is
        that of the newest one. Past covariates are not read from there on.
        """
        used = (starts < stops).astype(int)
        spans = {"past": (starts, origins), "static": (0 * used, used)}
        arrays = {
            kind: array if kind == "time" else array.cropped(*spans.get(kind, (starts, stops)))
            for kind, array in self._arrays.items()
        }
        weights = self._weights_at_rows()
        if weights is not None:
            # The rows from the newest origin on are in no lookback. They are read only as targets,
            # and so not at all if their weight is zero.
            series, position = self.places()
            unread = (position >= origins[series])[:, None] & (weights == 0)
            values = arrays["values"]
            arrays["values"] = values.with_rows(np.where(unread, np.nan, values.rows))
        return self._with_arrays(arrays)

    def with_gaps(self, hidden: np.ndarray) -> "Panel":
        """Return a copy with NaN for the `hidden` values, laid out as `flat("values")`."""
        values = self._arrays["values"]
        with_nan = values.with_rows(np.where(hidden, np.nan, values.rows))
        return self._with_arrays(self._arrays | {"values": with_nan})

    def without(self, *kinds: Kind) -> "Panel":
        """Return a copy whose windows lack these kinds of rows."""
        return self._with_arrays({k: v for k, v in self._arrays.items() if k not in kinds})

    def _with_arrays(self, arrays: dict[Kind, RaggedArray]) -> "Panel":
        panel = copy(self)
        # These describe the whole series, so they must not be computed from a copy's fewer rows.
        panel._first_negative = self._first_negative
        panel._running_total_spans = self._running_total_spans
        panel._arrays = arrays
        return panel

    def _weights_at_rows(self) -> np.ndarray | None:
        """Return the sample weights of the rows of `flat("values")`; NaN where none was given."""
        if "weight" not in self._arrays:
            return None
        return self._arrays["weight"].windows(*self.places(), 0, 1)[:, 0].numpy()

    def _count_by_series(self, marks: np.ndarray) -> np.ndarray:
        """Return how many rows of each series are marked; `marks` are laid out as the values."""
        return self._arrays["values"].sum_by_series(marks, np.int32)

    @cached_property
    def _sample_of_times(self) -> np.ndarray:
        """Return the first times of the longest series."""
        longest = max((one.time for one in self.records if one.time is not None), key=len)
        return longest[:_TIMES_INSPECTED, 0]

    @cached_property
    def _first_negative(self) -> np.ndarray:
        """Return the position (series, channels) of the first negative value; vast if none is."""
        values = self._arrays["values"]
        starts, stops = values.offsets[:-1], values.offsets[1:]
        first = np.empty((len(self.records), values.padded.shape[1]), int)
        for channel, column in enumerate(values.padded.T):
            negative_rows = np.append(np.flatnonzero(column < 0), len(column))
            row = negative_rows[negative_rows.searchsorted(starts)]
            first[:, channel] = np.where(row < stops, row - starts, np.iinfo(int).max)
        for index, record in enumerate(self.records):
            if record.was_negative is not None:
                first[index, record.was_negative] = -1
        return first

    @cached_property
    def _running_total_spans(self) -> np.ndarray:
        """Return the origins (2, series, channels) from and until which a series is a total."""
        spans = np.zeros((2, len(self.records), self.layout.channels), int)
        for index, record in enumerate(self.records):
            span = running_total_span(record.values if record.whole is None else record.whole)
            if span is not None:
                spans[:, index] = span - (0 if record.whole is None else record.offset)
        return spans

    def _store(self, kind: Kind, records: Sequence[Record]) -> None:
        """Check one kind of rows of all records, and store them if there are any."""
        series = [getattr(record, kind) for record in records]
        widths = [0 if one is None else one.shape[1] for one in series]
        for record, width in zip(records, widths, strict=True):
            if width != widths[0]:
                raise ValueError(
                    f"Expected {widths[0]} column(s) in {_DESCRIPTIONS[kind]}{record.name}, as in "
                    f"{_DESCRIPTIONS[kind]}{records[0].name}; found {width}."
                )
        if not widths[0]:
            if kind == "values":
                raise ValueError(f"There are no columns in {self.records[0].name}.")
            return
        self._arrays[kind] = RaggedArray.stack(series)
        infinite = np.isinf(self._arrays[kind].rows)
        if infinite.any():
            raise ValueError(
                f"Found an infinite value in {self._locate_fault(kind, infinite)}. "
                "Replace it with NaN to have it treated as missing."
            )

    def _locate_fault(self, kind: Kind, faults: np.ndarray) -> str:
        """Return the series, column and position of the first of `faults`, for an error message."""
        row, column = np.argwhere(faults)[0].tolist()
        series, positions = self.places(kind)
        record = self.records[series[row]]
        name = record.column(column, kind)
        position = positions[row] + record.offset
        return f"{_DESCRIPTIONS[kind]}{record.name}, {name}, position {position}"

    def _check_weights(self) -> None:
        weights = self.flat("weight")
        if weights is None:
            return
        if weights.shape[1] not in (1, self.layout.channels):
            raise ValueError("`sample_weight` must have one component, or one for each target.")
        if (weights < 0).any():
            place = self._locate_fault("weight", weights < 0)
            raise ValueError(f"Sample weights cannot be negative: {place}.")

    def _check_observed(self, least: int) -> None:
        if not self.lengths.all():
            empty = self.records[int(self.lengths.argmin())]
            raise ValueError(f"Cannot use {empty.name}: it is empty.")
        counts = self._count_by_series(~np.isnan(self._arrays["values"].rows))
        if (counts >= least).all(1).any():
            # There is a series to learn from, so a new item beside it needs only one value.
            least = min(least, 1)
        too_few = np.argwhere(counts < least)
        if len(too_few):
            series, column = too_few[0].tolist()
            record = self.records[series]
            count = counts[series, column]
            problem = f"has only {count} observed value(s)" if count else "is all NaN"
            raise ValueError(
                f"Cannot use {record.name}: {record.column(column)} {problem} in positions 0 to "
                f"{len(record.values) - 1}; the minimum is {least} observed value(s)."
            )
