"""A table of the days on which the calendar's usual pattern does not hold, such as holidays.

A fit finds the rules, and writes their days into the table for decades ahead. A forecast then only
looks its days up, which needs no library of calendars and exports to ONNX.

Saved models hold the fields of `SpecialDays` by name.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.data.calendar import day_of


@dataclass(frozen=True)
class SpecialDays:
    """The type of each day, and what each type means. Type 0 is an ordinary day.

    A day's rest share says how far it is a day off. At 1, the day has the effects of a Sunday in
    place of those of its own weekday, and at -1 those of a Wednesday.
    """

    first_day: int  # since 1970. Days outside the table are ordinary.
    day_types: Tensor  # (days,), of integers; the first and the last are 0
    indicators: Tensor  # (types, events): the regressors of the events that fall on such a day
    rest_shares: Tensor  # (types,)

    def indicators_at(self, time: Tensor) -> Tensor:
        """Return the events' regressors (..., events) at times that are not NaN."""
        return self.indicators.to(time.device)[self._types_at(time)]

    def rest_shares_at(self, time: Tensor) -> Tensor:
        """Return the rest share (...) at times that are not NaN."""
        return self.rest_shares.to(time.device)[self._types_at(time)]

    def is_ordinary_at(self, time: Tensor) -> Tensor:
        """Return whether each time, which is not NaN, falls on no special day."""
        return self._types_at(time) == 0

    def _types_at(self, time: Tensor) -> Tensor:
        place = (day_of(time) - self.first_day).clamp(0, len(self.day_types) - 1).long()
        return self.day_types.to(time.device, torch.int64)[place]
