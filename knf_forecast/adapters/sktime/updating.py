"""The methods by which sktime gives `KNFForecaster` new rows."""

from typing import Any, Self

import pandas as pd
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.base._base import _format_moving_cutoff_predictions

from knf_forecast.adapters.drafts import all_or_nothing, draft_of
from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.base import KNFBase


class UpdatingHooks(KNFBase):
    """The part of `KNFForecaster` that merges in new rows, and moves the cutoff to their end."""

    update = all_or_nothing(BaseForecaster.update)
    update_predict = all_or_nothing(BaseForecaster.update_predict)
    update_predict_single = all_or_nothing(BaseForecaster.update_predict_single)

    def _update(self, y: pd.DataFrame, X: Any = None, update_params: bool = True) -> Self:
        """Take in the rows. Each forecast estimates its modes anew, so no weight need change."""
        X = data.as_numbers(X, self._categories)
        history, keys = data.with_update(self._history, y, X, self._network.config.bounds)
        self._history = history
        self._cutoff = data.latest_cutoff(history.series[key] for key in keys)
        return self

    def _predict_moving_cutoff(
        self,
        y: pd.DataFrame,
        cv: Any,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Do the work of `update_predict`. sktime's own loop needs an index with a `freq`."""
        forecaster = draft_of(self) if reset_forecaster else self
        # The updates get `y` as a frame, and would leave that as the type to return.
        y_metadata = self._y_metadata
        y_names = dict(self._converter_store_y)
        fh = cv.get_fh().to_pandas()
        forecasts = []
        cutoffs = []
        for window, _ in cv.split(y):
            if len(window):
                forecaster.update(y.iloc[window], X, update_params)
            else:
                forecaster._history = data.with_cutoffs_before(forecaster._history, y)
                forecaster._cutoff = data.latest_cutoff(forecaster._history.series.values())
            forecaster._y_metadata = y_metadata
            forecaster._converter_store_y = dict(y_names)
            forecasts.append(forecaster.predict(fh, X))
            cutoffs.append(forecaster.cutoff)
        return _format_moving_cutoff_predictions(forecasts, cutoffs)
