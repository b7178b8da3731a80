"""Fit the intervals of steps and of totals to the errors on held-out windows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide
from knf_forecast.core.model.distribution import knots_of, observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import LEVELS, SIDE, stretched
from knf_forecast.core.training.loss import scaled_error

# So many held-out horizons are half believed, for each gap between quantiles. The outermost is
# passed so seldom that it needs more.
_DOUBTED_EVIDENCE = (8, 8, 64)
_FACTOR_RANGE = (0.05, 20.0)
_SHIFTS = (0.0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)  # of the logit of the errors' lasting share


def calibrate(
    network: KoopmanNetwork,
    forecasts: Sequence[tuple[Batch, Forecast]],
    evidence: float,
    agree: Callable[[Any], Any],
) -> None:
    """Set the network's calibration from its uncalibrated `forecasts` of `evidence` horizons."""
    errors, weights = zip(*(scaled_error(f, batch) for batch, f in forecasts), strict=True)
    error, known = torch.cat(errors), torch.cat(weights) > 0
    if not known.any():
        return
    steps = slice(-error.shape[1], None)
    offsets = torch.cat([one.offsets[:, steps] for _, one in forecasts])
    knots = torch.cat([knots_of(one)[:, steps] for _, one in forecasts])
    free = knots[..., :-1] > knots[..., -1:]
    beliefs = [evidence / (evidence + doubted) for doubted in _DOUBTED_EVIDENCE]
    factors = _gap_factors(error[known].cpu(), offsets[known].cpu(), free[known].cpu(), beliefs)
    network.calibration.copy_(agree(factors))
    if (head := network.member(0).persistence) is None:
        return
    scores, lasting = [], []
    for batch, one in forecasts:
        assert batch.target is not None and one.persistence is not None
        wider = replace(one, offsets=stretched(one.offsets, network.calibration))
        scores.append(observed_scores(wider, batch.target))
        lasting.append(one.persistence)
    every, persistence = torch.cat(scores), torch.cat(lasting)
    first = torch.eye(persistence.shape[-1])[0].to(persistence)
    shift = min(_SHIFTS, key=lambda s: totals_loss(persistence + s * first, every, known))
    head.bias[0] += agree(beliefs[0] * shift)


def _gap_factors(error: Tensor, offsets: Tensor, free: Tensor, beliefs: list[float]) -> Tensor:
    """The factors under which each pair of quantiles is passed as often as its level says.

    `error` is (values,), and `offsets` and `free` are (values, levels). A quantile that is not free
    lies on the floor, where no value can pass it. The others count by the size of their gap.
    """
    factors, whole = torch.ones(SIDE, dtype=offsets.dtype), offsets[:, -1:] - offsets[:, :1]
    for gap, belief in enumerate(beliefs):
        inner, outer = [SIDE - gap, SIDE + gap], [SIDE - gap - 1, SIDE + gap + 1]
        size = offsets[:, outer] - offsets[:, inner]
        # Where the evidence is thin, a gap is stretched as the one inside it is.
        usual = factors[gap] = float(factors[gap - 1]) if gap else 1.0
        weight = divide(size.abs(), whole) * free[:, outer]
        if (used := weight > 0).any():
            reach = (error[:, None] - stretched(offsets, factors)[:, inner]) / size
            reach, order = reach[used].sort()
            share = weight[used][order].double().cumsum(0)
            found = reach[torch.searchsorted(share, LEVELS[outer[1]] * share[-1])]
            factors[gap] = found.clamp(*_FACTOR_RANGE) ** belief * usual ** (1 - belief)
    return factors
