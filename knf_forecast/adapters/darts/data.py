"""darts series in, as panels and batched datasets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from darts import TimeSeries
from darts.utils.data import TorchInferenceDataset, TorchTrainingDataset
from darts.utils.data.torch_datasets.utils import (
    TorchInferenceBatch,
    TorchInferenceSample,
    TorchTrainingBatch,
    TorchTrainingSample,
)
from darts.utils.utils import generate_index, n_steps_between

from knf_forecast.adapters.tables.time_grid import TimeGrid
from knf_forecast.core.config import Config, Layout
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.panel import Panel, Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.lightning import RunDataset

Many = Sequence[TimeSeries]
_LABELS = {"past": "past_covariates", "future": "future_covariates", "weight": "sample_weight"}


def to_records(series: Many, static: bool, ahead: int = 0, **aligned: Many | None) -> list[Record]:
    """Records from targets and their `past`, `future` and `weight` series.

    Their times run on for `ahead` steps.
    """
    for kind, given in aligned.items():
        if given is not None and len(given) != len(series):
            raise ValueError(f"Got {len(given)} `{_LABELS[kind]}` for {len(series)} series.")
    records = []
    for index, one in enumerate(series):
        if not isinstance(one, TimeSeries):
            raise TypeError(f"Series {index} must be a darts TimeSeries; got {type(one).__name__}.")
        name = f"series {index}"
        record = Record(name, _values(one, name), one.components)
        if len(one):
            record.time, record.step = _grid(one.start_time(), one.freq).numbers(
                0, len(one) + ahead
            )
        if static:
            if one.static_covariates is None:
                raise ValueError(f"The model uses static covariates, but {name} has none.")
            record.static = np.asarray(one.static_covariates_values(copy=False)).reshape(1, -1)
        for kind, given in aligned.items():
            if given is not None:
                setattr(record, kind, _align(given[index], one, f"`{_LABELS[kind]}` of {name}"))
        records.append(record)
    return records


def conversion(given: Any) -> str:
    """The line that makes darts series of what was `given` in their place."""
    if isinstance(given, pd.Series):
        return "Use TimeSeries.from_series(series)."
    if isinstance(given, np.ndarray):
        return "Use TimeSeries.from_values(series)."
    if hasattr(given, "columns"):
        return (
            "Use TimeSeries.from_dataframe(series, time_col=...), or for a long table "
            "TimeSeries.from_group_dataframe(series, group_cols=..., time_col=...)."
        )
    return ""


def check_cover(series: Many, others: Many | None, kind: str, starts: Any, stops: Any) -> None:
    """Refuse covariates or weights that do not span the positions `starts` to `stops`."""
    for index, other in enumerate(others or []):
        target, start, stop = series[index], max(int(starts[index]), 0), int(stops[index])
        offset = _offset(other, target)
        if start < stop and (offset > start or offset + len(other) < stop):
            first, last = (target.start_time() + step * target.freq for step in (start, stop - 1))
            raise ValueError(
                f"The `{_LABELS[kind]}` of series {index} must cover {first} to {last}, but run "
                f"from {other.start_time()} to {other.end_time()}."
            )


def wrap(like: TimeSeries, values: np.ndarray, offset: int, columns: Sequence[str]) -> TimeSeries:
    """A series whose first row is at position `offset` of `like`."""
    start = like.start_time() + offset * like.freq
    times = generate_index(start=start, length=len(values), freq=like.freq, name=like.time_dim)
    return TimeSeries(times, values, components=list(columns))


def to_core(batch: Any, shift: int) -> Batch:
    """Any of darts' batch classes as the core's; covariates within the shift are unknown."""
    known = batch.future_covariates
    if known is not None:
        gap = known.new_full((known.shape[0], shift, known.shape[2]), float("nan"))
        known = torch.cat([batch.historic_future_covariates, gap, known], 1)
    static = None if batch.static_covariates is None else batch.static_covariates.flatten(1)
    target, weight = getattr(batch, "future_target", None), getattr(batch, "sample_weight", None)
    extra = getattr(batch, "extra", None) or getattr(batch, "state", None) or {}
    return Batch(batch.past_target, batch.past_covariates, known, static, target, weight, **extra)


def times_of(batch: TorchInferenceBatch, config: Config, steps: int) -> torch.Tensor | None:
    """`Batch.time` for a batch from a dataset of darts' own."""
    if batch.pred_time is None or batch.series_schema is None:
        return None
    first, pairs = (
        -config.lookback - config.shift,
        zip(batch.pred_time, batch.series_schema, strict=True),
    )
    each = [_grid(time, schema["time_freq"]).numbers(first, steps)[0] for time, schema in pairs]
    return torch.from_numpy(np.array(each)[..., 0]).to(batch.past_target.device)


