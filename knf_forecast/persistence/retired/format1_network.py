"""The network of saved format 1, which is kept only to run the models that were saved in it.

Today's network fits covariates and other channels by regression. This one learned them by gradient
descent, through the layers in this file. Its numbers must never change.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.batch import Batch, Forecast
from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.layers import scaled_linear
from knf_forecast.persistence.retired.member import Encoding, Member, MemberFeatures, MemberInputs
from knf_forecast.persistence.retired.network import KoopmanNetwork
from knf_forecast.persistence.retired.scaling import fill_gaps, normalise, safe_divide
from knf_forecast.persistence.retired.signal import newest

# More columns than this are projected onto as many learned factors, which keeps memory linear.
_MAX_FACTORS = 8
_COVARIATE_LAGS = 3  # a future covariate acts on its own step and on the two after it
# A spike is removed if it is this many times as high as the other steps in its window. Several
# spikes may be a season, so they must stand out much further than a lone one.
_LONE_SPIKE_RATIO = 20.0
_SEVERAL_SPIKES_RATIO = 1000.0
_SEVERAL_SPIKES_RANK = 9  # several spikes are compared with the step of this rank in size
# The row of format 1's target statistics that holds the size of a step common to all the series.
_COMMON_UNIT_ROW = 1


class Format1Network(KoopmanNetwork):
    """A network without forcing or fitted operators, whose members read the covariates."""

    def _new_member(self) -> Member:
        """Return one untrained member with format 1's covariate heads."""
        return _Format1Member(self.config)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Load weights, repeating format 1's one calibration factor for every quantile gap."""
        name = f"{prefix}calibration"
        state[name] = state[name].expand_as(self.calibration)
        super()._load_from_state_dict(state, prefix, *args)

    def prepare(self, batch: Batch) -> MemberInputs:
        """Return the members' inputs, with the standardised future covariates among them."""
        inputs = super().prepare(batch)
        if batch.future_covariates is None:
            return inputs
        covariates = self.standardise(batch.future_covariates, "future")
        return replace(inputs, future_covariates=covariates.nan_to_num().to(self.calibration.dtype))


class _RemovedEffect(NamedTuple):
    """The result of removing the future covariates' effect from the lookback."""

    inputs: MemberInputs  # with the residual as their lookback, and without future covariates
    ahead: Tensor | None  # (batch, steps, channels): the effect to add to the forecast


