"""Time KNF beside darts' neural models, by the wall clock. Run nothing else meanwhile."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.flop_counter import FlopCounterMode
from tqdm.auto import tqdm

from knf_forecast import KNFForecaster, KNFModel, baselines
from knf_forecast.benchmark import growth, tasks
from knf_forecast.benchmark.contenders import SILENT, neural, to_array, to_series
from knf_forecast.benchmark.metrics import smape
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options
from knf_forecast.benchmark.tasks import Task
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.training.plan import BATCH_ROWS
from knf_forecast.fitting.trainer import quiet

_RIVALS = {
    "NHiTS": baselines.nhits,
    "N-BEATS": baselines.nbeats,
    "TiDE": baselines.tide,
    "DLinear": baselines.dlinear,
}
# The `training` argument of each of KNF's rows.
_KNF_TRAINING = {"KNF": "auto", "KNF from scratch": "scratch"}
_BUDGET_SECONDS = (0.5, 1, 2, 5, 15, 60)
# The gradient steps of a fit that is made only to measure the time of a step.
_TIMED_STEPS = 96


def run_speed(options: Options) -> list[Results]:
    """Make each measurement that the six tables of speed lack, and return their result files."""
    task = tasks.m4("Weekly", options.data)
    # Each table has a function that measures one row, and the labels of its rows.
    tables: dict[str, tuple[Callable[[str], dict[str, float]], list[str]]] = {
        # A table takes the order of its columns from its first row, and a rival's has them all.
        "speed-budget": (partial(_error_by_budget, task=task), [*_RIVALS, *_KNF_TRAINING]),
        "speed-throughput": (partial(_throughput, task=task), ["KNF", *_RIVALS]),
        "speed-panel": (_time_panel, ["darts", "sktime"]),
        "speed-update": (_time_update, ["KNF", "KNF, no training", "Theta"]),
        "speed-refit": (_time_refit, ["backtest", "paper preset"]),
        "speed-growth": (growth.measure, list(growth.CASES)),
    }
    for name, (measure, labels) in tables.items():
        results = Results(options.out, name)
        results.start({"threads": torch.get_num_threads()})
        for label in tqdm(labels, name, leave=False):
            if not results.has(label, 0):
                with quiet(), warnings.catch_warnings(action="ignore"):
                    results.add(label, 0, measure(label))
    return [Results(options.out, name) for name in tables]


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median time of `repeats` calls of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _knf(lookback: int, horizon: int, **options: Any) -> KNFModel:
    """Return a seeded `KNFModel` that prints nothing."""
    return KNFModel(lookback, horizon, random_state=0, pl_trainer_kwargs=SILENT, **options)


def _error_by_budget(name: str, task: Task) -> dict[str, float]:
    """Return a model's sMAPE after training within each time budget.

    KNF gets as many steps as should fit, and is rerun with fewer if it takes too long. It has no
    score for a budget that is too short for one step.
    """
    if name in _RIVALS:
        forecast = partial(neural, _RIVALS[name], task, 0, clock=time.perf_counter)
        return {f"{budget} s": smape(task.truth, forecast(budget)) for budget in _BUDGET_SECONDS}
    series = to_series(task.train)
    make_model = partial(_knf, task.lookback, task.horizon, training=_KNF_TRAINING[name])
    timed_fit = partial(make_model(max_steps=_TIMED_STEPS).fit, series)
    steps_per_second = _TIMED_STEPS / _seconds(timed_fit)
    scores = {}
    for budget in _BUDGET_SECONDS:
        steps = 0.9 * steps_per_second * budget
        while True:
            model = make_model(max_steps=max(int(steps), 1))
            seconds = _seconds(partial(model.fit, series))
            if seconds <= budget or steps < 2:
                break
            steps *= 0.9 * budget / seconds
        if seconds <= budget:
            steps_per_second = max(steps_per_second, steps / seconds)
            scores[f"{budget} s"] = smape(task.truth, to_array(model.predict(task.horizon, series)))
    return scores


def _throughput(name: str, task: Task) -> dict[str, float]:
    """Return a model's rate of training, and its times for a long backtest and a large panel."""
    rng = np.random.default_rng(0)
    series = to_series([(values / values.std()).astype(np.float32) for values in task.train])

    def make_model(steps: int) -> Any:
        if name == "KNF":
            # The rivals' batches are of this size too.
            return _knf(task.lookback, task.horizon, max_steps=steps, batch_size=BATCH_ROWS)
        trainer = SILENT | {"limit_train_batches": steps}
        return _RIVALS[name](task.lookback, task.horizon, n_epochs=1, pl_trainer_kwargs=trainer)

    model = make_model(8).fit(series)
    # The difference of two fits leaves out the fixed cost of `fit`.
    longer_fit = _seconds(partial(make_model(3 * _TIMED_STEPS).fit, series))
    shorter_fit = _seconds(partial(make_model(_TIMED_STEPS).fit, series))
    step_seconds = (longer_fit - shorter_fit) / (2 * _TIMED_STEPS)
    (long,) = to_series([rng.standard_normal((10_000 + task.lookback, 1), np.float32).cumsum(0)])
    panel = to_series(list(rng.standard_normal((20_000, 100, 1), np.float32).cumsum(1)))
    backtest = partial(model.historical_forecasts, long, retrain=False)
    scores = {
        "training windows a second": BATCH_ROWS / step_seconds,
        "backtest, 10,000 origins (s)": _seconds(backtest),
        "predict, 20,000 series (s)": _seconds(lambda: model.predict(task.horizon, panel)),
    }
    if name == "KNF":
        flops_per_second = _flops_of_step(model, task) / step_seconds
        scores["share of matmul rate"] = flops_per_second / _matmul_flops_per_second()
    return scores


