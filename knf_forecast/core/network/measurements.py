"""The measurement functions: a series without its units, and shifted logarithms of it.

Swings that grow with the level are steady under a logarithm, and compound growth is a line. Every
mode is estimated under each function, and the forecasts are mixed at the end.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.network.weighting import lagged, weighted_mean


@dataclass(frozen=True)
class Measurements:
    """The functions of some windows. Each is 0 at the median, and 1 about a typical step above.

    The tensors are (B, 1), in the data's units and in double precision where the device has it, so
    that a level of 1e9 costs the layers nothing.
    """

    centre: Tensor  # the median
    unit: Tensor  # a typical step
    spread: Tensor  # the mean distance from the median, which is zero for a flat window
    floor: Tensor  # zero if the series cannot be negative, and otherwise well below its values
    non_negative: Tensor
    size: Tensor  # the typical distance from the floor
    # The logarithms are stretch * log(1 + (y - centre) / pivot). Both are (B, K - 1, 1).
    pivot: Tensor
    stretch: Tensor

    @classmethod
    def of(cls, past: Tensor, non_negative: Tensor, offsets: tuple[float, ...]) -> "Measurements":
        """Return the functions that suit `past` (B, L), which has NaN where it is unknown."""
        known = (~past.isnan()).to(past.dtype)
        centre = order_statistics(past, (0.5,))
        # A sentinel such as 1e9 must not set the units in which the other values are read.
        limit = 30 * order_statistics(past.abs(), (0.9,))
        centred = (torch.where(limit > 0, past.clamp(-limit, limit), past) - centre).nan_to_num()
        spread = weighted_mean(centred.abs(), known)
        step = _typical_size(centred - lagged(centred, 1), known * lagged(known, 1))
        unit = step + 0.01 * _typical_size(centred, known) + 1e-14 * centre.abs()
        # A flat window has only its level to go by.
        unit = torch.where(spread > 0, unit, 0.1 * centre.abs() + (centre == 0))
        floor = torch.where(non_negative, 0.0, centre + centred.amin(1, keepdim=True) - 2 * spread)
        size = _typical_size(centred + (centre - floor), known) + unit
        offset = past.new_tensor(offsets).view(1, -1, 1)
        pivot = (centre - floor).unsqueeze(1) + offset * size.unsqueeze(1)
        stretch = (1 + offset) * (size / unit).unsqueeze(1)
        return cls(centre, unit, spread, floor, non_negative, size, pivot, stretch)

    def measure(self, values: Tensor) -> Tensor:
        """Return each function (B, K, time) of `values` (B, time).

        Only zero is a true floor. Below any other, each function goes on as a straight line.
        """
        centred = (values.maximum(self.floor) - self.centre).unsqueeze(1)
        logarithms = self.stretch * (centred / self.pivot).log1p()
        below = torch.where(self.non_negative, 0.0, (values - self.floor).clamp(max=0.0))
        measured = torch.cat([centred / self.unit.unsqueeze(1), logarithms], 1)
        return measured + (below / self.unit).unsqueeze(1)

    def log_slopes(self, values: Tensor) -> Tensor:
        """Return the logarithm (B, K, time) of each function's slope, over that of the first."""
        centred = (values.maximum(self.floor) - self.centre).unsqueeze(1)
        slopes = (self.stretch * self.unit.unsqueeze(1) / (self.pivot + centred)).log()
        return torch.cat([torch.zeros_like(centred), slopes], 1)

    def invert(self, measured: Tensor, highest: Tensor) -> Tensor:
        """Turn values (B, K, any, H) of each function into those of the first.

        From twice the lookback's `highest` (B, K, 1, 1) value on, a logarithm is undone as a
        straight line, so that no forecast grows exponentially for ever.
        """
        measured = measured.to(self.unit.dtype)
        stretch = self.stretch.unsqueeze(-1)
        below = (measured - self.measure(self.floor).unsqueeze(-1))[:, 1:].clamp(max=0.0)
        below = torch.where(self.non_negative[..., None, None], 0.0, below)
        logarithm = (measured[:, 1:] - below) / stretch
        bend = highest[:, 1:] / stretch + 0.7
        ratio = logarithm.minimum(bend).expm1() + bend.exp() * (logarithm - bend).relu()
        pivot = (self.pivot / self.unit.unsqueeze(1)).unsqueeze(-1)
        return torch.cat([measured[:, :1], pivot * ratio + below], 1)


def order_statistics(values: Tensor, levels: tuple[float, ...]) -> Tensor:
    """Return the values (..., levels) at these quantiles of the last axis, or 0 if all are NaN."""
    known = ~values.isnan()
    count = known.to(values.dtype).sum(-1, keepdim=True)
    rank = ((count - 1).clamp(min=0) * values.new_tensor(levels)).long()
    ordered = torch.where(known, values, torch.inf).sort(-1).values
    return torch.where(count > 0, ordered.gather(-1, rank), 0.0)


def _typical_size(values: Tensor, weights: Tensor) -> Tensor:
    """Return the squared mean of the sizes' roots, which neither ties nor a few spikes upset."""
    return weighted_mean(values.abs().sqrt(), weights).square()
