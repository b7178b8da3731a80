"""The whole forecast: take the forcing off, advance the rest, and put the forcing back."""

from dataclasses import fields, replace

import torch
from torch import Tensor, nn

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide, filled, widen
from knf_forecast.core.data.screening import screen
from knf_forecast.core.data.statistics import Times
from knf_forecast.core.model.curve import Curve
from knf_forecast.core.model.fitted_operator import FittedOperator, by_step
from knf_forecast.core.model.forcing import Forcing, Link
from knf_forecast.core.model.member import Member, MemberInputs
from knf_forecast.core.model.packing import pack, unpack
from knf_forecast.core.model.quantiles import SIDE, stretched

_COVARIATE_LIMIT = 50.0  # in deviations from the training mean
_FITTED = "fitted."


class KoopmanNetwork(nn.Module):
    """The ensemble that gradients train, and the parts that regression fits to the history."""

    calibration: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.members = nn.ModuleList(self._new_member() for _ in range(config.members))
        # A factor for each gap between two quantiles, from the median outwards.
        self.register_buffer("calibration", torch.ones(SIDE))
        # What follows is no buffer, since Lightning would down-cast it and its shapes may change.
        self.forcing: Forcing | None = None
        self.operators: tuple[FittedOperator, ...] = ()
        # For the target: its root mean square and, if its series are alike and their levels recur,
        # their mean, deviation, least and greatest value. For covariates: the mean and deviation.
        layout = config.layout
        shapes = {"target": (5, layout.channels), "past": (2, layout.past)}
        shapes |= {"future": (2, layout.future), "static": (2, layout.static)}
        self.statistics = {k: torch.ones(s, dtype=torch.float64) for k, s in shapes.items()}
        self.times = Times()

    def _new_member(self) -> Member:
        return Member(self.config)

    def get_extra_state(self) -> dict[str, Tensor]:
        fitted = pack((self.times, self.forcing, self.operators))
        return self.statistics | {_FITTED + name: values for name, values in fitted.items()}

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        state = {name: values.cpu() for name, values in state.items()}
        fitted = {n.removeprefix(_FITTED): state.pop(n) for n in list(state) if _FITTED in n}
        self.statistics = state
        self.times, self.forcing, self.operators = unpack(fitted) if fitted else (Times(), None, ())

    @property
    def reads_time(self) -> bool:
        """Whether the forecast depends on when a window lies."""
        if self.forcing is not None and self.forcing.reads_time:
            return True
        control = self.member(0).control
        dated = "correction" in control and any(self.times.calendar)
        return dated and bool(control["correction"].get_parameter("output.weight").any())

    def member(self, index: int) -> Member:
        """One member, by position."""
        member = self.members[index]
        assert isinstance(member, Member)
        return member

    def forward(
        self,
        batch: Batch,
        steps: int,
        member: int | None = None,
        bundle: int | None = None,
        blended: bool = True,
    ) -> Forecast:
        """The forecast for `steps` from the origin, or one member's alone, uncalibrated.

        `bundle` encodes again more often than the configuration does. Unless `blended`, the fitted
        operators are left out.
        """
        blended = blended and member is None and bool(self.operators)
        inputs = self.prepare(replace(batch, described=None) if blended else batch)
        if member is None:
            rest = self.ensemble(inputs, steps, bundle)
            rest = self.blend(rest, inputs) if blended else rest
        else:
            rest = self._rest(member, inputs, steps, bundle)
        return replace(inputs.link.restore(rest) if inputs.link else rest, floor=inputs.floor)

    def prepare(self, batch: Batch, screened: bool = True, bent: bool = True) -> MemberInputs:
        """What a member reads: the lookback less the forcing, and standardised covariates.

        Unless `screened`, outliers and old levels stay in it. Unless also `bent`, it has no curve.
        """
        lookback, screened = batch.past.shape[1], screened and self.config.screens
        inputs = MemberInputs(widen(batch.past), self.statistics, self.times, self._floor(batch))
        if batch.time is not None:
            inputs.time = batch.time[:, lookback:]
        if batch.static is not None:
            static = self.standardise(batch.static, "static")
            inputs.static = static.nan_to_num().to(self.calibration.dtype)
        if batch.described is not None:
            found = dict(batch.described)
            inputs.link = Link(found.pop("shift"), found.pop("gain")) if "gain" in found else None
            if "bend" in found:
                inputs.curve = Curve(found.pop("mean"), found.pop("top"), found.pop("bend"))
            inputs.described = {name: values.flatten(0, 1) for name, values in found.items()}
            return inputs
        if screened:
            inputs.past = screen(inputs.past, self.times.seasons, self.config.reach)
        if self.forcing is not None and self.forcing.acts_on(batch):
            effect = self.forcing.effect(batch) if batch.effect is None else batch.effect
            link = self.forcing.link(inputs.past, effect)
            inputs.past, inputs.link = link.remove(inputs.past), link.after(lookback)
        if screened and bent and self.config.non_negative:
            inputs.curve = Curve.of(inputs.past, inputs.floor, self.times.seasons)
        if batch.past_covariates is not None:
            inputs.past_covariates = self.standardise(batch.past_covariates, "past")
        return inputs

    @torch.no_grad()
    def describe(self, batch: Batch) -> dict[str, Tensor]:
        """What `Batch.described` takes, to forecast the output chunk; see `Member.describe`."""
        inputs, shape = self.prepare(batch), (len(batch.past), -1)
        found = self.member(0).describe(inputs, self.config.reach, brief=True)
        found = {name: values.unflatten(0, shape) for name, values in found.items()}
        for part in (inputs.link, inputs.curve):
            found |= (
                {field.name: getattr(part, field.name) for field in fields(part)} if part else {}
            )
        return found

    def ensemble(self, inputs: MemberInputs, steps: int, bundle: int | None = None) -> Forecast:
        """The members' mean forecast of the rest."""
        each = [self._rest(index, inputs, steps, bundle) for index in range(len(self.members))]
        point = torch.stack([one.point for one in each])
        # Averaged as differences, so that members who agree give exactly that value.
        point = point[0] + (point - point[0]).mean(0)
        scale = each[0].scale
        offsets = [one.offsets * divide(one.scale, scale).unsqueeze(-1) for one in each]
        mean = torch.stack(offsets).mean(0).to(self.calibration.dtype)
        return replace(each[0], point=point, offsets=stretched(mean, self.calibration), penalty=0.0)

    def _rest(self, member: int, inputs: MemberInputs, steps: int, bundle: int | None) -> Forecast:
        forecast = self.member(member)(inputs, steps, min(bundle or steps, self.config.bundle))
        return inputs.curve.restore(forecast) if inputs.curve else forecast

    def blend(self, forecast: Forecast, inputs: MemberInputs) -> Forecast:
        """Move `forecast` towards each fitted operator's, by its share and the trust in it."""
        steps = forecast.point.shape[1]
        windows = state_columns(inputs)
        for operator in self.operators:
            point, trust = operator.forecast(windows, inputs.past, inputs.static, steps)
            share, narrowing = (by_step(t, steps).to(point) for t in operator.by_step)
            width = (1 + trust * (narrowing - 1)).to(forecast.offsets.dtype)
            point = forecast.point + trust * share * (point - forecast.point)
            forecast = replace(
                forecast, point=point, offsets=forecast.offsets * width.unsqueeze(-1)
            )
        return forecast

    def _floor(self, batch: Batch) -> Tensor:
        """Zero for each series that has never been negative, and minus infinity for the others."""
        below = (batch.past < 0).any(1) if batch.negative is None else batch.negative
        free = below if self.config.non_negative else torch.ones_like(below)
        return torch.where(free, -torch.inf, 0.0).unsqueeze(1).to(widen(batch.past[:, :1]))

    def standardise(self, values: Tensor, kind: str) -> Tensor:
        """Covariates in deviations from their training mean."""
        values = widen(values)
        mean, deviation = self.statistics[kind].to(values)
        # A column that never varied in training has taught nothing, so it is read as zero.
        scaled = divide(values - mean, deviation) * (deviation > 0)
        return scaled.clamp(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)


def state_columns(inputs: MemberInputs) -> Tensor:
    """The channels and then the past covariates, without gaps: what a fitted operator reads."""
    if inputs.past_covariates is None:
        return filled(inputs.past)
    return filled(torch.cat([inputs.past, inputs.past_covariates], 2))
