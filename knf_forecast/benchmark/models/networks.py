"""The networks that train for a budget of processor time: the rivals, and the paper preset."""

import logging
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from knf_forecast import KNFModel, baselines
from knf_forecast.benchmark.models.inputs import (
    SILENT,
    darts_inputs,
    standardised,
    to_array,
    to_series,
)
from knf_forecast.benchmark.protocol import Task
from knf_forecast.core.training.plan import warmup_cosine
from knf_forecast.fitting.trainer import quiet

# The constructor argument of a darts network for each setting of the hyperparameter search.
_ARGUMENT_OF_SETTING = {
    "hidden": "hidden_size",
    "layers": "hidden_layers",
    "revin": "use_reversible_instance_norm",
}
# More epochs than any time budget allows, so that the budget is what ends the training.
_ENDLESS_EPOCHS = 10**6


class TimeBudget(pl.Callback):
    """Stop training after `seconds`, having taken the learning rate through KNF's schedule."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.start = time.process_time()

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        """Set the learning rate for the share of the time that has passed."""
        progress = (time.process_time() - self.start) / self.seconds
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * warmup_cosine(progress)
        trainer.should_stop = progress >= 1


def paper_preset(task: Task, seed: int, seconds: float, **settings: Any) -> np.ndarray:
    """Train the paper preset for `seconds` of processor time, as the rival networks are trained.

    `settings` holds the `lookback`, the output `chunk`, the `segment` length, the `hidden` size,
    the number of `layers`, the learning `rate`, and whether to use `revin`. It may also hold the
    `batch` size, and `loss_in_series_units` to take the forecast's error in the standardised
    series' units and not in each window's.
    """
    train, contexts, unscale = standardised(task)
    budget = TimeBudget(seconds)
    options: dict[str, Any] = {}
    if "batch" in settings:
        options["batch_size"] = settings["batch"]
    if settings.get("loss_in_series_units"):
        options["loss_fn"] = torch.nn.MSELoss()
    model = KNFModel(
        settings["lookback"],
        settings["chunk"],
        segment_length=settings["segment"],
        preset="paper",
        architecture={
            "hidden_size": settings["hidden"],
            "hidden_layers": settings["layers"],
            "scaling": "revin" if settings["revin"] else "none",
        },
        n_epochs=_ENDLESS_EPOCHS,
        non_negative=False,
        optimizer_kwargs={"lr": settings["rate"]},
        # A constant scheduler replaces KNF's own, and so leaves the learning rate to the budget.
        lr_scheduler_cls=torch.optim.lr_scheduler.ConstantLR,
        lr_scheduler_kwargs={"factor": 1.0},
        random_state=seed,
        pl_trainer_kwargs={**SILENT, "callbacks": [budget]},
        **options,
    )
    # As in the paper, every column is a channel of the state.
    model.fit(to_series(train), max_samples_per_ts=_windows_per_series(task))
    forecasts = model.predict(task.horizon, to_series(contexts))
    return unscale(to_array(forecasts)[..., : task.targets])


def mean_of_five(forecast: Callable[[Task, int], np.ndarray], task: Task, seed: int) -> np.ndarray:
    """Average five networks that differ in their seeds, as the paper does on M4."""
    return np.mean([forecast(task, 5 * seed + member) for member in range(5)], 0)


def neural(
    make_model: Callable[..., Any],
    task: Task,
    seed: int,
    seconds: float,
    rate: float = 1e-3,
    **settings: Any,
) -> np.ndarray:
    """Train a darts network for `seconds`, with the loss that suits the task's metric.

    `rate` is the peak learning rate. `settings` may hold the `lookback`, the output `chunk`, the
    `hidden` size, the number of `layers`, and whether to use `revin`.
    """
    logging.getLogger("darts").setLevel(logging.ERROR)
    lookback = settings.pop("lookback", task.lookback)
    chunk = settings.pop("chunk", task.horizon)
    train, contexts, unscale = standardised(task)
    one_step = make_model is baselines.mlp
    # The long-horizon models were published channel by channel; the others see all columns at once.
    channel_by_channel = task.metric == "mse"
    # A model that feeds its forecasts back, or takes no covariates, must forecast every column.
    all_are_targets = one_step or make_model is baselines.fedformer or chunk < task.horizon

    def inputs(arrays: list[np.ndarray], least_rows: int) -> dict[str, Any]:
        """Return darts' arguments, with short series padded on the left by their first value."""
        if channel_by_channel:
            arrays = [values[:, [column]] for values in arrays for column in range(task.targets)]
        padded = [
            np.pad(values, ((max(least_rows - len(values), 0), 0), (0, 0)), "edge")
            for values in arrays
        ]
        single_precision = [values.astype(np.float32) for values in padded]
        return darts_inputs(single_precision, None if all_are_targets else task.targets)

    training_inputs = inputs(train, lookback + task.horizon)
    budget = TimeBudget(seconds)
    lengths = (lookback,) if one_step else (lookback, chunk)
    model = make_model(
        *lengths,
        n_epochs=_ENDLESS_EPOCHS,
        loss_fn=torch.nn.MSELoss() if task.metric == "rmse" else torch.nn.L1Loss(),
        optimizer_kwargs={"lr": rate},
        random_state=seed,
        pl_trainer_kwargs={**SILENT, "callbacks": [budget], "gradient_clip_val": 1.0},
        **{_ARGUMENT_OF_SETTING[name]: value for name, value in settings.items()},
    )
    with quiet(), warnings.catch_warnings(action="ignore"):
        # Making the model may import a library, which must not count against the budget.
        budget.start = time.process_time()
        model.fit(**training_inputs, max_samples_per_ts=_windows_per_series(task))
        forecasts = model.predict(task.horizon, **inputs(contexts, lookback))
    values = to_array(forecasts).astype(float)
    if channel_by_channel:
        values = values.reshape(-1, task.targets, task.horizon).transpose(0, 2, 1)
    return unscale(values[..., : task.targets])


def _windows_per_series(task: Task) -> int | None:
    """Return how many of each series' newest windows a network with a budget trains on.

    Only the competitions, which are the tasks scored by sMAPE, have a limit.
    """
    return 40 * task.horizon if task.metric == "smape" else None
