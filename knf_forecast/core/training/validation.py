"""Let held-out windows decide how much of a training run to keep, and how wide intervals are."""

from collections.abc import Callable, Iterator
from itertools import product

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import SCORES
from knf_forecast.core.training.loss import Criterion, forecast_loss, scaled_error
from knf_forecast.core.training.plan import default_batch_size, is_control

Weights = dict[str, Tensor]

# Never zero: the data always counts for a little.
SHARES = (0.1, 0.4, 0.7, 1.0)
_DOUBTED_EVIDENCE = 8  # so many held-out horizons are half believed
_SHIFTS = (0.0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)  # of the logit of the errors' lasting share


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
        """Move the coverage of steps and of totals towards the nominal, as evidence allows."""
        network, parts, lasting = self.network, [], []
        network.calibration.fill_(1)
        for batch, forecast in self._forecasts(blended=True):
            assert batch.target is not None
            known = scaled_error(forecast, batch)[1] > 0
            parts.append((observed_scores(forecast, batch.target), known))
            lasting += [] if forecast.persistence is None else [forecast.persistence]
        scores, known = map(torch.cat, zip(*parts, strict=True))
        if not known.any():
            return
        belief = self.evidence / (self.evidence + _DOUBTED_EVIDENCE)
        width = float(scores[known].abs().clamp(max=1e3).float().quantile(0.8)) / SCORES[-2]
        width = min(max(width, 0.05), 20.0)
        network.calibration.fill_(self.agree(width**belief))
        if (head := network.member(0).persistence) is not None:
            persistence = torch.cat(lasting)
            first = torch.eye(4)[0].to(persistence)
            shift = min(
                _SHIFTS, key=lambda s: totals_loss(persistence + s * first, scores / width, known)
            )
            head.bias[0] += self.agree(belief * shift)

    def _forecasts(self, blended: bool) -> Iterator[tuple[Batch, Forecast]]:
        config, device = self.network.config, self.network.calibration.device
        size = 2 * default_batch_size(config.layout.channels)
        for start in range(0, len(self.windows.past), size):
            batch = self.windows.rows(slice(start, start + size)).to(device)
            yield batch, self.network(batch, config.reach, blended=blended)
