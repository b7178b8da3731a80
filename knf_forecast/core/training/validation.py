"""Let held-out windows decide how much of a training run to keep, and how wide intervals are."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import Criterion, forecast_loss, scaled_error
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
        """The mean forecast loss of the ensemble."""
        kind = self.network.config.architecture.loss
        total = sum(
            float(forecast_loss(forecast, batch, kind, self.criterion)) * len(batch.past)
            for batch, forecast in self._forecasts()
        )
        return self.agree(total / len(self.windows.past))

    def keep_share(self, start: Weights, control: bool, doubt: float) -> float:
        """Move the control weights, or the others, back towards `start` as far as helps.

        A larger share must win by `doubt`, plus a margin that shrinks as the evidence grows.
        Returns the share.
        """
        tuned = snapshot(self.network)
        names = [name for name in tuned if is_control(name) == control]
        if not names:
            return 1.0

        def blend(share: float) -> Weights:
            return tuned | {n: torch.lerp(start[n].to(tuned[n]), tuned[n], share) for n in names}

        scores, margin = [], doubt + 0.05 / math.sqrt(self.evidence)
        for share in SHARES:
            restore(self.network, blend(share))
            loss = self.loss()
            scores.append(loss + abs(loss) * share * margin)
        best = SHARES[scores.index(min(scores))]
        restore(self.network, blend(best))
        return best

    @torch.no_grad()
    def calibrate(self) -> None:
        """Scale the intervals towards their nominal coverage, as far as evidence allows."""
        self.network.calibration.fill_(1)
        shift, ratios = self.network.config.shift, []
        for batch, forecast in self._forecasts():
            error, weight = scaled_error(forecast, batch)
            low, high = forecast.offsets[:, shift:, :, 1], forecast.offsets[:, shift:, :, -2]
            ratios.append((error / torch.where(error < 0, low, high))[weight > 0])
        ratio = torch.cat(ratios)
        if len(ratio):
            factor = min(max(float(ratio.float().quantile(0.8)), 0.05), 20.0)
            self.network.calibration.fill_(
                self.agree(factor ** (self.evidence / (self.evidence + 8)))
            )

    def _forecasts(self) -> Iterator[tuple[Batch, Forecast]]:
        config, device = self.network.config, self.network.calibration.device
        size = 2 * default_batch_size(config.layout.channels)
        for start in range(0, len(self.windows.past), size):
            batch = self.windows.rows(slice(start, start + size)).to(device)
            yield batch, self.network(batch, config.reach)
