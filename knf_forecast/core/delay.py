"""The default dynamics, and the plain MLP that it is measured against."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.config import Config
from knf_forecast.core.layers import Advance, scaled_linear
from knf_forecast.core.measurements import Measurements
from knf_forecast.core.operators import FeedbackOperator, GlobalOperator, LocalOperator
from knf_forecast.core.scaling import Window, fit_line
from knf_forecast.core.signal import convolve, newest, recur

_DICTIONARY = ("x",) * 52 + ("x^2", "x^3", "x^4", "exp") + ("sin",) * 8
_DETAIL = 24  # newest steps that the encoder also sees as differences
_GLIMPSE = 16  # steps of lookback error, and of local forecast, that the encoder sees
_SUMMARIES = 9
# Keeps the shared rotations small, so that a cycle is carried by the operator that measured it.
_ROTATION_PENALTY = 2e-3


@dataclass
class Summary:
    """A window as a line and the rest. Each field has a row per window."""

    line: Tensor
    slope: Tensor
    rest: Tensor
    span: Tensor
    signals: Tensor  # (2, rows, lookback): the rest and the steps, each of unit size
    shape: Tensor  # (rows, 3): log span, roughness, and log growth of the swings
    features: Tensor  # (rows, _DETAIL + _SUMMARIES)


def summarise(values: Tensor, observed: Tensor) -> Summary:
    """Split scaled windows (rows, lookback) into a line and the rest, and describe both."""
    span = observed.sum(1, keepdim=True).clamp(min=1)
    place = (observed.cumsum(1) - 0.5) / span * observed
    taper = 4 * place * (1 - place)
    # Tapered, or a part-finished cycle at either end would tilt the line.
    line, slope = fit_line(values, taper)
    rest = (values - line) * observed
    stepped = pad(observed[:, :-1], (1, 0))
    steps = (values - pad(values[:, :-1], (1, 0))) * stepped
    step_size = (steps.square().sum(1, keepdim=True) / span).sqrt() + 1e-4
    rest_size = (rest.square().sum(1, keepdim=True) / span).sqrt() + 1e-4
    centred = (steps - steps.sum(1, keepdim=True) / span) * stepped
    length = span.log()
    # Two smooth tapers, centred a fifth of the span apart, compare new swings with old ones.
    power = centred.square() * taper / 4 / step_size.square() + 1e-6
    growth = 2.5 * ((power * place).sum(1, keepdim=True) / (power * (1 - place)).sum(1, True)).log()
    shape = [length.clamp(max=6.3) - 3.5, (step_size / rest_size).log(), growth.clamp(-6, 6)]
    features = [
        newest(steps / step_size, _DETAIL),
        step_size.log(),
        rest_size.log(),
        values.sum(1, keepdim=True) / span,
        slope * span / 3,
        shape[0],
        shape[2] / 2,
        (length - 2.5).tanh(),
        (length - 4.5).tanh(),
        1 - 8 / span.clamp(min=8),
    ]
    signals = torch.stack([rest / rest_size, centred / step_size])
    return Summary(line, slope, rest, span, signals, torch.cat(shape, 1), torch.cat(features, 1))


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
        self.feature_size = switches.hidden_size
        self.local = LocalOperator(config.lookback) if switches.local_operator else None
        self.feedback = FeedbackOperator(config.segment) if switches.feedback else None
        self.encoder = Encoder(config, _DETAIL + _SUMMARIES + 2 * _GLIMPSE + 4)
        self.amplitudes = scaled_linear(switches.hidden_size, 4, 0.1)
        self.shared = GlobalOperator(len(names)) if switches.global_operator else None
        if self.shared is not None:
            self.coefficients = scaled_linear(switches.hidden_size, len(names), 0.1)
            self.measure = Measurements(names, bounded=True)

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> Advance:
        """Advance scaled windows by `steps`."""
        summary = summarise(window.values.detach(), window.observed)
        local, lags, quality = self._lags(summary)
        length = window.values.shape[1]
        rest = newest(summary.rest, length + _GLIMPSE)
        # One filter pass explains the newest steps and starts the rollout.
        filtered = convolve(rest, lags, length - 1, length + _GLIMPSE - 1 + max(steps, _GLIMPSE))
        error = rest[:, -_GLIMPSE:] - filtered[:, :_GLIMPSE]
        cycle = recur(filtered[:, _GLIMPSE:], lags)
        seen = [
            summary.features,
            cycle[:, :_GLIMPSE].detach().clamp(-8, 8),
            error.detach(),
            quality,
        ]
        hidden = self.encoder(window.values, torch.cat(seen, 1), context)

        carry, gain, anchor, drift = self.amplitudes(hidden).split(1, 1)
        gain, slope = gain + 0.5, (drift + 0.3) * summary.slope
        level = (anchor + 0.5) * -rest[:, -1:] + carry * error[:, -1:]
        time = torch.arange(1, steps + 1, dtype=slope.dtype, device=slope.device)
        forecast = level + slope * time + gain * cycle[:, :steps]
        parts = {"local": local, "lags": lags, "gain": gain, "level": level, "slope": slope}
        parts |= {"line": summary.line, "rest": summary.rest}
        result = Advance(forecast, hidden, error, parts=parts)
        if self.shared is not None:
            parts["state"] = state = self.measure(self.coefficients(hidden))
            result.forecast = torch.addmm(forecast, state, self.shared.decoder(steps).T)
            if self.training:
                rotating = state[:, len(self.shared.log_decay) :]
                result.penalty = _ROTATION_PENALTY * rotating.square().sum() / len(state)
        return result

    def _lags(self, summary: Summary) -> tuple[Tensor, Tensor, Tensor]:
        """Lag coefficients without and with feedback, and how well they fit (rows, 4)."""
        span = summary.span
        local = trust = misfit = torch.zeros_like(span)
        likeness = local.expand(-1, 2)
        if self.local is not None:
            local, likeness = self.local(summary.signals, span, summary.shape)
        lags = local
        if self.feedback is not None:
            mismatch = (1.01 - likeness[:, :1]).log() / 3
            evidence = [likeness, mismatch, summary.shape]
            fitted, trust, misfit = self.feedback(summary.rest, span, torch.cat(evidence, 1))
            order = max(local.shape[1], fitted.shape[1])
            local, fitted = (pad(part, (0, order - part.shape[1])) for part in (local, fitted))
            lags = local + trust * (fitted - local)
        return local, lags, torch.cat([2 * likeness, misfit, trust], 1)


class PlainDynamics(nn.Module):
    """The same encoder with a free output layer and no operator."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.feature_size = config.architecture.hidden_size
        self.encoder = Encoder(config, _DETAIL + _SUMMARIES)
        self.output = scaled_linear(self.feature_size, config.bundle, 0.1)

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> Advance:
        """Map scaled windows straight to the next `steps`."""
        summary = summarise(window.values.detach(), window.observed)
        hidden = self.encoder(window.values, summary.features, context)
        return Advance(self.output(hidden)[:, :steps], hidden, summary.rest)
