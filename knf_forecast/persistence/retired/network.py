"""The whole model, which runs the stages of a forecast in order.

1. The forcing is removed from the lookback. The forcing is the effect of the calendar and of future
   covariates, and what it leaves is the residual.
2. The shock gate masks the residual's outliers, and restates its history at today's level.
3. An ensemble of neural networks forecasts the residual.
4. That forecast is blended with those of any operators that were fitted to the whole history.
5. The forcing is put back, and the forecast is given its bounds.

Regression fits the first stage and the fourth, and gradient descent trains the third. The second
is pretrained, and no fit changes it.

Feedback from the lookback says how far each fitted part still holds: `effect_feedback.py` rescales
the forcing, and `replay.py` fades the third stage's fine-tuning and the fourth stage.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.batch import Batch, Forecast
from knf_forecast.persistence.retired.blending import blend
from knf_forecast.persistence.retired.bounds import with_bounds
from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.effect_feedback import AdaptedEffects, adapt_effects
from knf_forecast.persistence.retired.feedback import FeedbackUse
from knf_forecast.persistence.retired.fitted_operator import FittedOperator
from knf_forecast.persistence.retired.forcing import Forcing
from knf_forecast.persistence.retired.gate.network import ShockGate
from knf_forecast.persistence.retired.member import Member, MemberInputs
from knf_forecast.persistence.retired.outliers import mask_extremes
from knf_forecast.persistence.retired.packing import from_extra_state
from knf_forecast.persistence.retired.quantiles import SIDE, scale_gaps
from knf_forecast.persistence.retired.replay import Replay, faded, replayed_steps
from knf_forecast.persistence.retired.scaling import safe_divide, to_double
from knf_forecast.persistence.retired.shifted_log import ShiftedLog
from knf_forecast.persistence.retired.statistics import TimeStructure
from knf_forecast.persistence.retired.target_statistics import TargetStatistics

_COVARIATE_LIMIT = 50.0  # covariates are clipped at this many deviations from their training mean
_RARE_EVENT_MARGIN = 1000.0  # where a covariate is rare, only values this extreme are masked


class KoopmanNetwork(nn.Module):
    """The neural ensemble, and the parts that regression fits to the history.

    It is built in single precision, whatever torch's default dtype is.
    """

    calibration: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.members = nn.ModuleList(self._new_member() for _ in range(config.members))
        self.gate = ShockGate() if config.parts.shock_gate and config.removes_shocks else None
        # The pretrained member as it was before fine-tuning, if there has been any.
        self.pretrained: Member | None = None
        # A factor for each gap between two neighbouring quantiles, from the median outwards.
        self.register_buffer("calibration", torch.ones(SIDE))
        self.float()

        # These are saved as extra state. As buffers, Lightning would cast them to single
        # precision, and their shapes could not change in a fit.
        self.forcing: Forcing | None = None
        self.operators: tuple[FittedOperator, ...] = ()
        self.times = TimeStructure()
        self.feedback_use = FeedbackUse()
        # Tables (statistics, columns) of the training data, under the keys that saved files use.
        # `TargetStatistics` names the target's rows; covariates have a mean and a deviation.
        layout = config.layout
        self.statistics = {
            "target": torch.ones(5, layout.channels, dtype=torch.float64),
            "past": torch.ones(2, layout.past, dtype=torch.float64),
            "future": torch.ones(2, layout.future, dtype=torch.float64),
            "static": torch.ones(2, layout.static, dtype=torch.float64),
        }

    def _new_member(self) -> Member:
        """Return one untrained member of the ensemble."""
        return Member(self.config)

    def member(self, index: int) -> Member:
        """Return the member of the ensemble at `index`."""
        member = self.members[index]
        assert isinstance(member, Member)
        return member

    @property
    def reads_time(self) -> bool:
        """Return whether the forecast depends on the times of a window."""
        if self.forcing is not None and self.forcing.reads_time:
            return True
        heads = self.member(0).control
        if "correction" not in heads or not any(self.times.calendar):
            return False
        # The correction's output layer is zero until it has been trained.
        return bool(heads["correction"].get_parameter("output.weight").any())

    @property
    def adapts_effects(self) -> bool:
        """Return whether there is a forcing whose effects each lookback rescales."""
        switched_on = self.config.parts.effect_feedback and self.config.architecture.feedback
        return switched_on and self.forcing is not None

    @property
    def replays(self) -> bool:
        """Return whether a forecast also replays the end of its lookback."""
        switches = self.config.architecture
        switched_on = self.config.parts.replay and switches.feedback
        return switched_on and switches.dynamics == "delay" and replayed_steps(self.config) > 0

    def keep_pretrained(self, kept: bool = True) -> None:
        """Keep a copy of the first member as it is now, for the replay to fall back on."""
        self.pretrained = self.member(0).frozen_copy() if kept else None

    def forward(
        self,
        batch: Batch,
        steps: int,
        bundle: int | None = None,
    ) -> Forecast:
        """Forecast `steps` from the end of each lookback.

        `bundle` lowers the number of steps after which the network encodes its own forecast again.
        """
        inputs = self.prepare(batch)
        if self.replays:
            forecast = self.forecast_with_replay(inputs, steps, bundle)
        else:
            forecast = self.ensemble(inputs, steps, bundle)
            forecast = blend(forecast, inputs, self.operators)
        forecast = self._restore_forcing(forecast, inputs)
        return with_bounds(forecast, batch, inputs.floor, self.config)

    def prepare(self, batch: Batch) -> MemberInputs:
        """Return the windows as the members and the fitted operators read them."""
        inputs = self._read_batch(batch)
        masked = self.config.removes_shocks
        inputs = self._remove_forcing(inputs, batch, masked)
        if masked:
            inputs = self._remove_shocks(inputs)
        if masked and self.config.non_negative:
            inputs = self._choose_log_scale(inputs)
        return inputs

    # The stages of `prepare`.

    def _read_batch(self, batch: Batch) -> MemberInputs:
        """Return the lookback as it is, its lower bound, and the standardised covariates."""
        past = to_double(batch.past)
        past_covariates = None
        if batch.past_covariates is not None:
            past_covariates = self.standardise(batch.past_covariates, "past")
        static = None
        if batch.static is not None:
            static = self.standardise(batch.static, "static")
            static = static.nan_to_num().to(self.calibration.dtype)
        return MemberInputs(
            past=past,
            target_statistics=TargetStatistics(self.statistics["target"]),
            times=self.times,
            floor=self._lower_bound(past, batch.negative),
            past_covariates=past_covariates,
            static=static,
            time=None if batch.time is None else batch.time[:, past.shape[1] :],
            whole_time=batch.time,
        )

    def _lower_bound(self, past: Tensor, ever_negative: Tensor | None) -> Tensor:
        """Return (batch, 1, channels): 0 for a series that was never negative, else -infinity."""
        if not self.config.non_negative:
            return torch.full_like(past[:, :1], -torch.inf)
        if ever_negative is None:
            ever_negative = (past < 0).any(1)
        return torch.where(ever_negative.unsqueeze(1), -torch.inf, torch.zeros_like(past[:, :1]))

    def standardise(self, values: Tensor, kind: str) -> Tensor:
        """Return the "past", "future" or "static" covariates as z-scores of the training data."""
        values = to_double(values)
        mean, deviation = self.statistics[kind].to(values)
        # Nothing was learned about a column that never varied in training, so it is read as zero.
        scaled = safe_divide(values - mean, deviation) * (deviation > 0)
        return scaled.clamp(-_COVARIATE_LIMIT, _COVARIATE_LIMIT)

    def _remove_forcing(self, inputs: MemberInputs, batch: Batch, masked: bool) -> MemberInputs:
        """Remove the forcing from the lookback, and keep the link that puts it back ahead."""
        if self.forcing is None or not self.forcing.acts_on(batch):
            return inputs
        reference = self.robust_lookback(batch) if masked else inputs.past
        effects = self.forcing_effects(batch, reference)
        link = self.forcing.link(reference, effects.total)
        lookback = inputs.past.shape[1]
        residual = link.remove(inputs.past)
        return replace(
            inputs,
            past=residual,
            link=link.after(lookback),
            whole_link=link,
            calendar_holds=effects.calendar_holds,
        )

    def robust_lookback(self, batch: Batch) -> Tensor:
        """Return the lookback that sets the size of the forcing, with NaN for extreme values.

        The shock gate runs only after the forcing is removed, so that it does not take a holiday or
        a promotion for an outlier. Until then, one wild value must not set the window's mean.
        """
        past = to_double(batch.past)
        if not self.config.removes_shocks:
            return past
        assert self.forcing is not None
        # A rare promotion is expected to give an extreme value.
        margin = torch.where(self.forcing.has_rare_covariate(batch), _RARE_EVENT_MARGIN, 1.0)
        return mask_extremes(past, margin)

    def forcing_effects(self, batch: Batch, lookback: Tensor) -> AdaptedEffects:
        """Return the forcing's effects: as fitted or as `lookback` rescales them."""
        assert self.forcing is not None
        if self.adapts_effects:
            return adapt_effects(
                self.forcing, batch, lookback, self.times.seasons, self.feedback_use
            )
        effect = self.forcing.effect(batch)
        return AdaptedEffects(effect)

    def _remove_shocks(self, inputs: MemberInputs) -> MemberInputs:
        """Mask the lookback's outliers, and restate its history at today's level."""
        if self.gate is None:
            return inputs
        past = self.gate.remove_shocks(inputs.past, inputs.floor, self.times)
        return replace(inputs, past=past, with_shocks=inputs.past, as_observed=inputs.past)

    def _choose_log_scale(self, inputs: MemberInputs) -> MemberInputs:
        """Choose for each window the shifted-log scale on which its variance is steadiest."""
        shifted_log = ShiftedLog.of(inputs.past, inputs.floor, self.times.seasons)
        return replace(inputs, shifted_log=shifted_log)

    # The later stages of `forward`.

    def run_member(
        self, member: Member, inputs: MemberInputs, steps: int, bundle: int | None = None
    ) -> Forecast:
        """Return a member's forecast of the residual, on the plain scale."""
        forecast = member(inputs, steps, self._bundle(steps, bundle))
        return forecast if inputs.shifted_log is None else inputs.shifted_log.restore(forecast)

    def _bundle(self, steps: int, bundle: int | None) -> int:
        """Return how many of `steps` each encoding forecasts, if `bundle` is the caller's limit."""
        return min(bundle or steps, self.config.bundle)

    def forecast_with_replay(
        self, inputs: MemberInputs, steps: int, bundle: int | None = None
    ) -> Forecast:
        """Return the forecast of the residual as the replay corrects it.

        The fine-tuning and the operators were fitted to what the calendar leaves. Once the calendar
        has died out, they are therefore kept only as far as the replay shows that they help.
        """
        replay = Replay.of(inputs, steps, self.config)
        stacked = replay.stacked
        if len(self.members) == 1:
            # Most of a pass goes into the features, so the pretrained member shares them. Any
            # fine-tuning of the local and feedback operators, which make them, thus never fades.
            first_steps = min(replay.steps, self._bundle(replay.steps, bundle))
            features = self.member(0).compute_features(stacked, first_steps)
            stacked = replace(stacked, features=features)
        forecast = self.ensemble(stacked, replay.steps, bundle)
        on_any_harm = self.feedback_use.fades_on_any_harm
        if self.pretrained is not None:
            untuned = self.run_member(self.pretrained, stacked, replay.steps, bundle)
            gain = replay.gain(forecast, untuned, inputs.calendar_holds, on_any_harm)
            forecast = faded(forecast, untuned, replay.for_each_copy(gain))
        if self.operators:
            blended = blend(forecast, stacked, self.operators)
            gain = replay.gain(blended, forecast, inputs.calendar_holds, on_any_harm)
            forecast = faded(blended, forecast, replay.for_each_copy(gain))
        width = replay.widening(forecast)
        forecast = replay.present(forecast, steps)
        offsets = forecast.offsets * width.unsqueeze(-1).to(forecast.offsets)
        return replace(forecast, offsets=offsets)

    def ensemble(self, inputs: MemberInputs, steps: int, bundle: int | None = None) -> Forecast:
        """Return the members' mean forecast of the residual, with calibrated quantiles."""
        forecasts = [
            self.run_member(self.member(member), inputs, steps, bundle)
            for member in range(len(self.members))
        ]
        first = forecasts[0]
        points = torch.stack([one.point for one in forecasts])
        # Differences are averaged, so that members that agree give exactly their common value.
        point = points[0] + (points - points[0]).mean(0)
        offsets = [
            one.offsets * safe_divide(one.scale, first.scale).unsqueeze(-1) for one in forecasts
        ]
        mean_offsets = torch.stack(offsets).mean(0).to(self.calibration.dtype)
        calibrated = scale_gaps(mean_offsets, self.calibration)
        return replace(first, point=point, offsets=calibrated)

    def _restore_forcing(self, residual: Forecast, inputs: MemberInputs) -> Forecast:
        """Return the forecast of the series, from the forecast of its residual."""
        return residual if inputs.link is None else inputs.link.restore(residual)

    # Saving and loading.

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Make room for the pretrained member's weights, exactly if the saved network has them."""
        self.keep_pretrained(any(name.startswith(f"{prefix}pretrained.") for name in state))
        super()._load_from_state_dict(state, prefix, *args)

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore what `get_extra_state` returned, keeping it on the CPU."""
        self.statistics, fitted = from_extra_state(state)
        self.times, self.forcing, self.operators, self.feedback_use = fitted
