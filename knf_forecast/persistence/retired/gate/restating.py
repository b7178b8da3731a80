"""Restate the history of a window at today's level, as old prices are restated after inflation.

Every level shift is applied to all the values before it. The newest values stay as they are, and
the older ones keep their seasonal shape, so the whole window can still be learned from. Tensors are
(rows, time), where a row is one channel of one window.
"""

import torch
from torch import Tensor

from knf_forecast.persistence.retired.moving import moving_average, sum_of_later
from knf_forecast.persistence.retired.scaling import safe_divide

# The product of all factors is clipped at this logarithm, so that it cannot overflow.
_MAX_LOG_GAIN = 8
# A local level is the mean over the fewest whole cycles that cover more steps than this.
_LEVEL_STEPS = 8
# A restated level may pass today's by this many mean absolute deviations of the newest values.
_OVERSHOOT_SLACK = 0.3
# Restating is withdrawn in part once it takes a value this many ranges of the window outside that
# range, and in full at twice as many.
_RUNAWAY_RANGES = 2.0


def restate(raw: Tensor, added: Tensor, log_factor: Tensor, kept: Tensor, period: Tensor) -> Tensor:
    """Return `raw` without its level shifts, and with NaN wherever a value is not `kept`.

    At each step, a shift has multiplied the series by exp(`log_factor`) and has `added` to it.
    `period` (rows, 1) is the length of each row's season.
    """
    given = (raw.nan_to_num(), added, log_factor, kept, period)
    # Most windows have no shift, and are left out to save time.
    rows = ((added != 0) | (log_factor != 0)).any(1).nonzero()[:, 0]
    restated = raw
    if len(rows):
        restated = raw.index_put((rows,), _remove_shifts(*(part[rows] for part in given)))
    return restated.masked_fill(~kept, torch.nan)


def _remove_shifts(
    raw: Tensor, added: Tensor, log_factor: Tensor, kept: Tensor, period: Tensor
) -> Tensor:
    """Apply each shift to all earlier values, as far as that brings their level nearer to today's.

    Without that limit, a fall that is taken out and a rise that is missed would leave all earlier
    values far too low.
    """
    gain = sum_of_later(log_factor).clamp(-_MAX_LOG_GAIN, _MAX_LOG_GAIN).exp()
    offset = sum_of_later(added * gain)
    restated = raw * gain + offset

    weight = kept.to(raw.dtype)
    cycles = 1 + torch.full_like(period, _LEVEL_STEPS) // period
    width = (cycles * period).clamp(max=raw.shape[1])
    total, count = moving_average(torch.stack([restated * weight, weight]), width).detach()
    level = safe_divide(total, count)
    raw_level = ((level - offset) / gain).detach()

    today, deviation = _newest_mean_and_deviation(restated.detach(), weight, width)
    slack = _OVERSHOOT_SLACK * deviation
    allowed = level.clamp(raw_level.minimum(today) - slack, raw_level.maximum(today) + slack)
    overshoot = safe_divide((level - allowed).abs(), (level - raw_level).abs()).clamp(max=1)
    restated = restated + overshoot * (raw - restated)
    return restated + _runaway_share(raw.detach(), restated.detach(), kept) * (raw - restated)


def _runaway_share(raw: Tensor, restated: Tensor, kept: Tensor) -> Tensor:
    """Return the share (rows, 1) of each row's restating to withdraw, for leaving the row's range.

    In a series that often rises from about zero, mistaken factors compound without limit.
    """
    low = raw.masked_fill(~kept, torch.inf).amin(1, keepdim=True)
    high = raw.masked_fill(~kept, -torch.inf).amax(1, keepdim=True)
    outside = (restated - high).maximum(low - restated).masked_fill(~kept, 0).amax(1, keepdim=True)
    return (safe_divide(outside, (high - low).clamp(min=0)) / _RUNAWAY_RANGES - 1).clamp(0, 1)


def _newest_mean_and_deviation(
    values: Tensor, kept: Tensor, width: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the mean and the mean absolute deviation (rows, 1) of the last `width` kept values."""
    weight = kept * (sum_of_later(kept) < width)
    weight = weight / weight.sum(1, keepdim=True).clamp(min=1)
    mean = (weight * values).sum(1, keepdim=True)
    return mean, (weight * (values - mean).abs()).sum(1, keepdim=True)
