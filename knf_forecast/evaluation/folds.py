"""Backtest any darts model or sktime forecaster on an expanding window.

A forecast here is an array (series, steps, channels, 3). Its last axis holds the point forecast and
the lower and upper end of the 80% interval, which are NaN if the model has none.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel
from darts.utils.likelihood_models import QuantileRegression

POINT, LOWER, UPPER = range(3)
COVERAGE = 0.8
# The median and the ends of the interval, in the order of a forecast's last axis.
QUANTILE_LEVELS = (0.5, 0.1, 0.9)
# A model that can only be sampled from gets its interval from this many paths.
_SAMPLE_PATHS = 200


@dataclass(frozen=True)
class Folds:
    """`count` horizons that tile the end of each series. A model is fitted anew before each."""

    series: list[TimeSeries]
    # The times of each series as numbers, which end with its rows.
    times: list[np.ndarray]
    # The covariates of each series, which are known in advance.
    covariates: list[TimeSeries] | None
    horizon: int
    count: int
    seed: int | None
    # Whether a global model gets each series in units of its usual size.
    scales_each: bool = False

    @property
    def held_steps(self) -> int:
        """The number of steps in all the folds of one series."""
        return self.horizon * self.count

    def actual(self) -> np.ndarray:
        """Return the values (series, steps, channels) in the folds."""
        return np.array([one.values()[-self.held_steps :] for one in self.series])

    def histories(self) -> list[np.ndarray]:
        """Return the values (time, channels) of each series before its first fold."""
        return [one.values()[: -self.held_steps] for one in self.series]

    def forecast(self, model: Any) -> np.ndarray:
        """Return a model's forecasts of the folds, end to end."""
        is_darts = isinstance(model, ForecastingModel)
        channels = self.series[0].width
        if is_darts and channels > 1 and not model.supports_multivariate:
            each_channel = [
                self._of_channel(channel).forecast(model) for channel in range(channels)
            ]
            return np.concatenate(each_channel, axis=2)
        steps_cut = range(self.held_steps, 0, -self.horizon)
        return np.concatenate([self._forecast_fold(model, cut) for cut in steps_cut], axis=1)

    def forecast_by_differences(self, model: Any) -> np.ndarray:
        """Return the point forecasts of a model that is fitted to scaled first differences."""
        differences = replace(self, series=[one.diff() for one in self.series], scales_each=True)
        changes = differences.forecast(model)[..., POINT]
        by_fold = changes.reshape(len(self.series), self.count, self.horizon, -1)
        before_each_fold = slice(-self.held_steps - 1, -1, self.horizon)
        last_values = np.array([one.values()[before_each_fold] for one in self.series])
        levels = last_values[:, :, None] + by_fold.cumsum(2)
        return _without_interval(levels.reshape(changes.shape))

    def _of_channel(self, channel: int) -> "Folds":
        return replace(self, series=[one.univariate_component(channel) for one in self.series])

    def _forecast_fold(self, model: Any, cut: int) -> np.ndarray:
        """Return the forecast of the fold that starts `cut` steps before the end of each series."""
        if isinstance(model, GlobalForecastingModel):
            return self._forecast_together(model, cut)
        is_darts = isinstance(model, ForecastingModel)
        forecast_alone = self._forecast_with_darts if is_darts else self._forecast_with_sktime
        return np.array([forecast_alone(model, index, cut) for index in range(len(self.series))])

    def _forecast_together(self, model: Any, cut: int) -> np.ndarray:
        """Fit a global darts model across the series, and return its forecast of one fold.

        No fit reads a row that is later than the origin of a series that it forecasts.
        """
        earlier = [one[:-cut] for one in self.series]
        forecast = np.empty((len(earlier), self.horizon, earlier[0].width, 3))
        for group, origin in self._groups_by_origin(cut):
            fitted = model.untrained_model()
            seen = {}
            for index, (one, times) in enumerate(zip(earlier, self.times, strict=True)):
                length = len(one) - np.count_nonzero(times[:-cut] > origin)
                is_usable = length >= max(fitted.min_train_series_length, 8)
                if length == len(one) or (is_usable and np.isfinite(one.values()[:length]).any()):
                    seen[index] = self._scaled(one[:length])
            fitted.fit(list(seen.values()), **self._covariates_for(model, seen))
            series = [self._scaled(earlier[index]) for index in group]
            known = self._covariates_for(model, group)
            forecast[group] = self._predict_with_darts(fitted, series=series, **known)
        return forecast * np.array([self._scale(one) for one in earlier])[:, None, :, None]

    def _scaled(self, series: TimeSeries) -> TimeSeries:
        return series.with_values(series.values() / self._scale(series))

    def _scale(self, series: TimeSeries) -> np.ndarray:
        """Return the unit of each channel, which is its mean size if the series are scaled."""
        sizes = np.nanmean(abs(series.values()), 0) if self.scales_each else np.ones(series.width)
        return np.where(sizes > 0, sizes, 1).astype(series.dtype)

    def _groups_by_origin(self, cut: int) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the series that share a fit, and the earliest of their origins.

        A later origin gets a fit of its own once it has a tenth more rows to learn from.
        """
        origins = np.array([times[-cut - 1] for times in self.times])
        all_times = np.sort(np.concatenate([times[:-cut] for times in self.times]))
        rows = all_times.searchsorted(origins, side="right")
        waiting = np.arange(len(origins))
        while len(waiting):
            shares_fit = rows[waiting] <= 1.1 * rows[waiting].min()
            yield waiting[shares_fit], origins[waiting].min()
            waiting = waiting[~shares_fit]

    def _covariates_for(self, model: Any, indexes: Iterable[int]) -> dict[str, Any]:
        """Return the keyword that gives a global model the covariates of some series."""
        chosen = [self.covariates[index] for index in indexes] if self.covariates else None
        return _covariate_argument(model, chosen)

    def _forecast_with_darts(self, model: Any, index: int, cut: int) -> np.ndarray:
        """Fit a local darts model to one series, and return its forecast (steps, channels, 3)."""
        known = _covariate_argument(model, self._varying_covariates(index))
        fitted = model.untrained_model()
        fitted.fit(self.series[index][:-cut], **known)
        return self._predict_with_darts(fitted, **known)[0]

    def _predict_with_darts(self, fitted: Any, **inputs: Any) -> np.ndarray:
        """Return the point and the interval of a fitted darts model, in the best way it has."""

        def predict(**options: Any) -> np.ndarray:
            """Return the model's output (series, steps, components, samples)."""
            result = fitted.predict(self.horizon, show_warnings=False, **inputs, **options)
            each = [result] if isinstance(result, TimeSeries) else result
            return np.array([one.all_values() for one in each])

        if not fitted.supports_probabilistic_prediction:
            return _without_interval(predict()[..., 0])
        likelihood = fitted.likelihood
        levels = list(likelihood.quantiles) if isinstance(likelihood, QuantileRegression) else []
        if set(QUANTILE_LEVELS) <= set(levels) and self.horizon <= fitted.output_chunk_length:
            parameters = predict(predict_likelihood_parameters=True)
            quantiles = parameters.reshape(*parameters.shape[:2], -1, len(levels))
            return quantiles[..., [levels.index(level) for level in QUANTILE_LEVELS]]
        paths = predict(num_samples=_SAMPLE_PATHS, random_state=self.seed)
        forecast = np.moveaxis(np.quantile(paths, QUANTILE_LEVELS, axis=-1), 0, -1)
        if likelihood is None:
            # A statistical model has an exact point forecast. The others would give one sample.
            forecast[..., POINT] = predict()[..., 0]
        return forecast

    def _forecast_with_sktime(self, model: Any, index: int, cut: int) -> np.ndarray:
        """Fit an sktime forecaster to one series, and return its forecast (steps, channels, 3)."""
        series = self.series[index]
        y = series.to_dataframe()
        if series.has_datetime_index:
            # Several sktime forecasters fail on monthly dates, but take periods.
            with suppress(ValueError, TypeError):
                y = y.to_period()
        X_before = X_ahead = None
        covariates = self._varying_covariates(index)
        if covariates is not None:
            X = covariates.to_dataframe().set_axis(y.index)
            X_before = X.iloc[:-cut]
            X_ahead = X.iloc[-cut:].iloc[: self.horizon]
        fitted = model.clone().fit(y.iloc[:-cut], X_before, fh=range(1, self.horizon + 1))
        forecast = _without_interval(fitted.predict(X=X_ahead).to_numpy(float))
        if fitted.get_tag("capability:pred_int"):
            interval = fitted.predict_interval(X=X_ahead, coverage=COVERAGE).to_numpy(float)
            forecast[..., LOWER:] = interval.reshape(self.horizon, -1, 2)
        return forecast

    def _varying_covariates(self, index: int) -> TimeSeries | None:
        """Return one series' covariates, less those that are constant before its first fold."""
        if self.covariates is None:
            return None
        covariates = self.covariates[index]
        varies = np.ptp(covariates.values()[: -self.held_steps], axis=0) != 0
        return covariates[list(covariates.components[varies])] if varies.any() else None


def _covariate_argument(model: Any, covariates: Any) -> dict[str, Any]:
    """Return the keyword that gives a darts model the covariates, if it can use them."""
    is_used = covariates is not None and model.supports_future_covariates
    return {"future_covariates": covariates} if is_used else {}


def _without_interval(points: np.ndarray) -> np.ndarray:
    """Return point forecasts with a last axis on which both ends of the interval are NaN."""
    unknown = np.full(points.shape, np.nan)
    return np.stack([points, unknown, unknown], axis=-1)
