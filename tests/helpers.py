"""Series and estimators that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from darts import TimeSeries

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.persistence.models import to_state

ROOT = Path(__file__).parent.parent
SILENT = {"enable_progress_bar": False}


def wave(length=120, period=12, noise=0.1, slope=0.02, seed=0):
    time = np.arange(length)
    shocks = noise * np.random.default_rng(seed).standard_normal(length)
    return 10 + slope * time + np.sin(2 * np.pi * time / period) + shocks


def walk(length=200, seed=0):
    return np.random.default_rng(seed).standard_normal(length).cumsum()


def logistic(length=200, start=0.3):
    """A chaotic series that the prior cannot forecast, and that training can."""
    values = [start]
    while len(values) < length:
        values.append(3.9 * values[-1] * (1 - values[-1]))
    return np.array(values)


def sawtooth(length=200):
    """Ramps of uneven length, each with a pause and a fall: a rule that only training finds."""
    rng, values = np.random.default_rng(0), [0.0]
    while len(values) < length:
        ramp = values[-1] + np.arange(1.0, rng.integers(5, 9))
        values += [*ramp, ramp[-1], *(ramp[-1] - np.array([5.0, 5, 5]))]
    return np.array(values[:length])


def ts(values, **kwargs):
    return TimeSeries.from_values(np.asarray(values), **kwargs)


def model(lookback=24, horizon=None, **kwargs):
    kwargs["pl_trainer_kwargs"] = SILENT | kwargs.get("pl_trainer_kwargs", {})
    return KNFModel(lookback, horizon, **{"random_state": 0, **kwargs})


def forecaster(lookback=24, horizon=None, **kwargs):
    return KNFForecaster(lookback, horizon, **{"random_state": 0, "verbose": False, **kwargs})


def panel_of(arrays):
    frames = {i: pd.DataFrame(np.asarray(values)) for i, values in enumerate(arrays)}
    return pd.concat(frames, names=["series", "time"])


def forecast_with(framework, arrays, steps=12, lookback=24, **kwargs):
    """Fit on a list of arrays and forecast each: (series, steps, channels)."""
    if framework == "darts":
        series = [ts(values) for values in arrays]
        forecasts = model(lookback, **kwargs).fit(series).predict(steps, series)
        return np.stack([forecast.values() for forecast in forecasts])
    fitted = forecaster(lookback, **kwargs).fit(panel_of(arrays))
    return fitted.predict(range(1, steps + 1)).to_numpy().reshape(len(arrays), steps, -1)


def network_of(estimator):
    return estimator._network() if isinstance(estimator, KNFModel) else estimator._network


def weights(estimator):
    return torch.cat([w.detach().flatten() for w in network_of(estimator).parameters()]).numpy()


def fingerprint(estimator):
    """A checksum of the weights, the fitted parts and the settings."""
    return to_state(network_of(estimator))["weights_sha256"]


def mae(actual, forecast):
    return np.abs(np.ravel(actual) - np.ravel(forecast)).mean()


def child_environment():
    return os.environ | {"OMP_NUM_THREADS": "1", "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}


def python(*arguments, check=True):
    """Run a fresh interpreter."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=child_environment(), timeout=400
    )
    assert not check or done.returncode == 0, done.stderr
    return done
