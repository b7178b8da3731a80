"""The state that the parts of `KNFForecaster` share, and how they all read sktime's arguments."""

from typing import Any

import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
from sktime.utils.validation.forecasting import check_fh

from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.horizon import without_needless_frequency
from knf_forecast.core.data.history import History
from knf_forecast.core.model.model import Model
from knf_forecast.tables import frames


class KNFBase(BaseForecaster):
    """An sktime forecaster that holds a Koopman network and the series to forecast."""

    # A fit sets these two. Neither ever changes: an update makes new ones.
    _network: Model
    _history: History
    # How the columns of `X` that are text are encoded. Forecasters of old formats have none.
    _categories: data.SavedCategories = ()
    # After distributed training, this is true in only one of the processes.
    _writes = True

    def _check_X_y(self, X: Any = None, y: Any = None, **kwargs: Any) -> Any:
        """Check the data ahead of sktime, whose messages name neither the column nor the row."""
        X = frames.checked_and_sorted(X, "X", allows_text=True)
        y = frames.checked_and_sorted(y, "y")
        return super()._check_X_y(X=X, y=y, **kwargs)

    def _check_fh(self, fh: Any, pred_int: bool = False) -> ForecastingHorizon | None:
        """Return `fh` as a horizon object, and keep it as the default of later calls."""
        if fh is None:
            return super()._check_fh(fh, pred_int)
        if isinstance(fh, ForecastingHorizon):
            fh = without_needless_frequency(fh, self.cutoff)
        # sktime would return the horizon that it has stored, which may be another thread's by then.
        self._fh = checked = check_fh(fh, freq=self.cutoff)
        return checked

    def _get_varnames(self) -> list[Any]:
        """Return the fitted columns. sktime's are the latest update's, in whatever order it had."""
        return self._history.columns

    def _set_cutoff_from_y(self, y: pd.DataFrame) -> None:
        """Set the cutoff of a fit. That of an update is set from the updated history."""
        if self.is_fitted:
            return
        times = y.index.get_level_values(-1)
        if isinstance(times, pd.DatetimeIndex):
            # sktime finds no frequency in a panel or across missing rows, and needs one for `fh`.
            self._cutoff = data.latest_cutoff(frames.series_by_key(y).values())
        else:
            self._cutoff = times[[times.argmax()]]
