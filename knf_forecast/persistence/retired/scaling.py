"""Fill the gaps in raw windows, and scale them to have no units.

NaN marks padding and gaps. The arithmetic is in double precision where the device has it, so a
level of 1e9 costs the single-precision network nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.persistence.retired.signal import convolve, correlate

# A lag's total mismatch is raised by this over its number of pairs, so that few cannot look good.
_FEW_PAIRS_PENALTY = 8
# Gaps are filled this many values at a time, which keeps the transforms in the processor's cache.
_VALUES_PER_PASS = 40_000
# The signed logarithm treats every size beyond this as equally vast.
_SIGNED_LOG_LIMIT = 1e3
# A typical size counts no value for more than this many times the geometric mean.
_WINSOR_FACTOR = 5
# A geometric mean counts no value for less than this share of the largest.
_LEAST_SHARE_OF_LARGEST = 1e-10


@dataclass
class Window:
    """Scaled lookbacks: raw = centre + scale * values wherever `observed` is one."""

    values: Tensor  # (rows, lookback); zero in the padding, filled in at gaps
    observed: Tensor  # (rows, lookback); one from the first observation on
    centre: Tensor  # (rows, 1), double precision
    scale: Tensor  # (rows, 1), double precision; zero for a flat window


def to_double(values: Tensor) -> Tensor:
    """Cast to double precision, except on Apple's GPUs, which lack it."""
    return values if values.device.type == "mps" else values.double()


def safe_divide(values: Tensor, scale: Tensor) -> Tensor:
    """Return values / scale, and the values as they are where the scale is not positive."""
    return values / torch.where(scale > 0, scale, 1.0)


