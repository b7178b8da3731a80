"""The training loss: the error of the point and of the quantiles, in each window's own units."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.model.layers import distance
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.quantiles import pinball

# A user's own loss function, of a forecast and its target in the series' units.
Criterion = Callable[[Tensor, Tensor], Tensor]

# A jump after a flat stretch is millions of deviations, so errors are clipped at this many.
ERROR_LIMIT = 10.0
_QUANTILE_WEIGHT = 0.5
# A loss has exploded once it is this many times the first of its run.
_EXPLOSION_FACTOR = 1e4


def training_loss(
    network: KoopmanNetwork, batch: Batch, criterion: Criterion | None = None
) -> Tensor:
    """Return the mean loss of the ensemble's members, each on its own share of the windows."""
    config = network.config
    member_losses = []
    for member in range(config.members):
        share = batch.rows(slice(member % len(batch.past), None, config.members))
        # The penalties scale as the errors do, so that only the ratios of sample weights matter.
        mean_weight = 1.0 if share.weight is None else share.weight.mean().float()
        if criterion is None:
            forecast, share = _forecast_on_model_scale(network, share, member)
        else:
            forecast = network(share, config.steps_ahead, member)
        point, quantiles = losses(forecast, share, config.architecture.loss, criterion)
        member_losses.append(point + _QUANTILE_WEIGHT * quantiles + mean_weight * forecast.penalty)
    return torch.stack(member_losses).mean()


def losses(
    forecast: Forecast, batch: Batch, loss: str, criterion: Criterion | None
) -> tuple[Tensor, Tensor]:
    """Return the loss of the point forecast, which is the paper's L_forw, and the quantile loss.

    `loss` is "l1" or "l2". A user's `criterion` replaces it, and sees the series' own units, as it
    does in darts' models.
    """
    error, weight = scaled_error(forecast, batch)
    quantiles = quantile_loss(error, weight, forecast, batch)
    if criterion is None:
        error = censor_at_floor(error.unsqueeze(-1), forecast, batch)[..., 0]
        return (distance(error, loss) * weight).mean(), quantiles
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    value = criterion(point, torch.where(batch.target.isnan(), point.detach(), batch.target))
    return (value if batch.weight is None else value * batch.weight).mean(), quantiles


def scaled_error(
    forecast: Forecast, batch: Batch, limit: Tensor | float = ERROR_LIMIT
) -> tuple[Tensor, Tensor]:
    """Return the target less the forecast, in deviations of the window, and its weight.

    Both are (batch, horizon, channels). The weight is zero for a missing target, and for a flat
    window, which has no deviation. The error is clipped at `limit`.
    """
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    known = ~batch.target.isnan() & (forecast.scale > 0)
    error = safe_divide(torch.where(known, batch.target - point, 0.0), forecast.scale)
    # The value is clipped but the gradient is not, so that a wild forecast is still pulled back.
    bound = torch.as_tensor(limit, dtype=error.dtype, device=error.device)
    error = error.detach().clamp(-bound, bound) + (error - error.detach())
    weight = known if batch.weight is None else known * batch.weight
    return error.to(forecast.offsets.dtype), weight.to(forecast.offsets.dtype)


def quantile_loss(error: Tensor, weight: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """Return the mean pinball loss, given `scaled_error`. No gradient reaches the point."""
    errors = error.detach().unsqueeze(-1) - forecast.offsets[:, -error.shape[1] :]
    return (pinball(censor_at_floor(errors, forecast, batch)) * weight).mean()


def censor_at_floor(errors: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """Return errors (batch, horizon, channels, any), zeroed where a forecast under a zero is right.

    Forecasts of a non-negative series are raised to zero afterwards, so one that lies below a
    target of zero makes no error. This is the censoring of a Tobit model.
    """
    assert batch.target is not None and forecast.floor is not None
    on_floor = batch.target == forecast.floor
    return errors - on_floor.unsqueeze(-1) * errors.relu() if on_floor.any() else errors


def has_exploded(loss: float, first_loss: float) -> bool:
    """Return whether a loss is NaN, or far beyond the first of its run."""
    return not loss <= _EXPLOSION_FACTOR * (first_loss + 1)


def _forecast_on_model_scale(
    network: KoopmanNetwork, batch: Batch, member: int
) -> tuple[Forecast, Batch]:
    """Return a member's forecast and the batch, both without the forcing and on the log scale.

    Transforming the target is far less work than transforming every quantile back. Each step is
    weighted by the slope of the way back, so the loss is the same to first order.
    """
    assert batch.target is not None
    config = network.config
    inputs = network.prepare(batch)
    forecast: Forecast = network.member(member)(inputs, config.steps_ahead, config.bundle)
    target = batch.target
    slope = torch.ones_like(forecast.scale)
    if inputs.link is not None:
        link = inputs.link.after(config.shift)
        target = link.remove(target)
        slope = link.gain
    if inputs.shifted_log is not None:
        target = inputs.shifted_log.transform(target)
        slope = slope * inputs.shifted_log.slope(forecast.point.detach()[:, config.shift :])
    weight = distance(slope, config.architecture.loss)
    weight = weight if batch.weight is None else weight * batch.weight
    floor = torch.where(batch.target == inputs.floor, target, -torch.inf)
    return replace(forecast, floor=floor), replace(batch, target=target, weight=weight)
