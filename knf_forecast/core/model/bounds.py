"""The last stage of a forecast: give it the bounds that its values must stay within.

The bounds censor the predictive distribution, so whatever would lie beyond one lies on it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.running_totals import is_running_total, running_maximum
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.signal import exporting


def with_bounds(forecast: Forecast, batch: Batch, config: Config) -> Forecast:
    """Return the forecast of `batch` with its floor and its ceiling.

    The forecast comes with the floor that `non_negative` infers: zero or minus infinity. A lower
    bound that the user has stated takes its place.
    """
    floor = forecast.floor
    assert floor is not None
    low, high = config.bounds
    if low is not None:
        floor = floor.new_tensor(low).expand_as(floor)
    forecast = replace(forecast, floor=floor, ceiling=high)
    if not config.non_negative:
        return forecast
    is_total = batch.running_total
    if is_total is None:
        # The windows are not from a panel, so nothing is known of the rows before them.
        is_total = is_running_total(batch.past)[:, -1]
    if not exporting() and not is_total.any():
        return forecast
    return _never_falling(forecast, batch.past.to(floor), is_total.unsqueeze(1))


def _never_falling(forecast: Forecast, past: Tensor, is_total: Tensor) -> Forecast:
    """Keep each quantile of the running totals from falling, below today's total or later on.

    `is_total` is (batch, 1, channels), and the other series keep their forecast.
    """
    assert forecast.floor is not None
    today = torch.where(past.isnan(), -torch.inf, past).amax(1, keepdim=True)
    quantiles = forecast.point.unsqueeze(-1) + forecast.spread()
    quantiles = running_maximum(quantiles)
    point = quantiles[..., len(forecast.levels) // 2]
    offsets = safe_divide(quantiles - point.unsqueeze(-1), forecast.scale.unsqueeze(-1))
    return replace(
        forecast,
        point=torch.where(is_total, point, forecast.point),
        offsets=torch.where(is_total.unsqueeze(-1), offsets.to(forecast.offsets), forecast.offsets),
        floor=torch.where(is_total, today.maximum(forecast.floor), forecast.floor),
        running_total=is_total,
    )
