"""The dynamics suite: nonlinear systems, each fitted alone and forecast over its last horizons.

Each model returns forecasts of shape (folds, horizon, channels).
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import FeatureUnion, make_pipeline

from knf_forecast import KNFForecaster
from knf_forecast.benchmark import files

# The suite uses the first 48 seconds of the pendulum's swing.
_PENDULUM_ROWS = 2400
_MOST_LAGS = 12
# The settings that extended DMD chooses among. A width of 0 means no Fourier features.
_DMD_GRID = {"lags": [1, 3, _MOST_LAGS], "width": [0, 0.5, 1.5], "ridge": [1e-8, 1e-5, 1e-2, 1]}


@dataclass(frozen=True)
class System:
    """One trajectory (time, channels), whose end is tiled by `folds` forecasts."""

    values: np.ndarray
    horizon: int
    folds: int

    @property
    def origins(self) -> np.ndarray:
        """Return the position of the first forecast step of each fold."""
        return len(self.values) - self.horizon * np.arange(self.folds, 0, -1)

    def validation(self) -> "System":
        """Return the system without its test rows, so that the same folds end the training part."""
        return replace(self, values=self.values[: self.origins[0]])

    def score(self, forecast: np.ndarray) -> dict[str, float]:
        """Return the mean absolute error, in standard deviations of the training part."""
        training, truth = np.split(self.values, self.origins[:1])
        errors = abs(forecast.reshape(truth.shape) - truth)
        return {"MAE": float((errors / training.std(0)).mean())}


def load_systems(folder: Path | None) -> dict[str, System]:
    """Return a laboratory double pendulum, the Lorenz system, and one channel of chaotic flows."""
    pendulum, chaotic = (
        files.read_table(files.find(folder, name, files.SUITE_SOURCE), slice(None))
        for name in ("double_pendulum.csv", "chaotic.csv")
    )
    return {
        "double pendulum": System(pendulum.to_numpy()[:_PENDULUM_ROWS], horizon=50, folds=5),
        "Lorenz": System(lorenz(3000), horizon=20, folds=25),
        **{name: System(chaotic[[name]].to_numpy(), horizon=50, folds=4) for name in chaotic},
    }


def lorenz(length: int, noise: float = 0.05) -> np.ndarray:
    """Simulate the Lorenz attractor (length, 3) every 0.05 units of time, with added noise."""

    def velocity(state: np.ndarray, _: float) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    warm_up = 200
    path = odeint(velocity, [1, 1, 20], 0.05 * np.arange(length + warm_up), rtol=1e-9)[warm_up:]
    return path + noise * np.random.default_rng(0).standard_normal(path.shape)


def knf(system: System) -> np.ndarray:
    """Forecast with `KNFForecaster`, fitted once with only the horizon set."""
    table = pd.DataFrame(system.values)
    model = KNFForecaster(verbose=False, random_state=0)
    model.fit(table[: system.origins[0]], fh=range(1, system.horizon + 1))
    folds = []
    for origin in system.origins:
        folds.append(model.predict().to_numpy())
        model.update(table[origin : origin + system.horizon], update_params=False)
    return np.array(folds)


def last_value(system: System) -> np.ndarray:
    """Repeat the last value before each origin."""
    return system.values[system.origins - 1, None].repeat(system.horizon, 1)


def extended_dmd(system: System) -> np.ndarray:
    """Forecast by ridge regression on lags and on random Fourier features of them.

    This is extended dynamic mode decomposition, fitted to the whole horizon at once. The lags, the
    bandwidth and the ridge penalty are chosen on the newest fifth of the training rows.
    """
    training = system.values[: system.origins[0]]
    mean = training.mean(0)
    deviation = training.std(0)
    scaled = (system.values - mean) / deviation

    def windows(origins: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return the steps from `start` to `stop` around each origin, flattened to a row."""
        return scaled[origins[:, None] + np.arange(start, stop)].reshape(len(origins), -1)

    def forecast(
        fit_origins: np.ndarray, origins: np.ndarray, lags: int, width: float, ridge: float
    ) -> np.ndarray:
        """Fit on the windows at `fit_origins`, and forecast from `origins`."""
        gamma = width**2 / (2 * lags * len(mean))
        fourier = RBFSampler(gamma=gamma, n_components=600, random_state=0) if width else "drop"
        features = FeatureUnion([("lags", "passthrough"), ("fourier", fourier)])
        model = make_pipeline(features, Ridge(ridge))
        model.fit(windows(fit_origins, -lags, 0), windows(fit_origins, 0, system.horizon))
        return model.predict(windows(origins, -lags, 0))

    training_origins = np.arange(_MOST_LAGS, len(training) - system.horizon + 1)
    older, held_out = np.split(training_origins, [len(training_origins) * 4 // 5])
    truth = windows(held_out, 0, system.horizon)
    best = min(
        ParameterGrid(_DMD_GRID),
        key=lambda settings: abs(forecast(older, held_out, **settings) - truth).mean(),
    )
    forecasts = forecast(training_origins, system.origins, **best)
    return forecasts.reshape(system.folds, system.horizon, -1) * deviation + mean
