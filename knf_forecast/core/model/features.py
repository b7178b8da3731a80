"""What the encoder is told about a window, in terms that hold for any lookback and period.

An MLP cannot work out a skew or an autocorrelation from raw lags, and these decide how far a
level or a trend should be trusted. The unnamed factors only bring a feature to about unit size.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.data.scaling import fit_line
from knf_forecast.core.signal import newest

_DETAIL = 24  # newest steps that the encoder also sees as differences
WINDOW_FEATURES = _DETAIL + 20
ERROR_FEATURES = 12
_SIZE_FLOOR = 1e-4  # in deviations of the window; keeps the log of an exact fit finite
_USUAL_LOG_SPAN = 3.5
_LONGEST_LOG_SPAN = 6.3  # about the longest lookback that the prior has seen
# The two tapers are centred a fifth of the span apart, and they compare squares: 5 / 2.
_GROWTH_GAIN = 2.5
_GROWTH_LIMIT = 6
_RECENCY_POWERS = (2, 5, 12, 30)  # of a step's place in the window; each gives a set of weights


@dataclass
class WindowSummary:
    """A window as a line and the rest. Each field has a row per window."""

    line: Tensor
    slope: Tensor
    rest: Tensor
    span: Tensor
    place: Tensor  # (rows, lookback): from 0 at the first observation to 1 at the last
    signals: Tensor  # (2, rows, lookback): the rest and the steps, each of unit size
    shape: Tensor  # (rows, 3): log span, roughness, and log growth of the swings
    features: Tensor  # (rows, WINDOW_FEATURES)


def summarise(values: Tensor, observed: Tensor) -> WindowSummary:
    """Split scaled windows (rows, lookback) into a line and the rest, and describe both."""
    span = observed.sum(1, keepdim=True).clamp(min=1)
    place = (observed.cumsum(1) - 0.5) / span * observed
    taper = 4 * place * (1 - place)
    # Tapered, or a part-finished cycle at either end would tilt the line.
    line, slope = fit_line(values, taper)
    rest = (values - line) * observed
    stepped = pad(observed[:, :-1], (1, 0))
    steps = (values - pad(values[:, :-1], (1, 0))) * stepped
    step_size, rest_size = _size(steps, span), _size(rest, span)
    swings, moves = rest / rest_size, (steps - _total(steps) / span) * stepped / step_size
    length = span.log().clamp(max=_LONGEST_LOG_SPAN) - _USUAL_LOG_SPAN
    growth = swing_growth(moves, place, taper)
    features = [
        newest(steps / step_size, _DETAIL),
        step_size.log(),
        rest_size.log(),
        *_trend_features(values, slope, step_size, span),
        length,
        growth / 2,
        *_length_features(span),
        *_range_features(values, swings, moves, span),
        *_texture(moves, moves / span),
    ]
    shape = torch.cat([length, (step_size / rest_size).log(), growth], 1)
    signals = torch.stack([swings, moves])
    return WindowSummary(line, slope, rest, span, place, signals, shape, torch.cat(features, 1))


def swing_growth(moves: Tensor, place: Tensor, taper: Tensor) -> Tensor:
    """The log growth (rows, 1) of the steps' size from the start of a window to its end."""
    power = moves.square() * taper / 4 + 1e-6
    ratio = _total(power * place) / _total(power * (1 - place))
    return (_GROWTH_GAIN * ratio.log()).clamp(-_GROWTH_LIMIT, _GROWTH_LIMIT)


def _trend_features(values: Tensor, slope: Tensor, step_size: Tensor, span: Tensor) -> list[Tensor]:
    """The mean, the rise over the window, and how significant that rise is for a random walk."""
    return [_total(values) / span, slope * span / 3, (slope * span.sqrt() / step_size).asinh()]


def _length_features(span: Tensor) -> list[Tensor]:
    """Soft switches for windows longer than about 12, 90 and 8 steps."""
    return [(span.log() - 2.5).tanh(), (span.log() - 4.5).tanh(), 1 - 8 / span.clamp(min=8)]


def _range_features(values: Tensor, swings: Tensor, moves: Tensor, span: Tensor) -> list[Tensor]:
    """The extremes with and without the line, the skew, and whether high values move more."""
    return [
        values.amin(1, keepdim=True) / 2,
        values.amax(1, keepdim=True) / 2,
        swings.amin(1, keepdim=True) / 2 + 1,
        swings.amax(1, keepdim=True) / 2 - 1,
        (_total(swings.square() * swings) / span).asinh(),
        2 * _total(moves.abs() * swings) / span,
    ]


def describe_error(error: Tensor, summary: WindowSummary) -> Tensor:
    """Lookback errors (rows, lookback) to (rows, ERROR_FEATURES): the window without its season.

    The weights favour new steps, since the oldest have no lags to be explained by.
    """
    # The floor keeps denormal numbers out of the powers.
    log_place = summary.place.clamp(min=1e-9).log()
    weights = (error.new_tensor(_RECENCY_POWERS).view(4, 1, 1) * log_place).clamp(min=-30).exp()
    weights = weights / _total(weights)
    size = _total(weights[0] * error.square()).sqrt() + _SIZE_FLOOR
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


def _size(values: Tensor, span: Tensor) -> Tensor:
    return (_total(values.square()) / span).sqrt() + _SIZE_FLOOR


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)
