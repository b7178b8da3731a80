"""The network: scale a window, advance it, add the covariates' effects, and roll out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from knf_forecast.core.config import LONGEST_BUNDLE, Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import Window, divide, normalise, widen
from knf_forecast.core.model.covariates import ControlInput, KnownInputs, effect_unit, move_on
from knf_forecast.core.model.default import DelayDynamics, PlainDynamics
from knf_forecast.core.model.layers import DynamicsOutput, scaled_linear
from knf_forecast.core.model.paper import SegmentDynamics
from knf_forecast.core.model.quantiles import QuantileHead

Dynamics = DelayDynamics | SegmentDynamics | PlainDynamics
_DYNAMICS: dict[str, type[Dynamics]] = {
    "delay": DelayDynamics,
    "segment": SegmentDynamics,
    "mlp": PlainDynamics,
}
_COVARIATE_LIMIT = 50.0  # in deviations from the training mean
_GROWTH_LIMIT = 4  # how many times its window's range a rollout may move in each lookback


@dataclass
class Encoding:
    """One pass through the dynamics."""

    window: Window
    output: DynamicsOutput
    point: Tensor  # (batch, steps, channels), in the series' units


class Member(nn.Module):
    """One forecaster of the ensemble."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        switches, layout = config.architecture, config.layout
        self.dynamics: Dynamics = _DYNAMICS[switches.dynamics](config)
        self.spread = QuantileHead(self.dynamics.feature_size)
        # The paper's operator spans the channels itself, and its encoder takes no context.
        delay = switches.dynamics != "segment"
        mix = delay and switches.cross_channel and layout.channels > 1
        self.control = nn.ModuleDict()
        if mix or layout.past or layout.static:
            self.control["drive"] = ControlInput(config, mix)
        if layout.future:
            self.control["known"] = KnownInputs(config)
        if delay and layout.static:
            self.control["context"] = scaled_linear(layout.static, switches.hidden_size, 0.0)

    def forward(self, inputs: Batch, steps: int, units: Tensor, bundle: int) -> Forecast:
        """Forecast `steps` from inputs whose covariates are standardised."""
        inputs, effect, misfit = self.without_known_effect(inputs, units)
        first = self.encode(inputs, min(steps, bundle), units)
        point = self._roll_out(first, inputs, steps, units)
        if effect is not None:
            point = point + effect[:, :steps]
        channels = point.shape[2]
        offsets = self.spread(first.output.features, steps).unflatten(0, (-1, channels))
        scale = first.window.scale.view(-1, 1, channels)
        return Forecast(point, scale, offsets.transpose(1, 2), first.output.penalty + misfit)

    def without_known_effect(
        self, inputs: Batch, units: Tensor
    ) -> tuple[Batch, Tensor | None, Tensor | float]:
        """The lookback less the future covariates' effect, their effect ahead, and its loss."""
        if inputs.future_covariates is None:
            return inputs, None, 0.0
        lookback = inputs.past.shape[1]
        effect = self.control["known"](inputs.future_covariates)
        size, misfit = effect_unit(inputs.past, effect[:, :lookback], units[1])
        effect = effect * size
        return (
            replace(inputs, past=inputs.past - effect[:, :lookback]),
            effect[:, lookback:],
            misfit,
        )

    def encode(self, inputs: Batch, steps: int, units: Tensor) -> Encoding:
        """Forecast one bundle of steps."""
        _, lookback, channels = inputs.past.shape
        rows = inputs.past.mT.flatten(0, 1)
        unit = units[0].expand_as(inputs.past[:, 0]).reshape(-1, 1)
        window = normalise(
            rows, self.config.architecture.scaling, self.spread.head.bias.dtype, unit
        )
        context = None
        if "context" in self.control:
            context = self.control["context"](inputs.static).unsqueeze(1)
            context = context.expand(-1, channels, -1).flatten(0, 1)
        output = self.dynamics(window, steps, context)
        scaled = output.forecast.reshape(-1, channels, steps).mT
        if "drive" in self.control:
            values = window.values.view(-1, channels, lookback).mT
            scaled = self.control["drive"](scaled, values, inputs)
        centre, scale = (part.reshape(-1, 1, channels) for part in (window.centre, window.scale))
        return Encoding(window, output, centre + scale * scaled)

    def _roll_out(self, first: Encoding, inputs: Batch, steps: int, units: Tensor) -> Tensor:
        """Append each bundle to the lookback and encode again, until `steps` are done."""
        bundles, bundle = [first.point], first.point.shape[1]
        if steps <= bundle:
            return first.point
        window, channels = first.window, first.point.shape[2]
        span = window.observed.sum(1).clamp(min=1).view(-1, 1, channels)
        size = (window.values.abs().amax(1, keepdim=True) * window.scale).view(-1, 1, channels)
        centre = window.centre.reshape(-1, 1, channels)
        done = bundle
        while done < steps:
            moved = bundles[-1].shape[1]
            inputs = replace(inputs, past=torch.cat([inputs.past, bundles[-1]], 1)[:, moved:])
            if inputs.past_covariates is not None:
                inputs.past_covariates = move_on(inputs.past_covariates, moved)
            length = self._next_bundle(bundle, done)
            point, done = self.encode(inputs, length, units).point, done + length
            # Each re-encoding rescales, so errors could compound; growth is held to a linear bound.
            reach = size.detach() * _GROWTH_LIMIT * (1 + done / span)
            bundles.append(point.clamp(centre - reach, centre + reach))
        return torch.cat(bundles, 1)[:, :steps]

    def _next_bundle(self, bundle: int, done: int) -> int:
        """Bundles lengthen once the window is all forecast, whose quirks would pass for signal."""
        config = self.config
        fixed = config.architecture.bundle or bundle < config.bundle or "drive" in self.control
        if fixed or not isinstance(self.dynamics, DelayDynamics):
            return bundle
        return max(bundle, min(done - config.lookback, LONGEST_BUNDLE))


