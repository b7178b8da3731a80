"""Scores over arrays of shape (series, steps, channels)."""

from collections.abc import Sequence

import numpy as np

DECILES = tuple(level / 10 for level in range(1, 10))


def smape(actual: np.ndarray, forecast: np.ndarray) -> float:
    """The M4 competition's symmetric percentage error."""
    return float(np.mean(200 * abs(actual - forecast) / (abs(actual) + abs(forecast))))


def mase(
    actual: np.ndarray, forecast: np.ndarray, history: Sequence[np.ndarray], season: int
) -> float:
    """Absolute error over that of the seasonal naive forecast within each series' history."""
    scale = [abs(values[season:] - values[:-season]).mean() for values in history]
    return float(np.mean(abs(actual - forecast).mean((1, 2)) / scale))


def quantile_scores(actual: np.ndarray, deciles: np.ndarray) -> dict[str, float]:
    """Mean weighted quantile loss over `DECILES` (the last axis), and the 80% coverage."""
    miss = actual[..., None] - deciles
    loss = 2 * (miss * (np.array(DECILES) - (miss < 0))).mean(-1).sum() / abs(actual).sum()
    return {
        "wQL": float(loss),
        "80% cover": float(np.mean((miss[..., 0] >= 0) & (miss[..., -1] <= 0))),
    }


def rmse_by_thirds(
    actual: np.ndarray, forecast: np.ndarray, weights: np.ndarray
) -> dict[str, float]:
    """sqrt(sum(w MSE) / sum(w)) with a weight a series, whole and by thirds of the horizon."""
    square = np.average(((actual - forecast) ** 2).mean(2), axis=0, weights=weights)
    parts = {"RMSE": square} | dict(
        zip(("first", "middle", "last"), np.array_split(square, 3), strict=True)
    )
    return {name: float(np.sqrt(part.mean())) for name, part in parts.items()}
