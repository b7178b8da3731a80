"""Fill the gaps in raw windows and scale them, for the paper preset and the fitted operators.

NaN marks padding and gaps. The arithmetic is in double precision where the device has it, so a
level of 1e9 costs the single-precision network nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.signal import convolve, correlate, exporting

# A lag's total mismatch is raised by this over its number of pairs, so that few cannot look good.
_FEW_PAIRS_PENALTY = 8
# Gaps are filled this many values at a time, which keeps the transforms in the processor's cache.
_VALUES_PER_PASS = 40_000


@dataclass
class Window:
    """Scaled lookbacks: raw = centre + scale * values wherever `observed` is one."""

    values: Tensor  # (rows, lookback); zero in the padding, filled in at gaps
    observed: Tensor  # (rows, lookback); one from the first observation on
    centre: Tensor  # (rows, 1), double precision
    scale: Tensor  # (rows, 1), double precision; zero for a flat window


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


def normalise(raw: Tensor, method: str, dtype: torch.dtype, unit: Tensor | None = None) -> Window:
    """Fill the gaps in each row of `raw` (rows, lookback), and centre and scale it.

    "robust" centres a row on its last value and "revin" on its mean; both divide it by its own
    deviation. "none" leaves it uncentred, and divides it by `unit`.
    """
    present = ~raw.isnan()
    if exporting() or not bool(present.all()):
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
    """Return windows (batch, time, columns) with their gaps filled, as `normalise` fills them.

    Padding takes the window's last value.
    """
    window = normalise(windows.mT.flatten(0, 1), "robust", windows.dtype)
    values = window.centre + window.scale * window.values
    return values.view(-1, windows.shape[2], windows.shape[1]).mT


def forward_fill(values: Tensor) -> Tensor:
    """Replace each NaN in `values` (..., time, columns) by the last value before it, if any."""
    steps = torch.arange(values.shape[-2], device=values.device).unsqueeze(-1)
    last_known_step = (steps * ~values.isnan()).cummax(-2).values
    return values.gather(-2, last_known_step)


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
    if exporting():
        return torch.where(gaps, _interpolate(values, present.to(values.dtype)), values)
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
