"""What a network records of its training data: the columns' scales and the structure of time."""

from dataclasses import dataclass

from knf_forecast.persistence.retired.seasons import (
    CALENDAR_PERIODS,
    MOST_SEASONS,
    is_coarse,
)


@dataclass(frozen=True)
class TimeStructure:
    """The frequency and the seasons of the training data."""

    # The mean time between rows, in days. It is negated for an integer index, and zero if unknown.
    step: float = 0.0
    # The likely seasonal periods, in steps, filled up with zeros.
    seasons: tuple[int, ...] = (0,) * MOST_SEASONS
    # Whether the data shows at least two whole cycles of the day, of the week and of the year.
    calendar: tuple[bool, ...] = (False,) * len(CALENDAR_PERIODS)
    # For monthly or coarser data, the months in a step; a time is then read as its period's start.
    months: int = 0

    @property
    def is_coarse(self) -> bool:
        """Return whether the steps are months or quarters, by their season and by any dates."""
        return is_coarse(self.seasons) and (self.step <= 0 or self.months > 0)
