"""The training loss, in units of each window's own deviation."""

from collections.abc import Callable
from dataclasses import replace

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


def spread_loss(error: Tensor, weight: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """The quantile loss, given `scaled_error`. It leaves the point forecast as it is."""
    miss = error.detach().unsqueeze(-1) - forecast.offsets[:, -error.shape[1] :]
    return (pinball(censored(miss, forecast, batch)) * weight).mean()


def losses(
    forecast: Forecast, batch: Batch, loss: str, criterion: Criterion | None
) -> tuple[Tensor, Tensor]:
    """L_forw and the quantile loss.

    A user's criterion sees the series' own units, as it does in darts' models.
    """
    error, weight = scaled_error(forecast, batch)
    spread = spread_loss(error, weight, forecast, batch)
    if criterion is None:
        missed = censored(error.unsqueeze(-1), forecast, batch)[..., 0]
        return (distance(missed, loss) * weight).mean(), spread
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    value = criterion(point, torch.where(batch.target.isnan(), point.detach(), batch.target))
    return (value if batch.weight is None else value * batch.weight).mean(), spread


def training_loss(
    network: KoopmanNetwork, batch: Batch, criterion: Criterion | None = None
) -> Tensor:
    """The mean loss of the members, each on its own share of the windows."""
    config, count = network.config, len(batch.past)
    each = []
    for member in range(config.members):
        share = batch.rows(slice(member % count, None, config.members))
        if criterion is None:
            forecast, share = _on_own_scale(network, share, member)
        else:
            forecast = network(share, config.reach, member)
        point, spread = losses(forecast, share, config.architecture.loss, criterion)
        each.append(point + _SPREAD_WEIGHT * spread + forecast.penalty)
    return torch.stack(each).mean()


def _on_own_scale(network: KoopmanNetwork, batch: Batch, member: int) -> tuple[Forecast, Batch]:
    """A member's forecast and the target, both on the curve's scale and without the forcing.

    That is far less work than bringing every quantile back. Each step is weighed by the slope of
    the way back, so the loss is the same to first order.
    """
    assert batch.target is not None
    config, inputs = network.config, network.prepare(batch)
    forecast: Forecast = network.member(member)(inputs, config.reach, config.bundle)
    target, weight = batch.target, torch.ones_like(forecast.scale)
    if link := inputs.link and inputs.link.after(config.shift):
        target, weight = link.remove(target), link.gain
    if curve := inputs.curve:
        slope = curve.slope(forecast.point.detach()[:, config.shift :])
        target, weight = curve.remove(target), weight * slope
    weight = distance(weight, config.architecture.loss)
    forecast.floor = torch.where(batch.target == inputs.floor, target, -torch.inf)
    weight = weight if batch.weight is None else weight * batch.weight
    return forecast, replace(batch, target=target, weight=weight)
