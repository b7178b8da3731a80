"""Forecast the last few horizons of some series with any darts model or sktime forecaster."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel


@dataclass(frozen=True)
class Folds:
    """`count` horizons that tile the end of each series, and what is known of them in advance."""

    series: list[TimeSeries]
    known: list[TimeSeries] | None
    horizon: int
    count: int

    @property
    def held(self) -> int:
        """Steps in all the folds of one series."""
        return self.horizon * self.count

    def forecast(self, model: Any) -> list[np.ndarray]:
        """Each series' folds end to end, (held, channels). A global model fits all at once."""
        if isinstance(model, ForecastingModel) and not model.supports_multivariate:
            if (width := self.series[0].width) > 1:
                each = [[one.univariate_component(i) for one in self.series] for i in range(width)]
                parts = [replace(self, series=series).forecast(model) for series in each]
                return [np.hstack(columns) for columns in zip(*parts, strict=True)]
        if isinstance(model, GlobalForecastingModel):
            return self._together(model)
        alone = self._darts if isinstance(model, ForecastingModel) else self._sktime
        return [alone(model, one, self._varying(i)) for i, one in enumerate(self.series)]

    def forecast_steps(self, model: Any) -> list[np.ndarray]:
        """`forecast`, by a model of each series' steps in units of their usual size."""
        steps = [one.diff() for one in self.series]
        sizes = [np.nanmean(abs(one.values()[: -self.held]), 0) for one in steps]
        sizes = [np.where(size > 0, size, 1) for size in sizes]
        scaled = [one.with_values(one.values() / s) for one, s in zip(steps, sizes, strict=True)]
        forecasts, summed = replace(self, series=scaled).forecast(model), []
        for one, size, values in zip(self.series, sizes, forecasts, strict=True):
            last = one.values()[-self.held - 1 : -1 : self.horizon, None]
            paths = last + size * values.reshape(self.count, self.horizon, -1).cumsum(1)
            summed.append(paths.reshape(self.held, -1))
        return summed

    def _together(self, model: Any) -> list[np.ndarray]:
        used = self.known and model.supports_future_covariates
        known, parts = {"future_covariates": self.known} if used else {}, []
        for cut in range(self.held, 0, -self.horizon):
            earlier, fresh = [one[:-cut] for one in self.series], model.untrained_model()
            fresh.fit(earlier, **known)
            forecasts = fresh.predict(self.horizon, earlier, show_warnings=False, **known)
            parts.append([one.values() for one in forecasts])
        return [np.concatenate(folds) for folds in zip(*parts, strict=True)]

    def _varying(self, index: int) -> TimeSeries | None:
        """One series' covariates, less those that are constant before its folds."""
        if self.known is None:
            return None
        known = self.known[index]
        names = known.components[np.ptp(known.values()[: -self.held], axis=0) != 0]
        return known[list(names)] if len(names) else None

    def _darts(self, model: Any, series: TimeSeries, known: TimeSeries | None) -> np.ndarray:
        chunks = model.historical_forecasts(
            series,
            future_covariates=known if model.supports_future_covariates else None,
            start=-self.held,
            start_format="position",
            forecast_horizon=self.horizon,
            stride=self.horizon,
            last_points_only=False,
            show_warnings=False,
        )
        if len(chunks) != self.count:
            raise ValueError(
                f"The model needs more history; it forecast {len(chunks)} of {self.count} folds."
            )
        return np.concatenate([chunk.values() for chunk in chunks])

    def _sktime(self, model: Any, series: TimeSeries, known: TimeSeries | None) -> np.ndarray:
        from sktime.forecasting.model_evaluation import evaluate
        from sktime.split import ExpandingWindowSplitter

        steps, frame = range(1, self.horizon + 1), series.to_dataframe()
        splitter = ExpandingWindowSplitter(steps, len(series) - self.held, self.horizon)
        if series.has_datetime_index:
            # Several sktime forecasters fail on monthly dates, but take periods.
            with suppress(ValueError, TypeError):
                frame = frame.to_period()
        X = None if known is None else known.to_dataframe().set_axis(frame.index)
        result = evaluate(model, splitter, frame, X, return_data=True, error_score="raise")
        return np.concatenate([one.to_numpy() for one in result["y_pred"]]).reshape(self.held, -1)
