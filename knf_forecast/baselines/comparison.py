"""Backtest KNF beside the usual alternatives on the user's own data."""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from darts.models import NaiveSeasonal, Theta
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.utils import SeasonalityMode
from tqdm.auto import tqdm

from knf_forecast import baselines
from knf_forecast.adapters.darts.data import to_records
from knf_forecast.adapters.darts.model import KNFModel
from knf_forecast.adapters.darts.tables import read_series
from knf_forecast.adapters.tables.inputs import Reading, listed
from knf_forecast.analysis.plots import plot_forecasts
from knf_forecast.baselines.folds import Folds
from knf_forecast.core.config import check_count
from knf_forecast.core.data.lookback import cycles
from knf_forecast.core.data.panel import Panel

_COLUMNS = ["mae", "rmse", "smape", "fit_time", "error", "mase"]
_LEAST_HISTORY = 8
_FOREST = "Random forest"
_FOREST_ROWS = 20_000


def compare(
    series: Any,
    horizon: int,
    models: Any = None,
    folds: int = 3,
    season: int | None = None,
    random_state: int | None = 0,
    verbose: bool = True,
    *,
    time_col: Any = None,
    id_col: Any = None,
    target_col: Any = None,
    covariates: Any = None,
    dayfirst: bool | None = None,
    plot: bool = False,
) -> pd.DataFrame:
    """Backtest KNF, the last value, seasonal naive, Theta, VARIMA and a random forest.

    Every model is fitted anew before each fold, and all share the folds. KNF, the forest and your
    own global darts models are fitted across all series at once, and the others on each alone.

    Parameters
    ----------
    series
        A pandas or polars table, wide or long, a pandas Series, a `groupby` or its result, a darts
        `TimeSeries`, or a list or dict of these.
    horizon
        Steps in each fold. The folds tile the end of each series.
    models
        Your own darts models or sktime forecasters, as a dict by name, as a list, or just one.
    folds
        How many folds.
    season
        The period for seasonal naive, Theta and MASE. By default it comes from the dates or data.
    random_state
        Seeds KNF and the forest.
    verbose
        Whether to show a progress bar.
    time_col, id_col, target_col
        The column of the times, those that tell series apart, and those to forecast. They are
        needed only where the table can be read in more than one way.
    covariates
        The columns that are known in advance, for the models that can use them. They may be text.
    dayfirst
        Whether text such as "01/02/2024" has the day first.
    plot
        Whether to draw each model's forecasts over the truth, in a new matplotlib figure.

    Returns
    -------
    A DataFrame indexed by model, best `mae` first, with `rmse`, `smape`, `fit_time` (seconds for
    one fold, divided among the series), `error` (why a model failed; empty if it did not) and
    `mase`, in which every series counts alike: its `mae` over that of seasonal naive in the past.
    """
    check_count("horizon", horizon, 1)
    held = horizon * check_count("folds", folds, 1)
    reading = Reading(time_col, id_col, target_col, dayfirst, listed(covariates))
    found = _long_enough(read_series(series, reading), held, f"{folds} fold(s) of {horizon}")
    known = [one.known for one in found if one.known is not None]
    cut = Folds([one.series for one in found], known or None, horizon, folds)
    panel = Panel(to_records([one[:-held] for one in cut.series], False))
    Panel(to_records(cut.series, False, future=cut.known))
    usual = (steps for steps in cycles(panel) if 2 * steps <= panel.lengths.min())
    season = next(usual, 1) if season is None else check_count("season", season, 1)
    contenders = {
        name: partial(cut.forecast_steps if name == _FOREST else cut.forecast, model)
        for name, model in _usual(cut, season, random_state).items()
    }
    for name, model in _named(models):
        while name in contenders:
            name += " (yours)"
        contenders[name] = partial(cut.forecast, model)
    rows, forecasts = {}, {}
    for name, run in (bar := tqdm(contenders.items(), disable=not verbose, leave=False)):
        bar.set_description(name)
        rows[name], forecasts[name] = _score(run, cut, season)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)
    table = table.rename_axis("model").sort_values("mae")
    if plot:
        truths = [(one.name, one.series.to_dataframe().set_axis(one.times)) for one in found]
        plot_forecasts(truths, {n: forecasts[n] for n in table.index if forecasts[n]}, horizon)
    return table


