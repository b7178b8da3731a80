"""Statistics of a window that the encoder reads, defined for any lookback and any period.

An MLP does not readily learn a skew or an autocorrelation from raw lags, and these decide how far
a level or a trend should be trusted. Unnamed factors and offsets in this file only bring a feature
to about unit size. A row is one channel of one window, already centred and scaled.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.persistence.retired.scaling import fit_line
from knf_forecast.persistence.retired.signal import newest

_RECENT_DIFFERENCES = 24  # how many of the newest first differences the encoder reads one by one
WINDOW_FEATURES = _RECENT_DIFFERENCES + 20
ERROR_FEATURES = 12
_SIZE_FLOOR = 1e-4  # in deviations of the window; keeps the log of an exact fit finite
_USUAL_LOG_SPAN = 3.5  # centres the log of the number of observed steps
_LONGEST_LOG_SPAN = 6.3  # the log of about the longest lookback in pretraining
# Volatility growth compares variances at two points a fifth of the window apart. Five extends that
# to the whole window, and a half turns a log variance into a log deviation.
_GROWTH_GAIN = 5 / 2
_GROWTH_LIMIT = 6
# Raising a step's position (0 to 1) to these powers gives ever more weight to the newest steps.
_RECENCY_POWERS = (2, 5, 12, 30)


@dataclass(frozen=True)
class WindowSummary:
    """Windows split into a straight line and a residual, with statistics of both."""

    line: Tensor  # (rows, lookback)
    slope: Tensor  # (rows, 1): the line's rise in one step
    residual: Tensor  # (rows, lookback): the window minus the line; zero in the padding
    span: Tensor  # (rows, 1): the number of steps from the first observation on
    position: Tensor  # (rows, lookback): from 0 at the first observation to 1 at the last
    # (2, rows, lookback): the residual and the first differences, each of unit root mean square.
    signals: Tensor
    # (rows, 3): the log span, the log ratio of the differences' size to the residual's, and the
    # log growth of the volatility.
    descriptors: Tensor
    features: Tensor  # (rows, WINDOW_FEATURES)


def summarise(values: Tensor, observed: Tensor) -> WindowSummary:
    """Detrend windows (rows, lookback) and compute their statistics.

    `observed` has the same shape, and is zero in the padding before a row's first observation.
    """
    span = observed.sum(1, keepdim=True).clamp(min=1)
    position = (observed.cumsum(1) - 0.5) / span * observed
    # The fit is tapered, since an unfinished cycle at either end would tilt the line.
    taper = 4 * position * (1 - position)
    line, slope = fit_line(values, taper)
    residual = (values - line) * observed
    residual_size = _root_mean_square(residual, span)
    unit_residual = residual / residual_size

    has_previous = pad(observed[:, :-1], (1, 0))
    differences = (values - pad(values[:, :-1], (1, 0))) * has_previous
    difference_size = _root_mean_square(differences, span)
    unit_differences = (differences - _total(differences) / span) * has_previous / difference_size

    log_span = span.log().clamp(max=_LONGEST_LOG_SPAN) - _USUAL_LOG_SPAN
    growth = volatility_growth(unit_differences, position, taper)
    roughness = (difference_size / residual_size).log()
    features = [
        newest(differences / difference_size, _RECENT_DIFFERENCES),
        difference_size.log(),
        residual_size.log(),
        *_trend_features(values, slope, difference_size, span),
        log_span,
        growth / 2,
        *_length_features(span),
        *_range_features(values, unit_residual, unit_differences, span),
        *_moment_features(unit_differences, unit_differences / span),
    ]
    return WindowSummary(
        line=line,
        slope=slope,
        residual=residual,
        span=span,
        position=position,
        signals=torch.stack([unit_residual, unit_differences]),
        descriptors=torch.cat([log_span, roughness, growth], 1),
        features=torch.cat(features, 1),
    )


def volatility_growth(differences: Tensor, position: Tensor, taper: Tensor) -> Tensor:
    """Return the log growth (rows, 1) of the differences' size from a window's start to its end."""
    power = differences.square() * taper / 4 + 1e-6
    late_to_early = _total(power * position) / _total(power * (1 - position))
    return (_GROWTH_GAIN * late_to_early.log()).clamp(-_GROWTH_LIMIT, _GROWTH_LIMIT)


def error_features(error: Tensor, summary: WindowSummary) -> Tensor:
    """Return statistics (rows, ERROR_FEATURES) of the one-step errors (rows, lookback).

    The errors show what the window is like without its season. The statistics give more weight to
    new steps, since the oldest have no lags from which they could be predicted.
    """
    weights = _recency_weights(summary.position)
    size = _total(weights[0] * error.square()).sqrt() + _SIZE_FLOOR
    error = error / size
    weighted = weights * error
    trend_significance = summary.slope * summary.span.sqrt() / size
    recent_variance = _total(weighted[2] * error)
    roughness = _total(weights[0, :, 1:] * (error[:, 1:] - error[:, :-1]).square())
    recent_means = _total(weighted)
    features = [
        size.log(),
        trend_significance.asinh(),
        (recent_variance + 1e-2).log() / 2,
        (roughness + 1e-3).log(),
        *(2 * recent_means),
        *_moment_features(error, weighted[0]),
    ]
    return torch.cat(features, 1)


def _recency_weights(position: Tensor) -> Tensor:
    """Return weights (powers, rows, lookback) that sum to one, a set for each recency power."""
    # Both limits keep out denormal numbers, which are very slow.
    log_position = position.clamp(min=1e-9).log()
    powers = position.new_tensor(_RECENCY_POWERS).view(-1, 1, 1)
    weights = (powers * log_position).clamp(min=-30).exp()
    return weights / _total(weights)


def _trend_features(
    values: Tensor, slope: Tensor, difference_size: Tensor, span: Tensor
) -> list[Tensor]:
    """Return the mean, the rise over the window, and that rise's z-score under a random walk."""
    significance = slope * span.sqrt() / difference_size
    return [_total(values) / span, slope * span / 3, significance.asinh()]


