"""One neural network of the ensemble: it scales a window, forecasts it, and rolls on from there.

One pass through the network, an encoding, forecasts a fixed number of steps, a bundle. A longer
forecast is autoregressive: each bundle is appended to the lookback, which is then encoded again.
Inside the network, a row is one channel of one window.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.batch import Forecast, map_tensors
from knf_forecast.persistence.retired.calendar import period_start
from knf_forecast.persistence.retired.config import PRETRAINING_HORIZON, Config
from knf_forecast.persistence.retired.correction import (
    ABSOLUTE_LEVEL_FEATURES,
    TIME_FEATURES,
    CorrectionFeatures,
    StepCorrection,
    absolute_level_features,
    step_features,
    time_features,
)
from knf_forecast.persistence.retired.delay import DelayDynamics, DelayFeatures
from knf_forecast.persistence.retired.encoder import PlainDynamics
from knf_forecast.persistence.retired.forcing import Link
from knf_forecast.persistence.retired.layers import DynamicsOutput, freeze_as_buffers, scaled_linear
from knf_forecast.persistence.retired.paper import SegmentDynamics
from knf_forecast.persistence.retired.paths import ErrorAutocorrelation
from knf_forecast.persistence.retired.quantiles import QuantileHead
from knf_forecast.persistence.retired.recovery import Shocks
from knf_forecast.persistence.retired.scaling import Window, normalise
from knf_forecast.persistence.retired.shifted_log import ShiftedLog
from knf_forecast.persistence.retired.statistics import TimeStructure
from knf_forecast.persistence.retired.target_statistics import TargetStatistics

Dynamics = DelayDynamics | SegmentDynamics | PlainDynamics
_DYNAMICS: dict[str, type[Dynamics]] = {
    "delay": DelayDynamics,
    "segment": SegmentDynamics,
    "mlp": PlainDynamics,
}
# With each lookback ahead, a rollout may move this many more times the range of its first window.
_GROWTH_LIMIT = 4


@dataclass
class MemberFeatures:
    """Everything that a member computes before its encoder runs, with a row for each channel.

    The only weights involved are those of the local and feedback operators. While those are frozen,
    training can compute the features once for each window.
    """

    window: Window
    delay: DelayFeatures | None  # None for other dynamics than the default
    correction: CorrectionFeatures | None  # None in a member without the correction head


@dataclass
class MemberInputs:
    """Windows as a member reads them.

    The forcing, which is the effect of the calendar and of future covariates, has been removed.
    """

    past: Tensor  # (batch, lookback, channels): the residual in the series' units, NaN if unknown
    target_statistics: TargetStatistics
    times: TimeStructure  # the seasons and calendar periods of the training data
    floor: Tensor  # (batch, 1, channels): the series' lower bound, zero or minus infinity
    past_covariates: Tensor | None = None  # (batch, lookback, columns), standardised
    future_covariates: Tensor | None = None  # standardised; only format-1 networks read them here
    static: Tensor | None = None  # (batch, columns), standardised
    time: Tensor | None = None  # (batch, steps ahead)
    link: Link | None = None  # puts the forcing back on the steps ahead
    shifted_log: ShiftedLog | None = None  # the scale to forecast on; None is the plain one
    with_shocks: Tensor | None = None  # `past` as it was before the shock gate, if that has run
    # The same, except in a replay: only this shows the shocks of the windows that were rewound.
    as_observed: Tensor | None = None
    features: MemberFeatures | None = None  # the features of `past`, if they are already computed
    # `time` and `link` from the lookback's first step on, for forecasts from inside the lookback.
    whole_time: Tensor | None = None
    whole_link: Link | None = None
    calendar_holds: Tensor | float = 1.0  # as in `AdaptedEffects`


@dataclass(frozen=True)
class Encoding:
    """One pass through the network, which forecasts one bundle of steps."""

    features: MemberFeatures
    output: DynamicsOutput  # in the scaled window's units, before the correction
    width_factors: Tensor | None  # (rows, steps, 2): for the interval below and above the point
    point: Tensor  # (batch, steps, channels), on the inputs' shifted-log scale

    @property
    def window(self) -> Window:
        """Return the scaled windows that were encoded."""
        return self.features.window


class Member(nn.Module):
    """The dynamics, and the heads for the quantiles and for the errors' autocorrelation."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.dynamics: Dynamics = _DYNAMICS[config.architecture.dynamics](config)
        size = self.dynamics.feature_size
        self.spread = QuantileHead(size)
        self.autocorrelation = (
            ErrorAutocorrelation(size) if config.parts.error_autocorrelation else None
        )
        # The heads that are trained on the user's data alone. They have no pretrained weights,
        # start without effect, and have a learning rate of their own. The attribute and its keys
        # keep their names because users' freeze patterns and saved weights refer to them.
        self.control = self._build_heads()

    def _build_heads(self) -> nn.ModuleDict:
        """Return the heads that are trained on the user's data alone.

        "context" projects the static covariates for the encoder, and "place" does so for the
        window's absolute level and its date. "correction" corrects each step of the forecast.
        """
        heads = nn.ModuleDict()
        size = self.dynamics.context_size
        if self.config.layout.static:
            heads["context"] = scaled_linear(self.config.layout.static, size, 0.0)
        if isinstance(self.dynamics, DelayDynamics):
            heads["place"] = scaled_linear(ABSOLUTE_LEVEL_FEATURES + TIME_FEATURES, size, 0.0)
            heads["correction"] = StepCorrection(size, self.config.bundle)
        return heads

    def frozen_copy(self) -> "Member":
        """Return a copy without the heads, whose weights are buffers that no fit can train."""
        copy = deepcopy(self)
        copy.control = nn.ModuleDict()
        freeze_as_buffers(copy)
        return copy

    def forward(self, inputs: MemberInputs, steps: int, bundle: int) -> Forecast:
        """Forecast `steps` ahead on the inputs' shifted-log scale, `bundle` steps an encoding."""
        encodings = self._roll_out(inputs, steps, bundle)
        first = encodings[0]
        channels = inputs.past.shape[2]
        offsets = self._quantile_offsets(encodings, steps)
        autocorrelation = None
        if self.autocorrelation is not None:
            autocorrelation = self.autocorrelation(first.output.hidden).unflatten(0, (-1, channels))
        return Forecast(
            point=torch.cat([encoding.point for encoding in encodings], 1)[:, :steps],
            scale=first.window.scale.view(-1, 1, channels),
            offsets=offsets.unflatten(0, (-1, channels)).transpose(1, 2),
            autocorrelation=autocorrelation,
        )

    def _quantile_offsets(self, encodings: list[Encoding], steps: int) -> Tensor:
        """Return the quantiles minus the median (rows, steps, levels).

        They come from the first encoding, the only one that saw nothing but data. Each encoding
        then widens or narrows its own steps.
        """
        offsets = self.spread(encodings[0].output.hidden, steps)
        each = [one.width_factors for one in encodings if one.width_factors is not None]
        if not each:
            return offsets
        factors = torch.cat(each, 1)[:, :steps]
        return offsets * torch.where(offsets < 0, factors[..., :1], factors[..., 1:])

    def compute_features(self, inputs: MemberInputs, steps: int) -> MemberFeatures:
        """Scale the windows, and compute what the encoder and the heads need for `steps`."""
        past = inputs.past
        floor = inputs.floor
        curvature = torch.zeros_like(floor)
        if inputs.shifted_log is not None:
            past = inputs.shifted_log.transform(past)
            floor = inputs.shifted_log.transform(floor)
            curvature = inputs.shifted_log.curvature
        floor = _as_rows(floor)
        statistics = inputs.target_statistics.for_rows(past)
        scaling = self.config.architecture.scaling
        dtype = self.spread.head.weight.dtype
        window = normalise(_as_rows(past), scaling, dtype, statistics.root_mean_square)

        delay = None
        if isinstance(self.dynamics, DelayDynamics):
            shocks = _removed_by_gate(inputs, window)
            delay = self.dynamics.compute_features(
                window, steps, floor, _as_rows(curvature), shocks, inputs.times.seasons
            )
        correction = None
        if "correction" in self.control:
            link = map_tensors(_as_rows, inputs.link)
            correction = CorrectionFeatures(
                steps=step_features(window, steps, inputs.times.seasons, link, floor),
                absolute_level=absolute_level_features(window, statistics, floor),
            )
        return MemberFeatures(window, delay, correction)

    def encode(self, inputs: MemberInputs, steps: int) -> Encoding:
        """Forecast one bundle of `steps` in a single pass through the network."""
        features = inputs.features or self.compute_features(inputs, steps)
        if "correction" not in self.control:
            features = replace(features, correction=None)
        window = features.window
        calendar = None
        if features.correction is not None:
            calendar = _calendar_features(inputs, steps).to(window.values)
        context = self._encoder_context(inputs, features, calendar)
        if features.delay is None:
            output = self.dynamics(window, steps, context)
        else:
            output = self.dynamics(window, steps, context, features.delay)

        scaled = output.forecast
        width_factors = output.width_factors
        if features.correction is not None and features.delay is not None:
            correction, factors = self.control["correction"](
                scaled, features.delay.cycle, output.hidden, features.correction.steps, calendar
            )
            scaled = scaled + correction
            width_factors = factors if width_factors is None else width_factors * factors
        unscaled = window.centre + window.scale * scaled
        point = unscaled.reshape(-1, inputs.past.shape[2], steps).mT
        return Encoding(features, output, width_factors, point)

    def _encoder_context(
        self, inputs: MemberInputs, features: MemberFeatures, calendar: Tensor | None
    ) -> Tensor | None:
        """Return the projection (rows, size) of the static covariates, the level and the date."""
        context = None
        if "context" in self.control:
            context = _for_each_channel(self.control["context"](inputs.static), inputs)
        if features.correction is not None and calendar is not None:
            level_and_date = torch.cat([features.correction.absolute_level, calendar[:, 0]], 1)
            projected = self.control["place"](level_and_date)
            context = projected if context is None else context + projected
        return context

    def _roll_out(self, inputs: MemberInputs, steps: int, bundle: int) -> list[Encoding]:
        """Return encodings that cover `steps`, each made with the earlier forecasts appended.

        Each window gets a shifted-log scale of its own, but all points are returned on the first.
        """
        first = self.encode(inputs, min(steps, bundle))
        if steps <= bundle:
            return [first]
        encodings = [first]
        first_scale = inputs.shifted_log
        done = bundle
        while done < steps:
            forecast = _change_scale(encodings[-1].point, first_scale, None)
            inputs = self._append_forecast(inputs, forecast)
            length = bundle
            if self._lengthens_bundles(bundle, done):
                length = max(bundle, min(done - self.config.lookback, PRETRAINING_HORIZON))
                no_floor = torch.full_like(inputs.floor, -torch.inf)
                inputs = replace(inputs, floor=no_floor, shifted_log=None)
            encoding = self.encode(inputs, min(length, steps - done))
            done += length
            point = _change_scale(encoding.point, inputs.shifted_log, first_scale)
            encodings.append(replace(encoding, point=_limit_growth(point, first.window, done)))
        return encodings

    def _append_forecast(self, inputs: MemberInputs, forecast: Tensor) -> MemberInputs:
        """Return the inputs with the window moved on over `forecast` (batch, steps, channels)."""
        steps = forecast.shape[1]
        past = torch.cat([inputs.past, forecast], 1)[:, steps:]
        shifted_log = None
        if inputs.shifted_log is not None:
            shifted_log = ShiftedLog.of(past, inputs.floor, inputs.times.seasons)
        return replace(
            inputs,
            past=past,
            time=None if inputs.time is None else inputs.time[:, steps:],
            link=None if inputs.link is None else inputs.link.after(steps),
            shifted_log=shifted_log,
            # The first bundle has forecast the recovery, and the later ones go on from there.
            with_shocks=None,
            features=None,
        )

    def _lengthens_bundles(self, bundle: int, done: int) -> bool:
        """Return whether, after `done` steps, to encode less often and to ignore the lower bound.

        That is so once the window holds nothing but forecasts, because the encoder would take the
        artefacts of its own output for signal. A bundle length that the user chose is kept.
        """
        config = self.config
        chosen_by_user = config.architecture.bundle is not None or bundle < config.bundle
        is_default = isinstance(self.dynamics, DelayDynamics)
        return is_default and done >= config.lookback and not chosen_by_user