@dataclass
class _TrainingBatch(TorchTrainingBatch):
    extra: dict[str, Any] | None = None  # the fields of the core's batch that darts' lacks


@dataclass
class _InferenceBatch(TorchInferenceBatch):
    extra: dict[str, Any] | None = None


class TrainingWindows(TorchTrainingDataset):
    """Training windows, gathered a batch at a time."""

    def __init__(self, windows: Windows, like: TimeSeries) -> None:
        super().__init__()
        self.windows, self.dtype = windows, like.dtype
        self.run: RunDataset | None = None  # once a run is planned, it chooses the windows

    def __len__(self) -> int:
        return len(self.run or self.windows)

    def __getitem__(self, index: int) -> TorchTrainingSample:
        if not 0 <= index < len(self):
            raise IndexError(index)
        return TorchTrainingSample(**_first(self._fields([index]), self.dtype))

    def __getitems__(self, indices: Sequence[int]) -> TorchTrainingBatch:
        return _TrainingBatch(**self._fields(indices))

    def _fields(self, indices: Sequence[int]) -> dict[str, Any]:
        batch = self.run.__getitems__(indices) if self.run else self.windows.at(np.asarray(indices))
        ahead = {"future_target": batch.target, "sample_weight": batch.weight}
        return _inputs(batch, self.windows.config) | ahead


def training_windows(
    series: Many, past: Many | None, future: Many | None, weight: Many | None, windows: Windows
) -> TrainingWindows:
    """`windows` as a dataset, once the covariates and weights are known to cover them."""
    config = windows.config
    if not len(windows):
        raise ValueError(f"Every series is too short for `output_chunk_shift={config.shift}`.")
    starts, ends = windows.first - config.lookback, windows.panel.lengths * (windows.counts > 0)
    check_cover(series, past, "past", starts, ends - config.reach)
    check_cover(series, future, "future", starts, ends)
    check_cover(series, weight, "weight", windows.first + config.shift, ends)
    return TrainingWindows(windows, series[0])


class InferenceWindows(TorchInferenceDataset):
    """The windows to forecast from, gathered a batch at a time."""

    def __init__(
        self, series: Many, panel: Panel, config: Config, n: int, origins: Sequence[range]
    ) -> None:
        super().__init__()
        self.series, self.panel, self.config = series, panel, config
        self.steps = config.shift + n
        self.owners = np.repeat(np.arange(len(series)), [len(span) for span in origins])
        self.origins = np.fromiter((origin for span in origins for origin in span), int)

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: int) -> TorchInferenceSample:
        fields = self._fields([index])
        schema, time = fields.pop("series_schema")[0], fields.pop("pred_time")[0]
        arrays = _first(fields, self.series[0].dtype)
        return TorchInferenceSample(**arrays, series_schema=schema, pred_time=time)

    def __getitems__(self, indices: Sequence[int]) -> TorchInferenceBatch:
        return _InferenceBatch(**self._fields(indices))

    def _fields(self, indices: Sequence[int]) -> dict[str, Any]:
        owners, origins = self.owners[list(indices)], self.origins[list(indices)]
        batch = self.panel.context(owners, origins, self.config.lookback, self.steps)
        series = [self.series[owner] for owner in owners]
        fields = _inputs(batch, self.config)
        # Forecasts come back in the dtype of the lookback, so it keeps that of the series.
        if all(one.dtype == np.float32 for one in series):
            fields["past_target"] = batch.past.float()
        starts = (origins + self.config.shift).tolist()
        fields["pred_time"] = [_time_at(one, at) for one, at in zip(series, starts, strict=True)]
        return fields | {"series_schema": [one.schema(copy=False) for one in series]}


