"""Read the samples of a user's own darts dataset as a panel, for statistics and regression."""

import warnings
from typing import Any

import numpy as np
from darts.utils.data import TorchTrainingDataset

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record

_MOST_SAMPLES = 1024


def sample_panel(dataset: TorchTrainingDataset, shift: int) -> Panel:
    """Return evenly spaced samples of a dataset, each as a short series without dates."""
    if not len(dataset):
        raise ValueError("The training dataset is empty.")
    indices = np.unique(np.linspace(0, len(dataset) - 1, _MOST_SAMPLES).astype(int)).tolist()
    samples: dict[int, Any] = {index: dataset[index] for index in indices}
    weights = [one.sample_weight for one in samples.values() if one.sample_weight is not None]
    # Weights that are all equal change nothing.
    weighted = bool(weights) and bool(np.ptp(weights) > 0)
    if weighted and len(weights[0]) == 1 and samples[0].future_covariates is not None:
        warnings.warn(
            "A sample gives weights for its output chunk alone, and one weighted step is too few "
            "to learn the effects of future covariates from. Pass the series and `sample_weight` "
            "to `fit`, or use a longer `output_chunk_length`.",
            stacklevel=2,
        )
    if shift and samples[0].future_covariates is not None:
        warnings.warn(
            "A sample lacks the future covariates of the steps inside `output_chunk_shift`, so "
            "training reads those as their mean. To use them, pass the series to `fit`.",
            stacklevel=2,
        )
    records = [_record(one, f"sample {index}", shift, weighted) for index, one in samples.items()]
    return Panel(records, least=0)


def _record(sample: Any, name: str, shift: int, weighted: bool) -> Record:
    """Return one sample as a series: its lookback, a gap for any shift, and its output chunk."""

    def joined(past: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return np.concatenate([past, np.full((shift, past.shape[1]), np.nan), ahead])

    future = weight = static = None
    if sample.future_covariates is not None:
        future = joined(sample.historic_future_covariates, sample.future_covariates)
    if weighted:
        # The lookback's weights are not given, so its rows are read but are no targets.
        weight = np.pad(sample.sample_weight, ((len(sample.past_target) + shift, 0), (0, 0)))
    if sample.static_covariates is not None:
        static = sample.static_covariates.reshape(1, -1)
    values = joined(sample.past_target, sample.future_target)
    return Record(name, values, None, sample.past_covariates, future, weight, static)
