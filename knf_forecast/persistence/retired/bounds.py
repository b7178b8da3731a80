"""The last stage of a forecast: give it the bounds that its values must stay within.

The bounds censor the predictive distribution, so whatever would lie beyond one lies on it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.persistence.retired.batch import Batch, Forecast
from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.quantiles import SIDE
from knf_forecast.persistence.retired.running_totals import is_running_total, running_maximum
from knf_forecast.persistence.retired.scaling import safe_divide

# A total's slowest growth is measured over stretches of up to this many steps, and up to a quarter
# of the lookback.
_LONGEST_STRETCH = 14


def with_bounds(forecast: Forecast, batch: Batch, floor: Tensor, config: Config) -> Forecast:
    """Return the forecast of `batch` with its floor and its ceiling.

    `floor` (batch, 1, channels) is what `non_negative` infers: zero or minus infinity. A lower
    bound that the user has stated takes its place.
    """
    low, high = config.bounds
    if low is not None:
        floor = floor.new_tensor(low).expand_as(floor)
    forecast = replace(forecast, floor=floor, ceiling=high)
    if not (config.parts.running_totals and config.non_negative):
        return forecast
    is_total = batch.running_total
    if is_total is None:
        # The windows are not from a panel, so nothing is known of the rows before them.
        is_total = is_running_total(batch.past)[:, -1]
    if not is_total.any():
        return forecast
    return _never_falling(forecast, batch.past.to(floor), is_total.unsqueeze(1))


def _never_falling(forecast: Forecast, past: Tensor, is_total: Tensor) -> Forecast:
    """Keep each quantile of the running totals from falling, below today's total or later on.

    `is_total` is (batch, 1, channels), and the other series keep their forecast.
    """
    assert forecast.floor is not None
    today = torch.where(past.isnan(), -torch.inf, past).amax(1, keepdim=True)
    quantiles = forecast.point.unsqueeze(-1) + forecast.spread()
    # After a burst, the network's error can be far larger than the total's usual growth. So the
    # median, and the quantiles above it, gain at least what the lookback's slowest stretch did.
    slowest = (today + least_gain(past, quantiles.shape[1])).unsqueeze(-1)
    quantiles = torch.cat([quantiles[..., :SIDE], quantiles[..., SIDE:].maximum(slowest)], -1)
    quantiles = running_maximum(quantiles)
    point = quantiles[..., SIDE]
    offsets = safe_divide(quantiles - point.unsqueeze(-1), forecast.scale.unsqueeze(-1))
    return replace(
        forecast,
        point=torch.where(is_total, point, forecast.point),
        offsets=torch.where(is_total.unsqueeze(-1), offsets.to(forecast.offsets), forecast.offsets),
        floor=torch.where(is_total, today.maximum(forecast.floor), forecast.floor),
        running_total=is_total,
    )


def least_gain(past: Tensor, steps: int) -> Tensor:
    """Return how much totals `past` gained in their slowest 1 to `steps` consecutive steps.

    Both are (batch, time, channels). A total that is slowing down may go on slowing, so the gain
    is lowered once more by as much as it fell from the older half of the lookback to the newer.
    """
    longest = min(past.shape[1] // 4, _LONGEST_STRETCH)
    if not longest:
        return torch.zeros_like(past[:, :1]).expand(-1, steps, -1)
    starts = torch.arange(past.shape[1] - longest, device=past.device).unsqueeze(1)
    stretches = past[:, starts + torch.arange(longest + 1, device=past.device)]
    gains = stretches - stretches[:, :, :1]  # (batch, starts, lengths from zero, channels)
    halves = torch.where(gains.isnan(), torch.inf, gains).chunk(2, 1)
    older, newer = (half.amin(1) for half in halves)
    by_length = (2 * newer.minimum(older) - older).clamp(min=0)
    # Nothing is assumed of a length for which a half has no stretch without gaps at its ends.
    by_length = torch.where(older + newer < torch.inf, by_length, 0.0)

    # A longer time gains at least as much as the stretches that it is made of.
    ahead = torch.arange(1, steps + 1, device=past.device)
    whole_stretches = (ahead // longest).unsqueeze(1).to(past.dtype)
    return whole_stretches * by_length[:, -1:] + by_length[:, ahead % longest]