class KoopmanNetwork(nn.Module):
    """The ensemble, with the statistics of the data that it was first fitted on."""

    calibration: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.members = nn.ModuleList(Member(config) for _ in range(config.members))
        self.register_buffer("calibration", torch.ones(()))
        layout = config.layout
        # Two rows each: for the target its root mean square and the unit of known effects; for
        # covariates the mean and deviation. They are not buffers, which Lightning would down-cast.
        self.statistics = {
            name: torch.ones(2, columns, dtype=torch.float64)
            for name, columns in zip(
                ("target", "past", "future", "static"),
                (layout.channels, layout.past, layout.future, layout.static),
                strict=True,
            )
        }

    def get_extra_state(self) -> dict[str, Tensor]:
        return dict(self.statistics)

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        self.statistics = {name: values.cpu() for name, values in state.items()}

    def member(self, index: int) -> Member:
        """One member, by position."""
        member = self.members[index]
        assert isinstance(member, Member)
        return member

    def prepare(self, batch: Batch) -> tuple[Batch, Tensor]:
        """What a member reads: widened values, standardised covariates, and the target's units."""
        past, dtype = widen(batch.past), self.calibration.dtype
        inputs = Batch(past)
        if batch.past_covariates is not None:
            inputs.past_covariates = self._standardise(batch.past_covariates, "past")
        if batch.future_covariates is not None:
            known = self._standardise(batch.future_covariates, "future")
            inputs.future_covariates = known.nan_to_num().to(dtype)
        if batch.static is not None:
            inputs.static = self._standardise(batch.static, "static").nan_to_num().to(dtype)
        return inputs, self.statistics["target"].to(past)

    def forward(
        self, batch: Batch, steps: int, member: int | None = None, bundle: int | None = None
    ) -> Forecast:
        """The mean forecast for `steps` from the origin, or one member's, uncalibrated.

        `bundle` re-encodes more often than the configuration does.
        """
        inputs, units = self.prepare(batch)
        bundle = min(bundle or steps, self.config.bundle)
        if member is not None:
            return self.members[member](inputs, steps, units, bundle)
        each: list[Forecast] = [one(inputs, steps, units, bundle) for one in self.members]
        point = torch.stack([one.point for one in each])
        # Averaged as differences, so that members who agree give exactly that value.
        point = point[0] + (point - point[0]).mean(0)
        scale = each[0].scale
        offsets = [one.offsets * divide(one.scale, scale).unsqueeze(-1) for one in each]
        mean = torch.stack(offsets).mean(0).to(self.calibration.dtype)
        return Forecast(point, scale, mean * self.calibration)

    def _standardise(self, values: Tensor, name: str) -> Tensor:
        values = widen(values)
        mean, deviation = self.statistics[name].to(values)
        # A column that never varied in training has taught nothing, so it is read as zero.
        scaled = divide(values - mean, deviation) * (deviation > 0)
        return scaled.clamp(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)
