"""A series that an estimator has been asked to explain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model import inference
from knf_forecast.core.model.model import Model

_SERIES_NAMED = 5


@dataclass
class ExplainedSeries:
    """One series to explain, with the network that forecasts it."""

    network: Model
    panel: Panel  # holds that one series
    name: Any  # its key in a panel, or else its position in a list; 0 for a lone series
    columns: Sequence[Any]
    # Makes a series of the estimator's framework from values (time, columns), the position of
    # their first step in the explained series, and the columns' names.
    wrap: Callable[[np.ndarray, int, Sequence[Any]], Any]
    times_at: Callable[[np.ndarray], pd.Index]  # gives the times of positions in the series
    future_columns: Sequence[Any] = ()  # the names of the future covariates
    past_columns: Sequence[Any] = ()  # the names of the past covariates

    def __post_init__(self) -> None:
        self.panel = inference.checked_panel(self.network, self.panel)

    @property
    def length(self) -> int:
        """Return the number of steps, observed or not."""
        return int(self.panel.lengths[0])

    @property
    def description(self) -> str:
        """Return what messages call the series."""
        return self.panel.records[0].name


def as_pandas(series: Any) -> pd.Series:
    """Return one column of either framework, as `wrap` made it, as a pandas series."""
    return series if isinstance(series, pd.Series) else series.to_series()


def first_few(descriptions: Sequence[str]) -> str:
    """Return the first few `descriptions` as a list for a message, and how many more there are."""
    more = len(descriptions) - _SERIES_NAMED
    return ", ".join(descriptions[:_SERIES_NAMED]) + (f" and {more:,} more" if more > 0 else "")
