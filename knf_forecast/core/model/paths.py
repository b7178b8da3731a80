"""How the errors of successive steps hang together, so that samples are whole paths.

The normal score of step h is sqrt(1 - s_h) e_h + sqrt(s_h) u_h. The e are independent, and u at two
steps has the correlation exp(-|t_h - t_k|). With logit s_h = a + b log h and t_h = c log h + d h,
this covers noise around an uncertain level, a random walk, and a return to the mean.
"""

import torch
from torch import Tensor, nn

from knf_forecast.core.model.quantiles import SCORES

_START = (-1.0, 1.0, 0.0, -1.0)  # the four outputs of a head that has not been fitted
_RETURN_RATE = 0.05  # d, for an output of zero
_LONGEST_CLOCK = 600.0  # its exponential still fits a double
_SCORE_LIMIT = 4.0


class Persistence(nn.Module):
    """Gives a, b, c and d for each window. The prior has fitted it, and a fit only shifts a."""

    weight: Tensor
    bias: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(features, len(_START)))
        self.register_buffer("bias", torch.tensor(_START))

    def forward(self, features: Tensor) -> Tensor:
        """(rows, features) to (rows, 4)."""
        return torch.addmm(self.bias, features.detach(), self.weight)


def shares_and_clock(persistence: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """s and t, each (batch, steps, channels), from `Forecast.persistence`."""
    level, rise, fading, returning = persistence.clamp(-12, 12).unsqueeze(1).unbind(-1)
    ahead = torch.arange(1, steps + 1).to(persistence).unsqueeze(1)
    clock = fading.sigmoid() * ahead.log() + _RETURN_RATE * returning.clamp(max=3).exp() * ahead
    return (level + rise * ahead.log()).sigmoid(), clock


def correlated(noise: Tensor, shares: Tensor, clock: Tensor) -> Tensor:
    """Scores (batch, steps, channels, count), from two sets of independent ones in `noise`."""
    own, lasting = noise
    kept = (-clock.diff(dim=1).abs()).exp().unsqueeze(-1)
    lasting[:, 1:] *= (1 - kept.square()).sqrt()
    for step in range(1, clock.shape[1]):
        lasting[:, step].addcmul_(kept[:, step - 1], lasting[:, step - 1])
    return (1 - shares).sqrt().unsqueeze(-1) * own + shares.sqrt().unsqueeze(-1) * lasting


def totals_loss(persistence: Tensor, scores: Tensor, known: Tensor) -> Tensor:
    """A loss that is least where 80% of running totals lie within their 80% intervals.

    It is the quantile loss of the log size of the totals of the `known` `scores`, each of which is
    (batch, steps, channels). A Gaussian loss would widen every interval for the rare large shift.
    """
    shares, clock = (part.cpu().double() for part in shares_and_clock(persistence, scores.shape[1]))
    scores = torch.where(known, scores.clamp(-_SCORE_LIMIT, _SCORE_LIMIT), 0.0).cpu().double()
    known, clock = known.cpu(), clock.clamp(max=_LONGEST_CLOCK)
    size = (shares + 1e-12).sqrt() * known
    earlier = (size * clock.exp()).cumsum(1) * (-clock).exp() - size
    variance = (known + 2 * size * earlier).cumsum(1).clamp(min=1)
    miss = (scores.cumsum(1).abs() + 1e-6).log() - (SCORES[-2] * variance.sqrt()).log()
    return (miss * (0.8 - (miss < 0).double()) * known).mean()
