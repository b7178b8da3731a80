"""One network of the ensemble: scale a window, advance it, and roll on from its own forecast."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from knf_forecast.core.config import DESIGN, PRIOR_HORIZON, Config
from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.scaling import Window, normalise
from knf_forecast.core.data.statistics import Times
from knf_forecast.core.model import correction
from knf_forecast.core.model.curve import Curve
from knf_forecast.core.model.default import FOR_ANALYSIS, DelayDynamics, PlainDynamics
from knf_forecast.core.model.forcing import Link
from knf_forecast.core.model.layers import DynamicsOutput, scaled_linear
from knf_forecast.core.model.levels import describe_levels
from knf_forecast.core.model.paper import SegmentDynamics
from knf_forecast.core.model.paths import Persistence
from knf_forecast.core.model.quantiles import QuantileHead

Dynamics = DelayDynamics | SegmentDynamics | PlainDynamics
_DYNAMICS: dict[str, type[Dynamics]] = {
    "delay": DelayDynamics,
    "segment": SegmentDynamics,
    "mlp": PlainDynamics,
}
_GROWTH_LIMIT = 4  # how many times its window's range a rollout may move in each lookback


@dataclass
class MemberInputs:
    """Windows (batch, time, columns) less the forcing, and what is known ahead of them."""

    past: Tensor
    statistics: dict[str, Tensor]  # see `KoopmanNetwork`
    times: Times
    floor: Tensor  # (batch, 1, channels)
    past_covariates: Tensor | None = None  # standardised, as are the next two
    future_covariates: Tensor | None = None
    static: Tensor | None = None
    time: Tensor | None = None  # from the origin on, as is the link
    link: Link | None = None
    curve: Curve | None = None  # the scale that a member forecasts on, unless it is plain
    described: dict[str, Tensor] | None = None  # what `Member.describe` gives, if it is known


@dataclass
class Encoding:
    """One pass through the dynamics."""

    window: Window
    output: DynamicsOutput
    point: Tensor  # (batch, steps, channels), on the curve's scale


class Member(nn.Module):
    """The dynamics and the quantiles, which gradients train."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.dynamics: Dynamics = _DYNAMICS[config.architecture.dynamics](config)
        self.spread = QuantileHead(self.dynamics.feature_size)
        size = self.dynamics.feature_size
        self.persistence = Persistence(size) if config.design == DESIGN else None
        # Weights that the prior lacks. They start without effect, and have their own rate.
        self.control = nn.ModuleDict()
        self._add_control()

    def _add_control(self) -> None:
        size = self.dynamics.context_size
        if self.config.layout.static:
            self.control["context"] = scaled_linear(self.config.layout.static, size, 0.0)
        if isinstance(self.dynamics, DelayDynamics):
            features = correction.PLACE_FEATURES + correction.TIME_FEATURES
            self.control["place"] = scaled_linear(features, size, 0.0)
            self.control["correction"] = correction.StepCorrection(size, self.config.bundle)

    def forward(self, inputs: MemberInputs, steps: int, bundle: int) -> Forecast:
        """Forecast `steps` on the curve's scale, `bundle` of them from each encoding."""
        encodings = self._roll_out(inputs, steps, bundle)
        first, channels = encodings[0], inputs.past.shape[2]
        point = torch.cat([one.point for one in encodings], 1)[:, :steps]
        offsets = self.spread(first.output.features, steps)
        if each := [one.output.widths for one in encodings if one.output.widths is not None]:
            widths = torch.cat(each, 1)[:, :steps]
            offsets = offsets * torch.where(offsets < 0, widths[..., :1], widths[..., 1:])
        scale = first.window.scale.view(-1, 1, channels)
        offsets = offsets.unflatten(0, (-1, channels)).transpose(1, 2)
        forecast = Forecast(point, scale, offsets, first.output.penalty)
        if self.persistence is not None:
            persistence = self.persistence(first.output.features)
            forecast.persistence = persistence.unflatten(0, (-1, channels))
        return forecast

    def describe(self, inputs: MemberInputs, steps: int, brief: bool = False) -> dict[str, Tensor]:
        """All that precedes the encoder, with a row for each channel of each window.

        It holds for as long as the local and feedback operators do not change, so training can
        compute it once for each window. `brief` leaves out what only `spectrum` reads.
        """
        seen = _rows(
            inputs.statistics["target"].to(inputs.past).expand(inputs.past.shape[0], -1, -1)
        )
        scaling, dtype = self.config.architecture.scaling, self.spread.head.bias.dtype
        past, floor, bend = inputs.past, inputs.floor, torch.zeros_like(inputs.floor)
        if (curve := inputs.curve) is not None:
            past, floor, bend = curve.remove(past), curve.remove(floor), curve.bend
        window = normalise(_rows(past), scaling, dtype, seen[:, :1])
        found = dict(vars(window))
        if isinstance(self.dynamics, DelayDynamics):
            found |= self.dynamics.describe(window, steps)
            found |= describe_levels(window, _rows(floor), _rows(bend))
        if "correction" in self.control:
            link = inputs.link and Link(_rows(inputs.link.shift), _rows(inputs.link.gain))
            seasons, floor = inputs.times.seasons, _rows(floor)
            found["steps"] = correction.step_features(window, steps, seasons, link, floor)
            found["place"] = correction.place_features(window, seen[:, 1:], floor)
        return {k: v for k, v in found.items() if not brief or k not in (*FOR_ANALYSIS, "observed")}

    def encode(self, inputs: MemberInputs, steps: int) -> Encoding:
        """Forecast one bundle of steps."""
        found, channels = inputs.described or self.describe(inputs, steps), inputs.past.shape[2]
        values = found["values"]
        window = Window(values, found.get("observed", values), found["centre"], found["scale"])
        context = None
        if "context" in self.control:
            context = _each_channel(self.control["context"](inputs.static), channels)
        if "correction" in self.control:
            times = _each_channel(self._times(inputs, steps), channels).to(values)
            place = self.control["place"](torch.cat([found["place"], times[:, 0]], 1))
            context = place if context is None else context + place
        if isinstance(self.dynamics, DelayDynamics):
            output = self.dynamics(window, steps, context, found)
        else:
            output = self.dynamics(window, steps, context)
        scaled = output.forecast
        if "correction" in self.control:
            given = scaled, found["cycle"], output.features, found["steps"], times
            output.parts["correction"], widths = self.control["correction"](*given)
            scaled, output.widths = scaled + output.parts["correction"], output.widths * widths
        point = (window.centre + window.scale * scaled).reshape(-1, channels, steps).mT
        return Encoding(window, output, point)

    def _times(self, inputs: MemberInputs, steps: int) -> Tensor:
        if inputs.time is None or not any(inputs.times.calendar):
            return inputs.floor.new_zeros(inputs.past.shape[0], steps, correction.TIME_FEATURES)
        return correction.time_features(inputs.time[:, :steps], inputs.times.calendar)

    def _roll_out(self, inputs: MemberInputs, steps: int, bundle: int) -> list[Encoding]:
        """Append each bundle to the lookback and encode again, until `steps` are done."""
        encodings = [first := self.encode(inputs, min(steps, bundle))]
        if steps <= bundle:
            return encodings
        window, channels, done = first.window, first.point.shape[2], bundle
        span = window.observed.sum(1).clamp(min=1).view(-1, 1, channels)
        size = (window.values.abs().amax(1, keepdim=True) * window.scale).view(-1, 1, channels)
        centre = window.centre.reshape(-1, 1, channels)
        curve = inputs.curve
        while done < steps:
            inputs = self._moved_on(inputs, _rescaled(encodings[-1].point, curve, None))
            length = bundle
            if self._reads_itself(bundle, done):
                length = max(bundle, min(done - self.config.lookback, PRIOR_HORIZON))
                inputs = replace(
                    inputs, floor=torch.full_like(inputs.floor, -torch.inf), curve=None
                )
            encodings.append(later := self.encode(inputs, min(length, steps - done)))
            done += length
            # Each encoding scales anew, so errors could compound; growth is held to a linear bound.
            reach = size.detach() * _GROWTH_LIMIT * (1 + done / span)
            point = _rescaled(later.point, inputs.curve, curve)
            later.point = point.clamp(centre - reach, centre + reach)
        return encodings

    def _moved_on(self, inputs: MemberInputs, forecast: Tensor) -> MemberInputs:
        steps = forecast.shape[1]
        past, link = torch.cat([inputs.past, forecast], 1)[:, steps:], inputs.link
        time = None if inputs.time is None else inputs.time[:, steps:]
        curve = inputs.curve and Curve.of(past, inputs.floor, inputs.times.seasons)
        return replace(inputs, past=past, time=time, link=link and link.after(steps), curve=curve)

    def _reads_itself(self, bundle: int, done: int) -> bool:
        """Whether the window is all forecast, whose quirks would pass for signal and compound.

        Bundles then lengthen, and the nearness of zero is no longer read.
        """
        config = self.config
        fixed = config.architecture.bundle or bundle < config.bundle
        return done >= config.lookback and not fixed and isinstance(self.dynamics, DelayDynamics)


def _rescaled(values: Tensor, old: Curve | None, new: Curve | None) -> Tensor:
    """(batch, steps, channels) from one scale to another; None is the plain one."""
    values = values if old is None else old.invert(values.unsqueeze(-1)).squeeze(-1)
    return values if new is None else new.remove(values)


def _rows(values: Tensor) -> Tensor:
    """(batch, time, channels) to (batch * channels, time)."""
    return values.mT.flatten(0, 1)


def _each_channel(values: Tensor, channels: int) -> Tensor:
    """(batch, ...) to (batch * channels, ...)."""
    return values.unsqueeze(1).expand(-1, channels, *values.shape[1:]).flatten(0, 1)
