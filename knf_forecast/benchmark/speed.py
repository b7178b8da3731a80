"""KNF's speed beside darts' neural models, by the wall clock. Run nothing else meanwhile."""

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
from knf_forecast.benchmark.contenders import SILENT, neural, to_series
from knf_forecast.benchmark.metrics import smape
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options
from knf_forecast.benchmark.tasks import Task
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.training.loss import training_loss
from knf_forecast.core.training.plan import BATCH_ROWS
from knf_forecast.core.training.trainer import quiet

_PEERS = {
    "NHiTS": baselines.nhits,
    "N-BEATS": baselines.nbeats,
    "TiDE": baselines.tide,
    "DLinear": baselines.dlinear,
}
_KNF = {"KNF": "auto", "KNF from scratch": "scratch"}
_BUDGETS = (0.5, 1, 2, 5, 15, 60)
_TIMED_STEPS = 96


def run(options: Options) -> list[Results]:
    """Accuracy by budget, throughput, the sktime class, and growth with size."""
    task = tasks.m4("Weekly", options.data)
    parts: dict[str, dict[str, Callable[[], dict[str, float]]]] = {
        # A table takes the order of its columns from its first row, and a peer's row has them all.
        "speed-budget": {name: partial(_by_budget, name, task) for name in (*_PEERS, *_KNF)},
        "speed-throughput": {name: partial(_throughput, name, task) for name in ("KNF", *_PEERS)},
        "speed-panel": {name: partial(_panel, name) for name in ("darts", "sktime")},
        "speed-update": {
            name: partial(_update, name) for name in ("KNF", "KNF, no training", "Theta")
        },
        "speed-refit": {name: partial(_refit, name) for name in ("backtest", "paper preset")},
        "speed-growth": {name: partial(growth.measure, name) for name in growth.CASES},
    }
    tables = [Results(options.out, name) for name in parts]
    for results, rows in zip(tables, parts.values(), strict=True):
        results.start({"threads": torch.get_num_threads()})
        for name, measure in tqdm(rows.items(), results.path.stem, leave=False):
            if not results.has(name, 0):
                with quiet(), warnings.catch_warnings(action="ignore"):
                    results.add(name, 0, measure())
    return tables


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _knf(task: Task, training: str, steps: int) -> KNFModel:
    options = {"training": training, "max_steps": steps, "random_state": 0}
    return KNFModel(task.lookback, task.horizon, pl_trainer_kwargs=SILENT, **options)  # type: ignore[arg-type]


def _by_budget(name: str, task: Task) -> dict[str, float]:
    """M4 Weekly sMAPE after each budget.

    KNF gets the steps that fit, and is rerun if it overshoots. It has no score for a budget that is
    too short for one step.
    """
    if name in _PEERS:
        forecast = partial(neural, _PEERS[name], task, 0, clock=time.perf_counter)
        return {f"{budget} s": smape(task.truth, forecast(budget)) for budget in _BUDGETS}
    series, scores = to_series(task.train), {}
    rate = _TIMED_STEPS / _seconds(partial(_knf(task, _KNF[name], _TIMED_STEPS).fit, series))
    for budget in _BUDGETS:
        steps = 0.9 * rate * budget
        while True:
            model = _knf(task, _KNF[name], max(int(steps), 1))
            taken = _seconds(partial(model.fit, series))
            if taken <= budget or steps < 2:
                break
            steps *= 0.9 * budget / taken
        if taken > budget:
            continue
        rate = max(rate, steps / taken)
        forecasts = model.predict(task.horizon, series)
        scores[f"{budget} s"] = smape(task.truth, np.array([one.values() for one in forecasts]))
    return scores


