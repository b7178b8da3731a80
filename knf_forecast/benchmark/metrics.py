"""Forecast errors, over arrays of shape (origins, steps, targets)."""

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
    """Return the mean over the origins of the absolute scaled error, leaving out any gaps.

    Each error is divided by that of the seasonal naive forecast within its history. An origin
    whose history is constant is left out.
    """
    scales = np.array([_naive_error(values, season) for values in history])
    scored = (scales > 0) & ~np.isnan(actual).all((1, 2))
    errors = abs(actual - forecast)[scored].mean((1, 2), where=~np.isnan(actual[scored]))
    return float(np.mean(errors / scales[scored]))


def _naive_error(values: np.ndarray, season: int) -> float:
    """Return the mean absolute change over a season or, for a shorter series, over one step."""
    lag = season if len(values) > season else 1
    changes = abs(values[lag:] - values[:-lag])
    changes = changes[~np.isnan(changes)]
    return changes.mean() if len(changes) else np.nan


def quantile_scores(actual: np.ndarray, deciles: np.ndarray) -> dict[str, float]:
    """Score deciles (last axis) on the values that are no gaps.

    wQL is twice the mean pinball loss, summed and divided by the sum of the absolute values. The
    cover is the mean over the origins of the share of values between the first and last decile.
    """
    observed = ~np.isnan(actual)
    errors = (actual[..., None] - deciles)[observed]
    pinball = errors * (np.array(DECILES) - (errors < 0))
    inside = (actual >= deciles[..., 0]) & (actual <= deciles[..., -1])
    scored = observed.any((1, 2))
    return {
        "wQL": float(2 * pinball.mean(-1).sum() / abs(actual[observed]).sum()),
        "80% cover": float(inside[scored].mean((1, 2), where=observed[scored]).mean()),
    }


def rmse_by_thirds(
    actual: np.ndarray, forecast: np.ndarray, weights: np.ndarray | None
) -> dict[str, float]:
    """Return the RMSE over the whole horizon and over each third of it.

    Each origin has a weight w, and the RMSE is sqrt(sum(w MSE) / sum(w)).
    """
    mse_by_step = np.average(((actual - forecast) ** 2).mean(2), axis=0, weights=weights)
    first, middle, last = np.array_split(mse_by_step, 3)
    parts = {"RMSE": mse_by_step, "first": first, "middle": middle, "last": last}
    return {name: float(np.sqrt(part.mean())) for name, part in parts.items()}
