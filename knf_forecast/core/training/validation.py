"""Let held-out windows decide how much of a training run to keep, and how wide intervals are."""

from collections.abc import Callable, Iterator
from itertools import product

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import Criterion, censored, forecast_loss, scaled_error
from knf_forecast.core.training.plan import default_batch_size, is_control

Weights = dict[str, Tensor]

# Never zero: the data always counts for a little.
SHARES = (0.1, 0.4, 0.7, 1.0)


def snapshot(network: KoopmanNetwork) -> Weights:
    """A copy of the weights."""
    return {name: weight.detach().clone() for name, weight in network.named_parameters()}


@torch.no_grad()
def restore(network: KoopmanNetwork, weights: Weights) -> None:
    """Put a snapshot back."""
    for name, weight in network.named_parameters():
        weight.copy_(weights[name])


class Validator:
    """Scores a network on fixed windows. `agree` makes every process see the same figure."""

    def __init__(
        self,
        network: KoopmanNetwork,
        windows: Batch,
        evidence: float,
        criterion: Criterion | None,
        agree: Callable[[float], float],
    ) -> None:
        self.network, self.windows, self.evidence = network, windows, evidence
        self.criterion, self.agree = criterion, agree

    @torch.no_grad()
    def loss(self) -> float:
        """The mean forecast loss of the ensemble alone, which is what gradients change."""
        kind = self.network.config.architecture.loss
        total = sum(
            float(forecast_loss(forecast, batch, kind, self.criterion)) * len(batch.past)
            for batch, forecast in self._forecasts(blended=False)
        )
        return self.agree(total / len(self.windows.past))

    def keep_shares(self, start: Weights, warm: bool, doubt: float) -> tuple[float, float]:
        """Move the weights back towards `start` as far as helps, and return the shares kept.

        The first is that of the trained weights, which is one unless they were `warm`. The second
        is that of the control weights. A whole share must win by `doubt` times the loss.
        """
        tuned = snapshot(self.network)

        def score(shares: tuple[float, float]) -> float:
            blend = {n: start[n].to(w).lerp(w, shares[is_control(n)]) for n, w in tuned.items()}
            restore(self.network, blend)
            loss = self.loss()
            return loss + abs(loss) * sum(shares) * doubt

        controls = SHARES if any(map(is_control, tuned)) else (1.0,)
        best = min(product(SHARES if warm else (1.0,), controls), key=score)
        score(best)
        return best

    @torch.no_grad()
    def calibrate(self) -> None:
        """Scale the intervals towards their nominal coverage, as far as evidence allows."""
        self.network.calibration.fill_(1)
        shift, ratios = self.network.config.shift, []
        for batch, forecast in self._forecasts(blended=True):
            error, weight = scaled_error(forecast, batch)
            low, high = forecast.offsets[:, shift:, :, 1], forecast.offsets[:, shift:, :, -2]
            error = censored(error.unsqueeze(-1), forecast, batch).squeeze(-1)
            ratios.append((error / torch.where(error < 0, low, high))[weight > 0])
        ratio = torch.cat(ratios)
        if len(ratio):
            factor = min(max(float(ratio.float().quantile(0.8)), 0.05), 20.0)
            self.network.calibration.fill_(
                self.agree(factor ** (self.evidence / (self.evidence + 8)))
            )

    def _forecasts(self, blended: bool) -> Iterator[tuple[Batch, Forecast]]:
        config, device = self.network.config, self.network.calibration.device
        size = 2 * default_batch_size(config.layout.channels)
        for start in range(0, len(self.windows.past), size):
            batch = self.windows.rows(slice(start, start + size)).to(device)
            yield batch, self.network(batch, config.reach, blended=blended)
