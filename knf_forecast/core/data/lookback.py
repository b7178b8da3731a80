"""Pick a lookback from the data, for callers who give none."""

import numpy as np

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.seasons import likely_periods

USUAL_LOOKBACK = 96
_SHORTEST_LOOKBACK = 8
_LONGEST_LOOKBACK = 512
# A lookback should hold this many of the longest cycle, and this many horizons.
_CYCLES_PER_LOOKBACK = 2.25
_HORIZONS_PER_LOOKBACK = 3
# A network that trains from scratch must see many whole windows, so a series holds this many.
_LOOKBACKS_PER_SERIES_FROM_SCRATCH = 3
# From this many series on, each may have a yearly shape of its own that the calendar cannot give.
_MANY_SERIES = 20
# From this many on, a cycle that is longer than the series does not count. A part of it would gain
# about 1%, and the time to forecast all the series grows with the lookback.
_VERY_MANY_SERIES = 1_000


def pick_lookback(panel: Panel, horizon: int, warm: bool = True) -> int:
    """Return a lookback that holds the longest cycle and the horizon, within the series' length.

    `warm` says that the network starts from pretrained weights.
    """
    # A quarter of the series are at least this long; the shorter ones are padded.
    available = int(np.quantile(panel.lengths, 0.75))
    for_cycle = int(_CYCLES_PER_LOOKBACK * _longest_cycle(panel, available))
    wanted = max(USUAL_LOOKBACK, for_cycle, _HORIZONS_PER_LOOKBACK * horizon)
    if not warm:
        available //= _LOOKBACKS_PER_SERIES_FROM_SCRATCH
    return max(min(wanted, _LONGEST_LOOKBACK, available), _SHORTEST_LOOKBACK)


def _longest_cycle(panel: Panel, available: int) -> int:
    """Return the longest period that the lookback has to show, or 0 if there is none."""
    periods = likely_periods(panel)
    if len(panel.lengths) >= _VERY_MANY_SERIES:
        periods = [period for period in periods if period <= available]
    daily_or_finer = 0 < panel.step < 2
    if daily_or_finer and len(panel.lengths) < _MANY_SERIES:
        # The calendar supplies the year, and any period within 3% of it.
        periods = [period for period in periods if period < 0.97 * YEAR / panel.step]
    return max(periods, default=0)
