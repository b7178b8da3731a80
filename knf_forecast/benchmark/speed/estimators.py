"""The jobs that time the two estimators: fits, backtests and updates."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast import baselines
from knf_forecast.benchmark.speed.meter import Scores, timed

NETWORKS = {
    "NHiTS": baselines.nhits,
    "N-BEATS": baselines.nbeats,
    "TiDE": baselines.tide,
    "DLinear": baselines.dlinear,
}


def train_on_m4_weekly(folder: Path | None, name: str, scores: Scores, **effort: Any) -> None:
    """Fit and forecast M4 Weekly, to show what each model's training time buys."""
    from knf_forecast.benchmark import tasks
    from knf_forecast.benchmark.models import knf, networks

    task = tasks.m4("Weekly", folder)
    model: Any = knf.in_darts if name == "KNF" else partial(networks.neural, NETWORKS[name])
    with timed(scores):
        forecast = model(task, 0, **effort)
    scores["sMAPE"] = task.score(forecast)["sMAPE"]


def refit_at_50_origins(scores: Scores) -> None:
    """Run a darts backtest with its default of refitting, on one seasonal series of 300 points."""
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.models.inputs import SILENT, to_series

    (series,) = to_series([_noisy_wave(300, period=12)])
    model = KNFModel(48, 12, random_state=0, pl_trainer_kwargs=SILENT)
    with timed(scores):
        model.historical_forecasts(series, start=239, forecast_horizon=12)


def backtest_and_predict(name: str, scores: Scores) -> None:
    """Use a fitted darts model for a backtest of 10,000 origins, and then on 20,000 series."""
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.models.inputs import SILENT, to_series
    from knf_forecast.fitting.trainer import quiet

    rng = np.random.default_rng(0)
    (long,) = to_series([rng.standard_normal((10_065, 1), np.float32).cumsum(0)])
    panel = to_series(list(rng.standard_normal((20_000, 100, 1), np.float32).cumsum(1)))
    make_model: Any = KNFModel if name == "KNF" else partial(NETWORKS[name], n_epochs=1)
    with quiet():
        model = make_model(65, 13, random_state=0, pl_trainer_kwargs=SILENT).fit(panel[:50])
        with timed(scores, "backtest (s)"):
            model.historical_forecasts(long, retrain=False)
        with timed(scores, "predict (s)"):
            model.predict(13, panel)


def fit_a_month_of_minutes(scores: Scores) -> None:
    """Fit the default to 30 days of minutes with a daily cycle, and forecast the next day."""
    from knf_forecast import KNFForecaster

    day = 1440
    times = pd.date_range("2024-01-01", periods=30 * day, freq="min")
    series = pd.Series(_noisy_wave(len(times), period=day), times)
    with timed(scores):
        KNFForecaster(random_state=0, verbose=False).fit(series, fh=range(1, day + 1)).predict()


def update_hourly(name: str, rows: int, scores: Scores) -> None:
    """Give a fitted sktime forecaster 30 more hours one by one, and forecast after each."""
    from sktime.forecasting.theta import ThetaForecaster

    from knf_forecast import KNFForecaster

    times = pd.period_range("2000-01-01", periods=rows + 30, freq="h")
    series = pd.Series(_noisy_wave(len(times), period=24), times)
    model: Any = ThetaForecaster(sp=24) if name == "Theta" else KNFForecaster(65, 13, verbose=False)
    model.fit(series[:rows], fh=range(1, 14))
    with timed(scores):
        for row in range(rows, len(series)):
            model.update(series[row : row + 1]).predict()


def _noisy_wave(length: int, period: int) -> np.ndarray:
    """Return a sine wave around 20, with noise."""
    noise = np.random.default_rng(0).standard_normal(length)
    return 20 + 3 * np.sin(2 * np.pi * np.arange(length) / period) + noise


def fit_random_walks(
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
    with timed(scores, "fit (s)"):
        fit()
    with timed(scores, "predict (s)"):
        predict()
