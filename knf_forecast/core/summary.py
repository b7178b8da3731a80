"""What the encoder is told about a window, in terms that hold for any lookback and period.

An MLP cannot work out a skew or an autocorrelation from raw lags, and these decide how far a
level or a trend should be trusted.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.scaling import fit_line
from knf_forecast.core.signal import newest

_DETAIL = 24  # newest steps that the encoder also sees as differences
WINDOW_FEATURES = _DETAIL + 20
ERROR_FEATURES = 12


@dataclass
class Summary:
    """A window as a line and the rest. Each field has a row per window."""

    line: Tensor
    slope: Tensor
    rest: Tensor
    span: Tensor
    place: Tensor  # (rows, lookback): from 0 at the first observation to 1 at the last
    signals: Tensor  # (2, rows, lookback): the rest and the steps, each of unit size
    shape: Tensor  # (rows, 3): log span, roughness, and log growth of the swings
    features: Tensor  # (rows, WINDOW_FEATURES)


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
    step_size = (_total(steps.square()) / span).sqrt() + 1e-4
    rest_size = (_total(rest.square()) / span).sqrt() + 1e-4
    swings, moves = rest / rest_size, (steps - _total(steps) / span) * stepped / step_size
    length = span.log()
    # Two smooth tapers, centred a fifth of the span apart, compare new swings with old ones.
    power = moves.square() * taper / 4 + 1e-6
    growth = 2.5 * (_total(power * place) / _total(power * (1 - place))).log()
    shape = [length.clamp(max=6.3) - 3.5, (step_size / rest_size).log(), growth.clamp(-6, 6)]
    features = [
        newest(steps / step_size, _DETAIL),
        step_size.log(),
        rest_size.log(),
        _total(values) / span,
        slope * span / 3,
        (slope * span.sqrt() / step_size).asinh(),
        shape[0],
        shape[2] / 2,
        (length - 2.5).tanh(),
        (length - 4.5).tanh(),
        1 - 8 / span.clamp(min=8),
        values.amin(1, keepdim=True) / 2,
        values.amax(1, keepdim=True) / 2,
        swings.amin(1, keepdim=True) / 2 + 1,
        swings.amax(1, keepdim=True) / 2 - 1,
        (_total(swings.square() * swings) / span).asinh(),
        2 * _total(moves.abs() * swings) / span,
        *_texture(moves, moves / span),
    ]
    signals = torch.stack([swings, moves])
    return Summary(
        line, slope, rest, span, place, signals, torch.cat(shape, 1), torch.cat(features, 1)
    )


def describe_error(error: Tensor, summary: Summary) -> Tensor:
    """Lookback errors (rows, lookback) to (rows, ERROR_FEATURES): the window without its season.

    The weights favour new steps, since the oldest have no lags to be explained by.
    """
    # The floor keeps denormal numbers out of the powers.
    log_place = summary.place.clamp(min=1e-9).log()
    weights = (error.new_tensor([2, 5, 12, 30]).view(4, 1, 1) * log_place).clamp(min=-30).exp()
    weights = weights / _total(weights)
    size = _total(weights[0] * error.square()).sqrt() + 1e-4
    error = error / size
    weighted = weights * error
    features = [
        size.log(),
        (summary.slope * summary.span.sqrt() / size).asinh(),
        (_total(weighted[2] * error) + 1e-2).log() / 2,
        (_total(weights[0, :, 1:] * (error[:, 1:] - error[:, :-1]).square()) + 1e-3).log(),
        *(2 * _total(weighted)),
        *_texture(error, weighted[0]),
    ]
    return torch.cat(features, 1)


def _texture(signal: Tensor, weighted: Tensor) -> list[Tensor]:
    """Skew, tail weight and two autocorrelations of a signal of unit size."""
    return [
        _total(weighted * signal.square()).asinh() / 2,
        4 * _total(weighted.abs()) - 3,
        2 * _total(weighted * pad(signal, (1, 0))[:, :-1]),
        2 * _total(weighted * pad(signal, (2, 0))[:, :-2]),
    ]


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
