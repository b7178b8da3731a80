"""The loss by which the network is pretrained and tuned."""

import torch
from torch import Tensor

from knf_forecast.core.network.network import NetworkForecast
from knf_forecast.core.network.weighting import weighted_mean

# Beyond this many times its usual size, a window's loss grows only as a logarithm.
_SOFT_LIMIT = 30.0


def quantile_loss(
    forecast: NetworkForecast,
    target: Tensor,
    levels: tuple[float, ...],
    weight: Tensor | None = None,
) -> Tensor:
    """Return each window's quantile loss (B,) on the last steps of `forecast`, without units.

    `target` and `weight` are (B, steps), and a target that is NaN does not count. Each loss is in
    units of the forecast's own width and of the lookback's changes. The outcome moves neither, so
    the quantiles stay honest, and a predictable series counts as much as a noisy one.
    """
    window = forecast.window
    scales = window.measurements
    quantiles = forecast.scaled[:, -target.shape[1] :].to(window.values)
    known = ~target.isnan() & (forecast.unit[:, 0] > 0)
    scaled = ((target - scales.centre) / scales.unit).nan_to_num().clamp(-1e7, 1e7)
    zero = torch.where(window.non_negative, -scales.centre / scales.unit, -torch.inf)
    bounded = quantiles.maximum(zero.unsqueeze(-1).to(quantiles))
    # A quantile under a target of zero will be raised to it, and so makes no error.
    is_zero = (target == 0).unsqueeze(-1)
    miss = scaled.unsqueeze(-1).to(quantiles) - torch.where(is_zero, bounded, quantiles)
    pinball = (miss * (miss.new_tensor(levels) - (miss < 0).to(miss))).mean(-1) * known

    naive = _naive_error(forecast)
    upper = len(levels) - 1 - (lower := levels.index(0.1))
    width = (bounded[..., upper] - bounded[..., lower]).detach().mean(1, keepdim=True) / 2.5
    relative = pinball / ((width + 0.1 * naive) ** 0.6 * naive**0.4)
    weight = torch.ones_like(relative) if weight is None else weight.to(relative)
    loss = weighted_mean(relative, weight)[:, 0]
    return weight.mean(1) * _SOFT_LIMIT * (loss / _SOFT_LIMIT).log1p()


def _naive_error(forecast: NetworkForecast) -> Tensor:
    """Return the mean error (B, 1) of a naive or a seasonal naive forecast over the lookback."""
    window = forecast.window
    scales = window.measurements
    values = ((window.winsorised() - scales.centre) / scales.unit).to(window.values)[:, None, None]
    spread = weighted_mean(values.abs(), window.observed)
    errors = [2 * spread]
    lead = max(min(forecast.scaled.shape[1] // 2, window.length // 4), 1)
    period = window.periods[0]
    for lag in {lead, period * -(-lead // period)}:
        pairs = window.paired(lag)
        error = weighted_mean(window.differences(values, lag).abs(), pairs)
        errors.append(torch.where(pairs.sum(-1, keepdim=True) > 0, error, torch.inf))
    naive = torch.cat(errors, 1).amin(1, keepdim=True) + 0.02 * spread.clamp(max=1)
    # A flat window's unit is a share of its level, which is all that it can be judged by.
    return torch.where(spread > 0, naive, 1.0).flatten(1)