class _Format1Member(Member):
    """A member that learns the effects of covariates and of other channels by gradient descent."""

    def _build_heads(self) -> nn.ModuleDict:
        """Return the covariate heads, under the names that saved weights use."""
        config = self.config
        layout = config.layout
        heads = nn.ModuleDict()
        # The paper's dynamics mix the channels themselves.
        per_channel = config.architecture.dynamics != "segment"
        mix_channels = per_channel and config.architecture.cross_channel and layout.channels > 1
        if mix_channels or layout.past or layout.static:
            heads["drive"] = _LinearCorrection(config, mix_channels)
        if layout.future:
            heads["known"] = _FutureCovariateEffect(config)
        if per_channel and layout.static:
            heads["context"] = scaled_linear(layout.static, self.dynamics.context_size, 0.0)
        return heads

    def forward(self, inputs: MemberInputs, steps: int, bundle: int) -> Forecast:
        """Forecast the residual of the future covariates' effect, and add that effect back."""
        removed = self._remove_future_effect(inputs)
        forecast = super().forward(removed.inputs, steps, bundle)
        if removed.ahead is None:
            return forecast
        point = forecast.point + removed.ahead[:, :steps]
        return replace(forecast, point=point)

    def compute_features(self, inputs: MemberInputs, steps: int) -> MemberFeatures:
        """Compute the features after removing spikes by format 1's own rule."""
        if self.config.architecture.scaling == "robust":
            inputs = replace(inputs, past=_remove_spikes(inputs.past))
        return super().compute_features(inputs, steps)

    def encode(self, inputs: MemberInputs, steps: int) -> Encoding:
        """Forecast one bundle, corrected from other channels and past and static covariates."""
        encoding = super().encode(inputs, steps)
        if "drive" not in self.control:
            return encoding
        _, lookback, channels = inputs.past.shape
        window = encoding.window
        forecast = encoding.output.forecast.reshape(-1, channels, steps).mT
        values = window.values.view(-1, channels, lookback).mT
        corrected = self.control["drive"](forecast, values, inputs)
        centre = window.centre.reshape(-1, 1, channels)
        scale = window.scale.reshape(-1, 1, channels)
        return replace(encoding, point=centre + scale * corrected)

    def _append_forecast(self, inputs: MemberInputs, forecast: Tensor) -> MemberInputs:
        """Move the window on, with the past covariates unknown over the forecast's steps."""
        inputs = super()._append_forecast(inputs, forecast)
        if inputs.past_covariates is None:
            return inputs
        steps = forecast.shape[1]
        padded = pad(inputs.past_covariates, (0, 0, 0, steps), value=float("nan"))
        return replace(inputs, past_covariates=padded[:, steps:])

    def _lengthens_bundles(self, bundle: int, done: int) -> bool:
        """Return False if there is a linear correction, since it has a fixed number of steps."""
        return "drive" not in self.control and super()._lengthens_bundles(bundle, done)

    def _remove_future_effect(self, inputs: MemberInputs) -> _RemovedEffect:
        """Subtract the effect of any future covariates from the lookback."""
        if inputs.future_covariates is None:
            return _RemovedEffect(inputs, None)
        lookback = inputs.past.shape[1]
        common_unit = inputs.target_statistics.table[_COMMON_UNIT_ROW].to(inputs.past)
        effect = self.control["known"](inputs.future_covariates)
        unit = _effect_unit(inputs.past, effect[:, :lookback], common_unit)
        effect = effect * unit
        residual = replace(inputs, past=inputs.past - effect[:, :lookback], future_covariates=None)
        return _RemovedEffect(residual, effect[:, lookback:])


