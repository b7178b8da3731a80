"""Score a network on fixed windows while gradients train it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import Criterion, losses
from knf_forecast.core.training.plan import default_batch_size

# In distributed training, this returns the first process's value in place of the one given.
Broadcast = Callable[[Any], Any]

# Under this weight, the quantiles count for about as much as the point forecast does.
_QUANTILE_WEIGHT = 3.0


@dataclass(frozen=True)
class Validator:
    """A fixed batch of windows, and the loss by which they score a network."""

    windows: Batch
    criterion: Criterion | None
    broadcast: Broadcast

    @torch.no_grad()
    def loss(self, network: KoopmanNetwork) -> float:
        """Return the mean loss without the fitted operators, which gradients do not change.

        It is the user's criterion if there is one, and else that of the point and the quantiles.
        Every process gets the same figure, so that all of them make the same choices.
        """
        total = 0.0
        for batch, forecast in self.forecasts(network, blended=False):
            loss, quantiles = losses(
                forecast, batch, network.config.architecture.loss, self.criterion
            )
            if self.criterion is None:
                loss = loss + _QUANTILE_WEIGHT * quantiles
            total += float(loss) * len(batch.past)
        return self.broadcast(total / len(self.windows.past))

    def forecasts(self, network: KoopmanNetwork, blended: bool) -> Iterator[tuple[Batch, Forecast]]:
        """Yield the windows a batch at a time, each with the network's forecast.

        The replay is left out: it widens intervals by comparing errors with calibrated ones.
        """
        size = 2 * default_batch_size(network.config.layout.channels)
        for start in range(0, len(self.windows.past), size):
            batch = self.windows.rows(slice(start, start + size)).to(network.calibration.device)
            steps = network.config.steps_ahead
            yield batch, network(batch, steps, blended=blended, replayed=False)
