"""Pick the seasons and a lookback from the data, for callers who give neither."""

import numpy as np

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasonality import (
    CALENDAR_PERIODS,
    bridge,
    long_period,
    seasonal_period,
)

_SHORTEST_LOOKBACK = 8
_USUAL_LOOKBACK = 96
_LONGEST_LOOKBACK = 512
_MANY_SERIES = 20


def cycles(panel: Panel, longest: int = int(0.8 * _LONGEST_LOOKBACK)) -> list[int]:
    """Likely periods: the calendar's, shortest first, then those that the longest series shows."""
    found = [round(period / panel.step) for period in CALENDAR_PERIODS] if panel.step > 0 else []
    values = bridge(panel.longest()[:, 0])
    short = seasonal_period(values[-_LONGEST_LOOKBACK:]) or 0
    found.append(short)
    if not any(_LONGEST_LOOKBACK // 8 < steps <= longest for steps in found):
        found.append(round(long_period(values, _LONGEST_LOOKBACK // 8) or 0))
    return [steps for steps in dict.fromkeys(found) if 2 <= steps <= longest]


def pick_lookback(panel: Panel, horizon: int, warm: bool = True) -> int:
    """Over two of the longest cycle and three horizons, within the series' length."""
    # The calendar supplies the year of daily data, unless many series may each have their own.
    shared = 0 < panel.step < 2 and len(panel.lengths) < _MANY_SERIES
    year = CALENDAR_PERIODS[-1] / panel.step if shared else np.inf
    cycle = max((steps for steps in cycles(panel) if steps < 0.97 * year), default=0)
    wanted = min(max(_USUAL_LOOKBACK, 9 * cycle // 4, 3 * horizon), _LONGEST_LOOKBACK)
    # From scratch, the network must also see many whole windows.
    available = int(np.quantile(panel.lengths, 0.75)) // (1 if warm else 3)
    return max(min(wanted, available), _SHORTEST_LOOKBACK)
