"""The methods by which sktime asks `KNFForecaster` to forecast."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from knf_forecast.adapters.drafts import draft_of
from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.base import KNFBase
from knf_forecast.adapters.sktime.horizon import Horizon, resolve_horizon
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model import inference


class ForecastingHooks(KNFBase):
    """The part of `KNFForecaster` that forecasts."""

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Return `y` less its forecast, which up to the cutoff is the one-step forecast."""
        forecaster = draft_of(self)
        if not isinstance(y, np.ndarray):
            # After a relative horizon sktime would count the steps itself, closed times included.
            forecaster._fh = None
        return BaseForecaster.predict_residuals(forecaster, y, X)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        values, horizon = self._forecast(fh, X, partial(inference.point_of, kind=self.point))
        return pd.DataFrame(values, horizon.index, self._history.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Any, alpha: Sequence[float]
    ) -> pd.DataFrame:
        values, horizon = self._forecast(fh, X, partial(inference.quantiles, levels=alpha))
        columns = pd.MultiIndex.from_product([self._history.columns, alpha])
        return pd.DataFrame(values.reshape(len(values), -1), horizon.index, columns)

    def _predict_proba(self, fh: ForecastingHorizon, X: Any, marginal: bool = True) -> Any:
        # skpro is slow to import, so that waits until a distribution is asked for.
        from knf_forecast.adapters.sktime.distribution import ForecastDistribution

        panel, horizon = self._panel_for(fh, X)
        parameters, loadings = inference.joint_distribution(self._network, panel, horizon.steps)
        parameters = horizon.rows_of(parameters)
        return ForecastDistribution(
            parameters,
            levels=self._network.levels,
            paths=horizon.path_numbers(),
            positions=np.arange(len(parameters)),
            index=horizon.index,
            columns=pd.Index(self._history.columns),
            loadings=loadings,
            series=horizon.rows_of(np.indices(horizon.steps.shape)[0]),
            ceiling=self._network.config.bounds[1],
        )

    def _predict_var(self, fh: ForecastingHorizon, X: Any = None, cov: bool = False) -> Any:
        if cov:
            message = "KNF gives variances only; for covariances, sample from `predict_proba`."
            warnings.warn(message, stacklevel=2)
        return self._predict_proba(fh, X).var()

    def _forecast(
        self, fh: ForecastingHorizon, X: Any, summarise: Callable[..., Any]
    ) -> tuple[np.ndarray, Horizon]:
        """Return what `summarise` makes of the forecast, as (rows, columns, ...), and its rows."""
        panel, horizon = self._panel_for(fh, X)
        values = inference.forecast_panel(self._network, panel, horizon.steps, summarise)
        return horizon.rows_of(values), horizon

    def _panel_for(self, fh: ForecastingHorizon, X: Any) -> tuple[Panel, Horizon]:
        """Return the rows that the forecasts of `fh` read, and the steps that it asks for."""
        history = data.with_inputs(self._history, data.as_numbers(X, self._categories))
        horizon = resolve_horizon(history, fh)
        steps = horizon.steps
        history.check_inputs(last_steps=steps.max(1))
        in_sample_rows = max(1 - int(steps.min()), 0)
        tail = self._network.config.lookback + in_sample_rows
        return history.panel(tail=tail, ahead=max(int(steps.max()), 0)), horizon
