"""Measure time and memory, beside other libraries. Run nothing else meanwhile.

Each row runs in a new process, so that its peak memory is its own. That memory includes the data
and the libraries, but the time includes neither making the one nor importing the other. A job
imports what it needs itself, so that a peer's process holds no torch.
"""

import multiprocessing
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from knf_forecast import baselines

if TYPE_CHECKING:
    from knf_forecast.benchmark.results import Results
    from knf_forecast.benchmark.runner import Options

Scores = dict[str, float]
# A job adds its times, and any errors, to the scores that it is given.
Job = Callable[[Scores], None]
# A function from a table to its forecast, which has the ids, the dates, the point and the interval.
Forecaster = Callable[[pd.DataFrame], pd.DataFrame]

_PROCESSOR = "processor seconds"
_MEMORY = "peak memory (GB)"
_NETWORKS = {
    "NHiTS": baselines.nhits,
    "N-BEATS": baselines.nbeats,
    "TiDE": baselines.tide,
    "DLinear": baselines.dlinear,
}
# The arguments of `_fit_random_walks` in each row of the table of growth.
_SIZES: dict[str, dict[str, Any]] = {
    "1,000 series of 200 points, horizon 12": {},
    "10 times the series": {"series": 10_000},
    "100 times the series": {"series": 100_000},
    "10 times the length": {"length": 2000},
    "10 times the channels": {"channels": 10},
    "10 times the horizon": {"horizon": 120},
    "3 covariates": {"covariates": 3},
    "30 covariates": {"covariates": 30},
    "300 covariates, one series of 2,000 points": {"series": 1, "length": 2000, "covariates": 300},
}
# The table that `forecast` and its peers are given has this many days, and they forecast the rest.
_DAYS = 200
_HORIZON = 14
_DATES = pd.date_range("2024-01-01", periods=_DAYS + _HORIZON)
_WEEK = 7
# Its series are drawn this many at a time, each batch from its own seed.
_BATCH_SERIES = 10_000


def tables(folder: Path | None) -> dict[str, dict[tuple[str, str], Job]]:
    """Return the jobs of each table, by their case and their model."""
    table: dict[tuple[str, str], Job] = {}
    for series in (1000, 10_000, 100_000):
        table[f"{series:,} series", "KNF"] = partial(_forecast_table, _knf, series)
        table[f"{series:,} series", "mlforecast"] = partial(_forecast_table, _mlforecast, series)
        if series == 1000:  # It would take hours on the larger tables.
            table["1,000 series", "AutoETS"] = partial(_forecast_table, _auto_ets, series)
    table["100,000 series", "KNF on Dask"] = partial(_forecast_on_dask, 100_000, 1)
    table["100,000 series", "KNF on Dask, with a shuffle"] = partial(_forecast_on_dask, 100_000, 2)
    table["1,000,000 series", "KNF on Dask"] = partial(_forecast_on_dask, 1_000_000, 1)

    m4_weekly = partial(_train_on_m4_weekly, folder)
    training: dict[tuple[str, str], Job] = {("default fit", "KNF"): partial(m4_weekly, "KNF")}
    for steps, seconds in ((25, 1), (100, 5), (400, 15), (1600, 60)):
        training[f"{steps:,} steps", "KNF"] = partial(m4_weekly, "KNF", max_steps=steps)
        for name in _NETWORKS:
            training[f"{seconds} s", name] = partial(m4_weekly, name, seconds=seconds)

    jobs: dict[tuple[str, str], Job] = {
        ("refit at 50 origins", "KNF"): _refit_at_50_origins,
        ("a month of minutes", "KNF"): _fit_a_month_of_minutes,
    }
    for name in ("KNF", *_NETWORKS):
        jobs["10,000 origins, 20,000 series", name] = partial(_backtest_and_predict, name)
    for rows in (1000, 10_000):
        for name in ("KNF", "Theta"):
            jobs[f"30 updates after {rows:,} rows", name] = partial(_update, name, rows)

    growth: dict[tuple[str, str], Job] = {
        (case, f"KNF in {framework}"): partial(_fit_random_walks, framework, **size)
        for framework in ("darts", "sktime")
        for case, size in _SIZES.items()
    }
    return {"table": table, "training": training, "jobs": jobs, "growth": growth}


