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

from knf_forecast.persistence.retired.batch import Forecast
from knf_forecast.persistence.retired.scaling import safe_divide

# The offsets c of the candidate scales log(y + c m), for the mean m. The first is all but plain.
_OFFSETS = (100.0, 1.0, 0.25, 0.03)
# Steps are far from independent, so each adds only this much to the effective sample size,
_SAMPLE_SIZE_PER_STEP = 0.1
# and at most this many are counted.
_MAX_COUNTED_STEPS = 200
# This is taken off every curvature, so that a window with no sign of any is exactly plain.
_CURVATURE_THRESHOLD = 0.02
# The size of changes is estimated only from at least this many of them.
_MIN_CHANGES = 4


@dataclass
class ShiftedLog:
    """z = m + m log(1 + b (y - m) / m) / b from zero to the window's top, and straight outside.

    Each field is (batch, 1, channels). With a curvature b of zero, z is y; with one, it is a
    logarithm. In between it is log(y + c m) with c = 1 / b - 1, scaled to a slope of one at m.
    """

    mean: Tensor  # m
    top: Tensor  # the window's highest value
    curvature: Tensor  # b

    @classmethod
    def of(cls, past: Tensor, floor: Tensor, seasons: Sequence[int]) -> "ShiftedLog":
        """Return the scale on which windows (batch, time, channels) have the likeliest changes.

        A window stays on the plain scale if it is flat, or if its `floor` is not zero.
        """
        known = ~past.isnan()
        values = past.detach().nan_to_num().clamp(min=0)
        mean = values.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
        top = values.amax(1, keepdim=True)
        varies = (known & (values < top)).any(1, keepdim=True)
        curvature = _estimate_curvature(safe_divide(values, mean), known, seasons)
        return cls(mean, top, (curvature * (floor == 0) * varies).to(mean))

    def transform(self, values: Tensor) -> Tensor:
        """Map y (batch, steps, channels) to z."""
        rate = self._rate
        inside = values.clamp(min=0).minimum(self.top) - self.mean
        beyond = values - self.mean - inside
        transformed = (rate * inside).log1p() / rate + beyond / (1 + rate * inside)
        return torch.where(self.curvature > 0, self.mean + transformed, values)

    def inverse(self, values: Tensor) -> Tensor:
        """Map z (batch, steps, channels, any) back to y."""
        rate = self._rate.unsqueeze(-1)
        mean = self.mean.unsqueeze(-1)
        log_at_zero = (rate * -mean).log1p()
        log_at_top = (rate * (self.top.unsqueeze(-1) - mean)).log1p()
        log = rate * (values - mean)
        inside = log.clamp(log_at_zero, log_at_top)
        # Outside that range, the exponential goes on along its tangent.
        restored = mean + (inside.exp() * (1 + log - inside) - 1) / rate
        return torch.where(self.curvature.unsqueeze(-1) > 0, restored, values)

    def restore(self, forecast: Forecast) -> Forecast:
        """Turn a forecast of z into one of y."""
        point = forecast.point.unsqueeze(-1)
        median = self.inverse(point)
        # Detached, so that the loss of the quantiles does not move the point forecast.
        spread = self.inverse(point.detach() + forecast.spread()) - median.detach()
        offsets = safe_divide(spread, forecast.scale.unsqueeze(-1)).to(forecast.offsets.dtype)
        offsets = torch.where(self.curvature.unsqueeze(-1) > 0, offsets, forecast.offsets)
        return replace(forecast, point=median.squeeze(-1), offsets=offsets)

    @cached_property
    def _rate(self) -> Tensor:
        """Return b / m; on the plain scale, any value that keeps the unused branch finite."""
        return torch.where(self.curvature > 0, self.curvature, 0.5) / (self.mean + (self.mean == 0))


def _estimate_curvature(values: Tensor, known: Tensor, seasons: Sequence[int]) -> Tensor:
    """Return the posterior mean of 1 / (1 + c) over `_OFFSETS`, for `values` with a mean of one.

    As in choosing a Box-Cox transform, the likelihood of a scale is that of the changes on it,
    here with a Laplace distribution, times the Jacobian of the transform.
    """
    # A zero may stand for anything below it, so it says nothing of the scale. Where there are any,
    # the least other value is added to each offset, which keeps them from looking like outliers.
    least_positive = torch.where(values > 0, values, 9.0).amin(1, keepdim=True)
    has_zero = (known & (values == 0)).any(1, keepdim=True)
    known = known & (values > 0)
    count = known.sum(1, keepdim=True)

    # Less the mean, single precision does even for tiny swings, but not in ONNX, which lacks log1p.
    centred = (values - 1).float()
    extra_offset = (least_positive * has_zero).to(centred)
    offsets = centred.new_tensor(_OFFSETS).view(-1, 1, 1, 1) + extra_offset
    logs = (centred / (1 + offsets)).log1p() * known

    mean_log = logs.sum(2, keepdim=True) / count.clamp(min=1) + (1 + offsets).log()
    cost_per_step = _smallest_mean_change(logs, known, seasons).log() + mean_log
    sample_size = _SAMPLE_SIZE_PER_STEP * count.clamp(max=_MAX_COUNTED_STEPS).float()
    posterior = (-sample_size * cost_per_step).softmax(0)
    return ((posterior / (1 + offsets)).sum(0) - _CURVATURE_THRESHOLD).clamp(min=0)


def _smallest_mean_change(logs: Tensor, known: Tensor, seasons: Sequence[int]) -> Tensor:
    """Return the mean size of one-step changes, seasonally differenced if that makes it smaller."""
    changes = logs[:, :, 1:] - logs[:, :, :-1]
    known = known[:, 1:] & known[:, :-1]
    size = _mean_size(changes, known)
    for season in seasons:
        if 0 < season < known.shape[1] - _MIN_CHANGES:
            seasonal = changes[:, :, season:] - changes[:, :, :-season]
            size = size.minimum(_mean_size(seasonal, known[:, season:] & known[:, :-season]))
    return size


def _mean_size(changes: Tensor, known: Tensor) -> Tensor:
    """Return the mean size of the known changes (offsets, batch, time, channels); vast if few."""
    count = known.sum(1, keepdim=True)
    size = (changes.abs() * known).sum(2, keepdim=True) / count.clamp(min=1)
    return torch.where(count >= _MIN_CHANGES, size.clamp(min=1e-15), 1e3)
