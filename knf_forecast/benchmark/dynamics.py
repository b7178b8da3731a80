"""The dynamics suite's nonlinear systems, and extended DMD, which is the rival on them."""

from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import FeatureUnion, make_pipeline

from knf_forecast.benchmark import files
from knf_forecast.benchmark.protocol import Task

# The suite uses the first 48 seconds of the pendulum's swing.
_PENDULUM_ROWS = 2400
_MOST_LAGS = 12
# The settings that extended DMD chooses among. A width of 0 means no Fourier features.
_DMD_GRID = {"lags": [1, 3, _MOST_LAGS], "width": [0, 0.5, 1.5], "ridge": [1e-8, 1e-5, 1e-2, 1]}


def load_systems(folder: Path | None) -> dict[str, Task]:
    """Return a laboratory double pendulum, the Lorenz system, and one channel of chaotic flows."""
    pendulum, chaotic = (
        files.read_table(files.find(folder, name, files.SUITE_SOURCE), slice(None))
        for name in ("double_pendulum.csv", "chaotic.csv")
    )

    def system(values: np.ndarray, horizon: int, folds: int) -> Task:
        return Task([values], horizon, "mae", folds=folds, targets=values.shape[1]).tiled()

    return {
        "double pendulum": system(pendulum.to_numpy()[:_PENDULUM_ROWS], horizon=50, folds=5),
        "Lorenz": system(lorenz(3000), horizon=20, folds=25),
        **{name: system(chaotic[[name]].to_numpy(), horizon=50, folds=4) for name in chaotic},
    }


def lorenz(length: int, noise: float = 0.05) -> np.ndarray:
    """Simulate the Lorenz attractor (length, 3) every 0.05 units of time, with added noise."""

    def velocity(state: np.ndarray, _: float) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    warm_up = 200
    path = odeint(velocity, [1, 1, 20], 0.05 * np.arange(length + warm_up), rtol=1e-9)[warm_up:]
    return path + noise * np.random.default_rng(0).standard_normal(path.shape)


def extended_dmd(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast by ridge regression on lags and on random Fourier features of them.

    This is extended dynamic mode decomposition, fitted to the whole horizon at once. The lags, the
    bandwidth and the ridge penalty are chosen on the newest fifth of the training rows.
    """
    (training,) = task.train
    mean = training.mean(0)
    deviation = training.std(0)
    scaled = (task.series[0] - mean) / deviation

    def windows(origins: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return the steps from `start` to `stop` around each origin, flattened to a row."""
        return scaled[origins[:, None] + np.arange(start, stop)].reshape(len(origins), -1)

    def forecast(
        fit_origins: np.ndarray, origins: np.ndarray, lags: int, width: float, ridge: float
    ) -> np.ndarray:
        """Fit on the windows at `fit_origins`, and forecast from `origins`."""
        gamma = width**2 / (2 * lags * len(mean))
        fourier = RBFSampler(gamma=gamma, n_components=600, random_state=seed) if width else "drop"
        features = FeatureUnion([("lags", "passthrough"), ("fourier", fourier)])
        model = make_pipeline(features, Ridge(ridge))
        model.fit(windows(fit_origins, -lags, 0), windows(fit_origins, 0, task.horizon))
        return model.predict(windows(origins, -lags, 0))

    training_origins = np.arange(_MOST_LAGS, len(training) - task.horizon + 1)
    older, held_out = np.split(training_origins, [len(training_origins) * 4 // 5])
    truth = windows(held_out, 0, task.horizon)
    best = min(
        ParameterGrid(_DMD_GRID),
        key=lambda settings: abs(forecast(older, held_out, **settings) - truth).mean(),
    )
    forecasts = forecast(training_origins, np.array([row for _, row in task.origins]), **best)
    return forecasts.reshape(task.truth.shape) * deviation + mean