def _length_features(span: Tensor) -> list[Tensor]:
    """Return soft indicators of a window longer than about 12, 90 and 8 steps."""
    return [(span.log() - 2.5).tanh(), (span.log() - 4.5).tanh(), 1 - 8 / span.clamp(min=8)]


def _range_features(
    values: Tensor, residual: Tensor, differences: Tensor, span: Tensor
) -> list[Tensor]:
    """Return the extremes with and without the line, the skew, and whether highs move more."""
    return [
        values.amin(1, keepdim=True) / 2,
        values.amax(1, keepdim=True) / 2,
        residual.amin(1, keepdim=True) / 2 + 1,
        residual.amax(1, keepdim=True) / 2 - 1,
        (_total(residual.square() * residual) / span).asinh(),
        2 * _total(differences.abs() * residual) / span,
    ]


def _moment_features(signal: Tensor, weighted: Tensor) -> list[Tensor]:
    """Return the skew, the mean absolute value, and the autocorrelations at lags 1 and 2.

    `signal` has unit variance, so a low mean absolute value shows heavy tails. `weighted` is the
    signal times weights that sum to one.
    """
    return [
        _total(weighted * signal.square()).asinh() / 2,
        4 * _total(weighted.abs()) - 3,
        2 * _total(weighted * pad(signal, (1, 0))[:, :-1]),
        2 * _total(weighted * pad(signal, (2, 0))[:, :-2]),
    ]


def _root_mean_square(values: Tensor, span: Tensor) -> Tensor:
    """Return each row's root mean square (rows, 1), kept above zero."""
    return (_total(values.square()) / span).sqrt() + _SIZE_FLOOR


def _total(values: Tensor) -> Tensor:
    """Return the sum over time, keeping that axis."""
    return values.sum(-1, keepdim=True)