def window_mean_and_std(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and deviation (batch, 1, columns) of windows (batch, time, columns).

    NaN is left out, and a column that has nothing else gets zero for both.
    """
    known = ~windows.isnan()
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = torch.where(known, windows, 0.0).sum(1, keepdim=True) / count
    sum_of_squares = torch.where(known, windows - mean, 0.0).square().sum(1, keepdim=True)
    return mean, (sum_of_squares / count).sqrt()


def signed_log(values: Tensor) -> Tensor:
    """Return sign(x) log(1 + |x|), which keeps small values and brings vast ones to about 7."""
    return values.abs().clamp_(max=_SIGNED_LOG_LIMIT).add_(1).log_().mul_(values.sign())


def typical_size(values: Tensor) -> Tensor:
    """Return a winsorised mean (..., 1) of the nonzero sizes, which a few vast ones hardly move."""
    sizes = values.abs()
    count = sizes.sign().sum(-1, keepdim=True).clamp(min=1)
    return sizes.minimum(_WINSOR_FACTOR * geometric_mean(sizes)).sum(-1, keepdim=True) / count


def geometric_mean(sizes: Tensor) -> Tensor:
    """Return the geometric mean (..., 1) of the sizes above zero, or zero if there are none."""
    largest = sizes.amax(-1, keepdim=True)
    positive = sizes.sign()
    logs = safe_divide(sizes, largest).clamp(min=_LEAST_SHARE_OF_LARGEST).log() * positive
    count = positive.sum(-1, keepdim=True).clamp(min=1)
    return largest * (logs.sum(-1, keepdim=True) / count).exp()


def normalise(raw: Tensor, method: str, dtype: torch.dtype, unit: Tensor | None = None) -> Window:
    """Fill the gaps in each row of `raw` (rows, lookback), and centre and scale it.

    "robust" centres a row on its last value and "revin" on its mean; both divide it by its own
    deviation. "none" leaves it uncentred, and divides it by `unit`.
    """
    present = ~raw.isnan()
    if not bool(present.all()):
        values_so_far = present.to(raw.dtype).cumsum(1)
        observed = (values_so_far > 0).to(raw.dtype)
        is_last = present & (values_so_far == values_so_far[:, -1:])
        centre = torch.where(is_last, raw, 0.0).sum(1, keepdim=True)
        values = _fill_inner_gaps(torch.where(present, raw - centre, 0.0), present, observed)
        # If the row ends in a gap, the centre moves to the value that was filled in there.
        centre = centre + values[:, -1:]
        values = (values - values[:, -1:]) * observed
    else:
        observed = torch.ones_like(raw)
        centre = raw[:, -1:]
        values = raw - centre
    count = observed.sum(1, keepdim=True).clamp(min=1)
    mean = values.sum(1, keepdim=True) / count
    centred = ((values - mean) * observed).detach()
    scale = (centred.square().sum(1, keepdim=True) / count).sqrt()
    if method == "revin":
        centre = centre + mean
        values = (values - mean) * observed
    elif method == "none" and unit is not None:
        values = (values + centre) * observed
        centre = torch.zeros_like(centre)
        scale = unit
    return Window(safe_divide(values, scale).to(dtype), observed.to(dtype), centre, scale)


def fill_gaps(windows: Tensor) -> Tensor:
    """Return windows (batch, time, columns) with their gaps filled as the network fills them.

    Padding takes the window's last value.
    """
    window = normalise(windows.mT.flatten(0, 1), "robust", windows.dtype)
    values = window.centre + window.scale * window.values
    return values.view(-1, windows.shape[2], windows.shape[1]).mT


def fit_line(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's weighted least-squares line (rows, lookback), and its slope (rows, 1)."""
    total_weight = weight.sum(1, keepdim=True).clamp(min=0.1)
    time = torch.arange(values.shape[1], dtype=values.dtype, device=values.device)
    time = time - (time * weight).sum(1, keepdim=True) / total_weight
    weighted_time = time * weight
    time_variation = (weighted_time * time).sum(1, keepdim=True).clamp(min=0.1)
    slope = (weighted_time * values).sum(1, keepdim=True) / time_variation
    mean = (values * weight).sum(1, keepdim=True) / total_weight
    return mean + slope * time, slope


def _fill_inner_gaps(values: Tensor, present: Tensor, observed: Tensor) -> Tensor:
    """Fill the steps that are not `present`, apart from the padding before the first that is."""
    gaps = (observed > 0) & ~present
    rows = gaps.any(1).nonzero()[:, 0]
    if not len(rows):
        return values
    passes = rows.split(max(_VALUES_PER_PASS // values.shape[1], 1))
    estimates = torch.cat(
        [_interpolate(values[some].detach(), present[some].to(values.dtype)) for some in passes]
    )
    return values.index_put((rows,), torch.where(gaps[rows], estimates, values[rows]))


def _interpolate(values: Tensor, present: Tensor) -> Tensor:
    """Estimate each step as a weighted mean of the steps at the lags at which its row repeats best.

    That is linear interpolation on a random walk, and the same phase of other cycles on a
    seasonal series.
    """
    length = values.shape[1]
    line, _ = fit_line(values, present)
    residual = (values - line) * present
    mismatch = _variogram(residual, present)[:, 1:]
    weight = (mismatch.amin(1, keepdim=True) / mismatch).square().square()
    # The kernel reaches both ways, and gives the step itself no weight.
    kernel = torch.cat([weight.flip(1), torch.zeros_like(values[:, :1]), weight], 1)
    total, mass = convolve(torch.stack([residual, present]), kernel, length - 1, 2 * length - 1)
    return line + total / (mass.clamp(min=0) + 1e-9)


def _variogram(residual: Tensor, present: Tensor) -> Tensor:
    """Return the mean squared difference at each lag (rows, lags), in units of the variance."""
    count = present.sum(1, keepdim=True).clamp(min=1)
    variance = residual.square().sum(1, keepdim=True) / count
    square = safe_divide(residual.square(), variance)
    pairs = correlate(present, present).clamp(min=1)
    total = correlate(square, present) + correlate(present, square)
    total = total - 2 * safe_divide(correlate(residual, residual), variance)
    return (total.clamp(min=0) + _FEW_PAIRS_PENALTY / pairs) / pairs
