"""Score the forecasts of a backtest, and lay them out as a long table."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from knf_forecast.evaluation.folds import LOWER, POINT, UPPER, Folds
from knf_forecast.evaluation.series import NamedSeries


@dataclass(frozen=True)
class Scores:
    """One model's row of the comparison, with the fields in the order of its columns."""

    mae: float = np.nan
    rmse: float = np.nan
    smape: float = np.nan
    fit_time: float = np.nan
    error: str = ""
    mase: float = np.nan
    cover: float = np.nan


def score(forecast: np.ndarray, folds: Folds, season: int, fit_time: float) -> Scores:
    """Return each measure over the steps of one channel, averaged over the channels and series."""
    actual = folds.actual()
    points = forecast[..., POINT]
    errors = abs(actual - points)
    sizes = abs(actual) + abs(points)
    is_inside = (forecast[..., LOWER] <= actual) & (actual <= forecast[..., UPPER])
    is_unknown = np.isnan(actual + forecast[..., LOWER] + forecast[..., UPPER])
    # A mean of nothing but NaN is meant to be NaN, but numpy warns of it.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        naive_errors = np.array(
            [np.nanmean(abs(past[season:] - past[:-season]), 0) for past in folds.histories()]
        )
        mae = np.nanmean(errors, 1)
        rmse = np.sqrt(np.nanmean(errors**2, 1))
        smape = np.nanmean(200 * errors / np.where(sizes > 0, sizes, 1), 1)
        mase = mae / np.where(naive_errors > 0, naive_errors, np.nan)
        cover = np.nanmean(np.where(is_unknown, np.nan, is_inside), 1)
        return Scores(
            mae=float(np.nanmean(mae)),
            rmse=float(np.nanmean(rmse)),
            smape=float(np.nanmean(smape)),
            fit_time=fit_time,
            mase=float(np.nanmean(mase)),
            cover=float(np.nanmean(cover)),
        )


def forecast_table(
    series: Sequence[NamedSeries], forecasts: Mapping[str, np.ndarray], folds: Folds
) -> pd.DataFrame:
    """Return a row for each model, series, target and step of the folds."""
    fold_numbers = 1 + np.arange(folds.held_steps) // folds.horizon
    rows = [
        (one.name, target, fold, time)
        for one in series
        for target in one.target.components
        for fold, time in zip(fold_numbers, one.times[-folds.held_steps :], strict=True)
    ]
    labels = pd.DataFrame(rows, columns=["series", "target", "fold", "time"])
    labels["actual"] = folds.actual().swapaxes(1, 2).ravel()
    table = labels.iloc[np.tile(labels.index, len(forecasts))].reset_index(drop=True)
    table.insert(0, "model", np.repeat(list(forecasts), len(labels)))
    values = [forecast.swapaxes(1, 2) for forecast in forecasts.values()]
    table[["forecast", "lo-80", "hi-80"]] = np.reshape(values, (-1, 3))
    return table
