"""Score a model on fixed windows while gradients train it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.default import TRAINED_CHANNELS
from knf_forecast.core.model.inference import in_batches
from knf_forecast.core.model.loss import Criterion, losses
from knf_forecast.core.model.staged import StagedModel

# In distributed training, this returns the first process's value in place of the one given.
Broadcast = Callable[[Any], Any]


@dataclass(frozen=True)
class Validator:
    """A fixed batch of windows, and the loss by which they score a model."""

    windows: Batch
    criterion: Criterion | None
    broadcast: Broadcast

    @classmethod
    def of(
        cls, windows: Windows, count: int, criterion: Criterion | None, broadcast: Broadcast
    ) -> "Validator":
        """Return a scorer on `count` evenly spaced `windows`, or fewer if they are very wide."""
        count = math.ceil(count * min(TRAINED_CHANNELS / windows.config.layout.channels, 1))
        return cls(windows.spaced(count), criterion, broadcast)

    @torch.no_grad()
    def loss(self, model: StagedModel) -> float:
        """Return the mean loss without the operator, which gradients do not change.

        It is the user's criterion if there is one, and else that of the point and the quantiles.
        Every process gets the same figure, so that all of them make the same choices.
        """
        config = model.config
        total = 0.0
        for batch in in_batches(model, self.windows):
            forecast = model.ensemble(batch, config.steps_ahead)
            loss, quantiles = losses(forecast, batch, config.architecture.loss, self.criterion)
            if self.criterion is None:
                # Under this weight, the quantiles count for about as much as the point does.
                loss = loss + 3 * quantiles
            total += float(loss) * len(batch.past)
        return self.broadcast(total / len(self.windows.past))

    def forecasts(self, model: StagedModel) -> Iterator[tuple[Batch, Forecast]]:
        """Yield the windows a batch at a time, each with the model's whole forecast."""
        for batch in in_batches(model, self.windows):
            yield batch, model(batch, model.config.steps_ahead)
