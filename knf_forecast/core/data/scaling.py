"""Turn raw windows, gaps and all, into unit-free ones.

Windows are rows of shape (rows, lookback). NaN marks padding and gaps. The arithmetic is in
double precision, so a level of 1e9 costs the single-precision network nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.signal import convolve, correlate, exporting


@dataclass
class Window:
    """Scaled lookbacks: raw = centre + scale * values wherever `observed` is one."""

    values: Tensor  # (rows, lookback); zero in the padding, filled in at gaps
    observed: Tensor  # (rows, lookback); one from the first observation on
    centre: Tensor  # (rows, 1), double precision
    scale: Tensor  # (rows, 1), double precision; zero for a flat window


def widen(values: Tensor) -> Tensor:
    """Cast to double precision where the device has it."""
    return values if values.device.type == "mps" else values.double()


def divide(values: Tensor, scale: Tensor) -> Tensor:
    """values / scale, and plain values where the scale is zero."""
    return values / torch.where(scale > 0, scale, 1.0)


def level_and_size(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation (batch, 1, columns) of windows (batch, time, columns) with gaps."""
    known = ~windows.isnan()
    count = known.sum(1, keepdim=True).clamp(min=1)
    level = torch.where(known, windows, 0.0).sum(1, keepdim=True) / count
    energy = torch.where(known, windows - level, 0.0).square().sum(1, keepdim=True)
    return level, (energy / count).sqrt()


def normalise(raw: Tensor, method: str, dtype: torch.dtype, unit: Tensor | None = None) -> Window:
    """Scale each row by its own deviation, or by `unit` if `method` is "none".

    "revin" centres a row on its mean; "robust" centres it on its last value.
    """
    present = ~raw.isnan()
    if exporting() or not bool(present.all()):
        seen = present.to(raw.dtype).cumsum(1)
        last = torch.where(present & (seen == seen[:, -1:]), raw, 0.0).sum(1, keepdim=True)
        observed = (seen > 0).to(raw.dtype)
        values = _fill_gaps(torch.where(present, raw - last, 0.0), present, observed)
        last, values = last + values[:, -1:], (values - values[:, -1:]) * observed
    else:
        last, observed = raw[:, -1:], torch.ones_like(raw)
        values = raw - last
    count = observed.sum(1, keepdim=True).clamp(min=1)
    mean = values.sum(1, keepdim=True) / count
    deviation = ((values - mean) * observed).detach()
    scale = (deviation.square().sum(1, keepdim=True) / count).sqrt()
    if method == "revin":
        last, values = last + mean, (values - mean) * observed
    elif method == "none" and unit is not None:
        last, values, scale = torch.zeros_like(last), (values + last) * observed, unit
    return Window(divide(values, scale).to(dtype), observed.to(dtype), last, scale)


def filled(windows: Tensor) -> Tensor:
    """Windows (batch, time, columns) as the network sees them: without gaps."""
    window = normalise(windows.mT.flatten(0, 1), "robust", windows.dtype)
    values = window.centre + window.scale * window.values
    return values.view(-1, windows.shape[2], windows.shape[1]).mT


def fit_line(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares line through each row: its values (rows, lookback) and slope (rows, 1)."""
    count = weight.sum(1, keepdim=True).clamp(min=0.1)
    time = torch.arange(values.shape[1], dtype=values.dtype, device=values.device)
    time = time - (time * weight).sum(1, keepdim=True) / count
    lever = time * weight
    slope = (lever * values).sum(1, keepdim=True) / (lever * time).sum(1, keepdim=True).clamp(
        min=0.1
    )
    return (values * weight).sum(1, keepdim=True) / count + slope * time, slope


def _fill_gaps(values: Tensor, present: Tensor, observed: Tensor) -> Tensor:
    gaps = (observed > 0) & ~present
    if exporting():
        return torch.where(gaps, _interpolate(values, present.to(values.dtype)), values)
    rows = gaps.any(1).nonzero()[:, 0]
    if not len(rows):
        return values
    filled = _interpolate(values[rows].detach(), present[rows].to(values.dtype))
    return values.index_put((rows,), torch.where(gaps[rows], filled, values[rows]))


def _interpolate(values: Tensor, present: Tensor) -> Tensor:
    """Estimate each step from the lags at which its row repeats best.

    That is linear interpolation on a random walk, and the same phase of other cycles on a
    seasonal series.
    """
    length = values.shape[1]
    line, _ = fit_line(values, present)
    rest = (values - line) * present
    power = rest.square().sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
    square = divide(rest.square(), power)
    pairs = correlate(present, present)
    mismatch = correlate(square, present) + correlate(present, square)
    mismatch = mismatch - 2 * divide(correlate(rest, rest), power)
    # The added term keeps a lag with few real pairs from looking good.
    mismatch = (mismatch.clamp(min=0) + 8 / pairs.clamp(min=1)) / pairs.clamp(min=1)
    weight = (mismatch[:, 1:].amin(1, keepdim=True) / mismatch[:, 1:]).square().square()
    taps = torch.cat([weight.flip(1), torch.zeros_like(power), weight], 1)
    total, mass = convolve(torch.stack([rest, present]), taps, length - 1, 2 * length - 1)
    return line + total / (mass.clamp(min=0) + 1e-9)
