"""Many real sets, each forecast over its last few horizons by a model that was fitted once."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast import KNFForecaster
from knf_forecast.benchmark import files, metrics

SOURCE = "the sources that docs/data.md lists, laid out as it says"
_LEAST_OBSERVED = 4


@dataclass(frozen=True)
class WideSet:
    """Series with the column "y" and any known covariates. `folds` horizons tile each one's end."""

    series: list[pd.DataFrame]
    horizon: int
    folds: int
    season: int

    @property
    def ends(self) -> range:
        """For each fold, how many of each series' rows come after its origin."""
        return range(self.horizon * self.folds, 0, -self.horizon)

    def trainable(self) -> "WideSet":
        """Without the series that have next to nothing before the first fold."""
        kept = [s for s in self.series if s["y"].iloc[: -self.ends[0]].count() >= _LEAST_OBSERVED]
        return replace(self, series=kept)

    def validation(self) -> "WideSet":
        """The same folds, cut from the end of the training part."""
        return replace(self, series=[s.iloc[: -self.ends[0]] for s in self.series]).trainable()

    def score(self, forecast: np.ndarray) -> dict[str, float]:
        """Score (folds, series, horizon), or deciles on a fourth axis. Gaps are left out."""
        truth, scales = np.empty(forecast.shape[:3]), np.empty(forecast.shape[:2])
        for index, frame in enumerate(self.series):
            values = frame["y"].to_numpy()
            for fold, end in enumerate(self.ends):
                past, lag = values[:-end], self.season if len(values) - end > self.season else 1
                truth[fold, index] = values[-end:][: self.horizon]
                scales[fold, index] = pd.Series(past).diff(lag).abs().mean()
        error = np.ma.masked_invalid(
            abs(truth - (forecast[..., 4] if forecast.ndim == 4 else forecast))
        )
        scores = {"MASE": float((error.mean(2)[scales > 0] / scales[scales > 0]).mean())}
        if forecast.ndim == 4:
            scores |= metrics.quantile_scores(truth[~np.isnan(truth)], forecast[~np.isnan(truth)])
        return scores


def catalogue(folder: Path | None) -> tuple[Path, dict[str, dict[str, Any]]]:
    """The folder of the sets, and what its index says of each."""
    path = files.find(folder, "index.json", SOURCE, "wide")
    try:
        return path.parent, json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from error


def load(folder: Path, name: str, entry: dict[str, Any]) -> WideSet:
    """A long table `id,time,y,...` with a row for every step. Text covariates become indicators."""
    known, path = list(entry.get("known_covariates", ())), files.find(folder, f"{name}.csv", SOURCE)
    table = files.read_table(path, ["y"], ["id", "time", *known])
    columns = pd.get_dummies(table[["y", *known]]).astype(float)
    series = []
    for _, rows in table.groupby("id", sort=False):
        times = pd.RangeIndex(len(rows))
        if entry["freq"]:
            times = pd.date_range(rows["time"].iloc[0], periods=len(rows), freq=entry["freq"])
        series.append(columns.loc[rows.index].set_axis(times))
    return WideSet(series, entry["horizon"], entry["windows"], entry["season"]).trainable()


def knf(data: WideSet, trained: bool = True) -> np.ndarray:
    """Deciles of `KNFForecaster` with only the horizon set, fitted once and then updated."""

    def stretch(rows: slice) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        table = pd.concat(dict(enumerate(frame.iloc[rows] for frame in data.series)))
        return table[["y"]], table.drop(columns="y") if trained and table.shape[1] > 1 else None

    model = KNFForecaster(training="auto" if trained else "none", verbose=False, random_state=0)
    model.fit(*stretch(slice(-data.ends[0])), fh=range(1, data.horizon + 1))
    folds = []
    for end in data.ends:
        y, inputs = stretch(slice(-end, data.horizon - end or None))
        folds.append(model.predict_quantiles(X=inputs, alpha=list(metrics.DECILES)).to_numpy())
        model.update(y, inputs, update_params=False)
    return np.reshape(folds, (data.folds, len(data.series), data.horizon, -1))


