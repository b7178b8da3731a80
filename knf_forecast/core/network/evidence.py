"""Test statistics that the readers are given: whether something has changed, and what repeats.

The readers compare only nearby steps. These statistics sum over long stretches, and so show what no
single step does. They carry no gradient.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.network.weighting import lagged, squash
from knf_forecast.core.network.window import Window

CHANGE_FEATURES = 6


@torch.no_grad()
def signs_of_change(window: Window, errors: Tensor, input_errors: Tensor) -> Tensor:
    """Return how the stretch from each step to the origin differs: (B, `CHANGE_FEATURES`, L).

    `errors` (B, 1, 1, L) and `input_errors` (B, 1, M, L) are the one-step errors of the series and
    of its inputs, and zero in the gaps. A stretch may have another drift, noise, season or gain.
    The last two are also given as a share of their peak, which lies at the step of the change.
    """
    count = _to_origin(window.observed) + 2
    noise = (_to_origin(errors.abs()) / count + 0.1).log()
    errors = errors / (_to_origin(errors.square()) / count + 0.3).sqrt()
    drift = _to_origin(errors) / count.sqrt()

    period = window.periods[0]
    both = torch.cat([errors, window.observed], 2)
    cycles = pad(both, (-window.length % period, 0)).unflatten(-1, (-1, period))
    later = _to_origin(cycles.mT).mT.flatten(-2)[..., -window.length :] - both
    repeated = errors * later[:, :, :1] / (later[:, :, 1:] + 1).sqrt() * (window.period(0) > 0)
    season = (_to_origin(repeated) / count.sqrt()).relu().square()

    energy = _to_origin(input_errors.square())
    gain = _to_origin(errors * input_errors).square() / (energy + 1e-3 * energy[..., :1] + 0.01)
    gain = pad(gain, (0, 0, 0, 1)).amax(2, keepdim=True)

    scores = torch.cat([season, gain], 2)
    shares = (scores / (scores.amax(-1, keepdim=True) + 5)) ** 4
    return torch.cat([squash(drift), noise, scores.log1p() / 2, 2 * shares], 2)[:, 0]


@torch.no_grad()
def repetition(window: Window, values: Tensor, known: Tensor, period: int) -> Tensor:
    """Return the correlation (B, K, 1, 1) of `values` (B, K, 1, L) with those a `period` before.

    A season fits its own steps whether or not it is real, but only a real one repeats.
    """
    weights = known * lagged(known, period) / (window.age + 4 * period) ** 2 * (period > 1)
    earlier = lagged(values, period)
    energy = (weights * (values.square() + earlier.square())).sum(-1, keepdim=True)
    return 2 * (weights * values * earlier).sum(-1, keepdim=True) / (energy + 1e-20)


def _to_origin(values: Tensor) -> Tensor:
    """Return the sum of each value and all later ones."""
    return values.flip(-1).cumsum(-1).flip(-1)