def _throughput(name: str, task: Task) -> dict[str, float]:
    rng, lengths = np.random.default_rng(0), (task.lookback, task.horizon)
    series = to_series([(v / v.std()).astype(np.float32) for v in task.train])

    def fresh(steps: int) -> Any:
        if name == "KNF":
            return _knf(task, "auto", steps)
        return _PEERS[name](
            *lengths, n_epochs=1, pl_trainer_kwargs=SILENT | {"limit_train_batches": steps}
        )

    # The difference of two runs leaves out the fixed cost of `fit`.
    model, few, many = fresh(8).fit(series), fresh(_TIMED_STEPS), fresh(3 * _TIMED_STEPS)
    step = (_seconds(lambda: many.fit(series)) - _seconds(lambda: few.fit(series))) / (
        2 * _TIMED_STEPS
    )
    (long,) = to_series([rng.standard_normal((10_000 + task.lookback, 1), np.float32).cumsum(0)])
    wide = to_series(list(rng.standard_normal((20_000, 100, 1), np.float32).cumsum(1)))
    scores = {
        "training windows a second": BATCH_ROWS / step,
        "backtest, 10,000 origins (s)": _seconds(
            lambda: model.historical_forecasts(long, retrain=False)
        ),
        "predict, 20,000 series (s)": _seconds(lambda: model.predict(task.horizon, wide)),
    }
    if name == "KNF":
        windows = torch.randn(BATCH_ROWS, sum(lengths), 1, dtype=torch.float64)
        batch = Batch(windows[:, : task.lookback], target=windows[:, task.lookback :])
        with FlopCounterMode(display=False) as counter:
            training_loss(model.model.network, batch).backward()
        square = torch.randn(1024, 1024)
        peak = 2 * 1024**3 / _seconds(lambda: square @ square, 15)
        scores["share of matmul rate"] = counter.get_total_flops() / step / peak
    return scores


def _refit(name: str) -> dict[str, float]:
    """A retraining backtest of 50 origins on 300 points, or a default fit of the paper preset."""
    rng, options = np.random.default_rng(0), {"random_state": 0, "pl_trainer_kwargs": SILENT}
    if name == "backtest":
        (one,) = to_series([20 + 3 * np.sin(np.arange(300) * np.pi / 6) + rng.standard_normal(300)])
        run = KNFModel(48, 12, **options).historical_forecasts  # type: ignore[arg-type]
        return {"seconds": _seconds(lambda: run(one, start=239, forecast_horizon=12))}
    (four,) = to_series([rng.standard_normal((10_000, 4)).cumsum(0)])
    model = KNFModel(150, 50, preset="paper", **options)  # type: ignore[arg-type]
    return {"seconds": _seconds(lambda: model.fit(four))}


def _panel(name: str) -> dict[str, float]:
    """Fit and forecast 20,000 series of 100 points, each framework from its own container."""
    values = np.random.default_rng(0).standard_normal((20_000, 100, 1)).cumsum(1)
    if name == "darts":
        series, model = (
            to_series(list(values)),
            KNFModel(65, 13, max_steps=200, pl_trainer_kwargs=SILENT),
        )
        return {
            "fit (s)": _seconds(lambda: model.fit(series)),
            "predict (s)": _seconds(lambda: model.predict(13, series)),
        }
    frame = pd.DataFrame(values.ravel(), pd.MultiIndex.from_product(map(range, values.shape[:2])))
    forecaster = KNFForecaster(65, 13, max_steps=200, verbose=False)
    fit = _seconds(lambda: forecaster.fit(frame))
    return {"fit (s)": fit, "predict (s)": _seconds(lambda: forecaster.predict(range(1, 14)))}


def _update(name: str) -> dict[str, float]:
    """Milliseconds for `update` with one row and `predict`, after histories of two lengths."""
    from sktime.forecasting.theta import ThetaForecaster

    scores = {}
    for length in (1000, 10_000):
        time_index = pd.period_range("2000-01-01", periods=length + 30, freq="h")
        noise = np.random.default_rng(0).standard_normal(length + 30)
        series = pd.Series(20 + 3 * np.sin(np.arange(length + 30) * np.pi / 12) + noise, time_index)
        model: Any = (
            ThetaForecaster(sp=24)
            if name == "Theta"
            else KNFForecaster(65, 13, max_steps=8, verbose=False)
        )
        model.fit(series[:length])
        times = [
            _seconds(partial(_step, model, series[row : row + 1], name != "KNF, no training"))
            for row in range(length, length + 30)
        ]
        scores[f"after {length:,} rows (ms)"] = 1000 * float(np.median(times))
    return scores


def _step(model: Any, row: pd.Series, trains: bool) -> None:
    model.update(row, update_params=trains).predict(range(1, 14))
