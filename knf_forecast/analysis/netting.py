"""Net off the parts of a forecast that cancel each other.

A part that was learned from the whole history may go on forecasting a cycle that the series has
lost, while the network, which reads the window, forecasts its opposite. Shown apart, they would be
two large cycles in a forecast that has none.
"""

from dataclasses import replace

import numpy as np

from knf_forecast.analysis.modes import Mode

# The sources whose cycles were learned in the fit, and so can outlive the data.
_LEARNED = ("calendar", "history", "correction", "global")
# The sources that have a meaning of their own, even where something else happens to offset them.
_KEPT_APART = ("covariate", "trend", "shock", "calendar")
# Parts cancel if together they swing by less than this share of what the learned one does alone.
_MOST_LEFT = 0.5
# A part under this share of the largest is too small to mislead.
_LEAST_SHARE = 0.2
# A part joins those that cancel if it takes away at least this share of the learned one's swing.
_LEAST_REDUCTION = 0.01


def net_of_cancelling(modes: list[Mode]) -> list[Mode]:
    """Return the modes with each learned part's forecast net of the parts that cancel it.

    Those parts keep their mean over the forecast, and the sum of all parts stays as it was.
    """
    forecasts = np.array([mode.forecast for mode in modes])
    means = forecasts.mean(1, keepdims=True)
    swings = forecasts - means
    sizes = np.linalg.norm(swings, axis=1)
    for index in np.argsort(-sizes)[: (sizes > _LEAST_SHARE * sizes.max()).sum()]:
        mode = modes[index]
        # Over less than half a cycle, a swing cannot be told from a slope.
        is_too_slow = mode.angle * forecasts.shape[1] < np.pi
        if mode.source not in _LEARNED or is_too_slow:
            continue
        free = np.array([other is not mode and other.source not in _KEPT_APART for other in modes])
        opposed = _opposed(swings[index], swings, free)
        net = swings[index] + swings[opposed].sum(0)
        if np.linalg.norm(net) < _MOST_LEFT * np.linalg.norm(swings[index]):
            swings[index] = net
            swings[opposed] = 0
    netted = zip(modes, means + swings, strict=True)
    return [replace(mode, forecast=forecast) for mode, forecast in netted]


def _opposed(swing: np.ndarray, swings: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return a mask of the `free` swings that a greedy search adds to `swing` to make it small."""
    least_reduction = _LEAST_REDUCTION * np.linalg.norm(swing)
    chosen = np.zeros_like(free)
    while True:
        left = np.where(free & ~chosen, np.linalg.norm(swing + swings, axis=1), np.inf)
        best = left.argmin()
        if left[best] >= np.linalg.norm(swing) - least_reduction:
            return chosen
        chosen[best] = True
        swing = swing + swings[best]
