"""The models that run on a `Task`.

Each is a function of the task and a seed. It returns points (contexts, horizon, targets), or
deciles along a fourth axis.
"""

import logging
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from darts import TimeSeries
from darts.utils.likelihood_models import QuantileRegression
from statsmodels.tsa.forecasting.theta import ThetaModel

from knf_forecast import KNFModel, baselines
from knf_forecast.benchmark.metrics import DECILES, MEDIAN
from knf_forecast.benchmark.tasks import Task
from knf_forecast.core.training.plan import warmup_cosine
from knf_forecast.fitting.trainer import quiet

# Arguments that keep Lightning's trainer from printing.
SILENT = {"enable_progress_bar": False, "enable_model_summary": False}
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

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self.seconds = seconds
        self.clock = clock
        self.start = clock()

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        """Set the learning rate for the share of the time that has passed."""
        progress = (self.clock() - self.start) / self.seconds
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * warmup_cosine(progress)
        trainer.should_stop = progress >= 1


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


def last_value(task: Task, seed: int = 0) -> np.ndarray:
    """Repeat the last value."""
    return seasonal_naive(replace(task, season=1))


def seasonal_naive(task: Task, seed: int = 0) -> np.ndarray:
    """Repeat the last season."""
    steps = np.arange(task.horizon) % task.season - task.season
    return np.array([values[steps, : task.targets] for values in task.contexts])


def last_velocity(task: Task, seed: int = 0) -> np.ndarray:
    """Extend the straight line through the last two values."""
    steps = np.arange(1, task.horizon + 1)[:, None]
    return np.array([values[-1] + steps * (values[-1] - values[-2]) for values in task.contexts])


