"""Pick the seasons and a lookback from the data, for callers who give neither."""

from collections import Counter

import numpy as np
import torch

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.screening import screen
from knf_forecast.core.data.seasonality import (
    CALENDAR_PERIODS,
    bridge,
    long_period,
    seasonal_period,
)

_SHORTEST_LOOKBACK = 8
USUAL_LOOKBACK = 96
_LONGEST_LOOKBACK = 512
_MANY_SERIES = 20
_POLLED_SERIES = 24
_LEAST_VOTES = 0.12  # the share of them that must show one period


def cycles(panel: Panel, longest: int = int(0.8 * _LONGEST_LOOKBACK)) -> list[int]:
    """Likely periods: the calendar's, shortest first, then those that the series show."""
    found = [panel.steps_in(period) for period in CALENDAR_PERIODS] if panel.step > 0 else []
    each = [bridge(values) for values in panel.longest(_POLLED_SERIES)]
    votes = Counter(seasonal_period(_screened(values[-_LONGEST_LOOKBACK:])) for values in each)
    del votes[None]
    found += [
        period or 0 for period, count in votes.most_common(1) if count >= _LEAST_VOTES * len(each)
    ]
    if not any(_LONGEST_LOOKBACK // 8 < steps <= longest for steps in found):
        found.append(round(long_period(each[0], _LONGEST_LOOKBACK // 8) or 0))
    return [steps for steps in dict.fromkeys(found) if 2 <= steps <= longest]


def pick_lookback(panel: Panel, horizon: int, warm: bool = True) -> int:
    """Over two of the longest cycle and three horizons, within the series' length."""
    # The calendar supplies the year of daily data, unless many series may each have their own.
    shared = 0 < panel.step < 2 and len(panel.lengths) < _MANY_SERIES
    year = CALENDAR_PERIODS[-1] / panel.step if shared else np.inf
    cycle = max((steps for steps in cycles(panel) if steps < 0.97 * year), default=0)
    wanted = min(max(USUAL_LOOKBACK, 9 * cycle // 4, 3 * horizon), _LONGEST_LOOKBACK)
    # From scratch, the network must also see many whole windows.
    available = int(np.quantile(panel.lengths, 0.75)) // (1 if warm else 3)
    return max(min(wanted, available), _SHORTEST_LOOKBACK)


def _screened(values: np.ndarray) -> np.ndarray:
    """Without the outliers and old levels that would hide a season."""
    return bridge(screen(torch.tensor(values).view(1, -1, 1)).numpy().ravel())
