"""All that exists only to load and run models saved in format 1. New code has no use for it.

Format 1 pickled internal classes under the paths that they had then. Those paths are stand-ins
here, and what they unpickle is turned into the plain state of today's format. Its networks are of
design 1, which learned covariates and other channels by gradient, as control inputs.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.config import DEFAULT_POINT, DESIGN, Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide, filled, normalise
from knf_forecast.core.model.layers import scaled_linear
from knf_forecast.core.model.member import Encoding, Member, MemberInputs
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.signal import newest
from knf_forecast.core.storage import build, to_state

# More columns than this are read through as many learned factors, which keeps memory linear.
_MAX_FACTORS = 8
_ECHO = 3  # a known input acts on its own step and the two after it
# Spikes are dropped if they are this many times any other step in their window. Several spikes
# may be a season, so they must stand out much further than a lone one.
_LONE_SPIKE, _FEW_SPIKES, _FEW_SPIKE_STEPS = 20.0, 1000.0, 9
DARTS_MODEL = "knf_forecast.adapters.darts_model.KNFModel"
# Weights that `enable_finetuning` may name, whose work regression now does.
CONTROL_WEIGHTS = tuple(
    f"network.members.0.control.{n}.weight" for n in ("known.linear", "drive.push")
)


class _Attributes:
    """Unpickles any class of format 1 as a bag of its attributes."""


# A module of format 1, a class in it, and the module that has that class now, if any does.
_MOVED = [
    ("darts_model", "KNFModel", "darts.model"),
    ("darts_module", "KNFModule", "darts.module"),
    ("sktime_forecaster", "KNFForecaster", "sktime.forecaster"),
    ("sktime_training", "Held", None),
    ("history", "History", None),
    ("frames", "Track", None),
    ("clock", "Clock", None),
]


class _OldModule(ModuleType):
    def __init__(self, name: str, member: str, home: str | None) -> None:
        super().__init__(f"knf_forecast.adapters.{name}")
        self._member, self._home = member, home

    def __getattr__(self, name: str) -> Any:
        if name != self._member:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if self._home is None:
            return _Attributes
        return getattr(import_module(f"knf_forecast.adapters.{self._home}"), name)


def register_modules() -> None:
    """Make the module paths of format 1 importable. Neither framework is imported until asked."""
    for entry in _MOVED:
        module = _OldModule(*entry)
        sys.modules[module.__name__] = module


def config_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """A `Config` as a dict, with the fields that came later set to do nothing."""
    switches = {**values["architecture"], "calendar": False}
    return {**values, "architecture": switches, "non_negative": False, "design": 1}


def network_for(network: KoopmanNetwork, weights: Mapping[str, Any]) -> KoopmanNetwork:
    """`network`, or one of design 1 if a Lightning module's `weights` are of that."""
    names = weights.get("network._extra_state")
    if network.config.design != DESIGN or names is None or "fitted.structure" in names:
        return network
    config = Config.from_dict(config_of(network.config.to_dict()))
    # The paper preset's default segment was longer then.
    decoder = [
        v for name, v in weights.items() if name.startswith("network.members.0.dynamics.decoder.")
    ]
    if decoder:
        channels = config.layout.channels if config.architecture.cross_channel else 1
        config = replace(config, segment=len(decoder[-1]) // channels)
    return build(config).to(network.calibration)


def resumable(network: KoopmanNetwork, checkpoint: str) -> KoopmanNetwork:
    """`network`, or one of design 1 if an interrupted fit's `checkpoint` is of that."""
    return network_for(network, torch.load(checkpoint, "cpu", weights_only=True)["state_dict"])


def darts_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled `KNFModel`, whose network was a pair of settings and tensors."""
    # A model that was not fitted yet has no forecast to keep, and gets today's design.
    del state["_recipe"]
    settings = state["_settings"]
    calendar = settings["architecture"]["dynamics"] != "segment"
    settings["architecture"]["calendar"] = calendar
    settings |= {"non_negative": True, "design": DESIGN}
    if "network" in state:
        config, weights = state["network"]
        network = build(Config.from_dict(config)).to(weights["calibration"].dtype)
        network.load_state_dict(weights)
        state["network"] = to_state(network)
    return state


def sktime_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled `KNFForecaster`, which held its networks and its history as objects."""
    state.pop("_cutoff_before", None)
    state |= {"non_negative": True, "point": DEFAULT_POINT}
    if "pretrained_" in state:
        state["pretrained_"] = vars(state["pretrained_"])
    if "_held" in state:
        state["_network"] = vars(state.pop("_held"))
    if "_history" in state:
        history = vars(state["_history"])
        series = {
            key: (one.values, one.inputs, one.end, tuple(vars(one.clock).values()))
            for key, one in history.pop("tracks").items()
        }
        state["_history"] = history | {"series": series}
    if state.get("_fh") is not None:
        state["_fh"].counts_rows = True
    return state


class Network(KoopmanNetwork):
    """Design 1: no forcing and no fitted operator, and members with control inputs."""

    def _new_member(self) -> Member:
        return _Member(self.config)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # One factor then scaled every gap between the quantiles.
        name = f"{prefix}calibration"
        state[name] = state[name].expand_as(self.calibration)
        super()._load_from_state_dict(state, prefix, *args)

    def prepare(self, batch: Batch, screened: bool = True, bent: bool = True) -> MemberInputs:
        inputs = super().prepare(batch)
        if batch.future_covariates is not None:
            known = self.standardise(batch.future_covariates, "future")
            inputs.future_covariates = known.nan_to_num().to(self.calibration.dtype)
        return inputs


class _Member(Member):
    def _add_control(self) -> None:
        config, layout = self.config, self.config.layout
        delay = config.architecture.dynamics != "segment"
        mix = delay and config.architecture.cross_channel and layout.channels > 1
        if mix or layout.past or layout.static:
            self.control["drive"] = _ControlInput(config, mix)
        if layout.future:
            self.control["known"] = _KnownInputs(config)
        if delay and layout.static:
            self.control["context"] = scaled_linear(layout.static, self.dynamics.context_size, 0.0)

    def forward(self, inputs: MemberInputs, steps: int, bundle: int) -> Forecast:
        inputs, effect, misfit = self._without_known_effect(inputs)
        forecast = super().forward(inputs, steps, bundle)
        if effect is not None:
            forecast.point = forecast.point + effect[:, :steps]
        return replace(forecast, penalty=forecast.penalty + misfit)

    def describe(self, inputs: MemberInputs, steps: int, brief: bool = False) -> dict[str, Tensor]:
        if self.config.architecture.scaling == "robust":
            inputs = replace(inputs, past=_without_spikes(inputs.past))
        return super().describe(inputs, steps, brief)

    def encode(self, inputs: MemberInputs, steps: int) -> Encoding:
        inputs = self._without_known_effect(inputs)[0]
        encoding, (_, lookback, channels) = super().encode(inputs, steps), inputs.past.shape
        if "drive" in self.control:
            window = encoding.window
            scaled = encoding.output.forecast.reshape(-1, channels, steps).mT
            values = window.values.view(-1, channels, lookback).mT
            centre, scale = (v.reshape(-1, 1, channels) for v in (window.centre, window.scale))
            encoding.point = centre + scale * self.control["drive"](scaled, values, inputs)
        return encoding

    def _moved_on(self, inputs: MemberInputs, forecast: Tensor) -> MemberInputs:
        inputs, steps = super()._moved_on(inputs, forecast), forecast.shape[1]
        if inputs.past_covariates is not None:
            unknown = pad(inputs.past_covariates, (0, 0, 0, steps), value=float("nan"))
            inputs.past_covariates = unknown[:, steps:]
        return inputs

    def _reads_itself(self, bundle: int, done: int) -> bool:
        return "drive" not in self.control and super()._reads_itself(bundle, done)

    def _without_known_effect(
        self, inputs: MemberInputs
    ) -> tuple[MemberInputs, Tensor | None, Tensor | float]:
        """The lookback less the future covariates' effect, their effect ahead, and its loss."""
        if inputs.future_covariates is None:
            return inputs, None, 0.0
        lookback, unit = inputs.past.shape[1], inputs.statistics["target"][1].to(inputs.past)
        effect = self.control["known"](inputs.future_covariates)
        size, misfit = _effect_unit(inputs.past, effect[:, :lookback], unit)
        effect = effect * size
        rest = replace(inputs, past=inputs.past - effect[:, :lookback], future_covariates=None)
        return rest, effect[:, lookback:], misfit


def _without_spikes(past: Tensor) -> Tensor:
    """Windows (batch, time, columns) with their gaps filled, less any wild single values."""
    if past.shape[1] < 8:
        return past
    begun = (~past.isnan()).to(past.dtype).cumsum(1) > 0
    values = torch.where(past.isnan(), filled(past), past)
    step = ((values[:, 1:] - values[:, :-1]).detach() * begun[:, :-1]).mT
    rise, fall = step[..., :-1], -step[..., 1:]
    height = torch.minimum(rise, fall).clamp(min=0) + torch.maximum(rise, fall).clamp(max=0)
    largest = step.abs().topk(min(_FEW_SPIKE_STEPS, step.shape[-1] // 2)).values
    # A spike makes two large steps, so the third largest shows what is usual beside a lone one.
    lone, few = _LONE_SPIKE * largest[..., 2:3], _FEW_SPIKES * largest[..., -1:]
    wild = (height.abs() > lone) & (lone > 0) | (height.abs() > few) & (few > 0)
    return torch.where(begun, values - pad(torch.where(wild, height, 0.0), (1, 1)).mT, torch.nan)


class _KnownInputs(nn.Module):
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


def _effect_unit(past: Tensor, effect: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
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


class _ControlInput(nn.Module):
    """B u: a linear correction of the forecast, from other channels, past and static covariates."""

    def __init__(self, config: Config, mix_channels: bool) -> None:
        super().__init__()
        layout = config.layout
        self.lags = min(config.lookback, max(16, min(config.bundle, 48)))
        self.channels = _factors(layout.channels) if mix_channels else None
        self.covariates = _factors(layout.past) if layout.past else None
        columns = mix_channels * min(layout.channels, _MAX_FACTORS)
        columns += 2 * min(layout.past, _MAX_FACTORS)
        self.push = scaled_linear(
            columns * self.lags + layout.static, config.bundle * layout.channels, 0.0
        )
        self.own_gain = nn.Parameter(torch.zeros(config.bundle, layout.channels))

    def forward(self, forecast: Tensor, values: Tensor, inputs: MemberInputs) -> Tensor:
        """Correct a scaled forecast (batch, steps, channels) given the scaled lookback."""
        histories = []
        if self.channels is not None:
            histories.append(self.channels(values[:, -self.lags :]))
        if self.covariates is not None and inputs.past_covariates is not None:
            raw = inputs.past_covariates.mT
            calm = _without_spikes(inputs.past_covariates).mT.flatten(0, 1)
            # Both forms: an event is read against its usual level, a wandering lead against itself.
            window = normalise(calm, "robust", values.dtype)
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


def _factors(columns: int) -> nn.Module:
    return (
        nn.Identity() if columns <= _MAX_FACTORS else nn.Linear(columns, _MAX_FACTORS, bias=False)
    )
