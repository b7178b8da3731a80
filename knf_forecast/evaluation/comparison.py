"""Backtest KNF beside the usual alternatives on the user's own data."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from darts.models import NaiveSeasonal, Theta
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.likelihood_models import QuantileRegression
from darts.utils.utils import SeasonalityMode
from tqdm.auto import tqdm

from knf_forecast import baselines
from knf_forecast.adapters.darts.model import KNFModel
from knf_forecast.adapters.darts.series import to_records
from knf_forecast.core.config import check_count
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasons import main_period
from knf_forecast.evaluation.folds import POINT, QUANTILE_LEVELS, Folds
from knf_forecast.evaluation.plots import plot_forecasts
from knf_forecast.evaluation.scores import Scores, forecast_table, score
from knf_forecast.evaluation.series import NamedSeries, to_darts
from knf_forecast.tables.inputs import read_frames
from knf_forecast.tables.roles import Hints, listed

# A function that backtests one model, and returns its forecasts of the folds.
Backtest = Callable[[], np.ndarray]

# A series needs this many steps before its first fold.
_LEAST_HISTORY = 8
# Each tree of the forest is fitted on at most this many rows, to keep a large panel quick.
_ROWS_FOR_A_TREE = 20_000
# The forest reads at least this many lags, and VARIMA at most this many over all its channels.
_USUAL_LAGS = 12


class Comparison(pd.DataFrame):
    """The scores of each model. A frame that is computed from it is a plain DataFrame."""

    # The forecasts are not in `attrs`, which pandas compares in `concat` and writes to Parquet.
    _metadata = ["forecasts"]  # noqa: RUF012
    forecasts: pd.DataFrame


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
    missing_rows: Literal["zero", "gap"] | None = None,
    plot: bool = False,
) -> Comparison:
    """Backtest KNF, the last value, seasonal naive, Theta, VARIMA and a random forest.

    Every model is fitted anew before each fold, and all share the folds. KNF, the forest and your
    own global darts models are fitted across all series at once, and the others on each alone.

    Parameters
    ----------
    series
        A pandas or polars table, wide or long, the path of a CSV or Parquet file, a pandas Series,
        a `groupby` or its result, a darts `TimeSeries`, or a list or dict of these.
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
        Whether to say how the table was read, and to show a progress bar.
    time_col, id_col, target_col
        The column of the times, those that tell series apart, and those to forecast. They are
        needed only where the table can be read in more than one way.
    covariates
        The columns that are known in advance, for the models that can use them. They may be text.
    dayfirst
        Whether text such as "01/02/2024" has the day first.
    missing_rows
        Whether a time without a row is a "zero", up to the table's last time, or a "gap". By
        default it is a zero if the table has small counts and none of them is zero.
    plot
        Whether to draw each model's forecasts over the truth, in a new matplotlib figure.

    Returns
    -------
    A DataFrame indexed by model, best `mae` first, with `rmse`, `smape`, `fit_time` (seconds for
    one fold, divided among the series), `error` (why a model failed; empty if it did not), `mase`
    (each series' `mae` over that of seasonal naive in its past) and `cover` (the share of actual
    values inside the 80% interval, if the model has one). Its attribute `forecasts` is a long table
    of every fold's forecasts, and `attrs["reading"]` says how the table was read.
    """
    check_count("horizon", horizon, 1)
    check_count("folds", folds, 1)
    if season is not None:
        check_count("season", season, 1)
    own_models = _named_models(models)
    if any(getattr(one, "is_stochastic", False) is True for one in listed(series)):
        raise ValueError("Cannot use a series that has several samples. Pass `.mean()`.")
    hints = Hints(time_col, id_col, target_col, covariates, dayfirst, missing_rows)
    given = read_frames(series, hints)
    if verbose and given.reading:
        print(given.reading, file=sys.stderr)

    named_series = _long_enough(to_darts(given, hints.covariates), horizon, folds)
    known = [one.covariates for one in named_series if one.covariates is not None]
    targets = [one.target for one in named_series]
    split = Folds(
        targets, [one.instants for one in named_series], known or None, horizon, folds, random_state
    )
    before_folds = Panel(to_records([one[: -split.held_steps] for one in targets], False))
    # Building a panel refuses unusable values by name, here those in the folds and the covariates.
    Panel(to_records(targets, False, future=split.covariates))
    season = season or main_period(before_folds)

    backtests = _usual_backtests(split, season)
    for name, model in own_models:
        while name in backtests:
            name += " (yours)"
        backtests[name] = partial(split.forecast, model)
    scores, forecasts = _run_all(backtests, split, season, verbose)

    table = pd.DataFrame([asdict(one) for one in scores.values()], index=list(scores))
    result = Comparison(table.rename_axis("model").sort_values("mae"))
    best_first = {name: forecasts[name] for name in result.index if name in forecasts}
    result.forecasts = forecast_table(named_series, best_first, split)
    result.attrs["reading"] = given.reading
    if plot:
        plot_forecasts(named_series, best_first, split)
    return result


def _long_enough(series: list[NamedSeries], horizon: int, folds: int) -> list[NamedSeries]:
    """Return the series that have a history before their folds, and warn of any that do not."""
    needed = horizon * folds + _LEAST_HISTORY
    short = [one for one in series if len(one.target) < needed]
    if not short:
        return series
    problem = (
        f"Series {short[0].name!r} has {len(short[0].target)} steps, but {folds} fold(s) of "
        f"{horizon} need {needed}."
    )
    if len(short) == len(series):
        raise ValueError(f"{problem} Lower `folds` or `horizon`.")
    warnings.warn(f"{problem} {len(short)} such series are left out.", stacklevel=3)
    return [one for one in series if len(one.target) >= needed]


def _named_models(models: Any) -> list[tuple[str, Any]]:
    """Return the user's models, each under its key or else the name of its class."""
    if isinstance(models, Mapping):
        named = [(str(name), model) for name, model in models.items()]
    else:
        named = [(type(model).__name__, model) for model in listed(models)]
    for _, model in named:
        is_forecaster = isinstance(model, ForecastingModel) or hasattr(model, "update_predict")
        if not is_forecaster or isinstance(model, type):
            raise TypeError(
                f"`models` takes instances of darts models and sktime forecasters; got {model!r}."
            )
    return named


