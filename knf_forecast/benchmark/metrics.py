"""Forecast errors, over arrays of shape (series, steps, channels)."""

from collections.abc import Sequence

import numpy as np

DECILES = tuple(level / 10 for level in range(1, 10))
# The position of the median among the deciles.
MEDIAN = DECILES.index(0.5)


def smape(actual: np.ndarray, forecast: np.ndarray) -> float:
    """Return the symmetric mean absolute percentage error, as the M4 competition defines it."""
    return float(np.mean(200 * abs(actual - forecast) / (abs(actual) + abs(forecast))))


def mase(
    actual: np.ndarray, forecast: np.ndarray, history: Sequence[np.ndarray], season: int
) -> float:
    """Return the mean absolute scaled error.

    Each series' error is divided by that of the seasonal naive forecast within its history.
    """
    scales = [abs(values[season:] - values[:-season]).mean() for values in history]
    return float(np.mean(abs(actual - forecast).mean((1, 2)) / scales))


def weighted_quantile_loss(actual: np.ndarray, deciles: np.ndarray) -> float:
    """Return twice the mean pinball loss over the deciles (last axis), relative to `actual`."""
    errors = actual[..., None] - deciles
    pinball = errors * (np.array(DECILES) - (errors < 0))
    return float(2 * pinball.mean(-1).sum() / abs(actual).sum())


def inside_80_interval(actual: np.ndarray, deciles: np.ndarray) -> np.ndarray:
    """Return whether each value lies between its first and last decile (last axis)."""
    return (actual >= deciles[..., 0]) & (actual <= deciles[..., -1])


def quantile_scores(actual: np.ndarray, deciles: np.ndarray) -> dict[str, float]:
    """Return the weighted quantile loss, and the share of values inside the 80% interval."""
    return {
        "wQL": weighted_quantile_loss(actual, deciles),
        "80% cover": float(inside_80_interval(actual, deciles).mean()),
    }


def rmse_by_thirds(
    actual: np.ndarray, forecast: np.ndarray, weights: np.ndarray
) -> dict[str, float]:
    """Return the RMSE over the whole horizon and over each third of it.

    Each series has a weight w, and the RMSE is sqrt(sum(w MSE) / sum(w)).
    """
    mse_by_step = np.average(((actual - forecast) ** 2).mean(2), axis=0, weights=weights)
    first, middle, last = np.array_split(mse_by_step, 3)
    parts = {"RMSE": mse_by_step, "first": first, "middle": middle, "last": last}
    return {name: float(np.sqrt(part.mean())) for name, part in parts.items()}
