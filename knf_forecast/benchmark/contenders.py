"""Each way of forecasting a task: a function of the task and a seed."""

import logging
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
from knf_forecast.benchmark.metrics import DECILES
from knf_forecast.benchmark.tasks import Task
from knf_forecast.core.training.plan import cycle
from knf_forecast.core.training.trainer import quiet

SILENT = {"enable_progress_bar": False, "enable_model_summary": False}
_ARGUMENTS = {
    "hidden": "hidden_size",
    "layers": "hidden_layers",
    "revin": "use_reversible_instance_norm",
}


class Budget(pl.Callback):
    """Stop after `seconds`, having taken the learning rate through KNF's cycle in that time."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self.seconds, self.clock, self.start = seconds, clock, clock()

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        progress = (self.clock() - self.start) / self.seconds
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * cycle(progress)
        trainer.should_stop = progress >= 1


def to_series(
    arrays: Sequence[np.ndarray], starts: Sequence[int] | None = None
) -> list[TimeSeries]:
    """Arrays as darts series, whose integer indexes begin at `starts` or at zero."""
    pairs = zip(arrays, starts or [0] * len(arrays), strict=True)
    return [TimeSeries(pd.RangeIndex(at, at + len(v)), v, copy=False) for v, at in pairs]


def last_value(task: Task, seed: int = 0) -> np.ndarray:
    """Repeat the last value."""
    return seasonal_naive(replace(task, season=1))


def seasonal_naive(task: Task, seed: int = 0) -> np.ndarray:
    """Repeat the last season."""
    steps = np.arange(task.horizon) % task.season - task.season
    return np.array([values[steps, : task.targets] for values in task.contexts])


def last_velocity(task: Task, seed: int = 0) -> np.ndarray:
    """Carry the last step on."""
    steps = np.arange(1, task.horizon + 1)[:, None]
    return np.array([values[-1] + steps * (values[-1] - values[-2]) for values in task.contexts])


def zero(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast zero."""
    return np.zeros_like(task.truth)


def theta(task: Task, seed: int = 0) -> np.ndarray:
    """statsmodels' Theta with its test for seasonality, on each series alone."""
    with warnings.catch_warnings(action="ignore"):
        fits = [
            ThetaModel(values[:, 0], period=task.season, deseasonalize=task.season > 1).fit()
            for values in task.contexts
        ]
        return np.array([fit.forecast(task.horizon) for fit in fits])[..., None]


def knf(task: Task, seed: int, **options: Any) -> np.ndarray:
    """One `KNFModel` on the raw series; returns deciles."""
    model = KNFModel(
        task.lookback,
        task.horizon,
        likelihood=QuantileRegression(list(DECILES)),
        random_state=seed,
        pl_trainer_kwargs=SILENT,
        **options,
    )
    model.fit(**_inputs(task.train, task.targets))
    inputs = _inputs(task.contexts, task.targets, task.starts)
    forecasts = model.predict(task.horizon, **inputs, predict_likelihood_parameters=True)
    return np.array([one.values() for one in forecasts]).reshape(*task.truth.shape, -1)


def knf_alone(task: Task, seed: int) -> np.ndarray:
    """A `KNFModel` for each series."""
    alone = [replace(task, train=[v], contexts=[v], truth=task.truth[:1]) for v in task.contexts]
    return np.concatenate([knf(one, seed) for one in alone])


def paper(task: Task, seed: int, seconds: float, **settings: Any) -> np.ndarray:
    """The paper preset with the settings of `search.py`, trained for `seconds` as the peers are."""
    scaled, restore = _standardised(task)
    sizes = {"hidden_size": settings["hidden"], "hidden_layers": settings["layers"]}
    budget = Budget(seconds, time.process_time)
    model = KNFModel(
        settings["lookback"],
        settings["chunk"],
        segment_length=settings["segment"],
        preset="paper",
        architecture=sizes | {"scaling": "revin" if settings["revin"] else "none"},
        n_epochs=10**6,
        non_negative=False,
        optimizer_kwargs={"lr": settings["rate"]},
        # A scheduler of our own leaves the rate to the budget.
        lr_scheduler_cls=torch.optim.lr_scheduler.ConstantLR,
        lr_scheduler_kwargs={"factor": 1.0},
        random_state=seed,
        pl_trainer_kwargs={**SILENT, "callbacks": [budget]},
    )
    # As in the paper, every column is a channel of the state.
    model.fit(to_series(scaled.train), max_samples_per_ts=_recent(task))
    forecasts = model.predict(task.horizon, to_series(scaled.contexts))
    return restore(np.array([one.values() for one in forecasts])[..., : task.targets])


def mean_of_five(forecast: Callable[[Task, int], np.ndarray], task: Task, seed: int) -> np.ndarray:
    """The mean of five networks that differ in their seeds, as the paper reports on M4."""
    return np.mean([forecast(task, 5 * seed + member) for member in range(5)], 0)


def knf_standardised(task: Task, seed: int, **options: Any) -> np.ndarray:
    """KNF on series standardised one by one, which the variants without RevIN need."""
    scaled, restore = _standardised(task)
    return restore(knf(scaled, seed, **options)[..., 4])


