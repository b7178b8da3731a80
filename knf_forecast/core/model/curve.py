"""The scale that a window is forecast on: plain, logarithmic, or between the two.

Swings that grow with the level are of one size on a logarithmic scale. The way back is increasing,
so it keeps the median and the quantiles, and it makes intervals wider and more skewed where the
series is high.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.scaling import divide
from knf_forecast.core.signal import exporting

# The scales that are weighed: log(y + c m), for the window's mean m. The first is all but plain.
_OFFSETS = (100.0, 1.0, 0.25, 0.03)
_EVIDENCE = 0.1  # what a step counts for, since steps are far from independent
_MOST_STEPS = 200
_STRAIGHT = 0.02  # taken off every bend, so that a window with no sign of one is exactly plain
_LEAST_PAIRS = 4


@dataclass
class Curve:
    """z = m + m log(1 + b (y - m) / m) / b from zero to the window's top, and straight outside.

    Each field is (batch, 1, channels). With a bend b of zero z is y; with one it is a logarithm.
    """

    mean: Tensor  # m
    top: Tensor
    bend: Tensor  # b

    @classmethod
    def of(cls, past: Tensor, floor: Tensor, seasons: Sequence[int]) -> "Curve":
        """The scale under which windows (batch, time, channels) have the likeliest steps."""
        known, values = ~past.isnan(), past.detach().nan_to_num().clamp(min=0)
        count = known.sum(1, keepdim=True)
        mean = values.sum(1, keepdim=True) / count.clamp(min=1)
        top = values.amax(1, keepdim=True)
        varies = (known & (values < top)).any(1, keepdim=True)
        bend = _bend(divide(values, mean), known, seasons) * (floor == 0) * varies
        return cls(mean, top, bend.to(mean))

    def remove(self, values: Tensor) -> Tensor:
        """y to z, for (batch, steps, channels)."""
        rate, inside = self._rate, values.clamp(min=0).minimum(self.top) - self.mean
        bent = (rate * inside).log1p() / rate + (values - self.mean - inside) / (1 + rate * inside)
        return torch.where(self.bend > 0, self.mean + bent, values)

    def invert(self, values: Tensor) -> Tensor:
        """z to y, for (batch, steps, channels, any)."""
        rate, mean, top, bend = (v[..., None] for v in (self._rate, self.mean, self.top, self.bend))
        least, most = ((rate * (end - mean)).log1p() for end in (0.0, top))
        whole = rate * (values - mean)
        inside = whole.clamp(least, most)
        return torch.where(
            bend > 0, mean + (inside.exp() * (1 + whole - inside) - 1) / rate, values
        )

    def slope(self, values: Tensor) -> Tensor:
        """dy / dz at z, for (batch, steps, channels)."""
        rate = self._rate * (self.bend > 0)
        return (
            (rate * (values - self.mean))
            .exp()
            .clamp(1 - self.bend, 1 + rate * (self.top - self.mean))
        )

    def restore(self, forecast: Forecast) -> Forecast:
        """The forecast of y, from that of z."""
        point, scale = forecast.point.unsqueeze(-1), forecast.scale.unsqueeze(-1)
        median = self.invert(point)
        spread = self.invert(point.detach() + forecast.spread()) - median.detach()
        offsets = divide(spread, scale).to(forecast.offsets.dtype)
        offsets = torch.where(self.bend.unsqueeze(-1) > 0, offsets, forecast.offsets)
        return replace(forecast, point=median.squeeze(-1), offsets=offsets)

    @cached_property
    def _rate(self) -> Tensor:
        """b / m; where there is no bend, any value that keeps the unused branch finite."""
        return torch.where(self.bend > 0, self.bend, 0.5) / (self.mean + (self.mean == 0))


def _bend(values: Tensor, known: Tensor, seasons: Sequence[int]) -> Tensor:
    """The mean of 1 / (1 + c) over `_OFFSETS`, by the likelihood of `values` of mean one."""
    # A zero may stand for anything below it, so it says nothing of the scale. Where there are any,
    # the least other value is added to each offset, which keeps them from looking like outliers.
    least = torch.where(values > 0, values, 9.0).amin(1, keepdim=True)
    least, known = least * (known & (values == 0)).any(1, keepdim=True), known & (values > 0)
    count = known.sum(1, keepdim=True)
    # Less the mean, single precision does even for tiny swings, but not in ONNX, which lacks log1p.
    centred = values - 1 if exporting() else (values - 1).float()
    offsets = centred.new_tensor(_OFFSETS).view(-1, 1, 1, 1) + least.to(centred)
    logs = (centred / (1 + offsets)).log1p() * known
    paired = known[:, 1:] & known[:, :-1]
    steps = logs[:, :, 1:] - logs[:, :, :-1]
    size = _size(steps, paired)
    for season in seasons:
        if 0 < season < paired.shape[1] - _LEAST_PAIRS:
            changes = steps[:, :, season:] - steps[:, :, :-season]
            size = size.minimum(_size(changes, paired[:, season:] & paired[:, :-season]))
    slope = logs.sum(2, keepdim=True) / count.clamp(min=1) + (1 + offsets).log()
    weights = (-_EVIDENCE * count.clamp(max=_MOST_STEPS) * (size.log() + slope)).softmax(0)
    return ((weights / (1 + offsets)).sum(0) - _STRAIGHT).clamp(min=0)


def _size(steps: Tensor, known: Tensor) -> Tensor:
    """The mean size of the known steps (offsets, batch, time, channels); vast if they are few."""
    count = known.sum(1, keepdim=True)
    size = (steps.abs() * known).sum(2, keepdim=True) / count.clamp(min=1)
    return torch.where(count >= _LEAST_PAIRS, size.clamp(min=1e-15), 1e3)