def run_speed(options: "Options") -> list["Results"]:
    """Make the chosen measurements, and return the result file of each table."""
    import torch

    from knf_forecast.benchmark.results import Results
    from knf_forecast.benchmark.runner import Run, chosen, make_runs

    by_table = tables(options.data)
    rows = [row for jobs in by_table.values() for row in jobs]
    cases = chosen(options.rows, (case for case, _ in rows), "speed has no row")
    chosen(options.models, (model for _, model in rows), "speed has no model")
    threads = torch.get_num_threads()
    # The new processes inherit this, and torch and LightGBM both follow it.
    os.environ["OMP_NUM_THREADS"] = str(threads)
    written = []
    for name, jobs in by_table.items():
        results = Results(options.out, f"speed-{name}")
        results.start({"threads": threads}, order=[f"{case}: {model}" for case, model in jobs])
        runs = [
            Run(f"{case}: {model}", model, partial(_in_new_process, job))
            for (case, model), job in jobs.items()
            if case in cases
        ]
        make_runs(runs, results, options)
        written.append(results)
    return written


def _in_new_process(job: Job) -> Scores:
    """Return what `measure` finds in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, job).result()


def measure(job: Job) -> Scores:
    """Run a job in this process, and return its scores and the peak memory."""
    scores: Scores = {}
    with warnings.catch_warnings(action="ignore"):
        job(scores)
    return scores | {_MEMORY: scores.get(_MEMORY) or _peak_gigabytes()}


@contextmanager
def _timed(scores: Scores, column: str = "seconds") -> Iterator[None]:
    """Record a block's time by the wall clock, and add its processor time to the job's."""
    start = time.perf_counter()
    # These are the user and system times of this process, and of its children that have ended.
    spent = sum(os.times()[:4])
    yield
    scores[column] = time.perf_counter() - start
    scores[_PROCESSOR] = scores.get(_PROCESSOR, 0) + sum(os.times()[:4]) - spent


def _peak_gigabytes() -> float:
    """Return the most memory that this process has held, or NaN where the system is not Linux."""
    status = Path("/proc/self/status")
    # `getrusage` would include the peak of the process that started this one.
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan


def _train_on_m4_weekly(folder: Path | None, name: str, scores: Scores, **effort: Any) -> None:
    """Fit and forecast M4 Weekly, to show what each model's training time buys."""
    from knf_forecast.benchmark import tasks
    from knf_forecast.benchmark.models import knf, networks

    task = tasks.m4("Weekly", folder)
    model: Any = knf.in_darts if name == "KNF" else partial(networks.neural, _NETWORKS[name])
    with _timed(scores):
        forecast = model(task, 0, **effort)
    scores["sMAPE"] = task.score(forecast)["sMAPE"]


def _refit_at_50_origins(scores: Scores) -> None:
    """Run a darts backtest with its default of refitting, on one seasonal series of 300 points."""
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.models.inputs import SILENT, to_series

    (series,) = to_series([_noisy_wave(300, period=12)])
    model = KNFModel(48, 12, random_state=0, pl_trainer_kwargs=SILENT)
    with _timed(scores):
        model.historical_forecasts(series, start=239, forecast_horizon=12)


def _backtest_and_predict(name: str, scores: Scores) -> None:
    """Use a fitted darts model for a backtest of 10,000 origins, and then on 20,000 series."""
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.models.inputs import SILENT, to_series
    from knf_forecast.fitting.trainer import quiet

    rng = np.random.default_rng(0)
    (long,) = to_series([rng.standard_normal((10_065, 1), np.float32).cumsum(0)])
    panel = to_series(list(rng.standard_normal((20_000, 100, 1), np.float32).cumsum(1)))
    make_model: Any = KNFModel if name == "KNF" else partial(_NETWORKS[name], n_epochs=1)
    with quiet():
        model = make_model(65, 13, random_state=0, pl_trainer_kwargs=SILENT).fit(panel[:50])
        with _timed(scores, "backtest (s)"):
            model.historical_forecasts(long, retrain=False)
        with _timed(scores, "predict (s)"):
            model.predict(13, panel)


