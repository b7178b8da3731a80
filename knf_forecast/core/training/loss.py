"""The training loss, in units of each window's own deviation."""

from collections.abc import Callable

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide
from knf_forecast.core.model.layers import distance
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.quantiles import pinball

Criterion = Callable[[Tensor, Tensor], Tensor]

# A jump after a flat stretch is millions of deviations; beyond this it only shows a direction.
_ERROR_LIMIT = 10.0
_SPREAD_WEIGHT = 0.5


def scaled_error(forecast: Forecast, batch: Batch) -> tuple[Tensor, Tensor]:
    """Target less forecast, and its weight, each (batch, horizon, channels).

    The weight is zero for a missing target and for a flat window, which has no unit.
    """
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    known = ~batch.target.isnan() & (forecast.scale > 0)
    error = divide(torch.where(known, batch.target - point, 0.0), forecast.scale)
    # Limited in value but not in gradient, so that a wild forecast is still pulled back.
    error = error.detach().clamp(-_ERROR_LIMIT, _ERROR_LIMIT) + (error - error.detach())
    weight = known if batch.weight is None else known * batch.weight
    return error.to(forecast.offsets.dtype), weight.to(forecast.offsets.dtype)


def censored(miss: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """Errors (batch, horizon, channels, any), less those of passing the floor at a zero."""
    assert batch.target is not None and forecast.floor is not None
    if not (on_floor := batch.target == forecast.floor).any():
        return miss
    return miss - on_floor.unsqueeze(-1) * miss.relu()


def forecast_loss(
    forecast: Forecast, batch: Batch, loss: str, criterion: Criterion | None
) -> Tensor:
    """L_forw. A user's criterion sees the series' own units, as it does in darts' models."""
    if criterion is None:
        error, weight = scaled_error(forecast, batch)
        return (distance(censored(error[..., None], forecast, batch)[..., 0], loss) * weight).mean()
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    target = torch.where(batch.target.isnan(), point.detach(), batch.target)
    value = criterion(point, target)
    return (value if batch.weight is None else value * batch.weight).mean()


def training_loss(
    network: KoopmanNetwork, batch: Batch, criterion: Criterion | None = None
) -> Tensor:
    """The mean loss of the members, each on its own share of the windows."""
    config, count = network.config, len(batch.past)
    losses = []
    for member in range(config.members):
        share = batch.rows(slice(member % count, None, config.members))
        forecast = network(share, config.reach, member)
        error, weight = scaled_error(forecast, share)
        miss = error.detach().unsqueeze(-1) - forecast.offsets[:, config.shift :]
        spread = pinball(censored(miss, forecast, share))
        point = forecast_loss(forecast, share, config.architecture.loss, criterion)
        losses.append(point + _SPREAD_WEIGHT * (spread * weight).mean() + forecast.penalty)
    return torch.stack(losses).mean()
