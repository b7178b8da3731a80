"""KNF: through darts on the published tasks, and through sktime on the suites' folds."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.benchmark.metrics import DECILES, MEDIAN
from knf_forecast.benchmark.models.inputs import SILENT, darts_inputs, standardised, to_array
from knf_forecast.benchmark.protocol import Task


def in_darts(task: Task, seed: int, **options: Any) -> np.ndarray:
    """Fit one `KNFModel` to all the series as they are, and return its deciles."""
    return _darts_deciles(task, task.train, task.contexts, seed, **options)


def on_standardised(task: Task, seed: int, **options: Any) -> np.ndarray:
    """Return the median on standardised series, which the variants without RevIN need."""
    train, contexts, unscale = standardised(task)
    return unscale(_darts_deciles(task, train, contexts, seed, **options)[..., MEDIAN])


def per_series(task: Task, seed: int) -> np.ndarray:
    """Fit a separate `KNFModel` to each series of a competition, and return the deciles."""
    alone = [replace(task, series=[values]).tiled() for values in task.series]
    return np.concatenate([in_darts(one, seed) for one in alone])


def _darts_deciles(
    task: Task,
    train: Sequence[np.ndarray],
    contexts: Sequence[np.ndarray],
    seed: int,
    **options: Any,
) -> np.ndarray:
    """Fit a `KNFModel` to `train`, and forecast from `contexts`, each at its place in time."""
    model = KNFModel(
        task.lookback,
        task.horizon,
        likelihood=QuantileRegression(list(DECILES)),
        random_state=seed,
        pl_trainer_kwargs=SILENT,
        **options,
    )
    model.fit(**darts_inputs(train, task.targets))
    starts = [row - len(values) for (_, row), values in zip(task.origins, contexts, strict=True)]
    inputs = darts_inputs(contexts, task.targets, starts)
    forecasts = model.predict(task.horizon, **inputs, predict_likelihood_parameters=True)
    return to_array(forecasts).reshape(*task.truth.shape, -1)


def in_sktime(
    task: Task,
    seed: int = 0,
    fits: dict[str, KNFForecaster] | None = None,
    **options: Any,
) -> np.ndarray:
    """Fit a `KNFForecaster`, and then forecast each fold's deciles and pass it that fold's rows.

    Runs that are given the same `fits` share a fit, if they differ only after the first origin.
    """
    past = list(range(task.series[0].shape[1])[task.past_columns])
    model = KNFForecaster(verbose=False, random_state=seed, past_covariates=past or None, **options)
    training = (*_panel(task, 0, past), range(1, task.horizon + 1))
    if fits is None:
        model.fit(*training)
    else:
        key = joblib.hash((model.get_params(), training))
        if key not in fits:
            fits[key] = model.fit(*training)
        model = deepcopy(fits[key])
    deciles = []
    for fold in range(1, task.folds + 1):
        targets, covariates = _panel(task, fold, past)
        deciles.append(model.predict_quantiles(X=covariates, alpha=list(DECILES)).to_numpy())
        if fold < task.folds:
            model.update(targets, covariates)
    return np.reshape(deciles, (*task.truth.shape, -1))


def untrained(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast the folds with the pretrained weights alone, which cannot use covariates."""
    targets = [values[:, : task.targets] for values in task.series]
    return in_sktime(replace(task, series=targets, known=0).tiled(), seed, training="none")


def _panel(task: Task, fold: int, past: list[int]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return sktime's `y` and `X` for one fold, counted from 1, or for the training rows at 0."""
    tables = {}
    for number, values in enumerate(task.series):
        stop = len(task.train[number]) + fold * task.horizon
        rows = slice(stop - task.horizon if fold else 0, stop)
        times = task.times[number] if task.times else pd.RangeIndex(stop)
        tables[number] = pd.DataFrame(values[rows], times[rows])
    table = pd.concat(tables)
    covariates = [*table.columns[task.known_columns], *past]
    return table.iloc[:, : task.targets], table[covariates] if covariates else None