def neural(
    make: Callable[..., Any],
    task: Task,
    seed: int,
    seconds: float,
    clock: Callable[[], float] = time.process_time,
    rate: float = 1e-3,
    **settings: Any,
) -> np.ndarray:
    """A darts network, trained for `seconds` with the loss that suits the task's metric.

    `settings` are those of `search.py`.
    """
    task = replace(task, lookback=settings.pop("lookback", task.lookback))
    chunk = settings.pop("chunk", task.horizon)
    logging.getLogger("darts").setLevel(logging.ERROR)
    one_step = make is baselines.mlp
    scaled, restore = _standardised(task)
    # The long-horizon peers were published channel by channel; the rest see all columns at once.
    apart = task.metric == "mse"
    whole = one_step or make is baselines.fedformer or chunk < task.horizon

    def inputs(arrays: list[np.ndarray], least: int) -> dict[str, Any]:
        arrays = [v[:, [c]] for v in arrays for c in range(task.targets)] if apart else arrays
        padded = [np.pad(v, ((max(least - len(v), 0), 0), (0, 0)), "edge") for v in arrays]
        return _inputs([v.astype(np.float32) for v in padded], None if whole else task.targets)

    train = inputs(scaled.train, task.lookback + task.horizon)
    budget = Budget(seconds, clock)
    trainer = {**SILENT, "callbacks": [budget], "gradient_clip_val": 1.0}
    loss = torch.nn.MSELoss() if task.metric == "rmse" else torch.nn.L1Loss()
    lengths = (task.lookback,) if one_step else (task.lookback, chunk)
    options = {"n_epochs": 10**6, "loss_fn": loss, "optimizer_kwargs": {"lr": rate}}
    options |= {_ARGUMENTS[name]: value for name, value in settings.items()}
    model = make(*lengths, random_state=seed, pl_trainer_kwargs=trainer, **options)
    with quiet(), warnings.catch_warnings(action="ignore"):
        budget.start = clock()
        model.fit(**train, max_samples_per_ts=_recent(task))
        forecasts = model.predict(task.horizon, **inputs(scaled.contexts, task.lookback))
    values = np.array([one.values() for one in forecasts], float)
    if apart:
        values = values.reshape(-1, task.targets, task.horizon).transpose(0, 2, 1)
    return restore(values[..., : task.targets])


def regression(
    make: Callable[..., Any],
    windows: int,
    on_steps: bool,
    task: Task,
    seed: int,
    lookback: int,
    leaf: int | None = None,
) -> np.ndarray:
    """A darts regression model on about `windows` windows; `on_steps` forecasts differences."""

    def inputs(arrays: list[np.ndarray]) -> dict[str, Any]:
        return _inputs([np.diff(v, axis=0) if on_steps else v for v in arrays], task.targets)

    lags = lookback - on_steps
    extra = {"lags_past_covariates": lags} if task.train[0].shape[1] > task.targets else {}
    extra |= {"min_samples_leaf": leaf} if leaf else {}
    model = make(lags, task.horizon, random_state=seed, **extra)
    model.fit(**inputs(task.train), stride=-(-sum(map(len, task.train)) // windows))
    values = np.array(
        [one.values() for one in model.predict(task.horizon, **inputs(task.contexts))]
    )
    return last_value(task) + values.cumsum(1) if on_steps else values


def varima(d: int, task: Task, seed: int, order: int) -> np.ndarray:
    """One VARIMA, fitted on 2,000 rows joined from ten series, and applied to every context."""
    p = order
    pieces = [
        np.diff(values[-200:], d, axis=0) for values in task.train[:: -(-len(task.train) // 10)]
    ]
    joined = np.concatenate(pieces).cumsum(0) if d else np.concatenate(pieces)
    with warnings.catch_warnings(action="ignore"):
        fit = baselines.varima(joined.shape[1], p, d).fit(TimeSeries.from_values(joined)).model
    # The fitted recursion for all contexts at once; darts would filter each one anew.
    rows = list(np.diff(np.stack([values[-p - d :] for values in task.contexts], 1), d, axis=0))
    intercept = np.asarray(fit.params)[: fit.model.k_trend * joined.shape[1]]
    for _ in range(task.horizon):
        pushes = [rows[-lag] @ m.T for lag, m in enumerate(fit.coefficient_matrices_var, 1)]
        rows.append(sum(pushes) + (intercept if len(intercept) else 0))
    values = np.stack(rows[p:], 1)[..., : task.targets]
    return last_value(task) + values.cumsum(1) if d else values


def beam_search(task: Task, seed: int, order: int, temper: float) -> np.ndarray:
    """Variational Beam Search, online over each context's targets."""
    series = to_series([values[:, : task.targets] for values in task.contexts])
    return np.array(
        [
            baselines.beam_search(order, temper=temper).fit(one).predict(task.horizon).values()
            for one in series
        ]
    )


def _recent(task: Task) -> int | None:
    """How many of each series' newest windows a network with a budget trains on."""
    return 40 * task.horizon if task.metric == "smape" else None


def _inputs(
    arrays: list[np.ndarray], targets: int | None, starts: list[int] | None = None
) -> dict[str, Any]:
    """Arguments for `fit` and `predict`; columns after `targets` are past covariates."""
    inputs = {"series": to_series([values[:, :targets] for values in arrays], starts)}
    if targets is not None and arrays[0].shape[1] > targets:
        inputs["past_covariates"] = to_series([values[:, targets:] for values in arrays], starts)
    return inputs


def _standardised(task: Task) -> tuple[Task, Callable[[np.ndarray], np.ndarray]]:
    """Scaled series by series in the competitions, and by the pooled training data elsewhere."""
    if task.metric == "smape":
        mean = np.array([values.mean(0) for values in task.contexts])[:, None]
        size = np.array([values.std(0) + 1e-9 for values in task.contexts])[:, None]
        train, contexts = (
            [(v - v.mean(0)) / (v.std(0) + 1e-9) for v in part]
            for part in (task.train, task.contexts)
        )
    else:
        pooled = np.concatenate(task.train)
        mean, size = pooled.mean(0), pooled.std(0)
        train, contexts = (
            [(v - mean) / size for v in part] for part in (task.train, task.contexts)
        )
    count = task.targets
    return replace(
        task, train=train, contexts=contexts
    ), lambda v: v * size[..., :count] + mean[..., :count]
