"""Backtest KNF beside the usual alternatives on the user's own data."""

import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries, metrics
from darts.models import NaiveSeasonal, Theta
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.utils import SeasonalityMode
from tqdm.auto import tqdm

from knf_forecast import baselines
from knf_forecast.adapters.darts.data import to_records
from knf_forecast.adapters.darts.model import KNFModel
from knf_forecast.adapters.tables import frames
from knf_forecast.core.config import check_count
from knf_forecast.core.data.lookback import cycles, pick_lookback
from knf_forecast.core.data.panel import Panel

_METRICS = {"mae": metrics.mae, "rmse": metrics.rmse, "smape": metrics.smape}
_LEAST_HISTORY = 8


def compare(
    series: Any,
    horizon: int,
    models: Any = None,
    folds: int = 3,
    season: int | None = None,
    random_state: int | None = 0,
    verbose: bool = True,
) -> pd.DataFrame:
    """Backtest KNF, the last value, seasonal naive, Theta, VARIMA and a random forest.

    Every model is fitted anew on each series before each fold, and all share the folds.

    Parameters
    ----------
    series
        A darts `TimeSeries`, a pandas Series or DataFrame (a panel if it has a MultiIndex), or a
        list.
    horizon
        Steps in each fold. The folds tile the end of each series.
    models
        Your own darts models or sktime forecasters, as a dict by name, as a list, or just one.
    folds
        How many folds.
    season
        The period for seasonal naive and Theta. By default it comes from the dates or the data.
    random_state
        Seeds KNF and the forest.
    verbose
        Whether to show a progress bar.

    Returns
    -------
    A DataFrame indexed by model, best `mae` first, with `rmse`, `smape`, `fit_time` (seconds to fit
    and forecast one fold of one series) and `error` (why a model failed; empty if it did not).
    """
    check_count("horizon", horizon, 1)
    held = horizon * check_count("folds", folds, 1)
    many = _to_darts(series)
    Panel(to_records(many, False))
    for index, one in enumerate(many):
        if len(one) < held + _LEAST_HISTORY:
            raise ValueError(
                f"Series {index} has {len(one)} steps, but {folds} fold(s) of {horizon} need "
                f"{held + _LEAST_HISTORY}. Lower `folds` or `horizon`."
            )
    season = None if season is None else check_count("season", season, 1)
    contenders = _usual([one[:-held] for one in many], horizon, season, random_state)
    forest = contenders["Random forest"]
    for name, model in _named(models):
        while name in contenders:
            name += " (yours)"
        contenders[name] = model
    rows = {}
    for name, model in (bar := tqdm(contenders.items(), disable=not verbose, leave=False)):
        bar.set_description(name)
        rows[name] = _score(model, many, horizon, folds, on_steps=model is forest)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*_METRICS, "fit_time", "error"])
    return table.rename_axis("model").sort_values("mae")


def _named(models: Any) -> list[tuple[str, Any]]:
    """The user's models, each under its key or its class's name."""
    if models is None:
        return []
    if isinstance(models, Mapping):
        named = [(str(name), model) for name, model in models.items()]
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        named = [(type(model).__name__, model) for model in listed]
    for _, model in named:
        known = isinstance(model, ForecastingModel) or hasattr(model, "update_predict")
        if not known or isinstance(model, type):
            raise TypeError(
                f"`models` takes instances of darts models and sktime forecasters; got {model!r}."
            )
    return named


