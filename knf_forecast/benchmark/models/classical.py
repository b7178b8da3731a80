"""The naive forecasts, and the rivals that are no neural networks."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from darts import TimeSeries
from statsmodels.tsa.forecasting.theta import ThetaModel

from knf_forecast import baselines
from knf_forecast.benchmark.models.inputs import darts_inputs, to_array, to_series
from knf_forecast.benchmark.protocol import Task


def last_value(task: Task, seed: int = 0) -> np.ndarray:
    """Repeat the last value."""
    newest = np.array([values[-1:, : task.targets] for values in task.contexts])
    return newest.repeat(task.horizon, 1)


def last_velocity(task: Task, seed: int = 0) -> np.ndarray:
    """Extend the straight line through the last two values."""
    steps = np.arange(1, task.horizon + 1)[:, None]
    return np.array([values[-1] + steps * (values[-1] - values[-2]) for values in task.contexts])


def zero(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast zero."""
    return np.zeros_like(task.truth)


def theta(task: Task, seed: int = 0) -> np.ndarray:
    """Fit statsmodels' Theta method, with its test for seasonality, to each series alone."""
    with warnings.catch_warnings(action="ignore"):
        fits = [
            ThetaModel(values[:, 0], period=task.season, deseasonalize=task.season > 1).fit()
            for values in task.contexts
        ]
        return np.array([fit.forecast(task.horizon) for fit in fits])[..., None]


def regression(
    make_model: Callable[..., Any],
    windows: int,
    differenced: bool,
    task: Task,
    seed: int,
    lookback: int,
    leaf: int | None = None,
) -> np.ndarray:
    """Fit a darts regression model on about `windows` evenly spaced windows.

    If `differenced`, it forecasts first differences. `leaf` is a forest's `min_samples_leaf`.
    """

    def inputs(arrays: Sequence[np.ndarray]) -> dict[str, Any]:
        if differenced:
            arrays = [np.diff(values, axis=0) for values in arrays]
        return darts_inputs(arrays, task.targets)

    lags = lookback - 1 if differenced else lookback
    options = {}
    if task.train[0].shape[1] > task.targets:
        options["lags_past_covariates"] = lags
    if leaf:
        options["min_samples_leaf"] = leaf
    model = make_model(lags, task.horizon, random_state=seed, **options)
    model.fit(**inputs(task.train), stride=math.ceil(sum(map(len, task.train)) / windows))
    values = to_array(model.predict(task.horizon, **inputs(task.contexts)))
    return last_value(task) + values.cumsum(1) if differenced else values


def varima(differences: int, task: Task, seed: int, order: int) -> np.ndarray:
    """Fit one VARIMA to 2,000 rows joined from ten series, and apply it to every context."""
    ten_series = task.train[:: math.ceil(len(task.train) / 10)]
    # The pieces are joined after differencing, so that the joins add no jumps.
    joined = np.concatenate([np.diff(values[-200:], differences, axis=0) for values in ten_series])
    if differences:
        joined = joined.cumsum(0)
    channels = joined.shape[1]
    with warnings.catch_warnings(action="ignore"):
        model = baselines.varima(channels, order, differences)
        fit = model.fit(TimeSeries.from_values(joined)).model

    # Run the fitted recursion for all contexts at once; darts would filter each one anew.
    newest = np.stack([values[-order - differences :] for values in task.contexts], 1)
    rows = list(np.diff(newest, differences, axis=0))
    intercept = np.asarray(fit.params)[:channels] if fit.model.k_trend else 0
    for _ in range(task.horizon):
        terms = [
            rows[-lag] @ matrix.T for lag, matrix in enumerate(fit.coefficient_matrices_var, 1)
        ]
        rows.append(sum(terms) + intercept)
    values = np.stack(rows[order:], 1)[..., : task.targets]
    return last_value(task) + values.cumsum(1) if differences else values


def beam_search(task: Task, seed: int, order: int, temper: float) -> np.ndarray:
    """Run Variational Beam Search online over each context's targets."""
    contexts = to_series([values[:, : task.targets] for values in task.contexts])
    models = (baselines.beam_search(order, temper=temper).fit(context) for context in contexts)
    return to_array([model.predict(task.horizon) for model in models])
