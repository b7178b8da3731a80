"""Weighted means, and the weights that forgetting gives. Time is the last axis throughout."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.signal import exporting


def lagged(values: Tensor, lag: int) -> Tensor:
    """Return the value `lag` steps before each, or zero where there is none."""
    return pad(values, (lag, -lag)) if lag < values.shape[-1] else torch.zeros_like(values)


def weighted_mean(values: Tensor, weights: Tensor, prior: Tensor | float = 1e-20) -> Tensor:
    """Return the mean (..., 1), as if a zero with the weight `prior` were among the values."""
    return (weights * values).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + prior)


def retention(log_rate: Tensor) -> Tensor:
    """Return the share of all earlier weight that each step keeps, given its rate of forgetting."""
    return (-log_rate.clamp(-12.0, 2.5).exp()).exp()


def survival(log_rate: Tensor) -> Tensor:
    """Return the weight that each step has left at the origin: the later steps' retentions."""
    forgotten = log_rate.clamp(-12.0, 2.5).exp().flip(-1).cumsum(-1)
    # Smaller weights would be denormal numbers, which are slow.
    return (-lagged(forgotten, 1).clamp(max=25)).exp().flip(-1)


def discounted_sum(kept: Tensor, values: Tensor) -> Tensor:
    """Return s[t] = kept[t] s[t - 1] + values[t], for `kept` (B, K, 1, L) and (B, K, any, L)."""
    return _scan(kept, values) if exporting() else _Scan.apply(kept, values)


def sum_by_phase(values: Tensor, period: int) -> Tensor:
    """Return the sum (..., period) of each phase. Phase 0 is that of the first step ahead."""
    return pad(values, (-values.shape[-1] % period, 0)).unflatten(-1, (-1, period)).sum(-2)


def repeat_over_lookback(profile: Tensor, length: int) -> Tensor:
    """Repeat a value for each phase (..., period) over the `length` steps before the origin."""
    return profile.tile(-(-length // profile.shape[-1]))[..., -length:]


def squash(values: Tensor) -> Tensor:
    """Return a signed logarithm, which keeps small values and compresses large ones."""
    return 1.5 * values.sign() * (values.abs() / 1.5).log1p()


def _scan(kept: Tensor, values: Tensor) -> Tensor:
    """Compute `discounted_sum` in log2(L) passes, each of which doubles the steps summed."""
    lag = 1
    while lag < values.shape[-1]:
        values = torch.addcmul(values, kept, lagged(values, lag))
        kept = kept * lagged(kept, lag)
        lag *= 2
    return values


class _Scan(torch.autograd.Function):
    """The scan as one graph node, since its gradient is the same scan backwards."""

    @staticmethod
    def forward(ctx: Any, kept: Tensor, values: Tensor) -> Tensor:
        sums = _scan(kept, values)
        ctx.save_for_backward(kept, sums)
        return sums

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        kept, sums = ctx.saved_tensors
        adjoint = _scan(lagged(kept.flip(-1), 1), gradient.flip(-1)).flip(-1)
        return (adjoint * lagged(sums, 1)).sum(2, keepdim=True), adjoint