def _usual(
    early: list[TimeSeries], horizon: int, season: int | None, seed: int | None
) -> dict[str, Any]:
    """The standing contenders, set up from the data before the first fold alone."""
    panel, first = Panel(to_records(early, False)), early[0]
    shortest, channels = int(panel.lengths.min()), first.width
    season = season or next((steps for steps in cycles(panel) if 2 * steps <= shortest), 1)
    positive = all(np.nanmin(one.values()) > 0 for one in early)
    mode = SeasonalityMode.MULTIPLICATIVE if positive else SeasonalityMode.ADDITIVE
    lags, bundle = min(max(2 * season, 12), shortest // 3), min(horizon, shortest // 3)
    order = max(min(max(season, 2), 12 // channels, shortest // (5 * channels)), 1)
    silent = {"enable_progress_bar": False}
    lookback = pick_lookback(panel, horizon)
    return {
        "KNF": KNFModel(lookback, horizon, random_state=seed, pl_trainer_kwargs=silent),
        "Last value": NaiveSeasonal(1),
        "Seasonal naive": NaiveSeasonal(season),
        "Theta": Theta(
            seasonality_period=season, season_mode=mode if season > 1 else SeasonalityMode.NONE
        ),
        "ARIMA" if channels == 1 else "VARIMA": baselines.varima(channels, order),
        "Random forest": baselines.random_forest(lags, bundle, random_state=seed),
    }


def _score(
    model: Any, many: list[TimeSeries], horizon: int, folds: int, on_steps: bool
) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            # The statistical fits warn of slow convergence on most real data.
            warnings.filterwarnings("ignore", module="statsmodels")
            forecasts = [_backtest(model, one, horizon, folds, on_steps) for one in many]
        seconds = (time.perf_counter() - start) / folds / len(many)
        if not all(np.isfinite(forecast.values()).all() for forecast in forecasts):
            raise ValueError("The forecast has NaN; this model may not accept missing values.")
        errors = {
            name: float(np.mean(metric(many, forecasts))) for name, metric in _METRICS.items()
        }
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return {**errors, "fit_time": seconds, "error": ""}


def _backtest(
    model: Any, series: TimeSeries, horizon: int, folds: int, on_steps: bool
) -> TimeSeries:
    """The folds' forecasts, end to end."""
    held = horizon * folds
    if not isinstance(model, ForecastingModel):
        values = _sktime_backtest(model, series, horizon, folds)
    elif series.width > 1 and not model.supports_multivariate:
        parts = [
            _backtest(model, series[name], horizon, folds, on_steps) for name in series.components
        ]
        values = np.hstack([part.values() for part in parts])
    else:
        # A forest cannot leave the range that it has seen, so it is fairer to it to forecast steps.
        given = series.diff() if on_steps else series
        chunks = model.historical_forecasts(
            given,
            start=-held,
            start_format="position",
            forecast_horizon=horizon,
            stride=horizon,
            last_points_only=False,
            show_warnings=False,
        )
        if len(chunks) != folds:
            raise ValueError(
                f"The model needs more history; it forecast {len(chunks)} of {folds} folds."
            )
        values = np.stack([chunk.values() for chunk in chunks])
        if on_steps:
            values = values.cumsum(1) + series.values()[-held - 1 : -1 : horizon, None]
    return series[-held:].with_values(values.reshape(held, -1))


def _sktime_backtest(model: Any, series: TimeSeries, horizon: int, folds: int) -> np.ndarray:
    from sktime.forecasting.model_evaluation import evaluate
    from sktime.split import ExpandingWindowSplitter

    splitter = ExpandingWindowSplitter(
        range(1, horizon + 1), len(series) - horizon * folds, horizon
    )
    frame = series.to_dataframe()
    if series.has_datetime_index:
        # Several sktime forecasters fail on monthly dates but take periods; few offsets lack one.
        with suppress(ValueError, TypeError):
            frame = frame.to_period()
    result = evaluate(model, splitter, frame, return_data=True, error_score="raise")
    return np.stack([forecast.to_numpy() for forecast in result["y_pred"]])


def _to_darts(series: Any) -> list[TimeSeries]:
    if isinstance(series, TimeSeries):
        return [series]
    if isinstance(series, list | tuple):
        return [one for entry in series for one in _to_darts(entry)]
    if not isinstance(series, pd.Series | pd.DataFrame):
        raise TypeError(f"`series` must be darts or pandas series; got {type(series).__name__}.")
    frame, many = pd.DataFrame(frames.tidy(series, "series")), []
    for one in frames.read(frame).values():
        times = one.grid.labels(np.arange(1 - one.end, 1))
        times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        times = (
            times.tz_convert(None)
            if getattr(times, "tz", None) and times.freqstr[-1] in "hns"
            else times
        )
        many.append(TimeSeries(times, one.values, components=list(map(str, frame.columns))))
    return many
