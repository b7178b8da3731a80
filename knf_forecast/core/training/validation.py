"""Let held-out windows decide how much of a training run to keep, and how wide intervals are."""

from collections.abc import Callable, Iterator
from functools import cache

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import LEVELS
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
        network, parts, lasting = self.network, [], []
        network.calibration.fill_(1)
        for batch, forecast in self._forecasts(blended=True):
            assert batch.target is not None
            error, weight = scaled_error(forecast, batch)
            scores = observed_scores(forecast, batch.target)
            parts.append((scores, weight > 0, *_reaches(forecast, error, weight > 0)))
            lasting += [] if forecast.persistence is None else [forecast.persistence]
        scores, known, reach, weight = map(torch.cat, zip(*parts, strict=True))
        if not weight.any():
            return
        belief = self.evidence / (self.evidence + _DOUBTED_EVIDENCE)
        reach, order = reach.sort()
        share = weight[order].double().cumsum(0)
        width = float(reach[torch.searchsorted(share, LEVELS[-2] * share[-1])].clamp(0.05, 20))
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


def _reaches(forecast: Forecast, error: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each error as a multiple of either side of its 80% interval, and how much that side counts.

    Nine tenths of the multiples should be under one. A side counts by its share of the whole
    spread, and not at all where it lies on the floor, since no value can then pass it.
    """
    assert forecast.floor is not None
    steps = slice(-error.shape[1], None)
    offsets = forecast.offsets[:, steps]
    sides = offsets[..., [1, -2]]
    free = (forecast.point.unsqueeze(-1) + forecast.spread())[:, steps, :, [1, -2]]
    weight = divide(sides.abs(), offsets[..., -1:] - offsets[..., :1])
    used = known.unsqueeze(-1) & (free > forecast.floor.unsqueeze(-1)) & (weight > 0)
    return (error.unsqueeze(-1) / sides)[used].cpu(), weight[used].cpu()
