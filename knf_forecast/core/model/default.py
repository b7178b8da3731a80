"""The default dynamics, and the plain MLP that it is measured against."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.config import DESIGN, Config
from knf_forecast.core.data.scaling import Window
from knf_forecast.core.model.features import (
    ERROR_FEATURES,
    WINDOW_FEATURES,
    WindowSummary,
    describe_error,
    summarise,
)
from knf_forecast.core.model.layers import DynamicsOutput, scaled_linear
from knf_forecast.core.model.levels import Levels
from knf_forecast.core.model.measurements import Measurements
from knf_forecast.core.model.operators import (
    FeedbackOperator,
    GlobalOperator,
    LocalOperator,
    log_mismatch,
)
from knf_forecast.core.signal import convolve, newest, recur

_DICTIONARY = ("x",) * 52 + ("x^2", "x^3", "x^4", "exp") + ("sin",) * 8
_GLIMPSE = 16  # steps of lookback error, and of local forecast, that the encoder sees
# Keeps the shared rotations small, so that a cycle is carried by the operator that measured it.
_ROTATION_PENALTY = 2e-3
_GLIMPSE_LIMIT = 8  # in deviations of the window
# What an untrained encoder keeps of the local cycle and of the window's slope, and how far it
# moves the level from the last value towards the window's line.
_START_GAIN, _START_DRIFT, _START_ANCHOR = 0.5, 0.3, 0.5
# What `describe` finds only for `spectrum`, and training can do without.
FOR_ANALYSIS = ("local", "lags", "line", "rest")


class Encoder(nn.Module):
    """A residual MLP over the window. Its input weights are indexed by age, to fit any lookback."""

    def __init__(self, config: Config, features: int) -> None:
        super().__init__()
        size, layers = config.architecture.hidden_size, config.architecture.hidden_layers
        fading = (torch.arange(1.0, config.lookback + 1)[:, None] / 8).clamp(min=1) ** -0.7
        self.by_age = nn.Parameter(0.05 * fading * torch.randn(config.lookback, size))
        self.features = nn.Linear(features, size)
        self.layers = nn.ModuleList(nn.Linear(size, size) for _ in range(layers - 1))

    def forward(self, values: Tensor, features: Tensor, context: Tensor | None) -> Tensor:
        """(rows, lookback) and (rows, features) to (rows, hidden)."""
        hidden = torch.addmm(
            self.features(features), values.flip(1), self.by_age[: values.shape[1]]
        )
        hidden = (hidden if context is None else hidden + context).relu()
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        return hidden


class DelayDynamics(nn.Module):
    """A Koopman model whose state is a line, delay coordinates and learned measurements."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        switches = config.architecture
        names = [str(name) for name in switches.measurements or _DICTIONARY]
        self.feature_size = self.context_size = switches.hidden_size
        self.local = LocalOperator(config.lookback) if switches.local_operator else None
        self.feedback = FeedbackOperator(config.segment) if switches.feedback else None
        self.encoder = Encoder(config, WINDOW_FEATURES + ERROR_FEATURES + 2 * _GLIMPSE + 4)
        self.amplitudes = scaled_linear(switches.hidden_size, 4, 0.1)
        self.levels = Levels(switches.hidden_size) if config.design == DESIGN else None
        self.shared = GlobalOperator(len(names)) if switches.global_operator else None
        if self.shared is not None:
            self.coefficients = scaled_linear(switches.hidden_size, len(names), 0.1)
            self.measure = Measurements(names, bounded=True)

    def describe(self, window: Window, steps: int) -> dict[str, Tensor]:
        """All that the local and feedback operators make of scaled windows, with a row each."""
        summary = summarise(window.values.detach(), window.observed)
        local, lags, quality = self._lags(summary)
        rest, last = summary.rest, window.values.shape[1] - 1
        # One filter pass explains the lookback and starts the rollout.
        filtered = convolve(rest, lags, 0, last + max(steps, _GLIMPSE))
        missed = rest - pad(filtered[:, :last], (1, 0))
        error, cycle = newest(missed, _GLIMPSE), recur(filtered[:, last:], lags)
        seen = [
            summary.features,
            cycle[:, :_GLIMPSE].detach().clamp(-_GLIMPSE_LIMIT, _GLIMPSE_LIMIT),
            error.detach(),
            describe_error(missed.detach(), summary),
            quality,
        ]
        found = {"features": torch.cat(seen, 1), "error": error, "cycle": cycle[:, :steps]}
        found |= {"trend": summary.slope, "above": rest[:, -1:]}
        return found | {"local": local, "lags": lags, "line": summary.line, "rest": rest}

    def forward(
        self, window: Window, steps: int, context: Tensor | None, found: dict[str, Tensor]
    ) -> DynamicsOutput:
        """Advance scaled windows by `steps`, given what `describe` found."""
        if self.levels is not None:
            seen = self.levels.context(found["levels"])
            context = seen if context is None else context + seen
        hidden = self.encoder(window.values, found["features"], context)
        error = found["error"]
        carry, gain, anchor, drift = self.amplitudes(hidden).split(1, 1)
        gain, slope = gain + _START_GAIN, (drift + _START_DRIFT) * found["trend"]
        level = (anchor + _START_ANCHOR) * -found["above"] + carry * error[:, -1:]
        time = torch.arange(1, steps + 1, dtype=slope.dtype, device=slope.device)
        forecast = level + slope * time + gain * found["cycle"]
        parts = found | {"gain": gain, "level": level, "slope": slope}
        result = DynamicsOutput(forecast, hidden, error, parts=parts)
        if self.shared is not None:
            parts["state"] = state = self.measure(self.coefficients(hidden))
            result.forecast = torch.addmm(forecast, state, self.shared.decoder(steps).T)
            if self.training:
                rotating = state[:, len(self.shared.log_decay) :]
                result.penalty = _ROTATION_PENALTY * rotating.square().sum() / len(state)
        if self.levels is not None:
            change, result.widths = self.levels(hidden, found, result.forecast, found["cycle"])
            result.forecast, parts["level"] = result.forecast + change, level + change
        return result

    def _lags(self, summary: WindowSummary) -> tuple[Tensor, Tensor, Tensor]:
        """Lag coefficients without and with feedback, and how well they fit (rows, 4)."""
        span = summary.span
        local = trust = misfit = torch.zeros_like(span)
        similarity = local.expand(-1, 2)
        if self.local is not None:
            local, similarity = self.local(summary.signals, span, summary.shape)
        lags = local
        if self.feedback is not None:
            evidence = [similarity, log_mismatch(similarity), summary.shape]
            fitted, trust, misfit = self.feedback(summary.rest, span, torch.cat(evidence, 1))
            order = max(local.shape[1], fitted.shape[1])
            local, fitted = (pad(part, (0, order - part.shape[1])) for part in (local, fitted))
            lags = local + trust * (fitted - local)
        return local, lags, torch.cat([2 * similarity, misfit, trust], 1)


class PlainDynamics(nn.Module):
    """The same encoder with a free output layer and no operator."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.feature_size = self.context_size = config.architecture.hidden_size
        self.encoder = Encoder(config, WINDOW_FEATURES)
        self.output = scaled_linear(self.feature_size, config.bundle, 0.1)

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> DynamicsOutput:
        """Map scaled windows straight to the next `steps`."""
        summary = summarise(window.values.detach(), window.observed)
        hidden = self.encoder(window.values, summary.features, context)
        return DynamicsOutput(self.output(hidden)[:, :steps], hidden, summary.rest)
