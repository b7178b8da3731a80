"""KNF and Chronos-2 on a `WideSet`. Each returns deciles (folds, series, horizon, 9)."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any

import joblib
import numpy as np
import pandas as pd

from knf_forecast import KNFForecaster
from knf_forecast.benchmark.extras import import_extra
from knf_forecast.benchmark.metrics import DECILES
from knf_forecast.benchmark.wide import WideSet

# Chronos-2 reads this many of the newest rows, which keeps its time on a CPU within bounds.
CHRONOS_CONTEXT = 1024


class SharedFits:
    """The models fitted to the latest training data, for runs that differ only after the fit."""

    def __init__(self) -> None:
        self._data_hash: str | None = None
        self._models: dict[str, KNFForecaster] = {}

    def fit(self, model: KNFForecaster, *training: Any) -> KNFForecaster:
        """Return a copy of the model as `fit(*training)` leaves it, fitting it only once."""
        if (data_hash := joblib.hash(training)) != self._data_hash:
            self._data_hash = data_hash
            self._models = {}
        key = joblib.hash(model.get_params())
        if key not in self._models:
            self._models[key] = model.fit(*training)
        return deepcopy(self._models[key])


def knf(data: WideSet, fits: SharedFits | None = None, **options: Any) -> np.ndarray:
    """Forecast with KNF, fitted once with only the horizon and `options` set."""
    return _forecast_folds(_fitted(data, fits, **options), data)


def knf_untrained(data: WideSet) -> np.ndarray:
    """Forecast with the pretrained weights alone, which cannot use covariates."""
    targets = replace(data, series=[table[["y"]] for table in data.series], past_covariates=())
    return knf(targets, training="none")


def knf_updated(data: WideSet, fits: SharedFits | None = None) -> np.ndarray:
    """Forecast with KNF, which also learns from each fold's rows through sktime's `update`."""
    return _forecast_folds(_fitted(data, fits), data, update_params=True)


def chronos2(data: WideSet) -> np.ndarray:
    """Forecast with Amazon's pretrained Chronos-2, untrained on this set, given every covariate."""
    pipeline = _load_chronos2()
    covariates = [*data.known_covariates, *data.past_covariates]
    requests = []
    for rows_after in data.rows_after_origins:
        for table in data.series:
            context = table.iloc[:-rows_after].tail(CHRONOS_CONTEXT)
            future = table.iloc[-rows_after:].head(data.horizon)
            request: dict[str, Any] = {"target": context["y"].to_numpy(copy=True)}
            # Chronos-2 calls the history of every covariate, known or not, a past covariate.
            if covariates:
                request["past_covariates"] = _arrays(context, covariates)
            if data.known_covariates:
                request["future_covariates"] = _arrays(future, data.known_covariates)
            requests.append(request)
    quantiles, _ = pipeline.predict_quantiles(
        requests, prediction_length=data.horizon, quantile_levels=list(DECILES), batch_size=32
    )
    return _by_fold([np.asarray(forecast) for forecast in quantiles], data)


@cache
def _load_chronos2() -> Any:
    """Load Chronos-2 from Hugging Face, once for all sets."""
    chronos = import_extra("chronos", extra="chronos", needed_for="Chronos-2")
    return chronos.Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def _fitted(data: WideSet, fits: SharedFits | None, **options: Any) -> KNFForecaster:
    """Return a `KNFForecaster` that is fitted to the rows before the first fold."""
    past = list(data.past_covariates) or None
    model = KNFForecaster(verbose=False, random_state=0, past_covariates=past, **options)
    training = (*_panel(data, slice(-data.test_rows)), range(1, data.horizon + 1))
    return model.fit(*training) if fits is None else fits.fit(model, *training)


def _forecast_folds(model: KNFForecaster, data: WideSet, update_params: bool = False) -> np.ndarray:
    """Forecast each fold in turn, and then pass the model that fold's rows."""
    folds = []
    for rows_after in data.rows_after_origins:
        rows_left = rows_after - data.horizon
        target, covariates = _panel(data, slice(-rows_after, -rows_left or None))
        folds.append(model.predict_quantiles(X=covariates, alpha=list(DECILES)).to_numpy())
        if rows_left:
            model.update(target, covariates, update_params=update_params)
    return _by_fold(folds, data)


def _panel(data: WideSet, rows: slice) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return some rows of every series as sktime's `y` and `X`."""
    table = pd.concat(dict(enumerate(series.iloc[rows] for series in data.series)))
    covariates = [*data.known_covariates, *data.past_covariates]
    return table[["y"]], table[covariates] if covariates else None


def _arrays(table: pd.DataFrame, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """Return some columns by name, as copies, because torch warns of read-only arrays."""
    return {name: table[name].to_numpy(copy=True) for name in columns}


def _by_fold(deciles: list[np.ndarray], data: WideSet) -> np.ndarray:
    """Arrange deciles that are ordered by fold, series and step as (folds, series, horizon, 9)."""
    return np.reshape(deciles, (data.folds, len(data.series), data.horizon, len(DECILES)))