def _flops_of_step(model: Any, task: Task) -> int:
    """Count the floating-point operations of KNF's forward and backward pass on one batch."""
    windows = torch.randn(BATCH_ROWS, task.lookback + task.horizon, 1, dtype=torch.float64)
    batch = Batch(windows[:, : task.lookback], target=windows[:, task.lookback :])
    with FlopCounterMode(display=False) as counter:
        model.model.network.training_loss(batch).backward()
    return counter.get_total_flops()


def _matmul_flops_per_second() -> float:
    """Measure this machine's rate on a large matrix product, which is about the best it can do."""
    square = torch.randn(1024, 1024)
    return 2 * 1024**3 / _seconds(lambda: square @ square, repeats=15)


def _time_refit(name: str) -> dict[str, float]:
    """Time a backtest that refits at 50 origins of 300 points, or a fit of the paper preset."""
    rng = np.random.default_rng(0)
    if name == "backtest":
        values = 20 + 3 * np.sin(np.arange(300) * np.pi / 6) + rng.standard_normal(300)
        (series,) = to_series([values])
        work = partial(_knf(48, 12).historical_forecasts, series, start=239, forecast_horizon=12)
    else:
        (series,) = to_series([rng.standard_normal((10_000, 4)).cumsum(0)])
        work = partial(_knf(150, 50, preset="paper").fit, series)
    return {"seconds": _seconds(work)}


def _time_panel(framework: str) -> dict[str, float]:
    """Time a fit and a forecast of 20,000 series of 100 points, in a framework's own container."""
    values = np.random.default_rng(0).standard_normal((20_000, 100, 1)).cumsum(1)
    if framework == "darts":
        series = to_series(list(values))
        model = KNFModel(65, 13, max_steps=200, pl_trainer_kwargs=SILENT)
        return {
            "fit (s)": _seconds(lambda: model.fit(series)),
            "predict (s)": _seconds(lambda: model.predict(13, series)),
        }
    table = pd.DataFrame(values.ravel(), pd.MultiIndex.from_product(map(range, values.shape[:2])))
    forecaster = KNFForecaster(65, 13, max_steps=200, verbose=False)
    return {
        "fit (s)": _seconds(lambda: forecaster.fit(table)),
        "predict (s)": _seconds(lambda: forecaster.predict(range(1, 14))),
    }


def _time_update(name: str) -> dict[str, float]:
    """Time sktime's `update` with one row and then `predict`, after histories of two lengths."""
    from sktime.forecasting.theta import ThetaForecaster

    updates = 30
    update_params = name != "KNF, no training"
    scores = {}
    for length in (1000, 10_000):
        hours = np.arange(length + updates)
        noise = np.random.default_rng(0).standard_normal(len(hours))
        times = pd.period_range("2000-01-01", periods=len(hours), freq="h")
        series = pd.Series(20 + 3 * np.sin(hours * np.pi / 12) + noise, times)
        model: Any
        if name == "Theta":
            model = ThetaForecaster(sp=24)
        else:
            model = KNFForecaster(65, 13, max_steps=8, verbose=False)
        model.fit(series[:length])
        seconds = [
            _seconds(partial(_update_and_predict, model, series[row : row + 1], update_params))
            for row in range(length, length + updates)
        ]
        scores[f"after {length:,} rows (ms)"] = 1000 * float(np.median(seconds))
    return scores


def _update_and_predict(model: Any, row: pd.Series, update_params: bool) -> None:
    """Show an sktime forecaster one more row, and forecast from there."""
    model.update(row, update_params=update_params).predict(range(1, 14))
