"""Nonlinear systems, each fitted alone and forecast over its last few horizons."""

from collections.abc import Callable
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
from knf_forecast.benchmark.wide import SOURCE

_PENDULUM_ROWS = 2400
_MOST_LAGS = 12


@dataclass(frozen=True)
class System:
    """One trajectory (time, channels), whose end `folds` horizons tile."""

    values: np.ndarray
    horizon: int
    folds: int

    @property
    def origins(self) -> np.ndarray:
        return len(self.values) - self.horizon * np.arange(self.folds, 0, -1)

    def validation(self) -> "System":
        """The same folds, cut from the end of the training part."""
        return replace(self, values=self.values[: self.origins[0]])

    def score(self, forecast: np.ndarray) -> dict[str, float]:
        """The mean absolute error of (folds, horizon, channels), in training deviations."""
        seen, truth = np.split(self.values, self.origins[:1])
        return {"MAE": float((abs(forecast.reshape(truth.shape) - truth) / seen.std(0)).mean())}


def systems(folder: Path | None) -> dict[str, System]:
    """A laboratory double pendulum, the Lorenz system, and one channel each of chaotic flows."""
    pendulum, chaotic = (
        files.read_table(files.find(folder, name, SOURCE), slice(None))
        for name in ("double_pendulum.csv", "chaotic.csv")
    )
    found = {"double pendulum": System(pendulum.to_numpy()[:_PENDULUM_ROWS], 50, 5)}
    found["Lorenz"] = System(lorenz(3000), 20, 25)
    return found | {name: System(chaotic[[name]].to_numpy(), 50, 4) for name in chaotic}


def lorenz(length: int, noise: float = 0.05) -> np.ndarray:
    """The classic attractor every 0.05 units of time, with measurement noise."""

    def velocity(state: np.ndarray, _: float) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    path = odeint(velocity, [1, 1, 20], 0.05 * np.arange(length + 200), rtol=1e-9)[200:]
    return path + noise * np.random.default_rng(0).standard_normal(path.shape)


def knf(system: System) -> np.ndarray:
    """`KNFForecaster` with only the horizon set, updated but not trained after its fit."""
    table, steps = pd.DataFrame(system.values), range(1, system.horizon + 1)
    model = KNFForecaster(verbose=False, random_state=0).fit(table[: system.origins[0]], fh=steps)
    folds = []
    for origin in system.origins:
        folds.append(model.predict().to_numpy())
        model.update(table[origin : origin + system.horizon], update_params=False)
    return np.array(folds)


def last_value(system: System) -> np.ndarray:
    """Repeat the last value."""
    return system.values[system.origins - 1, None].repeat(system.horizon, 1)


def extended_dmd(system: System) -> np.ndarray:
    """Ridge regression from lags and random Fourier features of them to the whole horizon.

    The lags, the bandwidth and the ridge are chosen on the newest fifth of the training rows.
    """
    end, horizon = system.origins[0], system.horizon
    mean, deviation = system.values[:end].mean(0), system.values[:end].std(0)
    scaled, rows = (system.values - mean) / deviation, np.arange(_MOST_LAGS, end - horizon + 1)

    def stretches(origins: np.ndarray, start: int, stop: int) -> np.ndarray:
        return scaled[origins[:, None] + np.arange(start, stop)].reshape(len(origins), -1)

    def forecast(
        train: np.ndarray, at: np.ndarray, lags: int, width: float, ridge: float
    ) -> np.ndarray:
        waves = RBFSampler(
            gamma=width**2 / (2 * lags * len(mean)), n_components=600, random_state=0
        )
        lift = FeatureUnion([("lags", "passthrough"), ("waves", waves if width else "drop")])
        model = make_pipeline(lift, Ridge(ridge))
        model.fit(stretches(train, -lags, 0), stretches(train, 0, horizon))
        return model.predict(stretches(at, -lags, 0))

    early, late = np.split(rows, [len(rows) * 4 // 5])
    grid = {"lags": [1, 3, _MOST_LAGS], "width": [0, 0.5, 1.5], "ridge": [1e-8, 1e-5, 1e-2, 1]}
    truth = stretches(late, 0, horizon)
    best = min(
        ParameterGrid(grid), key=lambda one: abs(forecast(early, late, **one) - truth).mean()
    )
    return (
        forecast(rows, system.origins, **best).reshape(system.folds, horizon, -1) * deviation + mean
    )


MODELS: dict[str, Callable[[System], np.ndarray]] = {
    "KNF": knf,
    "Extended DMD": extended_dmd,
    "Last value": last_value,
}