def _fit_a_month_of_minutes(scores: Scores) -> None:
    """Fit the default to 30 days of minutes with a daily cycle, and forecast the next day."""
    from knf_forecast import KNFForecaster

    day = 1440
    times = pd.date_range("2024-01-01", periods=30 * day, freq="min")
    series = pd.Series(_noisy_wave(len(times), period=day), times)
    with _timed(scores):
        KNFForecaster(random_state=0, verbose=False).fit(series, fh=range(1, day + 1)).predict()


def _update(name: str, rows: int, scores: Scores) -> None:
    """Give a fitted sktime forecaster 30 more hours one by one, and forecast after each."""
    from sktime.forecasting.theta import ThetaForecaster

    from knf_forecast import KNFForecaster

    times = pd.period_range("2000-01-01", periods=rows + 30, freq="h")
    series = pd.Series(_noisy_wave(len(times), period=24), times)
    model: Any = ThetaForecaster(sp=24) if name == "Theta" else KNFForecaster(65, 13, verbose=False)
    model.fit(series[:rows], fh=range(1, 14))
    with _timed(scores):
        for row in range(rows, len(series)):
            model.update(series[row : row + 1]).predict()


def _noisy_wave(length: int, period: int) -> np.ndarray:
    """Return a sine wave around 20, with noise."""
    noise = np.random.default_rng(0).standard_normal(length)
    return 20 + 3 * np.sin(2 * np.pi * np.arange(length) / period) + noise


def _fit_random_walks(
    framework: str,
    scores: Scores,
    series: int = 1000,
    length: int = 200,
    channels: int = 1,
    horizon: int = 12,
    covariates: int = 0,
) -> None:
    """Fit the default to a panel in a framework's own container, and forecast it."""
    from knf_forecast import KNFForecaster, KNFModel
    from knf_forecast.benchmark.models.inputs import SILENT, to_series

    def panel(values: np.ndarray, first_row: int = 0) -> Any:
        if not values.size:
            return None
        if framework == "darts":
            return to_series(list(values))
        rows = pd.MultiIndex.from_product([range(series), range(first_row, values.shape[1])])
        return pd.DataFrame(values[:, first_row:].reshape(len(rows), -1), rows)

    rng = np.random.default_rng(0)
    y = panel(rng.standard_normal((series, length, channels)).cumsum(1))
    known = rng.standard_normal((series, length + horizon, covariates))
    if framework == "darts":
        model = KNFModel(48, horizon, random_state=0, pl_trainer_kwargs=SILENT)
        future = panel(known)
        fit = partial(model.fit, y, future_covariates=future)
        predict = partial(model.predict, horizon, y, future_covariates=future)
    else:
        forecaster = KNFForecaster(48, horizon, random_state=0, verbose=False)
        fit = partial(forecaster.fit, y, panel(known[:, :length]))
        predict = partial(forecaster.predict, range(1, horizon + 1), panel(known, length))
    with _timed(scores, "fit (s)"):
        fit()
    with _timed(scores, "predict (s)"):
        predict()


def _forecast_table(make_forecaster: Callable[[], Forecaster], series: int, scores: Scores) -> None:
    """Go from a long table to a table of forecasts with an 80% interval."""
    forecaster = make_forecaster()
    counts = np.concatenate([_draw_counts(first, series) for first in _batch_starts(series)])
    table = _long_table(counts, first_id=0)
    actual = counts[:, _DAYS:].copy()
    del counts
    with _timed(scores):
        result = forecaster(table)
    scores[_MEMORY] = _peak_gigabytes()
    scores |= _errors(result, actual)


