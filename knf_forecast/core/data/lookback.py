"""Pick a lookback from the data, for callers who give none."""

import numpy as np

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasons import likely_periods

USUAL_LOOKBACK = 96
_SHORTEST_LOOKBACK = 8
# From this many series on, each may have a yearly shape of its own that the calendar cannot give.
_MANY_SERIES = 20


def pick_lookbacks(panel: Panel, horizon: int, warm: bool) -> tuple[int, int]:
    """Return the lookback, and the memory of the parts that are fitted to the data alone.

    The memory holds 2.25 of the longest cycle and three horizons, in 96 to 512 steps. A network
    that is `warm`, and starts from the pretrained weights, gains from far more: it reads 6.5
    cycles, in 400 to 1,100 steps. One that starts from scratch must see many whole windows, so a
    series holds three of its lookbacks. Neither is longer than the series.
    """
    periods = likely_periods(panel)
    longest = max(periods, default=0)
    if 0 < panel.step < 2 and len(panel.lengths) < _MANY_SERIES:
        # The calendar supplies the year, and any period within 3% of it.
        periods = [period for period in periods if period < 0.97 * YEAR / panel.step]
    wanted = max(USUAL_LOOKBACK, int(2.25 * max(periods, default=0)), 3 * horizon)
    # A quarter of the series are at least this long; the shorter ones are padded.
    available = int(np.quantile(panel.lengths, 0.75))
    memory = max(min(wanted, 512, available if warm else available // 3), _SHORTEST_LOOKBACK)
    if not warm:
        return memory, memory
    wanted = min(max(400, int(6.5 * longest), 3 * horizon), 1100)
    return max(min(wanted, int(panel.lengths.max())), memory), memory
