"""darts datasets that gather a whole batch of windows at once, which is far faster than singly."""

import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from darts import TimeSeries
from darts.utils.data import TorchInferenceDataset, TorchTrainingDataset
from darts.utils.data.torch_datasets.utils import TorchInferenceSample, TorchTrainingSample

from knf_forecast.adapters.darts.batches import InferenceBatch, TrainingBatch, darts_inputs
from knf_forecast.adapters.darts.series import Many, check_coverage, time_at
from knf_forecast.core.config import MIN_OBSERVATIONS, Config, Layout
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.fitting.lightning import RunDataset


class LostHistoryWarning(UserWarning):
    """A single sample does not hold all that the model reads of the history before its window."""


class TrainingWindows(TorchTrainingDataset):
    """The windows to train or validate on. Single samples have the dtype of the series `like`."""

    def __init__(self, windows: Windows, like: TimeSeries) -> None:
        super().__init__()
        self.windows = windows
        self.dtype = like.dtype
        # Once a training run is planned, it chooses which windows each batch holds.
        self.for_training: RunDataset | None = None

    def __len__(self) -> int:
        return len(self.for_training or self.windows)

    def __getitem__(self, index: int) -> TorchTrainingSample:
        if not 0 <= index < len(self):
            raise IndexError(index)
        return TorchTrainingSample(**_first_window(self.__getitems__([index]), self.dtype))

    def __getitems__(self, indices: Sequence[int]) -> TrainingBatch:
        """Return a whole batch; torch's data loader calls this in place of `__getitem__`."""
        batch = (
            self.for_training.__getitems__(indices)
            if self.for_training
            else self.windows.at(np.asarray(indices))
        )
        return TrainingBatch(
            **darts_inputs(batch, self.windows.config),
            future_target=batch.target,
            sample_weight=batch.weight,
            windows=batch,
        )


def training_windows(
    series: Many, past: Many | None, future: Many | None, weight: Many | None, windows: Windows
) -> TrainingWindows:
    """Return `windows` as a dataset, after checking that the covariates and weights cover them."""
    config = windows.config
    if not len(windows):
        raise ValueError(f"Every series is too short for `output_chunk_shift={config.shift}`.")
    # Covariates that begin late are missing until then.
    starts = windows.last - MIN_OBSERVATIONS
    # A series that gives no window needs no covariates.
    ends = windows.panel.lengths * (windows.counts > 0)
    check_coverage(series, past, "past", starts, ends - config.steps_ahead)
    check_coverage(series, future, "future", starts, ends)
    check_coverage(series, weight, "weight", windows.first + config.shift, ends)
    return TrainingWindows(windows, series[0])


class InferenceWindows(TorchInferenceDataset):
    """The windows from which to forecast `n` steps.

    `origins` holds, for each series, the positions that come straight after a lookback.
    """

    def __init__(
        self, series: Many, panel: Panel, config: Config, n: int, origins: Sequence[range]
    ) -> None:
        super().__init__()
        self.series = series
        self.panel = panel
        self.config = config
        self.steps = config.shift + n
        # For each window, the index of its series and its origin in that series.
        self.series_indices = np.repeat(np.arange(len(series)), [len(span) for span in origins])
        self.origins = np.fromiter((origin for span in origins for origin in span), int)

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: int) -> TorchInferenceSample:
        """Return one window in darts' form, which is how darts' SHAP explainer reads them."""
        batch = self.__getitems__([index])
        windows = batch.windows
        if self.config.non_negative and windows.negative is not None:
            if (windows.negative & ~(windows.past < 0).any(1)).any():
                warnings.warn(
                    "The series has been negative, but not inside this lookback. A forecast from "
                    "the lookback alone, as darts' SHAP explainer makes, takes it for a series "
                    "that stays non-negative, so SHAP values may not add up to the forecast of "
                    "`predict`. Fit with `non_negative=False` to avoid that.",
                    LostHistoryWarning,
                    stacklevel=2,
                )
        return TorchInferenceSample(
            **_first_window(batch, self.series[0].dtype),
            series_schema=batch.series_schema[0],
            pred_time=batch.pred_time[0],
        )

    def __getitems__(self, indices: Sequence[int]) -> InferenceBatch:
        """Return a whole batch; torch's data loader calls this in place of `__getitem__`."""
        series_indices = self.series_indices[list(indices)]
        origins = self.origins[list(indices)]
        lengths = self.config.lookback, self.steps, self.config.shift
        windows = self.panel.context(series_indices, origins, *lengths)
        series = [self.series[index] for index in series_indices]
        inputs = darts_inputs(windows, self.config)
        # Forecasts are returned in the dtype of `past_target`, so it keeps that of the series.
        if all(one.dtype == np.float32 for one in series):
            inputs["past_target"] = inputs["past_target"].float()
        starts = (origins + self.config.shift).tolist()
        return InferenceBatch(
            **inputs,
            series_schema=[one.schema(copy=False) for one in series],
            pred_time=[time_at(one, start) for one, start in zip(series, starts, strict=True)],
            windows=windows,
        )


def layout_of(sample: Any) -> Layout:
    """Return how many columns of each kind one of darts' training samples has."""
    arrays = (sample.past_target, sample.past_covariates, sample.future_covariates)
    channels, past, future = (0 if array is None else array.shape[1] for array in arrays)
    static = 0 if sample.static_covariates is None else sample.static_covariates.size
    return Layout(channels, past, future, static)


def blank_sample(config: Config) -> TorchTrainingSample:
    """Return a training sample of zeros, from which darts reads the shapes that a network takes."""
    layout = config.layout
    shapes = {
        "past_target": (config.lookback, layout.channels),
        "future_target": (config.horizon, layout.channels),
        "past_covariates": (config.lookback, layout.past),
        "historic_future_covariates": (config.lookback, layout.future),
        "future_covariates": (config.horizon, layout.future),
        "static_covariates": (1, layout.static),
    }
    arrays = {name: np.zeros(shape) for name, shape in shapes.items() if shape[1]}
    return TorchTrainingSample(**arrays)


def _first_window(batch: Any, dtype: Any) -> dict[str, Any]:
    """Return the first row of each of a darts batch's tensors as an array, by the field's name."""
    values = {field.name: getattr(batch, field.name) for field in fields(batch)}
    return {
        name: value[0].numpy().astype(dtype)
        for name, value in values.items()
        if torch.is_tensor(value)
    }
