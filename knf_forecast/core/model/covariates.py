"""Covariates and other channels, as control inputs. Every output starts at zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.scaling import divide, normalise
from knf_forecast.core.model.layers import scaled_linear
from knf_forecast.core.signal import newest

# More columns than this are read through as many learned factors, which keeps memory linear.
MAX_FACTORS = 8
_ECHO = 3  # a known input acts on its own step and the two after it


class KnownInputs(nn.Module):
    """The effect of future covariates, taken off the lookback and put back on the forecast."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        columns, channels = config.layout.future, config.layout.channels
        self.linear = scaled_linear(_ECHO * columns, channels, 0.0)
        self.hidden = nn.Linear(columns, 16)
        self.curve = scaled_linear(16, channels, 0.0)

    def forward(self, inputs: Tensor) -> Tensor:
        """Standardised inputs (batch, time, columns) to (batch, time, channels)."""
        length = inputs.shape[1]
        padded = torch.cat([inputs[:, :1]] * (_ECHO - 1) + [inputs], 1)
        lagged = torch.cat([padded[:, i : i + length] for i in range(_ECHO)], -1)
        return self.linear(lagged) + self.curve(self.hidden(inputs).tanh()) / 4


def effect_unit(past: Tensor, effect: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The size of a known input's effect in each window, and the loss that identifies it.

    `past` and `effect` are (batch, lookback, channels). `unit` (channels,) is the size common to
    the training series, or zero if they differed; each window then supplies its own by regression.
    """
    change, pushed = past[:, 1:] - past[:, :-1], effect[:, 1:] - effect[:, :-1]
    known = ~change.isnan()
    change, pushed = torch.where(known, change, 0.0), pushed * known
    count = known.sum(1, keepdim=True).clamp(min=1)
    own = (change.square().sum(1, keepdim=True) / count).sqrt()
    size = torch.where(unit > 0, unit, own)
    change = divide(change, size).to(effect.dtype)
    fixed = pushed.detach()
    ratio = ((change * fixed).sum(1, keepdim=True) + 2) / (fixed.square().sum(1, keepdim=True) + 2)
    misfit = (change - pushed).abs().sum() / count.sum()
    return size * torch.where(unit > 0, 1.0, ratio.clamp(min=0)), misfit


class ControlInput(nn.Module):
    """B u: a linear correction of the forecast, from other channels, past and static covariates."""

    def __init__(self, config: Config, mix_channels: bool) -> None:
        super().__init__()
        layout = config.layout
        self.lags = min(config.lookback, max(16, min(config.bundle, 48)))
        self.channels = _factors(layout.channels) if mix_channels else None
        self.covariates = _factors(layout.past) if layout.past else None
        columns = mix_channels * min(layout.channels, MAX_FACTORS)
        columns += 2 * min(layout.past, MAX_FACTORS)
        self.push = scaled_linear(
            columns * self.lags + layout.static, config.bundle * layout.channels, 0.0
        )
        self.own_gain = nn.Parameter(torch.zeros(config.bundle, layout.channels))

    def forward(self, forecast: Tensor, values: Tensor, inputs: Batch) -> Tensor:
        """Correct a scaled forecast (batch, steps, channels) given the scaled lookback."""
        histories = []
        if self.channels is not None:
            histories.append(self.channels(values[:, -self.lags :]))
        if self.covariates is not None and inputs.past_covariates is not None:
            raw = inputs.past_covariates.mT
            # Both forms: an event is read against its usual level, a wandering lead against itself.
            window = normalise(raw.flatten(0, 1), "robust", values.dtype)
            # The correction is in the target window's units, so a wild spell must not count twice.
            calmed = raw.nan_to_num() / window.scale.view(-1, raw.shape[1], 1).clamp(min=1)
            for form in (window.values.view(raw.shape), calmed.to(values.dtype)):
                histories.append(self.covariates(newest(form, self.lags).mT))
        columns = [history.flatten(1) for history in histories]
        if inputs.static is not None:
            columns.append(inputs.static)
        # Adam moves every weight alike, so a wide input is shrunk to keep the steps small.
        push = self.push(torch.cat(columns, 1) * min(1.0, 32 / self.push.in_features))
        push = push.unflatten(1, (len(self.own_gain), -1))
        steps = forecast.shape[1]
        return forecast * (1 + self.own_gain[:steps]) + push[:, :steps]


def move_on(covariates: Tensor, steps: int) -> Tensor:
    """Slide past covariates `steps` ahead; what lies after the origin is unknown."""
    return pad(covariates, (0, 0, 0, steps), value=float("nan"))[:, steps:]


def _factors(columns: int) -> nn.Module:
    return nn.Identity() if columns <= MAX_FACTORS else nn.Linear(columns, MAX_FACTORS, bias=False)