def _usual_backtests(folds: Folds, season: int) -> dict[str, Backtest]:
    """Return the backtests of the standing models, which are set up without seeing the folds."""
    histories = folds.histories()
    shortest = min(len(values) for values in histories)
    channels = histories[0].shape[1]
    # The order covers the season, as long as there are five rows for each coefficient.
    order = max(min(max(season, 2), _USUAL_LAGS // channels, shortest // (5 * channels)), 1)
    models = {
        "KNF": KNFModel(
            output_chunk_length=folds.horizon,
            likelihood=QuantileRegression(sorted(QUANTILE_LEVELS)),
            random_state=folds.seed,
            pl_trainer_kwargs={"enable_progress_bar": False},
        ),
        "Last value": NaiveSeasonal(1),
        "Seasonal naive": NaiveSeasonal(season),
        "Theta": _theta(histories, season),
        "ARIMA" if channels == 1 else "VARIMA": baselines.varima(channels, order),
    }
    backtests: dict[str, Backtest] = {
        name: partial(folds.forecast, model) for name, model in models.items()
    }
    # A forest cannot leave the range that it has seen, so it is fairer to it to forecast changes.
    backtests["Random forest"] = partial(folds.forecast_by_differences, _forest(folds, season))
    return backtests


def _theta(histories: list[np.ndarray], season: int) -> Theta:
    """Return the Theta method, with a season that multiplies if every value is positive."""
    if season == 1:
        mode = SeasonalityMode.NONE
    elif all(np.nanmin(values) > 0 for values in histories):
        mode = SeasonalityMode.MULTIPLICATIVE
    else:
        mode = SeasonalityMode.ADDITIVE
    return Theta(seasonality_period=season, season_mode=mode)


def _forest(folds: Folds, season: int) -> Any:
    """Return a random forest that reads two seasons, or a third of the shortest history."""
    lengths = [len(values) for values in folds.histories()]
    most_steps = min(lengths) // 3
    lags = min(max(2 * season, _USUAL_LAGS), most_steps)
    options = {"random_state": folds.seed, "max_samples": min(_ROWS_FOR_A_TREE / sum(lengths), 1.0)}
    if folds.covariates:
        # It forecasts one step at a time, since a tree can split on only a few steps' covariates.
        return baselines.random_forest(lags, 1, lags_future_covariates=[-1, 0], **options)
    return baselines.random_forest(lags, min(folds.horizon, most_steps), **options)


def _run_all(
    backtests: Mapping[str, Backtest], folds: Folds, season: int, verbose: bool
) -> tuple[dict[str, Scores], dict[str, np.ndarray]]:
    """Return the scores of every model, and the forecasts of those that did not fail."""
    scores = {}
    forecasts = {}
    progress = tqdm(backtests.items(), disable=not verbose, leave=False)
    for name, backtest in progress:
        progress.set_description(name)
        start = time.perf_counter()
        try:
            forecasts[name] = _finite_forecast(backtest)
        except Exception as error:
            scores[name] = Scores(error=f"{type(error).__name__}: {error}")
            continue
        fit_time = (time.perf_counter() - start) / folds.count / len(folds.series)
        scores[name] = score(forecasts[name], folds, season, fit_time)
    return scores, forecasts


def _finite_forecast(backtest: Backtest) -> np.ndarray:
    """Run a backtest without its libraries' routine warnings, and refuse a forecast of NaN."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        # The statistical fits warn of slow convergence on most real data.
        warnings.filterwarnings("ignore", module="statsmodels")
        forecast = backtest()
    if not np.isfinite(forecast[..., POINT]).all():
        raise ValueError("The forecast has NaN; this model may not accept missing values.")
    return forecast