def zero(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast zero."""
    return np.zeros_like(task.truth)


def theta(task: Task, seed: int = 0) -> np.ndarray:
    """Fit statsmodels' Theta method, with its test for seasonality, to each series alone."""
    with warnings.catch_warnings(action="ignore"):
        fits = [
            ThetaModel(values[:, 0], period=task.season, deseasonalize=task.season > 1).fit()
            for values in task.contexts
        ]
        return np.array([fit.forecast(task.horizon) for fit in fits])[..., None]


def knf(task: Task, seed: int, **options: Any) -> np.ndarray:
    """Fit one `KNFModel` to all the series as they are, and return its deciles."""
    model = KNFModel(
        task.lookback,
        task.horizon,
        likelihood=QuantileRegression(list(DECILES)),
        random_state=seed,
        pl_trainer_kwargs=SILENT,
        **options,
    )
    model.fit(**_darts_inputs(task.train, task.targets))
    inputs = _darts_inputs(task.contexts, task.targets, task.starts)
    forecasts = model.predict(task.horizon, **inputs, predict_likelihood_parameters=True)
    return to_array(forecasts).reshape(*task.truth.shape, -1)


def knf_per_series(task: Task, seed: int) -> np.ndarray:
    """Fit a separate `KNFModel` to each series, and return the deciles."""
    single_series_tasks = [
        replace(task, train=[values], contexts=[values], truth=task.truth[:1])
        for values in task.contexts
    ]
    return np.concatenate([knf(single, seed) for single in single_series_tasks])


def knf_standardised(task: Task, seed: int, **options: Any) -> np.ndarray:
    """Return KNF's median on standardised series, which its variants without RevIN need."""
    scaled, unscale = _standardise(task)
    return unscale(knf(scaled, seed, **options)[..., MEDIAN])


def paper_preset(task: Task, seed: int, seconds: float, **settings: Any) -> np.ndarray:
    """Train the paper preset for `seconds` of processor time, as the rival networks are trained.

    `settings` holds the `lookback`, the output `chunk`, the `segment` length, the `hidden` size,
    the number of `layers`, the learning `rate`, and whether to use `revin`. It may also hold the
    `batch` size, and `loss_in_series_units` to take the forecast's error in the standardised
    series' units and not in each window's.
    """
    scaled, unscale = _standardise(task)
    budget = TimeBudget(seconds, time.process_time)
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
    model.fit(to_series(scaled.train), max_samples_per_ts=_windows_per_series(task))
    forecasts = model.predict(task.horizon, to_series(scaled.contexts))
    return unscale(to_array(forecasts)[..., : task.targets])


def mean_of_five(forecast: Callable[[Task, int], np.ndarray], task: Task, seed: int) -> np.ndarray:
    """Average five networks that differ in their seeds, as the paper does on M4."""
    return np.mean([forecast(task, 5 * seed + member) for member in range(5)], 0)


def neural(
    make_model: Callable[..., Any],
    task: Task,
    seed: int,
    seconds: float,
    clock: Callable[[], float] = time.process_time,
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
    scaled, unscale = _standardise(task)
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
        return _darts_inputs(single_precision, None if all_are_targets else task.targets)

    training_inputs = inputs(scaled.train, lookback + task.horizon)
    budget = TimeBudget(seconds, clock)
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
        budget.start = clock()
        model.fit(**training_inputs, max_samples_per_ts=_windows_per_series(task))
        forecasts = model.predict(task.horizon, **inputs(scaled.contexts, lookback))
    values = to_array(forecasts).astype(float)
    if channel_by_channel:
        values = values.reshape(-1, task.targets, task.horizon).transpose(0, 2, 1)
    return unscale(values[..., : task.targets])


def regression(
    make_model: Callable[..., Any],
    windows: int,
    differenced: bool,
    task: Task,
    seed: int,
    lookback: int,
    leaf: int | None = None,
) -> np.ndarray:
    """Fit a darts regression model on about `windows` evenly spaced windows.

    If `differenced`, it forecasts first differences. `leaf` is a forest's `min_samples_leaf`.
    """

    def inputs(arrays: list[np.ndarray]) -> dict[str, Any]:
        if differenced:
            arrays = [np.diff(values, axis=0) for values in arrays]
        return _darts_inputs(arrays, task.targets)

    lags = lookback - 1 if differenced else lookback
    options = {}
    if task.train[0].shape[1] > task.targets:
        options["lags_past_covariates"] = lags
    if leaf:
        options["min_samples_leaf"] = leaf
    model = make_model(lags, task.horizon, random_state=seed, **options)
    model.fit(**inputs(task.train), stride=math.ceil(sum(map(len, task.train)) / windows))
    values = to_array(model.predict(task.horizon, **inputs(task.contexts)))
    return last_value(task) + values.cumsum(1) if differenced else values


def varima(differences: int, task: Task, seed: int, order: int) -> np.ndarray:
    """Fit one VARIMA to 2,000 rows joined from ten series, and apply it to every context."""
    ten_series = task.train[:: math.ceil(len(task.train) / 10)]
    # The pieces are joined after differencing, so that the joins add no jumps.
    joined = np.concatenate([np.diff(values[-200:], differences, axis=0) for values in ten_series])
    if differences:
        joined = joined.cumsum(0)
    channels = joined.shape[1]
    with warnings.catch_warnings(action="ignore"):
        model = baselines.varima(channels, order, differences)
        fit = model.fit(TimeSeries.from_values(joined)).model

    # Run the fitted recursion for all contexts at once; darts would filter each one anew.
    newest = np.stack([values[-order - differences :] for values in task.contexts], 1)
    rows = list(np.diff(newest, differences, axis=0))
    intercept = np.asarray(fit.params)[:channels] if fit.model.k_trend else 0
    for _ in range(task.horizon):
        terms = [
            rows[-lag] @ matrix.T for lag, matrix in enumerate(fit.coefficient_matrices_var, 1)
        ]
        rows.append(sum(terms) + intercept)
    values = np.stack(rows[order:], 1)[..., : task.targets]
    return last_value(task) + values.cumsum(1) if differences else values


def beam_search(task: Task, seed: int, order: int, temper: float) -> np.ndarray:
    """Run Variational Beam Search online over each context's targets."""
    contexts = to_series([values[:, : task.targets] for values in task.contexts])
    models = (baselines.beam_search(order, temper=temper).fit(context) for context in contexts)
    return to_array([model.predict(task.horizon) for model in models])


def _windows_per_series(task: Task) -> int | None:
    """Return how many of each series' newest windows a network with a budget trains on.

    Only the competitions, which are the tasks scored by sMAPE, have a limit.
    """
    return 40 * task.horizon if task.metric == "smape" else None


def _darts_inputs(
    arrays: list[np.ndarray], targets: int | None, starts: list[int] | None = None
) -> dict[str, Any]:
    """Return the arguments of `fit` and `predict`. Columns after `targets` are past covariates."""
    inputs = {"series": to_series([values[:, :targets] for values in arrays], starts)}
    if targets is not None and arrays[0].shape[1] > targets:
        inputs["past_covariates"] = to_series([values[:, targets:] for values in arrays], starts)
    return inputs


def _standardise(task: Task) -> tuple[Task, Callable[[np.ndarray], np.ndarray]]:
    """Return the task in standard units, and a function that maps its forecasts back.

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

    train = [scale(values) for values in task.train]
    contexts = [scale(values) for values in task.contexts]
    return replace(task, train=train, contexts=contexts), unscale
