"""Variational Beam Search, simplified to a model whose posterior is exact."""

from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import LocalForecastingModel

from knf_forecast.core.config import check_count, check_number


def search(
    inputs: np.ndarray, targets: np.ndarray, noise: float, width: int, temper: float, chance: float
) -> tuple[np.ndarray, list[int]]:
    """Fit a Bayesian linear regression online, with a beam search over its change points.

    `inputs` is (time, features), `targets` is (time,), and `noise` is the variance of the errors.
    At each step every hypothesis splits in two. Either nothing changed, and its posterior is the
    next prior; or, with prior probability `chance`, something did, and the posterior's precision is
    first multiplied by `temper`. The `width` likeliest hypotheses are kept.

    Returns the final mean weights of the likeliest hypothesis, and the times of its changes.
    """
    features = inputs.shape[1]
    mean = np.zeros((1, features))
    covariance = np.eye(features)[None]
    log_probability = np.zeros(1)
    changes: list[list[int]] = [[]]
    for time, (x, y) in enumerate(zip(inputs, targets, strict=True)):
        # The first half of the hypotheses has no change at this step, and the second half has one.
        mean = np.concatenate([mean, mean])
        covariance = np.concatenate([covariance, covariance / temper])
        log_probability = np.concatenate(
            [log_probability + np.log1p(-chance), log_probability + np.log(chance)]
        )
        changes += [[*earlier, time] for earlier in changes]

        # Score each hypothesis by its predictive density, and update it as a Kalman filter does.
        error = y - mean @ x
        cross_covariance = covariance @ x
        variance = cross_covariance @ x + noise
        log_probability -= (np.log(variance) + error**2 / variance) / 2
        mean = mean + cross_covariance * (error / variance)[:, None]
        outer_product = cross_covariance[:, :, None] * cross_covariance[:, None]
        covariance = covariance - outer_product / variance[:, None, None]

        likeliest = np.argsort(-log_probability)[:width]
        mean = mean[likeliest]
        covariance = covariance[likeliest]
        log_probability = log_probability[likeliest]
        changes = [changes[index] for index in likeliest]
    return mean[0], changes[0]


class BeamSearchModel(LocalForecastingModel):
    """A darts model in which each channel's first differences follow a changing autoregression.

    A beam search of `width` hypotheses tracks the weights of its `lags`. `temper` is the inverse
    temperature that is applied at a change, and `chance` is a change's prior probability.
    """

    def __init__(
        self, lags: int = 4, width: int = 6, temper: float = 0.1, chance: float = 0.02
    ) -> None:
        super().__init__()
        check_number("temper", temper, 1e-9, 1)
        check_number("chance", chance, 1e-9, 1)
        self.lags = check_count("lags", lags, 1)
        self.width = check_count("width", width, 1)
        self.temper = temper
        self.chance = chance

    def fit(self, series: TimeSeries, verbose: bool | None = None) -> "BeamSearchModel":
        """Track each channel's weights through the series, and keep the last ones."""
        super().fit(series, verbose)
        if not np.isfinite(series.values()).all():
            raise ValueError("Beam search needs a series without missing or infinite values.")
        self._values = series.values().astype(float)
        channels = np.diff(self._values, axis=0).T
        self._weights = np.array([self._fit_channel(differences) for differences in channels]).T
        return self

    def _fit_channel(self, differences: np.ndarray) -> np.ndarray:
        """Return the last autoregressive weights (lags,) of one channel, oldest lag first."""
        scaled = differences / (differences.std() or 1)
        windows = np.lib.stride_tricks.sliding_window_view(scaled, self.lags + 1)
        inputs = windows[:, :-1]
        targets = windows[:, -1]
        residuals = targets - inputs @ np.linalg.lstsq(inputs, targets)[0]
        noise = np.mean(residuals**2) + 1e-6
        weights, _ = search(inputs, targets, noise, self.width, self.temper, self.chance)
        # Weights fitted just after a change can be explosive, so their characteristic roots are
        # shrunk until none lies outside the unit circle.
        spectral_radius = abs(np.roots(np.r_[1, -weights[::-1]])).max()
        return weights / max(spectral_radius, 1.0) ** np.arange(self.lags, 0, -1)

    def predict(self, n: int, num_samples: int = 1, *args: Any, **kwargs: Any) -> TimeSeries:
        """Forecast `n` steps, feeding each forecast difference back as an input."""
        super().predict(n, num_samples, *args, **kwargs)
        differences = list(np.diff(self._values[-self.lags - 1 :], axis=0))
        for _ in range(n):
            differences.append((self._weights * differences[-self.lags :]).sum(0))
        forecast = self._values[-1] + np.cumsum(differences[self.lags :], axis=0)
        return self._build_forecast_series(forecast)

    @property
    def supports_multivariate(self) -> bool:
        """Tell darts that a series may have several channels."""
        return True

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        """Tell darts how many rows a fit needs: enough for more windows than there are lags."""
        return 2 * self.lags + 2, 0
