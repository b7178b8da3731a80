"""Let held-out windows decide how much of a training run to keep."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.calibration import calibrate
from knf_forecast.core.training.loss import Criterion, losses
from knf_forecast.core.training.plan import default_batch_size, is_control

Weights = dict[str, Tensor]

# Never zero: the data always counts for a little.
SHARES = (0.1, 0.4, 0.7, 1.0)
_SPREAD_WEIGHT = 3.0  # under which the quantiles count for about as much as the point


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
        agree: Callable[[Any], Any],
    ) -> None:
        self.network, self.windows, self.evidence = network, windows, evidence
        self.criterion, self.agree = criterion, agree

    @torch.no_grad()
    def loss(self) -> float:
        """The mean loss of the ensemble alone, which is what gradients change.

        Unless the user has a criterion, it is that of the quantiles as well as of the point.
        """
        kind, total = self.network.config.architecture.loss, 0.0
        for batch, forecast in self._forecasts(blended=False):
            point, spread = losses(forecast, batch, kind, self.criterion)
            loss = point + _SPREAD_WEIGHT * spread if self.criterion is None else point
            total += float(loss) * len(batch.past)
        return self.agree(total / len(self.windows.past))

    def keep_shares(self, start: Weights, warm: bool, doubt: float) -> tuple[float, float]:
        """Move the weights back towards `start` as far as helps, and return the shares kept.

        The first is that of the trained weights, which is one unless they were `warm`. The second
        is that of the control weights. A whole share must win by `doubt` times the loss.
        """
        tuned = snapshot(self.network)

        def between(shares: tuple[float, float]) -> Weights:
            return {n: start[n].to(w).lerp(w, shares[is_control(n)]) for n, w in tuned.items()}

        def score(shares: tuple[float, float]) -> float:
            restore(self.network, between(shares))
            loss = self.loss()
            return loss + abs(loss) * sum(shares) * doubt

        controls = SHARES if any(map(is_control, tuned)) else (1.0,)
        shares, scored = SHARES if warm else (1.0,), cache(score)
        # One after the other, which is under half the work of trying every pair.
        best = min(((share, controls[len(controls) // 2]) for share in shares), key=scored)
        best = min(((best[0], share) for share in controls), key=scored)
        restore(self.network, between(best))
        return best

    @torch.no_grad()
    def calibrate(self) -> None:
        """Move the coverage of steps and of totals towards the nominal, as evidence allows."""
        self.network.calibration.fill_(1)
        calibrate(self.network, list(self._forecasts(blended=True)), self.evidence, self.agree)

    def _forecasts(self, blended: bool) -> Iterator[tuple[Batch, Forecast]]:
        config, device = self.network.config, self.network.calibration.device
        size = 2 * default_batch_size(config.layout.channels)
        for start in range(0, len(self.windows.past), size):
            batch = self.windows.rows(slice(start, start + size)).to(device)
            yield batch, self.network(batch, config.reach, blended=blended)
