"""Time `forecast` from table to table, beside statsforecast and mlforecast.

Run `python -m knf_forecast.benchmark.table_speed`, and nothing else meanwhile. The peers need
`pip install statsforecast mlforecast lightgbm`, and the rows on Dask need the `dask` extra.

Each row is measured in a new process, so that its peak memory is its own. That memory includes the
table and the libraries. The time includes neither making the table nor importing the libraries.
"""

import argparse
import multiprocessing
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from knf_forecast.benchmark.results import Results

# A function from a table to its forecast, which has the ids, the dates, the point and the interval.
Forecaster = Callable[[pd.DataFrame], pd.DataFrame]

_DAYS = 200
_HORIZON = 14
_LEVEL = 80
_WEEK = 7
_DATES = pd.date_range("2024-01-01", periods=_DAYS + _HORIZON)
# Series are drawn this many at a time, each batch from its own seed.
_BATCH_SERIES = 10_000
# Each file holds whole series for the first of these, and half of each series for the second.
_ON_DASK = "KNF on Dask"
_WITH_SHUFFLE = "KNF on Dask, with a shuffle"
_PEER_PACKAGES = ("statsforecast", "mlforecast", "lightgbm", "dask")
# The numbers of series that each model is run on. AutoETS would take hours on the larger tables.
_SIZES = {
    "KNF": (1_000, 10_000, 100_000),
    "AutoETS": (1_000,),
    "mlforecast": (1_000, 10_000, 100_000),
    _ON_DASK: (100_000, 1_000_000),
    _WITH_SHUFFLE: (100_000,),
}


def run_table_speed(
    out: Path, models: Sequence[str] = tuple(_SIZES), sizes: Sequence[int] | None = None
) -> "Results":
    """Make each measurement that the result file in the folder `out` lacks, and return the file."""
    # This imports torch, which the processes that measure the peers must not hold in memory.
    from knf_forecast.benchmark.results import Results

    results = Results(out, "speed-table")
    rows = sorted((series, model) for model in models for series in sizes or _SIZES[model])
    labels = {*results.read()["rows"], *(_label(*row) for row in rows)}
    results.start(
        {"days": _DAYS, "horizon": _HORIZON, "level": _LEVEL},
        # By the number of series, whose digits come first, and then by the model.
        order=sorted(labels, key=lambda label: (label.index(" "), label)),
        note=_peer_versions(),
    )
    for series, model in rows:
        label = _label(series, model)
        if not results.has(label, 0):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results.add(label, 0, process.submit(measure, model, series).result())
        print(label, results.scores(label, 0))
    return results


def measure(model: str, series: int) -> dict[str, float]:
    """Return one model's error, cover, seconds and peak memory on a table of so many series."""
    if model in (_ON_DASK, _WITH_SHUFFLE):
        return _measure_on_dask(series, files_for_a_batch=1 if model == _ON_DASK else 2)
    forecaster = {"KNF": _knf, "AutoETS": _auto_ets, "mlforecast": _mlforecast}[model]()
    counts = np.concatenate([_draw_counts(first, series) for first in _batch_starts(series)])
    table = _long_table(counts, first_id=0)
    actual = counts[:, _DAYS:].copy()
    del counts
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = forecaster(table)
    seconds = time.perf_counter() - start
    memory = _peak_gigabytes()
    return _scores(result, actual) | {"seconds": seconds, "peak memory (GB)": memory}


def _measure_on_dask(series: int, files_for_a_batch: int) -> dict[str, float]:
    """Return the same from Parquet to Parquet on two workers, with the larger of their memories."""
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
            start = time.perf_counter()
            lazy = forecast(dd.read_parquet(past), _HORIZON, id_col="unique_id", verbose=False)
            lazy.to_parquet(Path(folder, "forecast"))
            seconds = time.perf_counter() - start
            memory = max(client.run(_peak_gigabytes).values())
        scores = _scores(pd.read_parquet(Path(folder, "forecast")), np.concatenate(actual))
    return scores | {"seconds": seconds, "peak memory (GB)": memory}


def _import_libraries() -> None:
    """Import what a worker needs, so that its time counts no more than that of the others."""
    import_module("knf_forecast.forecasting.partitions")


def _label(series: int, model: str) -> str:
    return f"{series:,} series: {model}"


def _peer_versions() -> str:
    """Return a sentence with the versions of those of the other libraries that are installed."""
    versions = []
    for name in _PEER_PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    return f"Run with {', '.join(versions)}." if versions else ""


def _knf() -> Forecaster:
    """Return `forecast` with its defaults."""
    from knf_forecast import forecast

    return lambda table: forecast(table, _HORIZON, level=[_LEVEL], verbose=False)


def _auto_ets() -> Forecaster:
    """Return statsforecast's AutoETS with a weekly season, on every core."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    model = StatsForecast([AutoETS(season_length=_WEEK)], freq="D", n_jobs=-1)
    return lambda table: model.forecast(df=table, h=_HORIZON, level=[_LEVEL])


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
        num_threads=os.cpu_count() or 1,
    )
    intervals = PredictionIntervals(n_windows=2, h=_HORIZON)

    def fit_and_predict(table: pd.DataFrame) -> pd.DataFrame:
        return model.fit(table, prediction_intervals=intervals).predict(_HORIZON, level=[_LEVEL])

    return fit_and_predict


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


def _scores(result: pd.DataFrame, actual: np.ndarray) -> dict[str, float]:
    """Return the mean absolute error of a table of forecasts, and the cover of its interval."""
    values = result.set_index(["unique_id", "ds"]).sort_index()
    point, lower, upper = values.to_numpy().T
    actual = actual.ravel()
    return {
        "MAE": float(abs(actual - point).mean()),
        f"{_LEVEL}% cover": float(((lower <= actual) & (actual <= upper)).mean()),
    }


def _peak_gigabytes() -> float:
    """Return the most memory that this process has held, or NaN where the system is not Linux."""
    status = Path("/proc/self/status")
    # `getrusage` would include the peak of the process that started this one.
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the benchmark from the command line."""
    parser = argparse.ArgumentParser(description="Time `forecast` beside its peers.")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the results' folder")
    parser.add_argument("--models", nargs="+", choices=list(_SIZES), default=list(_SIZES))
    parser.add_argument("--series", nargs="+", type=int, help="sizes in place of the usual ones")
    options = parser.parse_args(arguments)
    run_table_speed(options.out, options.models, options.series)


if __name__ == "__main__":
    main()