def lightgbm(data: WideSet) -> np.ndarray:
    """One gradient-boosted model for every series and step ahead, with absolute loss."""
    try:
        from lightgbm import LGBMRegressor
    except ImportError as error:
        raise ImportError("LightGBM needs the `lightgbm` extra: pip install lightgbm") from error
    rng, held, tables = np.random.default_rng(0), data.ends[0], []
    each = [_Features(frame, data) for frame in data.series]
    for features in each:
        length, count = len(features.values) - held, max(60_000 // len(each), 20)
        steps, at = rng.integers(data.horizon, size=count), rng.integers(2, length, count)
        usable = (at - steps >= 2) & features.known[at]
        inputs, level = features.table((at - steps)[usable], steps[usable])
        tables.append(np.c_[inputs, (features.values[at[usable]] - level) / features.unit])
    table = np.concatenate(tables)
    options: dict[str, Any] = {
        "n_estimators": 300,
        "learning_rate": 0.07,
        "num_leaves": 63,
        "colsample_bytree": 0.7,
    }
    model = LGBMRegressor(objective="l1", n_jobs=1, verbose=-1, **options).fit(
        table[:, :-1], table[:, -1]
    )
    steps = np.tile(np.arange(data.horizon), data.folds)
    parts = [one.table(len(one.values) - np.repeat(data.ends, data.horizon), steps) for one in each]
    asked = np.concatenate([inputs for inputs, _ in parts])
    scaled = np.reshape(model.predict(asked), (len(each), -1))
    values = [
        level + one.unit * row for one, (_, level), row in zip(each, parts, scaled, strict=True)
    ]
    return np.reshape(values, (len(each), data.folds, -1)).swapaxes(0, 1)


class _Features:
    """One series' lags, moving means, seasonal lags, calendar and covariates."""

    def __init__(self, frame: pd.DataFrame, data: WideSet) -> None:
        target, times = frame["y"].ffill().bfill(), frame.index
        self.values, self.known = target.to_numpy(), frame["y"].notna().to_numpy()
        self.inputs, seasons = frame.drop(columns="y").to_numpy(), [data.season]
        self.calendar = np.empty((len(frame), 0))
        if isinstance(times, pd.DatetimeIndex):
            seasons = [
                round(pd.Timedelta(days=days) / (times[1] - times[0])) for days in (1, 7, 364)
            ]
            self.calendar = np.c_[
                60 * times.hour + times.minute, times.weekday, times.day, times.dayofyear
            ]
        self.seasons = [season for season in seasons if season > 1] or [1]
        span = int(np.clip(2 * self.seasons[0], 12, 400))
        self.means = np.array(
            [target.rolling(n, 1).mean() for n in (span, 3, 7, 4 * span, 16 * span)]
        )
        seen = target.iloc[: -data.ends[0]]
        self.unit = seen.diff().abs().mean() + 1e-3 * seen.abs().mean() + 1e-6

    def table(self, origins: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each origin and step after it, and the level that it is relative to."""
        at, level, changes = origins + steps, self.means[0, origins - 1], []
        lags = [
            *self._at(origins - np.array([[1], [2], [3], [4], [6]])),
            *self.means[1:, origins - 1],
        ]
        for season in self.seasons:
            newest = origins + steps % season - season
            same = self._at(newest - season * np.arange(4)[:, None])
            lags += [same[0], same[1], np.ma.masked_invalid(same).mean(0).filled(np.nan)]
            changes.append(self.inputs[at] - self.inputs[newest.clip(min=0)])
        relative = (np.transpose(lags) - level[:, None]) / self.unit
        columns = [
            relative,
            level / self.unit,
            steps,
            self.calendar[at],
            self.inputs[at],
            *changes[:2],
        ]
        return np.column_stack(columns), level

    def _at(self, positions: np.ndarray) -> np.ndarray:
        return np.where(positions >= 0, self.values[positions.clip(min=0)], np.nan)


MODELS: dict[str, Callable[[WideSet], np.ndarray]] = {
    "KNF": knf,
    "KNF, no training": lambda data: knf(data, trained=False),
    "LightGBM": lightgbm,
}
