"""The protocol of the wide, shift and stress suites.

A model is fitted once, and then forecasts several consecutive folds that tile the end of each
series. Before each fold it is shown the rows up to that fold's origin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from knf_forecast.benchmark import files, metrics
from knf_forecast.benchmark.datasets.index import IndexEntry

# A series needs this many observed values before the first fold, or it is left out.
_LEAST_OBSERVED = 4

# The artificial changes of the stress suite. Each maps a whole target to its changed version.
CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no change": lambda target: target,
    "collapse": lambda target: target / 4,
    "boom": lambda target: 3 * target,
    "late": lambda target: np.roll(target, 3),
}


@dataclass(frozen=True)
class WideSet:
    """A panel of series, each a table of the target "y" and any covariates.

    The columns in `past_covariates` may be read only up to a forecast's origin. All other
    covariates are known over the horizon too.
    """

    series: list[pd.DataFrame]
    horizon: int
    folds: int
    season: int
    past_covariates: tuple[str, ...] = ()

    @property
    def known_covariates(self) -> list[str]:
        """Return the names of the covariates that are known in advance."""
        return [name for name in self.series[0] if name not in ("y", *self.past_covariates)]

    @property
    def test_rows(self) -> int:
        """Return how many rows at the end of each series the folds cover."""
        return self.horizon * self.folds

    @property
    def rows_after_origins(self) -> range:
        """Return, for each fold, how many of each series' rows come after its origin."""
        return range(self.test_rows, 0, -self.horizon)

    def trainable(self) -> "WideSet":
        """Return the set without the series that have next to nothing before the first fold."""
        kept = [
            table
            for table in self.series
            if table["y"].iloc[: -self.test_rows].count() >= _LEAST_OBSERVED
        ]
        if not kept:
            raise ValueError(
                f"No series has {_LEAST_OBSERVED} values before its {self.folds} folds of "
                f"{self.horizon} steps."
            )
        return replace(self, series=kept)

    def validation(self) -> "WideSet":
        """Return the set without its test rows, so that the same folds end the training part."""
        training = [table.iloc[: -self.test_rows] for table in self.series]
        return replace(self, series=training).trainable()

    def changed(self, change: str) -> "WideSet":
        """Return the set with one of `CHANGES` applied to its target from the first origin on."""
        series = []
        for table in self.series:
            target = table["y"].to_numpy()
            after = CHANGES[change](target)[-self.test_rows :]
            series.append(table.assign(y=np.r_[target[: -self.test_rows], after]))
        return replace(self, series=series)

    def score(self, forecast: np.ndarray) -> dict[str, float]:
        """Score points (folds, series, horizon), or deciles along a fourth axis.

        MASE and the 80% cover are means over each fold of each series, and the quantile loss is
        pooled. Gaps are left out, and MASE also leaves out a series whose history is constant.
        """
        truth, scales = self._truth_and_scales()
        observed = ~np.isnan(truth)
        scored = observed.any(2)

        def mean_over_horizon(values: np.ndarray) -> np.ndarray:
            return np.where(observed, values, 0).sum(2) / observed.sum(2).clip(min=1)

        point = forecast[..., metrics.MEDIAN] if forecast.ndim == 4 else forecast
        errors = mean_over_horizon(abs(truth - point))
        scalable = scored & (scales > 0)
        scores = {"MASE": float(np.mean(errors[scalable] / scales[scalable]))}
        if forecast.ndim == 4:
            scores["wQL"] = metrics.weighted_quantile_loss(truth[observed], forecast[observed])
            covered = mean_over_horizon(metrics.inside_80_interval(truth, forecast))
            scores["80% cover"] = float(covered[scored].mean())
        return scores

    def _truth_and_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the actual values (folds, series, horizon) and MASE's scales (folds, series).

        A scale is the seasonal naive forecast's mean absolute error over all rows before the fold.
        """
        truth = np.empty((self.folds, len(self.series), self.horizon))
        scales = np.empty(truth.shape[:2])
        for index, table in enumerate(self.series):
            target = table["y"].to_numpy()
            for fold, rows_after in enumerate(self.rows_after_origins):
                history = target[:-rows_after]
                lag = self.season if len(history) > self.season else 1
                truth[fold, index] = target[-rows_after:][: self.horizon]
                scales[fold, index] = pd.Series(history).diff(lag).abs().mean()
        return truth, scales


def load(folder: Path, name: str, entry: IndexEntry) -> WideSet:
    """Read a long table `id,time,y,...` that has a row for every step.

    A known covariate that holds text becomes one indicator column for each of its values.
    """
    path = files.find(folder, f"{name}.csv", files.SUITE_SOURCE)
    numeric = ["y", *entry.past_covariates]
    table = files.read_table(path, numeric, ["id", "time", *entry.known_covariates])
    columns = pd.get_dummies(table[[*numeric, *entry.known_covariates]]).astype(float)
    series = []
    for _, rows in table.groupby("id", sort=False):
        times = pd.RangeIndex(len(rows))
        if entry.freq:
            times = pd.date_range(rows["time"].iloc[0], periods=len(rows), freq=entry.freq)
        series.append(columns.loc[rows.index].set_axis(times))
    past_covariates = tuple(entry.past_covariates)
    return WideSet(series, entry.horizon, entry.windows, entry.season, past_covariates).trainable()