def _remove_spikes(past: Tensor) -> Tensor:
    """Return windows (batch, time, columns) with gaps filled and one-step spikes flattened."""
    if past.shape[1] < 8:
        return past
    observed = (~past.isnan()).to(past.dtype).cumsum(1) > 0
    values = torch.where(past.isnan(), fill_gaps(past), past)
    differences = ((values[:, 1:] - values[:, :-1]).detach() * observed[:, :-1]).mT
    # A spike's height is how far it stands above, or below, both of its neighbours.
    rise = differences[..., :-1]
    fall = -differences[..., 1:]
    height = torch.minimum(rise, fall).clamp(min=0) + torch.maximum(rise, fall).clamp(max=0)
    largest = differences.abs().topk(min(_SEVERAL_SPIKES_RANK, differences.shape[-1] // 2)).values
    # A spike makes two large steps, so the third largest shows what is usual beside a lone one.
    lone_limit = _LONE_SPIKE_RATIO * largest[..., 2:3]
    several_limit = _SEVERAL_SPIKES_RATIO * largest[..., -1:]
    is_lone_spike = (height.abs() > lone_limit) & (lone_limit > 0)
    is_one_of_several = (height.abs() > several_limit) & (several_limit > 0)
    spikes = torch.where(is_lone_spike | is_one_of_several, height, 0.0)
    return torch.where(observed, values - pad(spikes, (1, 1)).mT, torch.nan)


class _FutureCovariateEffect(nn.Module):
    """The effect of future covariates: a distributed lag, plus an MLP of their current values."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        layout = config.layout
        self.linear = scaled_linear(_COVARIATE_LAGS * layout.future, layout.channels, 0.0)
        self.hidden = nn.Linear(layout.future, 16)
        self.curve = scaled_linear(16, layout.channels, 0.0)

    def forward(self, covariates: Tensor) -> Tensor:
        """Return the effect (batch, time, channels) of standardised (batch, time, columns)."""
        length = covariates.shape[1]
        padded = torch.cat([covariates[:, :1]] * (_COVARIATE_LAGS - 1) + [covariates], 1)
        lagged = torch.cat([padded[:, i : i + length] for i in range(_COVARIATE_LAGS)], -1)
        return self.linear(lagged) + self.curve(self.hidden(covariates).tanh()) / 4


def _effect_unit(past: Tensor, effect: Tensor, common_unit: Tensor) -> Tensor:
    """Return the unit (batch, 1, channels) of the covariates' effect.

    `past` and `effect` are (batch, lookback, channels). `common_unit` (channels,) is that of all
    training series, or zero if they differed in scale. Each window then gets its own, by regressing
    its first differences on the effect's.
    """
    differences = past[:, 1:] - past[:, :-1]
    known = ~differences.isnan()
    differences = torch.where(known, differences, 0.0)
    predicted = (effect[:, 1:] - effect[:, :-1]) * known
    count = known.sum(1, keepdim=True).clamp(min=1)
    own_unit = (differences.square().sum(1, keepdim=True) / count).sqrt()
    unit = torch.where(common_unit > 0, common_unit, own_unit)
    differences = safe_divide(differences, unit).to(effect.dtype)
    # The added twos shrink the regression's slope towards 1.
    regressor = predicted.detach()
    covariance = (differences * regressor).sum(1, keepdim=True)
    slope = (covariance + 2) / (regressor.square().sum(1, keepdim=True) + 2)
    return unit * torch.where(common_unit > 0, 1.0, slope.clamp(min=0))


class _LinearCorrection(nn.Module):
    """A linear correction of the forecast, from other channels and past and static covariates."""

    def __init__(self, config: Config, mix_channels: bool) -> None:
        super().__init__()
        layout = config.layout
        self.lags = min(config.lookback, max(16, min(config.bundle, 48)))
        self.channels = _factor_projection(layout.channels) if mix_channels else None
        self.covariates = _factor_projection(layout.past) if layout.past else None
        columns = mix_channels * min(layout.channels, _MAX_FACTORS)
        columns += 2 * min(layout.past, _MAX_FACTORS)
        inputs = columns * self.lags + layout.static
        self.push = scaled_linear(inputs, config.bundle * layout.channels, 0.0)
        self.own_gain = nn.Parameter(torch.zeros(config.bundle, layout.channels))

    def forward(self, forecast: Tensor, values: Tensor, inputs: MemberInputs) -> Tensor:
        """Correct a scaled `forecast` (batch, steps, channels), given the scaled lookback."""
        histories = []
        if self.channels is not None:
            histories.append(self.channels(values[:, -self.lags :]))
        if self.covariates is not None and inputs.past_covariates is not None:
            for form in _two_scalings(inputs.past_covariates, values.dtype):
                histories.append(self.covariates(newest(form, self.lags).mT))
        columns = [history.flatten(1) for history in histories]
        if inputs.static is not None:
            columns.append(inputs.static)
        # Adam moves every weight equally far, so a wide input is shrunk to keep the steps small.
        shrinkage = min(1.0, 32 / self.push.in_features)
        change = self.push(torch.cat(columns, 1) * shrinkage)
        change = change.unflatten(1, (len(self.own_gain), -1))
        steps = forecast.shape[1]
        return forecast * (1 + self.own_gain[:steps]) + change[:, :steps]


def _two_scalings(covariates: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return past covariates (batch, columns, time) scaled by their window and by the training set.

    The first suits a covariate that wanders, and the second one that marks events.
    """
    standardised = covariates.mT
    window = normalise(_remove_spikes(covariates).mT.flatten(0, 1), "robust", dtype)
    # The correction is in units of the target's window, so a volatile spell must not count twice.
    volatility = window.scale.view(-1, standardised.shape[1], 1).clamp(min=1)
    damped = standardised.nan_to_num() / volatility
    return window.values.view(standardised.shape), damped.to(dtype)


def _factor_projection(columns: int) -> nn.Module:
    """Return a layer that reduces `columns` to at most `_MAX_FACTORS`."""
    if columns <= _MAX_FACTORS:
        return nn.Identity()
    return nn.Linear(columns, _MAX_FACTORS, bias=False)
