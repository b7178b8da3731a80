"""All that the rest of the package may know of a model: it forecasts a batch, and explains one.

A model never changes once it is fitted. A fit returns a new one.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import nn

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.explanation import Explanation
from knf_forecast.core.model.forcing import Forcing


class Model(nn.Module, ABC):
    """A fitted forecaster of windows."""

    config: Config
    times: TimeStructure  # the frequency and the seasons that it was fitted on
    forcing: Forcing | None  # the fitted effects of the calendar and of the future covariates
    calibration: torch.Tensor  # a factor for each gap between two quantiles, from the median out

    @abstractmethod
    def forward(self, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
        """Forecast `steps` from the end of each lookback.

        A model that goes on from its own forecast does so after at most `bundle` steps.
        """

    def network_forecast(self, batch: Batch, steps: int) -> Forecast:
        """Forecast without the operators that were fitted to the history, if they can be left out.

        Their errors show how a series differs from the training data, and not from its own past.
        """
        return self.forward(batch, steps)

    def explain(self, batch: Batch, channel: int, feedback: bool = True) -> Explanation:
        """Split one channel of a single window, and its median over one chunk, into parts.

        Unless `feedback`, they leave out what the feedback operator adds. A model of a retired
        format has none.
        """
        raise retired_error("`spectrum`")

    @property
    @abstractmethod
    def reads_time(self) -> bool:
        """Return whether the forecast depends on the times of a window."""

    @property
    @abstractmethod
    def levels(self) -> tuple[float, ...]:
        """Return the probabilities whose quantiles it forecasts."""

    @property
    def device(self) -> torch.device:
        """Return the device that its weights are on."""
        return self.calibration.device

    @property
    def dtype(self) -> torch.dtype:
        """Return the precision of its weights."""
        return self.calibration.dtype

    def saved_config(self) -> dict[str, Any]:
        """Return the plain data from which, with its weights, the model is built again."""
        return self.config.to_dict()


def retired_error(action: str) -> ValueError:
    """Return the error for an `action` that a model of a retired format cannot take."""
    return ValueError(
        f"This model was saved by an earlier release. It still forecasts, but {action} needs "
        "today's network. Fit a new model."
    )
