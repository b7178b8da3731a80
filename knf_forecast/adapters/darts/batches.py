"""Convert between darts' batches and the core's `Batch`.

The core's batch holds more than darts' has fields for: the time of each step, the future covariates
inside an `output_chunk_shift`, and the steps before a long gap. So our datasets yield subclasses of
darts' batches that carry the core's batch whole, and fill darts' fields from it for callbacks.
Only a plain darts batch, from a user's dataset or from darts' SHAP explainer, is really converted.
"""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from darts.utils.data.torch_datasets.utils import TorchInferenceBatch, TorchTrainingBatch
from torch import Tensor

from knf_forecast.adapters.darts.series import time_grid
from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, to_device
from knf_forecast.core.data.covariate_gaps import estimate_blanks
from knf_forecast.core.data.record import same_step
from knf_forecast.core.model.model import Model


@dataclass
class TrainingBatch(TorchTrainingBatch):
    """darts' training batch, with the same windows in the core's form."""

    windows: Batch = field(kw_only=True)


@dataclass
class InferenceBatch(TorchInferenceBatch):
    """darts' inference batch, with the same windows in the core's form."""

    windows: Batch = field(kw_only=True)


def darts_inputs(windows: Batch, config: Config) -> dict[str, Any]:
    """Return views of `windows` as the arguments that all of darts' batch classes share."""
    windows = windows.newest(config.lookback)
    inputs = {"past_target": windows.past, "past_covariates": windows.past_covariates}
    if windows.future_covariates is not None:
        first_output = config.lookback + config.shift
        inputs["historic_future_covariates"] = windows.future_covariates[:, : config.lookback]
        inputs["future_covariates"] = windows.future_covariates[:, first_output:]
    if windows.static is not None:
        inputs["static_covariates"] = windows.static.unsqueeze(1)
    return inputs


def move_batch(batch: Any, device: torch.device) -> Any:
    """Return any of darts' batches or ours on `device`, in a precision that the device has."""
    moved: dict[str, Any] = {}
    for name in (one.name for one in fields(batch)):
        value = getattr(batch, name)
        if isinstance(value, Batch):
            moved[name] = value.to(device)
        elif isinstance(value, Tensor):
            moved[name] = to_device(value, device)
    return batch.replace(**moved)


def to_core(batch: Any, shift: int, covariates_in_shift: Tensor | None = None) -> Batch:
    """Return the core's form of one of our batches, of darts' batches, or of a `PLModuleInput`.

    darts' classes skip the future covariates inside the shift. Unless `covariates_in_shift`
    (batch, shift, columns) supplies them, they are NaN.
    """
    if isinstance(batch, TrainingBatch | InferenceBatch):
        return batch.windows
    future = batch.future_covariates
    if future is not None:
        if covariates_in_shift is None:
            covariates_in_shift = future.new_full((future.shape[0], shift, future.shape[2]), np.nan)
        future = torch.cat([batch.historic_future_covariates, covariates_in_shift, future], 1)
    return Batch(
        past=batch.past_target,
        past_covariates=batch.past_covariates,
        future_covariates=future,
        static=None if batch.static_covariates is None else batch.static_covariates.flatten(1),
        target=getattr(batch, "future_target", None),
        weight=getattr(batch, "sample_weight", None),
    )


def windows_to_forecast(batch: TorchInferenceBatch, network: Model, n: int) -> Batch:
    """Return the core's form of a batch from which `n` steps are forecast.

    Warns if a plain darts batch lacks something that `predict` would have given the network.
    """
    config = network.config
    windows = to_core(batch, config.shift)
    if isinstance(batch, InferenceBatch):
        return windows
    if windows.future_covariates is not None:
        # darts' datasets give a whole output chunk of them, however few steps are asked for.
        steps = config.lookback + config.shift + n
        covariates = windows.future_covariates[:, :steps]
        windows.future_covariates = _with_gaps_filled(covariates, config, batch.pred_time)
        windows.estimated = covariates.isnan() & ~windows.future_covariates.isnan()
        if config.shift:
            warnings.warn(
                "darts' datasets and its SHAP explainer skip the future covariates inside the "
                "`output_chunk_shift`, so those are estimated from earlier ones. The forecast "
                "may differ from that of `predict`, which reads their values.",
                stacklevel=2,
            )
    if network.reads_time:
        windows.time = _times_of(batch, network, n)
        if windows.time is None:
            warnings.warn(
                "The model learned from the calendar or from a long cycle, but these windows have "
                "no times of the frequency that it was fitted on; darts' SHAP explainer passes "
                "none. The forecast leaves those effects out, and SHAP values add up to that "
                "forecast and not to the one of `predict`. `spectrum()` shows the effects.",
                stacklevel=2,
            )
    return windows


def _with_gaps_filled(covariates: Tensor, config: Config, first_times: Any) -> Tensor:
    """Return a plain darts batch's future covariates filled as `predict` would, with a warning."""
    first_output = config.lookback + config.shift
    missing = covariates[:, first_output:].isnan()
    if missing.any():
        row, step, column = missing.cpu().nonzero()[0].tolist()
        start = "" if first_times is None else f" that starts at {first_times[row]}"
        warnings.warn(
            f"Future covariates are missing in the forecast period, first in column {column} at "
            f"step {step + 1} of the forecast{start}. Each is estimated from its recent values.",
            stacklevel=3,
        )
    filled = covariates.cpu().numpy().copy()
    estimate_blanks(filled, first_output)
    return torch.from_numpy(filled).to(covariates.device)


def _times_of(batch: TorchInferenceBatch, network: Model, n: int) -> Tensor | None:
    """Return the times (batch, lookback + shift + n) of a plain darts batch.

    Returns None if the batch has no times, or if their frequency is not that of the training data.
    """
    if batch.pred_time is None or batch.series_schema is None:
        return None
    # `pred_time` is that of the first step after the shift.
    first = -network.config.lookback - network.config.shift
    rows = []
    for start, schema in zip(batch.pred_time, batch.series_schema, strict=True):
        times, step = time_grid(start, schema["time_freq"]).numbers(first, n)
        if not same_step(step, network.times.step):
            return None
        rows.append(times[:, 0])
    return to_device(torch.from_numpy(np.stack(rows)), batch.past_target.device)
