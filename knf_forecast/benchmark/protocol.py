"""The protocol of every benchmark: fit once, forecast from each origin, and score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from knf_forecast.benchmark import metrics

# A series needs this many observed values before the first fold, or it is left out.
_LEAST_OBSERVED = 4


@dataclass(frozen=True)
class Task:
    """Fit on `train`, and then forecast `horizon` steps of `series` from each of `origins`.

    Each array is (time, columns). The `targets` come first, and the covariates that are `known` in
    advance come last. Any columns between them may be read only up to the origin.
    """

    series: Sequence[np.ndarray]
    horizon: int
    metric: Literal["smape", "mase", "mse", "rmse", "mae"]
    train: Sequence[np.ndarray] = ()
    origins: Sequence[tuple[int, int]] = ()  # The number of a series, and its first unknown row.
    folds: int = 1  # The forecasts of each series, if they tile its end.
    targets: int = 1
    known: int = 0
    times: Sequence[pd.DatetimeIndex] = ()  # Each series' dates, if it has any.
    season: int = 1
    lookback: int = 0  # For the models that must be given one.
    context: int | None = None  # How many rows before an origin a model sees, if not all.
    weights: np.ndarray | None = None  # The weight of each origin in the RMSE.
    note: str = ""  # Why the scores do not compare with published ones, if they do not.
    held_out: "Task | None" = None  # The validation part, if the data set has its own.

    def tiled(self) -> "Task":
        """Return the task whose `folds` tile the end of each series, and which trains on the rest.

        Its origins are ordered by fold and then by series.
        """
        test_rows = self.folds * self.horizon
        kept = [
            number
            for number, values in enumerate(self.series)
            if np.isfinite(values[:-test_rows, 0]).sum() >= _LEAST_OBSERVED
        ]
        if not kept:
            raise ValueError(
                f"No series has {_LEAST_OBSERVED} values before its {self.folds} folds of "
                f"{self.horizon} steps."
            )
        series = [self.series[number] for number in kept]
        times = [self.times[number] for number in kept] if self.times else []
        train = [values[:-test_rows] for values in series]
        origins = [
            (number, len(values) + fold * self.horizon)
            for fold in range(self.folds)
            for number, values in enumerate(train)
        ]
        return replace(self, series=series, times=times, train=train, origins=origins)

    def validation(self) -> "Task":
        """Return a task with no test value: `held_out`, or the same folds of the training part."""
        return self.held_out or replace(self, series=self.train).tiled()

    @property
    def past_columns(self) -> slice:
        """Return the columns of the covariates that are not known in advance."""
        return slice(self.targets, self.series[0].shape[1] - self.known)

    @property
    def known_columns(self) -> slice:
        """Return the columns of the covariates that are known in advance."""
        return slice(self.past_columns.stop, None)

    @cached_property
    def contexts(self) -> list[np.ndarray]:
        """Return the rows that a model sees before each origin."""
        return [self.series[number][:row][-(self.context or row) :] for number, row in self.origins]

    @cached_property
    def truth(self) -> np.ndarray:
        """Return the values to forecast, as (origins, horizon, targets)."""
        ahead = [self.series[number][row : row + self.horizon] for number, row in self.origins]
        return np.array([values[:, : self.targets] for values in ahead])

    def score(self, forecast: np.ndarray) -> dict[str, float]:
        """Score points with the shape of `truth`, or deciles along a fourth axis."""
        truth = self.truth
        point = forecast[..., metrics.MEDIAN] if forecast.ndim == 4 else forecast
        errors = abs(truth - point)
        if self.metric == "mae":
            return {"MAE": float(np.mean(errors / self.train[0].std(0)))}
        if self.metric == "mse":
            return {"MSE": float(np.mean(errors**2)), "MAE": float(np.mean(errors))}
        if self.metric == "rmse":
            return metrics.rmse_by_thirds(truth, point, self.weights)
        scores = {"sMAPE": metrics.smape(truth, point)} if self.metric == "smape" else {}
        histories = [values[:, 0] for values in self.contexts]
        scores["MASE"] = metrics.mase(truth, point, histories, self.season)
        return scores | (metrics.quantile_scores(truth, forecast) if forecast.ndim == 4 else {})
