"""Turn a task's arrays into the inputs of darts' models, and their forecasts into arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from knf_forecast.benchmark.protocol import Task

# Arguments that keep Lightning's trainer from printing.
SILENT = {"enable_progress_bar": False, "enable_model_summary": False}


def to_series(
    arrays: Sequence[np.ndarray], starts: Sequence[int] | None = None
) -> list[TimeSeries]:
    """Wrap arrays as darts series, whose integer indexes begin at `starts` or at zero."""
    return [
        TimeSeries(pd.RangeIndex(start, start + len(values)), values, copy=False)
        for values, start in zip(arrays, starts or [0] * len(arrays), strict=True)
    ]


def to_array(forecasts: Sequence[TimeSeries]) -> np.ndarray:
    """Stack darts forecasts as (series, steps, columns)."""
    return np.array([forecast.values() for forecast in forecasts])


def darts_inputs(
    arrays: Sequence[np.ndarray], targets: int | None, starts: list[int] | None = None
) -> dict[str, Any]:
    """Return the arguments of `fit` and `predict`. Columns after `targets` are past covariates."""
    inputs = {"series": to_series([values[:, :targets] for values in arrays], starts)}
    if targets is not None and arrays[0].shape[1] > targets:
        inputs["past_covariates"] = to_series([values[:, targets:] for values in arrays], starts)
    return inputs


def standardised(
    task: Task,
) -> tuple[list[np.ndarray], list[np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """Return the training series and the contexts in standard units, and the way back.

    The competitions' series are scaled one by one, and all others by the pooled training data.
    """
    if task.metric == "smape":
        mean = np.array([values.mean(0) for values in task.contexts])[:, None]
        deviation = np.array([values.std(0) + 1e-9 for values in task.contexts])[:, None]

        def scale(values: np.ndarray) -> np.ndarray:
            return (values - values.mean(0)) / (values.std(0) + 1e-9)

    else:
        pooled = np.concatenate(task.train)
        mean = pooled.mean(0)
        deviation = pooled.std(0)

        def scale(values: np.ndarray) -> np.ndarray:
            return (values - mean) / deviation

    def unscale(forecast: np.ndarray) -> np.ndarray:
        return forecast * deviation[..., : task.targets] + mean[..., : task.targets]

    return list(map(scale, task.train)), list(map(scale, task.contexts)), unscale
