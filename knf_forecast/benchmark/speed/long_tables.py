"""The jobs that time `forecast` and its peers, on simulated daily counts."""

import os
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from knf_forecast.benchmark.speed.meter import MEMORY, PROCESSOR, Scores, peak_gigabytes, timed

# A function from a table to its forecast, which has the ids, the dates, the point and the interval.
Forecaster = Callable[[pd.DataFrame], pd.DataFrame]

# The table that `forecast` and its peers are given has this many days, and they forecast the rest.
_DAYS = 200
_HORIZON = 14
_DATES = pd.date_range("2024-01-01", periods=_DAYS + _HORIZON)
_WEEK = 7
# Its series are drawn this many at a time, each batch from its own seed.
_BATCH_SERIES = 10_000


def forecast_table(make_forecaster: Callable[[], Forecaster], series: int, scores: Scores) -> None:
    """Go from a long table to a table of forecasts with an 80% interval."""
    forecaster = make_forecaster()
    counts = np.concatenate([_draw_counts(first, series) for first in _batch_starts(series)])
    table = _long_table(counts, first_id=0)
    actual = counts[:, _DAYS:].copy()
    del counts
    with timed(scores):
        result = forecaster(table)
    scores[MEMORY] = peak_gigabytes()
    scores |= _errors(result, actual)


def forecast_on_dask(series: int, files_for_a_batch: int, scores: Scores) -> None:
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
            with timed(scores):
                lazy = forecast(dd.read_parquet(past), _HORIZON, id_col="unique_id", verbose=False)
                lazy.to_parquet(Path(folder, "forecast"))
            scores[PROCESSOR] += sum(client.run(time.process_time).values()) - spent
            scores[MEMORY] = max(client.run(peak_gigabytes).values())
        scores |= _errors(pd.read_parquet(Path(folder, "forecast")), np.concatenate(actual))


def _import_libraries() -> None:
    """Import what a worker needs, so that its time counts no more than that of the others."""
    import_module("knf_forecast.forecasting.partitions")


def knf_defaults() -> Forecaster:
    """Return `forecast` with its defaults."""
    from knf_forecast import forecast

    return lambda table: forecast(table, _HORIZON, level=[80], verbose=False)


def auto_ets() -> Forecaster:
    """Return statsforecast's AutoETS with a weekly season."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    model = StatsForecast([AutoETS(season_length=_WEEK)], freq="D", n_jobs=_threads())
    return lambda table: model.forecast(df=table, h=_HORIZON, level=[80])


def mlforecast() -> Forecaster:
    """Return LightGBM on scaled lags, rolling means and the weekday, with conformal intervals."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import LocalStandardScaler
    from mlforecast.utils import PredictionIntervals

    model = MLForecast(
        [LGBMRegressor(random_state=0, verbosity=-1, n_jobs=_threads())],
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
