"""LightGBM: one direct model for every series and step ahead."""

import numpy as np
import pandas as pd

from knf_forecast.benchmark.extras import import_extra
from knf_forecast.benchmark.protocol import Task

# The training rows are drawn evenly from the series, but each gives at least the second number.
_TRAINING_ROWS = 60_000
_LEAST_ROWS_PER_SERIES = 20
_TARGET_LAGS = (1, 2, 3, 4, 6)
_PAST_COVARIATE_LAGS = (1, 2, 3, 4, 6, 12)


def lightgbm(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast the folds of one target with gradient-boosted trees and absolute loss."""
    library = import_extra("lightgbm", extra="lightgbm", needed_for="LightGBM")
    rng = np.random.default_rng(seed)
    panel = [_SeriesFeatures(task, number) for number in range(len(task.series))]
    draws = max(_TRAINING_ROWS // len(panel), _LEAST_ROWS_PER_SERIES)
    inputs = []
    targets = []
    for series in panel:
        steps = rng.integers(task.horizon, size=draws)
        times = rng.integers(2, series.training_rows, draws)
        usable = (times - steps >= 2) & series.observed[times]
        features, level = series.features((times - steps)[usable], steps[usable])
        inputs.append(features)
        targets.append((series.target[times[usable]] - level) / series.scale)
    model = library.LGBMRegressor(
        objective="l1",
        n_estimators=300,
        learning_rate=0.07,
        num_leaves=63,
        colsample_bytree=0.7,
        n_jobs=1,
        verbose=-1,
    )
    model.fit(np.concatenate(inputs), np.concatenate(targets))

    fold_starts = np.repeat(task.horizon * np.arange(task.folds), task.horizon)
    steps = np.tile(np.arange(task.horizon), task.folds)
    requests = [series.features(series.training_rows + fold_starts, steps) for series in panel]
    scaled = model.predict(np.concatenate([features for features, _ in requests]))
    levels = np.array([level for _, level in requests])
    scales = np.array([series.scale for series in panel])
    forecasts = levels + scales[:, None] * np.reshape(scaled, levels.shape)
    by_fold = forecasts.reshape(len(panel), task.folds, task.horizon).swapaxes(0, 1)
    return by_fold.reshape(task.truth.shape)


class _SeriesFeatures:
    """One series' lags, moving means, seasonal lags, calendar and covariates.

    Features in the target's units are taken relative to a moving mean, the level, and divided by
    the series' scale, so that one model can serve series of any size.
    """

    def __init__(self, task: Task, number: int) -> None:
        values = task.series[number]
        target = pd.Series(values[:, 0]).ffill().bfill()
        self.target = target.to_numpy()
        self.training_rows = len(task.train[number])
        self.observed = ~np.isnan(values[:, 0])
        self.known_covariates = values[:, task.known_columns]
        self.past_covariates = values[:, task.past_columns]

        seasons = [task.season]
        self.calendar = np.empty((len(values), 0))
        if task.times:
            times = task.times[number]
            step = times[1] - times[0]
            seasons = [round(pd.Timedelta(days=days) / step) for days in (1, 7, 364)]
            minutes = 60 * times.hour + times.minute
            self.calendar = np.c_[minutes, times.weekday, times.day, times.dayofyear]
        self.seasons = [season for season in seasons if season > 1] or [1]

        span = int(np.clip(2 * self.seasons[0], 12, 400))
        self.level = target.rolling(span, 1).mean().to_numpy()
        self.means = np.array([target.rolling(n, 1).mean() for n in (3, 7, 4 * span, 16 * span)])
        training = target.iloc[: self.training_rows]
        self.scale = training.diff().abs().mean() + 1e-3 * training.abs().mean() + 1e-6

    def features(self, origins: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of features, and its level, for each pair of an origin and a step.

        An origin is the position of the first row that is not known yet, and step 0 is that row.
        """
        times = origins + steps
        level = self.level[origins - 1]
        lags = [self._target_at(origins - lag) for lag in _TARGET_LAGS]
        lags += list(self.means[:, origins - 1])
        covariate_changes = []
        for season in self.seasons:
            # The newest time before the origin that has the same phase as the forecast.
            same_phase = origins + steps % season - season
            cycles = self._target_at(same_phase - season * np.arange(4)[:, None])
            lags += [cycles[0], cycles[1], np.ma.masked_invalid(cycles).mean(0).filled(np.nan)]
            earlier = self.known_covariates[same_phase.clip(min=0)]
            covariate_changes.append(self.known_covariates[times] - earlier)
        past = [self.past_covariates[(origins - lag).clip(min=0)] for lag in _PAST_COVARIATE_LAGS]
        columns = [
            (np.transpose(lags) - level[:, None]) / self.scale,
            level / self.scale,
            steps,
            self.calendar[times],
            self.known_covariates[times],
            *covariate_changes[:2],
            *past[:3],
            *(past[0] - older for older in past[1:]),
        ]
        return np.column_stack(columns), level

    def _target_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the target at `positions`, and NaN for those before the series starts."""
        return np.where(positions >= 0, self.target[positions.clip(min=0)], np.nan)
