"""The default dynamics: a Koopman model on a line, learned measurements and delay coordinates.

The operator is block diagonal, so the forecast at h steps ahead is a sum of three parts:

    level + slope * h  +  gain * cycle[h]  +  (Phi K^(h - 1) z)

The cycle continues the detrended window by an autoregression, whose coefficients come from the
local and feedback operators. K is the global operator, which advances the measurements z. An
encoder predicts the level, the slope, the gain and z. A row is one channel of one window, and all
values are in deviations of that window from its last value.

Three heads add to that sum: a recovery from shocks, a seasonal profile, and a move of the level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.encoder import Encoder
from knf_forecast.persistence.retired.features import (
    ERROR_FEATURES,
    WINDOW_FEATURES,
    WindowSummary,
    error_features,
    summarise,
)
from knf_forecast.persistence.retired.layers import DynamicsOutput, scaled_linear
from knf_forecast.persistence.retired.levels import LevelFeatures, Levels, level_features
from knf_forecast.persistence.retired.measurements import Measurements
from knf_forecast.persistence.retired.operators import (
    FeedbackOperator,
    GlobalOperator,
    LocalOperator,
    log_mismatch,
)
from knf_forecast.persistence.retired.profile import (
    ProfileFeatures,
    SeasonalProfile,
    profile_features,
)
from knf_forecast.persistence.retired.recovery import (
    Recovery,
    RecoveryFeatures,
    Shocks,
    recovery_features,
)
from knf_forecast.persistence.retired.scaling import Window
from knf_forecast.persistence.retired.signal import convolve, newest, recur

_DEFAULT_MEASUREMENTS = ("x",) * 52 + ("x^2", "x^3", "x^4", "exp") + ("sin",) * 8
_STEPS_SHOWN = 16  # the encoder reads this many of the newest errors and of the cycle's first steps
_CYCLE_LIMIT = 8  # the cycle that the encoder reads is clipped to this size
_FIT_FEATURES = 4  # the number of columns in `LagCoefficients.fit_features`
# An untrained encoder keeps these shares of the cycle and of the window's slope, and moves the
# level by the last share of the way from the last value to the window's line.
_INITIAL_GAIN = 0.5
_INITIAL_SLOPE_SHARE = 0.3
_INITIAL_REVERSION = 0.5


class LagCoefficients(NamedTuple):
    """The autoregression of each window. Coefficients are (rows, lags), from lag 1 on."""

    with_feedback: Tensor
    fit_features: Tensor  # (rows, 4): how well the two operators fit the window


@dataclass
class DelayFeatures:
    """Everything that is computed from a window before the encoder runs."""

    encoder_inputs: Tensor  # (rows, features)
    lookback_error: Tensor  # (rows, newest steps): the autoregression's one-step errors
    cycle: Tensor  # (rows, steps): the autoregression's forecast of the residual
    slope: Tensor  # (rows, 1): of the line through the window
    last_residual: Tensor  # (rows, 1): the last value's height above that line
    levels: LevelFeatures | None  # None in a network without the `Levels` head
    recovery: RecoveryFeatures | None  # likewise for the `Recovery` head
    profile: ProfileFeatures | None  # and for the `SeasonalProfile` head


class DelayDynamics(nn.Module):
    """Forecasts scaled windows: `compute_features` runs first, and `forward` takes its result."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        switches = config.architecture
        names = [str(name) for name in switches.measurements or _DEFAULT_MEASUREMENTS]
        self.feature_size = self.context_size = switches.hidden_size
        self.local = LocalOperator(config.lookback) if switches.local_operator else None
        self.feedback = FeedbackOperator(config.segment) if switches.feedback else None
        features = WINDOW_FEATURES + ERROR_FEATURES + 2 * _STEPS_SHOWN + _FIT_FEATURES
        self.encoder = Encoder(config, features)
        self.amplitudes = scaled_linear(switches.hidden_size, 4, 0.1)
        self.levels = Levels(switches.hidden_size) if config.parts.levels else None
        # Both heads read a window that the shock gate has restated.
        self.recovery = None
        if config.parts.recovery and config.removes_shocks:
            self.recovery = Recovery(switches.hidden_size)
        self.profile = None
        if config.parts.seasonal_profile and config.removes_shocks:
            self.profile = SeasonalProfile(switches.hidden_size)
        # The global operator; `global` is a keyword.
        self.shared = GlobalOperator(len(names)) if switches.global_operator else None
        if self.shared is not None:
            self.coefficients = scaled_linear(switches.hidden_size, len(names), 0.1)
            self.measure = Measurements(names, bounded=True)

    def compute_features(
        self,
        window: Window,
        steps: int,
        floor: Tensor,
        curvature: Tensor,
        shocks: Shocks,
        seasons: Sequence[int],
    ) -> DelayFeatures:
        """Detrend the windows, fit their autoregressions, and run those `steps` ahead.

        `floor` (rows, 1) is the series' lower bound, in the units that the window had before
        scaling. `curvature` (rows, 1) says how logarithmic those units are, from 0 to 1. `shocks`
        is what the gate removed, and `seasons` are the training data's periods.
        """
        summary = summarise(window.values.detach(), window.observed)
        lags = self.lag_coefficients(summary)
        residual = summary.residual
        error, cycle = run_autoregression(residual, lags.with_feedback, max(steps, _STEPS_SHOWN))
        newest_error = newest(error, _STEPS_SHOWN)
        encoder_inputs = [
            summary.features,
            cycle[:, :_STEPS_SHOWN].detach().clamp(-_CYCLE_LIMIT, _CYCLE_LIMIT),
            newest_error.detach(),
            error_features(error.detach(), summary),
            lags.fit_features,
        ]
        return DelayFeatures(
            encoder_inputs=torch.cat(encoder_inputs, 1),
            lookback_error=newest_error,
            cycle=cycle[:, :steps],
            slope=summary.slope,
            last_residual=residual[:, -1:],
            levels=None if self.levels is None else level_features(window, floor, curvature),
            recovery=None if self.recovery is None else recovery_features(shocks),
            profile=None if self.profile is None else profile_features(window, seasons, steps),
        )

    def lag_coefficients(self, summary: WindowSummary) -> LagCoefficients:
        """Return each window's lag coefficients; an operator that is switched off adds none."""
        zero = torch.zeros_like(summary.span)
        if self.local is None:
            local = zero
            similarity = zero.expand(-1, 2)
        else:
            local, similarity = self.local(summary.signals, summary.span, summary.descriptors)
        if self.feedback is None:
            return LagCoefficients(local, torch.cat([2 * similarity, zero, zero], 1))
        window_features = torch.cat([similarity, log_mismatch(similarity), summary.descriptors], 1)
        feedback = self.feedback(summary.residual, summary.span, window_features)
        order = max(local.shape[1], feedback.lags.shape[1])
        local = pad(local, (0, order - local.shape[1]))
        least_squares = pad(feedback.lags, (0, order - feedback.lags.shape[1]))
        fit_features = torch.cat([2 * similarity, feedback.log_misfit, feedback.trust], 1)
        lags = add_feedback(local, least_squares, feedback.trust)
        return LagCoefficients(lags, fit_features)

    def forward(
        self, window: Window, steps: int, context: Tensor | None, features: DelayFeatures
    ) -> DynamicsOutput:
        """Forecast `steps` ahead. `context` (rows, hidden) is a further input of the encoder."""
        hidden = self._encode(window, context, features)
        output = self._continue_line_and_cycle(hidden, features, steps)
        output = self._add_global_modes(output, steps)
        output = self._add_recovery(output, features, steps)
        output = self._add_seasonal_profile(output, features)
        return self._revert_level(output, features)

    def _encode(self, window: Window, context: Tensor | None, features: DelayFeatures) -> Tensor:
        """Return the encoder's output (rows, hidden)."""
        for head, its_features in (
            (self.levels, features.levels),
            (self.recovery, features.recovery),
            (self.profile, features.profile),
        ):
            if head is not None and its_features is not None:
                projected = head.context(its_features.encoder_inputs)
                context = projected if context is None else context + projected
        return self.encoder(window.values, features.encoder_inputs, context)

    def _continue_line_and_cycle(
        self, hidden: Tensor, features: DelayFeatures, steps: int
    ) -> DynamicsOutput:
        """Return the forecast level + slope * h + gain * cycle[h], for h from 1 to `steps`."""
        error_share, gain, reversion, slope_share = self.amplitudes(hidden).split(1, 1)
        gain = gain + _INITIAL_GAIN
        slope = (slope_share + _INITIAL_SLOPE_SHARE) * features.slope
        towards_line = (reversion + _INITIAL_REVERSION) * -features.last_residual
        level = towards_line + error_share * features.lookback_error[:, -1:]
        lead = torch.arange(1, steps + 1, dtype=slope.dtype, device=slope.device)
        return DynamicsOutput(
            forecast=level + slope * lead + gain * features.cycle,
            hidden=hidden,
        )

    def _add_global_modes(self, output: DynamicsOutput, steps: int) -> DynamicsOutput:
        """Add the forecast of the global operator, from the measurements z = G(Psi(x))."""
        if self.shared is None:
            return output
        measurements = self.measure(self.coefficients(output.hidden))
        forecast = torch.addmm(output.forecast, measurements, self.shared.decoder(steps).T)
        return replace(output, forecast=forecast)

    def _add_recovery(
        self, output: DynamicsOutput, features: DelayFeatures, steps: int
    ) -> DynamicsOutput:
        """Add the expected return towards the levels that the shock gate removed."""
        if self.recovery is None or features.recovery is None:
            return output
        recovery = self.recovery(output.hidden, features.recovery, steps)
        return replace(
            output,
            forecast=output.forecast + recovery,
            width_factors=features.recovery.width_factors.expand(-1, steps, -1),
        )

    def _add_seasonal_profile(
        self, output: DynamicsOutput, features: DelayFeatures
    ) -> DynamicsOutput:
        """Add a share of the seasonal profile, and move towards the seasonally adjusted level."""
        if self.profile is None:
            return output
        change, profile = self.profile(output.hidden, features.profile)
        forecast = output.forecast + change + profile
        return replace(output, forecast=forecast)

    def _revert_level(self, output: DynamicsOutput, features: DelayFeatures) -> DynamicsOutput:
        """Move the level towards a recent mean or the lower bound, and set the widths' factors."""
        if self.levels is None:
            return output
        change, factors = self.levels(
            output.hidden, features.levels, output.forecast, features.cycle
        )
        forecast = output.forecast + change
        if output.width_factors is not None:
            factors = factors * output.width_factors
        return replace(output, forecast=forecast, width_factors=factors)


def add_feedback(local: Tensor, least_squares: Tensor, trust: Tensor) -> Tensor:
    """Return a^l + a^c, where the feedback a^c = tau (a* - a^l) moves towards least squares."""
    return local + trust * (least_squares - local)


def run_autoregression(residual: Tensor, lags: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return the one-step errors (rows, lookback) and the forecast (rows, steps) of `residual`.

    The model is r[t] = sum_j lags[j] r[t - 1 - j], with zeros before the lookback.
    """
    last = residual.shape[1] - 1
    # One convolution gives both the fit of the lookback and its part in every step ahead.
    predicted = convolve(residual, lags, 0, last + steps)
    error = residual - pad(predicted[:, :last], (1, 0))
    return error, recur(predicted[:, last:], lags)
