"""Losses of a `Forecast`: of the point and of the quantiles, in each window's own units."""

from collections.abc import Callable

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import safe_divide

# A user's own loss function, of a forecast and its target in the series' units.
Criterion = Callable[[Tensor, Tensor], Tensor]

# A jump after a flat stretch is millions of deviations, so errors are clipped at this many.
ERROR_LIMIT = 10.0


def distance(error: Tensor, loss: str) -> Tensor:
    """Return the absolute error if `loss` is "l1", and otherwise the squared error."""
    return error.abs() if loss == "l1" else error.square()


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


def scaled_error(forecast: Forecast, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return the target less the forecast, in deviations of the window, and its weight.

    Both are (batch, horizon, channels). The weight is zero for a missing target, and for a flat
    window, which has no deviation. The error is clipped at `ERROR_LIMIT`.
    """
    assert batch.target is not None
    point = forecast.point[:, -batch.target.shape[1] :]
    known = ~batch.target.isnan() & (forecast.scale > 0)
    error = safe_divide(torch.where(known, batch.target - point, 0.0), forecast.scale)
    # The value is clipped but the gradient is not, so that a wild forecast is still pulled back.
    error = error.detach().clamp(-ERROR_LIMIT, ERROR_LIMIT) + (error - error.detach())
    weight = known if batch.weight is None else known * batch.weight
    return error.to(forecast.offsets.dtype), weight.to(forecast.offsets.dtype)


def quantile_loss(error: Tensor, weight: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """Return the mean pinball loss, given `scaled_error`. No gradient reaches the point."""
    errors = error.detach().unsqueeze(-1) - forecast.offsets[:, -error.shape[1] :]
    miss = censor_at_floor(errors, forecast, batch)
    pinball = miss * (miss.new_tensor(forecast.levels) - (miss < 0).to(miss.dtype))
    return (pinball.mean(-1) * weight).mean()


def censor_at_floor(errors: Tensor, forecast: Forecast, batch: Batch) -> Tensor:
    """Return errors (batch, horizon, channels, any), zeroed where a forecast under a zero is right.

    Forecasts of a non-negative series are raised to zero afterwards, so one that lies below a
    target of zero makes no error. This is the censoring of a Tobit model.
    """
    assert batch.target is not None and forecast.floor is not None
    on_floor = batch.target == forecast.floor
    return errors - on_floor.unsqueeze(-1) * errors.relu() if on_floor.any() else errors