def sample_panel(dataset: TorchTrainingDataset, shift: int, most: int = 1024) -> Panel:
    """Some windows of a user's own dataset, each as a series, to take statistics from."""
    if not len(dataset):
        raise ValueError("The training dataset is empty.")
    records = []
    for index in np.unique(np.linspace(0, len(dataset) - 1, most).astype(int)).tolist():
        sample: Any = dataset[index]
        values = _joined(sample.past_target, sample.future_target, shift)
        record = Record(f"sample {index}", values, past=sample.past_covariates)
        if sample.future_covariates is not None:
            record.future = _joined(
                sample.historic_future_covariates, sample.future_covariates, shift
            )
        if sample.static_covariates is not None:
            record.static = sample.static_covariates.reshape(1, -1)
        records.append(record)
    return Panel(records, least=0)


def _joined(past: np.ndarray, ahead: np.ndarray, shift: int) -> np.ndarray:
    return np.concatenate([past, np.full((shift, past.shape[1]), np.nan), ahead])


def layout_of(sample: Any) -> Layout:
    """The columns of a training sample."""
    arrays = sample.past_target, sample.past_covariates, sample.future_covariates
    static = 0 if sample.static_covariates is None else sample.static_covariates.size
    channels, past, future = (0 if array is None else array.shape[1] for array in arrays)
    return Layout(channels, past, future, static)


def sample_for(config: Config) -> TorchTrainingSample:
    """A blank training sample, from which darts reads the shapes that a network takes."""
    layout, lookback, horizon = config.layout, config.lookback, config.horizon
    shapes = {
        "past_target": (lookback, layout.channels),
        "future_target": (horizon, layout.channels),
        "past_covariates": (lookback, layout.past),
        "historic_future_covariates": (lookback, layout.future),
        "future_covariates": (horizon, layout.future),
        "static_covariates": (1, layout.static),
    }
    return TorchTrainingSample(**{name: np.zeros(s) for name, s in shapes.items() if s[1]})


def columns_of(*groups: Many | None) -> dict[str, list[Any]]:
    """The columns of targets, past covariates and future covariates."""
    labels = "series", _LABELS["past"], _LABELS["future"]
    pairs = zip(labels, groups, strict=False)
    return {label: [tuple(one.components) for one in group or []] for label, group in pairs}


def _inputs(batch: Batch, config: Config) -> dict[str, Any]:
    fields = {"past_target": batch.past, "past_covariates": batch.past_covariates}
    if batch.future_covariates is not None:
        fields["historic_future_covariates"] = batch.future_covariates[:, : config.lookback]
        fields["future_covariates"] = batch.future_covariates[:, config.lookback + config.shift :]
    if batch.static is not None:
        fields["static_covariates"] = batch.static.unsqueeze(1)
    extra = {name: getattr(batch, name) for name in ("time", "effect", "negative", "described")}
    return fields | {"extra": extra}


def _grid(start: Any, step: Any) -> TimeGrid:
    return TimeGrid(start if isinstance(start, pd.Timestamp) else int(start), step, None)


def _first(fields: dict[str, Any], dtype: Any) -> dict[str, Any]:
    return {name: v[0].numpy().astype(dtype) for name, v in fields.items() if torch.is_tensor(v)}


def _time_at(series: TimeSeries, position: int) -> Any:
    if position < len(series):
        return series._time_index[position]
    return series.end_time() + (position + 1 - len(series)) * series.freq


def _values(series: TimeSeries, name: str) -> np.ndarray:
    values = series.all_values(copy=False)
    if values.shape[2] > 1:
        raise ValueError(f"Cannot use {name}: it has {values.shape[2]} samples. Pass `.mean()`.")
    return values[:, :, 0]


def _offset(other: TimeSeries, target: TimeSeries) -> int:
    return int(n_steps_between(other.start_time(), target.start_time(), target.freq))


def _align(other: TimeSeries, target: TimeSeries, name: str) -> np.ndarray:
    """The values of `other` from the first step of `target` on."""
    if other.freq != target.freq:
        raise ValueError(f"The {name} have frequency {other.freq}, not the series' {target.freq}.")
    values, offset = _values(other, f"the {name}"), _offset(other, target)
    if target.start_time() + offset * target.freq != other.start_time():
        raise ValueError(f"The {name} start at {other.start_time()}, between two of its steps.")
    if offset <= 0:
        return values[-offset:]
    return np.concatenate([np.full((offset, values.shape[1]), np.nan), values])