def _long_enough(found: list[Any], held: int, folds: str) -> list[Any]:
    """The series that have a history before their folds. If only some lack one, it warns."""
    short = [one for one in found if len(one.series) < held + _LEAST_HISTORY]
    if not short:
        return found
    message = (
        f"Series {short[0].name!r} has {len(short[0].series)} steps, but {folds} need "
        f"{held + _LEAST_HISTORY}."
    )
    if len(short) == len(found):
        raise ValueError(f"{message} Lower `folds` or `horizon`.")
    warnings.warn(f"{message} {len(short)} such series are left out.", stacklevel=3)
    return [one for one in found if len(one.series) >= held + _LEAST_HISTORY]


def _named(models: Any) -> list[tuple[str, Any]]:
    """The user's models, each under its key or its class's name."""
    if isinstance(models, Mapping):
        named = [(str(name), model) for name, model in models.items()]
    else:
        named = [(type(model).__name__, model) for model in listed(models)]
    for _, model in named:
        known = isinstance(model, ForecastingModel) or hasattr(model, "update_predict")
        if not known or isinstance(model, type):
            raise TypeError(
                f"`models` takes instances of darts models and sktime forecasters; got {model!r}."
            )
    return named


def _usual(folds: Folds, season: int, seed: int | None) -> dict[str, Any]:
    """The standing contenders, set up from the data before the first fold alone."""
    early = [one.values()[: -folds.held] for one in folds.series]
    shortest, channels = min(map(len, early)), early[0].shape[1]
    positive = all(np.nanmin(values) > 0 for values in early)
    mode = SeasonalityMode.MULTIPLICATIVE if positive else SeasonalityMode.ADDITIVE
    lags, bundle = min(max(2 * season, 12), shortest // 3), min(folds.horizon, shortest // 3)
    order = max(min(max(season, 2), 12 // channels, shortest // (5 * channels)), 1)
    silent, rows = {"enable_progress_bar": False}, sum(map(len, early))
    forest: dict[str, Any] = {"random_state": seed, "max_samples": min(_FOREST_ROWS / rows, 1.0)}
    if folds.known:
        # One step at a time, since a tree can split on only a few steps' covariates.
        forest["lags_future_covariates"], bundle = [-1, 0], 1
    return {
        "KNF": KNFModel(None, folds.horizon, random_state=seed, pl_trainer_kwargs=silent),
        "Last value": NaiveSeasonal(1),
        "Seasonal naive": NaiveSeasonal(season),
        "Theta": Theta(
            seasonality_period=season, season_mode=mode if season > 1 else SeasonalityMode.NONE
        ),
        "ARIMA" if channels == 1 else "VARIMA": baselines.varima(channels, order),
        # A forest cannot leave the range that it has seen, so it is fairer to it to forecast steps.
        _FOREST: baselines.random_forest(lags, bundle, **forest),
    }


def _score(
    run: Callable[[], list[np.ndarray]], folds: Folds, season: int
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """A row of the table, and the forecasts; none if the model failed."""
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            # The statistical fits warn of slow convergence on most real data.
            warnings.filterwarnings("ignore", module="statsmodels")
            forecasts = run()
        if not np.isfinite(forecasts).all():
            raise ValueError("The forecast has NaN; this model may not accept missing values.")
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}, []
    seconds = (time.perf_counter() - start) / folds.count / len(forecasts)
    return _errors(np.array(forecasts), folds, season) | {
        "fit_time": seconds,
        "error": "",
    }, forecasts


def _errors(forecasts: np.ndarray, folds: Folds, season: int) -> dict[str, Any]:
    """Each error over the steps of one channel, averaged over the channels and series."""
    each = [one.values() for one in folds.series]
    truth = np.array([values[-folds.held :] for values in each])
    miss, size = abs(truth - forecasts), abs(truth) + abs(forecasts)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        pasts = [values[: -folds.held] for values in each]
        naive = np.array([np.nanmean(abs(past[season:] - past[:-season]), 0) for past in pasts])
        errors = {
            "mae": np.nanmean(miss, 1),
            "rmse": np.sqrt(np.nanmean(miss**2, 1)),
            "smape": np.nanmean(200 * miss / np.where(size > 0, size, 1), 1),
            "mase": np.nanmean(miss, 1) / np.where(naive > 0, naive, np.nan),
        }
        return {name: float(np.nanmean(values)) for name, values in errors.items()}
