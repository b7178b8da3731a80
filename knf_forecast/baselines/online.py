"""Variational Beam Search, simplified to a model whose posterior is exact."""

from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import LocalForecastingModel

from knf_forecast.core.config import check_count, check_number


def search(
    inputs: np.ndarray, targets: np.ndarray, noise: float, width: int, temper: float, chance: float
) -> tuple[np.ndarray, list[int]]:
    """Online Bayesian regression with a beam over change points.

    At each step every hypothesis splits in two: its posterior is the next prior as it stands, or
    with its precision multiplied by `temper`. The `width` likeliest go on. Returns the final mean
    weights of the likeliest one, and its change points.
    """
    size = inputs.shape[1]
    mean, spread, score = np.zeros((1, size)), np.eye(size)[None], np.zeros(1)
    changes: list[list[int]] = [[]]
    for time, (x, y) in enumerate(zip(inputs, targets, strict=True)):
        mean, spread = np.concatenate([mean, mean]), np.concatenate([spread, spread / temper])
        score = np.concatenate([score + np.log1p(-chance), score + np.log(chance)])
        changes += [[*earlier, time] for earlier in changes]
        lever, error = spread @ x, y - mean @ x
        variance = lever @ x + noise
        score -= (np.log(variance) + error**2 / variance) / 2
        mean = mean + lever * (error / variance)[:, None]
        spread = spread - lever[:, :, None] * lever[:, None] / variance[:, None, None]
        best = np.argsort(-score)[:width]
        mean, spread, score, changes = (
            mean[best],
            spread[best],
            score[best],
            [changes[i] for i in best],
        )
    return mean[0], changes[0]


class BeamSearchModel(LocalForecastingModel):
    """Each channel's steps follow an autoregression that `search` tracks; forecasts feed back.

    `temper` is the inverse temperature applied at a change, and `chance` a change's prior
    probability.
    """

    def __init__(
        self, lags: int = 4, width: int = 6, temper: float = 0.1, chance: float = 0.02
    ) -> None:
        super().__init__()
        check_number("temper", temper, 1e-9, 1)
        check_number("chance", chance, 1e-9, 1)
        self.lags, self.width = check_count("lags", lags, 1), check_count("width", width, 1)
        self.temper, self.chance = temper, chance

    def fit(self, series: TimeSeries, verbose: bool | None = None) -> "BeamSearchModel":
        super().fit(series, verbose)
        if not np.isfinite(series.values()).all():
            raise ValueError("Beam search needs a series without missing or infinite values.")
        self._values, weights = series.values().astype(float), []
        for steps in np.diff(self._values, axis=0).T:
            rows = np.lib.stride_tricks.sliding_window_view(
                steps / (steps.std() or 1), self.lags + 1
            )
            inputs, targets = rows[:, :-1], rows[:, -1]
            noise = np.mean((targets - inputs @ np.linalg.lstsq(inputs, targets)[0]) ** 2) + 1e-6
            found = search(inputs, targets, noise, self.width, self.temper, self.chance)[0]
            # Weights fitted just after a change can be explosive; their roots are pulled inside.
            radius = max(abs(np.roots(np.r_[1, -found[::-1]])).max(), 1.0)
            weights.append(found / radius ** np.arange(self.lags, 0, -1))
        self._weights = np.array(weights).T
        return self

    def predict(self, n: int, num_samples: int = 1, *args: Any, **kwargs: Any) -> TimeSeries:
        super().predict(n, num_samples, *args, **kwargs)
        steps = list(np.diff(self._values[-self.lags - 1 :], axis=0))
        for _ in range(n):
            steps.append((self._weights * steps[-self.lags :]).sum(0))
        return self._build_forecast_series(self._values[-1] + np.cumsum(steps[self.lags :], axis=0))

    @property
    def supports_multivariate(self) -> bool:
        return True

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        return 2 * self.lags + 2, 0