def _removed_by_gate(inputs: MemberInputs, window: Window) -> Shocks:
    """Return what the shock gate removed, in the scaled `window`'s units."""
    if inputs.with_shocks is None:
        return Shocks.none(window)
    return Shocks.of(
        window,
        data=_as_rows(_change_scale(inputs.with_shocks, None, inputs.shifted_log)),
        changed=_as_rows(inputs.with_shocks != inputs.past),
        masked=_as_rows(inputs.past.isnan()),
    )


def _limit_growth(point: Tensor, first_window: Window, steps_ahead: int) -> Tensor:
    """Clip a forecast (batch, steps, channels) to a band that widens linearly with `steps_ahead`.

    Each encoding scales its window anew, so without this a rollout could grow exponentially.
    """
    shape = (-1, 1, point.shape[2])
    span = first_window.observed.sum(1).clamp(min=1).view(shape)
    extent = first_window.values.abs().amax(1, keepdim=True) * first_window.scale
    reach = extent.detach().view(shape) * _GROWTH_LIMIT * (1 + steps_ahead / span)
    centre = first_window.centre.reshape(shape)
    return point.clamp(centre - reach, centre + reach)


def _calendar_features(inputs: MemberInputs, steps: int) -> Tensor:
    """Return Fourier terms (rows, steps, features) of the dates ahead; zeros without dates."""
    if inputs.time is None or not any(inputs.times.calendar):
        features = inputs.floor.new_zeros(inputs.past.shape[0], steps, TIME_FEATURES)
    else:
        time = period_start(inputs.time[:, :steps], inputs.times.months)
        features = time_features(time, inputs.times.calendar)
    return _for_each_channel(features, inputs)


def _change_scale(values: Tensor, old: ShiftedLog | None, new: ShiftedLog | None) -> Tensor:
    """Convert values (batch, steps, channels) between two scales; None is the plain scale."""
    if old is not None:
        values = old.inverse(values.unsqueeze(-1)).squeeze(-1)
    return values if new is None else new.transform(values)


def _as_rows(values: Tensor) -> Tensor:
    """Reshape (batch, time, channels) to (batch * channels, time)."""
    return values.mT.flatten(0, 1)


def _for_each_channel(values: Tensor, inputs: MemberInputs) -> Tensor:
    """Repeat (batch, ...) for each channel of `inputs`, giving (batch * channels, ...)."""
    channels = inputs.past.shape[2]
    return values.unsqueeze(1).expand(-1, channels, *values.shape[1:]).flatten(0, 1)
