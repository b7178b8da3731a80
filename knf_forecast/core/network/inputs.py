"""The inputs: paths that are known over the lookback and ahead, each of which gets a gain."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.network.weighting import weighted_mean
from knf_forecast.core.network.window import Window

# Pretraining has seen up to this many inputs: the calendar, and twelve covariates.
MOST_INPUTS = 13


@dataclass(frozen=True)
class Inputs:
    """Fitted effects, whose gains start at one, and raw covariates, whose gains start at zero.

    The sum g of the fitted effects either adds to the series, in its units, or multiplies it:
    y + offset * mean(y) is then in proportion to exp(g). Raw covariates are z-scores.
    """

    paths: Tensor  # (B, M, L + H)
    fitted: Tensor  # (B, M): marks the fitted effects
    multiplies: Tensor  # (B, 1)
    offset: float
    doubt: Tensor  # (B, L + H): the deviation of g, where a covariate behind it is not known


@dataclass(frozen=True)
class MeasuredInputs:
    """The inputs in the units of each measurement function, over the lookback and ahead."""

    paths: Tensor  # (B, K, M, L + H)
    fitted: Tensor  # (B, 1, M, 1): 1 or 0, which is also the prior gain
    multiplies: Tensor  # (B, 1)
    doubt: Tensor  # (B, K, 1, L + H)

    @property
    def features(self) -> Tensor:
        """Return what the first reader is told of them: (B, 3)."""
        counts = torch.cat([self.fitted.sum(2), (1 - self.fitted).sum(2)], 1).flatten(1)
        return torch.cat([counts.log1p(), self.multiplies], 1)


def measure_inputs(window: Window, inputs: Inputs | None, ahead: Tensor) -> MeasuredInputs:
    """Return the inputs over the lookback and at the steps `ahead`, which end where they do."""
    if inputs is None:
        doubt = pad(torch.zeros_like(window.values), (0, len(ahead)))
        return MeasuredInputs(doubt[:, :, :0], doubt[:, :1, :0, :1], doubt[:, 0, 0, :1], doubt)

    def at_steps(values: Tensor) -> Tensor:
        # A window of under three steps has been padded.
        values = pad(values.to(window.past), (window.length, 0))
        origin = values.shape[-1] - inputs.paths.shape[-1] + window.given_length
        return torch.cat(
            [values[..., origin - window.length : origin], values[..., origin - 1 + ahead]], -1
        )

    recent = (window.observed[:, 0] / (window.age + 8)).to(window.past)
    paths = at_steps(inputs.paths)
    paths = paths - weighted_mean(paths[..., : window.length], recent)
    fitted = inputs.fitted[:, None, :, None]
    total = (paths * fitted[:, 0]).sum(1)
    slopes = _secant_slopes(window, inputs, total, recent[:, 0]).unsqueeze(2)
    paths = paths.unsqueeze(1) * torch.where(fitted, slopes, 1.0)
    doubt = at_steps(inputs.doubt)[:, None, None] * slopes
    dtype = window.values.dtype
    return MeasuredInputs(
        paths.clamp(-1e5, 1e5).to(dtype),
        fitted.to(dtype),
        inputs.multiplies.to(dtype),
        doubt.clamp(0.0, 1e5).to(dtype),
    )


def _secant_slopes(window: Window, inputs: Inputs, total: Tensor, recent: Tensor) -> Tensor:
    """Return the change (B, K, time) in each function for a unit of the `total` effect (B, time).

    It is exact at the window's recent level, whether the effect adds or multiplies.
    """
    scales = window.measurements
    # The gates cannot mask a wild value yet, and it must not set the size of every effect.
    past = window.winsorised()
    offset = inputs.offset * weighted_mean(past, recent)

    # An effect of zero has no secant, so one that is nearly zero stands in.
    tiny = 1e-3 * torch.where(inputs.multiplies, 1.0, scales.unit)
    total = torch.where(total.abs() < tiny, tiny, total)
    factor = total.clamp(-8, 8).exp()
    level = weighted_mean((past + offset) / factor[:, : window.length], recent) - offset
    level = torch.where(inputs.multiplies, level, weighted_mean(past, recent))
    moved = torch.where(inputs.multiplies, (level + offset) * factor - offset, level + total)
    measured = scales.measure(torch.cat([level, moved], 1))
    return (measured[..., 1:] - measured[..., :1]) / total.unsqueeze(1)