def _forecast_on_dask(series: int, files_for_a_batch: int, scores: Scores) -> None:
    """Go from Parquet to Parquet on two workers, and record the larger of their memories.

    With more than one file for a batch, each series is split among them and must be shuffled.
    """
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    from knf_forecast import forecast

    with tempfile.TemporaryDirectory() as folder:
        past = Path(folder, "past")
        past.mkdir()
        actual = []
        for first in _batch_starts(series):
            counts = _draw_counts(first, series)
            table = _long_table(counts, first)
            file_of_row = table.index % _DAYS * files_for_a_batch // _DAYS
            for number, rows in table.groupby(file_of_row):
                rows.to_parquet(past / f"part.{first}.{number}.parquet", index=False)
            actual.append(counts[:, _DAYS:].copy())
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves HTTP even without a dashboard, so that is kept to this machine.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        )
        with cluster, Client(cluster) as client:
            client.run(_import_libraries)
            spent = sum(client.run(time.process_time).values())
            with _timed(scores):
                lazy = forecast(dd.read_parquet(past), _HORIZON, id_col="unique_id", verbose=False)
                lazy.to_parquet(Path(folder, "forecast"))
            scores[_PROCESSOR] += sum(client.run(time.process_time).values()) - spent
            scores[_MEMORY] = max(client.run(_peak_gigabytes).values())
        scores |= _errors(pd.read_parquet(Path(folder, "forecast")), np.concatenate(actual))


def _import_libraries() -> None:
    """Import what a worker needs, so that its time counts no more than that of the others."""
    import_module("knf_forecast.forecasting.partitions")


def _knf() -> Forecaster:
    """Return `forecast` with its defaults."""
    from knf_forecast import forecast

    return lambda table: forecast(table, _HORIZON, level=[80], verbose=False)


def _auto_ets() -> Forecaster:
    """Return statsforecast's AutoETS with a weekly season."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    model = StatsForecast([AutoETS(season_length=_WEEK)], freq="D", n_jobs=_threads())
    return lambda table: model.forecast(df=table, h=_HORIZON, level=[80])


def _mlforecast() -> Forecaster:
    """Return LightGBM on scaled lags, rolling means and the weekday, with conformal intervals."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import LocalStandardScaler
    from mlforecast.utils import PredictionIntervals

    model = MLForecast(
        [LGBMRegressor(random_state=0, verbosity=-1)],
        freq="D",
        lags=[1, 2, 3, _WEEK, 2 * _WEEK],
        lag_transforms={1: [RollingMean(_WEEK), RollingMean(4 * _WEEK)]},
        date_features=["dayofweek"],
        target_transforms=[LocalStandardScaler()],
        num_threads=_threads(),
    )
    intervals = PredictionIntervals(n_windows=2, h=_HORIZON)

    def fit_and_predict(table: pd.DataFrame) -> pd.DataFrame:
        return model.fit(table, prediction_intervals=intervals).predict(_HORIZON, level=[80])

    return fit_and_predict


def _threads() -> int:
    """Return the number of threads that `run_speed` gives every library."""
    return int(os.environ["OMP_NUM_THREADS"])


def _batch_starts(series: int) -> range:
    return range(0, series, _BATCH_SERIES)


def _draw_counts(first: int, series: int) -> np.ndarray:
    """Return the daily counts (series, days) of the batch that starts at series `first`.

    Each series is Poisson, around a level and a weekly shape of its own that drift together.
    """
    rng = np.random.default_rng(first)
    count = min(_BATCH_SERIES, series - first)
    levels = rng.normal(3.5, 1, (count, 1))
    weeks = rng.normal(0, 0.1, (count, _WEEK)) + np.linspace(-0.2, 0.2, _WEEK)
    drift = rng.normal(0, 0.02, (count, len(_DATES))).cumsum(1)
    return rng.poisson(np.exp(levels + weeks[:, _DATES.dayofweek] + drift)).astype(np.int32)


def _long_table(counts: np.ndarray, first_id: int) -> pd.DataFrame:
    """Return the days before the horizon, with the column names that the peers expect."""
    columns = {
        "unique_id": np.arange(first_id, first_id + len(counts)).repeat(_DAYS),
        "ds": np.tile(_DATES[:_DAYS].to_numpy(), len(counts)),
        "y": counts[:, :_DAYS].astype(float).ravel(),
    }
    return pd.DataFrame(columns, copy=False)


def _errors(result: pd.DataFrame, actual: np.ndarray) -> Scores:
    """Return the mean absolute error of a table of forecasts, and the cover of its interval."""
    values = result.set_index(["unique_id", "ds"]).sort_index()
    point, lower, upper = values.to_numpy().T
    actual = actual.ravel()
    return {
        "MAE": float(abs(actual - point).mean()),
        "80% cover": float(((lower <= actual) & (actual <= upper)).mean()),
    }
