"""Pick a season and a lookback from the data, for callers who give neither."""

import numpy as np
import pandas as pd

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasonality import bridge, seasonal_period

_SHORTEST_LOOKBACK = 8
_USUAL_LOOKBACK = 96
_LONGEST_LOOKBACK = 512
_CALENDAR = (pd.Timedelta(days=1), pd.Timedelta(days=7), pd.Timedelta(days=365.25))


def cycles(panel: Panel, step: pd.Timedelta | None) -> list[int]:
    """Likely periods: the calendar's, shortest first, then one that the longest series shows."""
    found = [round(cycle / step) for cycle in _CALENDAR] if step else []
    longest = panel.records[int(panel.lengths.argmax())].values[:, 0]
    found.append(seasonal_period(bridge(longest)[-_LONGEST_LOOKBACK:]) or 0)
    return [steps for steps in found if 2 <= steps <= 0.8 * _LONGEST_LOOKBACK]


def pick_lookback(panel: Panel, step: pd.Timedelta | None, horizon: int, warm: bool = True) -> int:
    """Over two of the longest cycle and three horizons, within the series' length."""
    cycle = max(cycles(panel, step), default=0)
    wanted = min(max(_USUAL_LOOKBACK, 9 * cycle // 4, 3 * horizon), _LONGEST_LOOKBACK)
    # From scratch, the network must also see many whole windows.
    available = int(np.quantile(panel.lengths, 0.75)) // (1 if warm else 3)
    return max(min(wanted, available), _SHORTEST_LOOKBACK)
