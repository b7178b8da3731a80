"""Find the periods of a series or a panel. No other module decides what counts as a season.

- `window_periods` gives each window a period of its own, for the shock gate and the seasonal
  profile, and `is_coarse` tells the gate whether the steps are months or quarters.

Periods are in steps, unless they are said to be in days.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from knf_forecast.persistence.retired.calendar import YEAR
from knf_forecast.persistence.retired.signal import correlate

# The day, the week and the year, in days.
CALENDAR_PERIODS = (1.0, 7.0, YEAR)
# How many seasons a network keeps.
MOST_SEASONS = 3

# A window favours a known season by this much autocorrelation.
_KNOWN_SEASON_BONUS = 0.1
# Each step of a lag costs this much, so that a tie goes to the shorter lag and not by rounding.
_TIE_BREAK = 2e-5
# This is added to a window's sum of squared steps, so that rounding error shows no period.
_LEAST_ENERGY = 1e-3
# The seasons of quarterly and of monthly data.
_COARSE_SEASONS = (4, 12)


def window_periods(steps: Tensor, known: Tensor, seasons: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return the lag at which each row's steps repeat best, and their autocorrelation there.

    `steps` (rows, time) are first differences, which count only where they are `known`. Both
    results are (rows, 1). Every row gets a period of at least two, so a caller must judge by the
    autocorrelation how far to rely on it. Lags among the known `seasons` are favoured.
    """
    count = known.sum(1, keepdim=True).clamp(min=1).to(steps.dtype)
    centred = (steps - steps.sum(1, keepdim=True) / count) * known
    products = correlate(centred, centred)
    lags = torch.arange(steps.shape[1], device=steps.device)[2:]
    # A long lag has fewer pairs. That is made up for only in part, so that a season beats its own
    # multiples.
    overlap = (1 - lags / count).clamp(min=0.1)
    autocorrelation = products[:, 2:] / (products[:, :1] + _LEAST_ENERGY) / overlap.sqrt()
    bonus = sum(_KNOWN_SEASON_BONUS * (lags == season) for season in seasons)
    best = (autocorrelation + bonus - _TIE_BREAK * lags).argmax(1, keepdim=True)
    return best + 2, autocorrelation.gather(1, best)


def is_coarse(seasons: Sequence[int]) -> bool:
    """Return whether the first of the known `seasons` suggests monthly or quarterly data.

    Totals over such long steps have few spikes, so a jump in them more often lasts.
    """
    return len(seasons) > 0 and seasons[0] in _COARSE_SEASONS
