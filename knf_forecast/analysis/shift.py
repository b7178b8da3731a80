"""Turn a run of lookback errors into a score of change."""

import numpy as np

# Errors under this share of the window's deviation count as none.
_ERROR_FLOOR = 0.02


def change_score(errors: np.ndarray, scales: np.ndarray, lookback: int) -> np.ndarray:
    """How unlike the earlier errors the newest ones are: (time, channels) to the same shape.

    `scales` holds each window's deviation. For several lengths up to half a lookback, the newest
    errors are tested against those of the two lookbacks before, for another variance and for a mean
    other than zero. The score is the root of the largest chi-squared statistic, so it reads as a z.
    """
    known = ~np.isnan(errors)
    start = np.zeros((1, errors.shape[1]))
    total = np.concatenate([start, np.where(known, errors, 0)]).cumsum(0)
    squares = errors**2 + (_ERROR_FLOOR * scales) ** 2
    energy = np.concatenate([start, np.where(known, squares, 0)]).cumsum(0)
    count = np.concatenate([start, known]).cumsum(0)
    end = np.arange(1, len(errors) + 1)
    best = np.zeros_like(errors)
    for length in np.unique(np.geomspace(1, max(lookback // 2, 1), 6).round().astype(int)):
        middle = np.maximum(end - length, 0)
        begin = np.maximum(middle - 2 * lookback, 0)
        new, old = count[end] - count[middle], count[middle] - count[begin]
        new_energy, old_energy = energy[end] - energy[middle], energy[middle] - energy[begin]
        with np.errstate(all="ignore"):
            pooled = (new_energy + old_energy) / (new + old)
            # One imagined error of the usual size keeps a few lucky ones from looking like calm.
            recent = np.maximum(new_energy / new, (new_energy + pooled) / (new + 1))
            earlier = np.maximum(old_energy / old, 1e-6 * pooled)
            statistic = new * np.log(pooled / recent) + old * np.log(pooled / earlier)
            # In likelihood-ratio form, which allows for a variance taken from few errors.
            bias = old * np.log1p((total[end] - total[middle]) ** 2 / (new * old * earlier))
            statistic = np.fmax(statistic, bias)
        best = np.fmax(best, np.where((old >= 6) & (new > 0), statistic, 0))
    return np.sqrt(best)
