"""One round of estimation: the level, the drift, the seasons and the gain of each input.

These are the modes of the global operator, whose eigenvalues are fixed. Their amplitudes are linear
in the data, so each is estimated for the series and for every input at once, along an axis of
length 1 + M. The inputs' amplitudes, times their gains, are then taken off those of the series.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.network.config import Season
from knf_forecast.core.network.evidence import repetition, signs_of_change
from knf_forecast.core.network.weighting import (
    discounted_sum,
    lagged,
    repeat_over_lookback,
    retention,
    squash,
    sum_by_phase,
    survival,
    weighted_mean,
)
from knf_forecast.core.network.window import Window
from knf_forecast.core.signal import from_harmonics, harmonics, solve

# What the next reader is told for each measurement function: of each step, and of the window.
ERROR_FEATURES = 6
ERROR_SCALARS = 5
# No error is taken to be smaller than this share of a typical step.
_LEAST_SCALE = 1e-4


@dataclass(frozen=True)
class Columns:
    """The series and its inputs over the lookback."""

    values: Tensor  # (B, K, 1 + M, L)
    fitted: Tensor  # (B, 1, M, 1): each input's prior gain, which is 1 or 0
    doubt: Tensor  # (B, K, 1, L): the deviation of the inputs' effect

    def reliability(self, window: Window, scale: Tensor) -> Tensor:
        """Return each step's precision (B, K, 1, L), over that of a step with no doubt."""
        return window.observed / (1 + (self.doubt / scale).square())

    @staticmethod
    def net(values: Tensor, gains: Tensor) -> Tensor:
        """Return the series' row (B, K, 1, any) of `values`, less each input's times its gain."""
        if not gains.shape[2]:
            return values
        return values[:, :, :1] - (gains * values[:, :, 1:]).sum(2, keepdim=True)


@dataclass(frozen=True)
class Guess:
    """What a round starts from."""

    seasons: Tensor  # (B, K, 1 + M, L): the sum of the seasons, of the series and of each input
    gains: Tensor  # (B, K, M, 1)
    scale: Tensor  # (B, K, 1, 1): the recent size of the one-step error


@dataclass(frozen=True)
class Modes(Guess):
    """The result of a round. These further fields are net of the inputs' effects."""

    level: Tensor  # (B, K, 1, L): smoothed from both sides
    drift: Tensor  # (B, K, 1, 1): the mean step
    profiles: list[Tensor]  # each season's value (B, K, 1, period) at each phase
    error: Tensor  # (B, K, 1, L): of each step, as the level before it and the seasons give it
    features: Tensor  # (B, any, L): what the next reader sees of each step
    repetitions: Tensor  # (B, K, seasons, 1): how far the values behind each season repeat


def first_guess(window: Window, columns: Columns) -> Guess:
    """Return the prior gains, and the seasons of a classical decomposition."""
    gains = columns.fitted.expand_as(columns.values[:, :, 1:, :1])
    scale = torch.full_like(window.values[..., :1], 0.5)
    return Guess(classical_seasons(window, columns.values), gains, scale)


def classical_seasons(window: Window, columns: Tensor) -> Tensor:
    """Return the sum of the means by phase of `columns` (B, K, any, L), about a moving mean."""
    seasons = torch.zeros_like(columns)
    steps = torch.arange(window.length, device=columns.device)
    first = (window.length - window.span).long()
    for index, period in enumerate(window.periods):
        if not 1 < period < window.length:
            continue
        rest = columns - seasons
        weights = window.observed.expand_as(window.values)
        totals = pad(torch.cat([weights, weights * rest], 2).cumsum(-1), (1, 0))
        # Near either end, the moving mean is that of the nearest whole period.
        start = (steps - period // 2).maximum(first).clamp(max=window.length - period)
        sums = totals[..., period:] - totals[..., :-period]
        sums = sums.gather(-1, start.expand(*sums.shape[:-1], -1))
        deviations = window.observed * (rest - sums[:, :, 1:] / (sums[:, :, :1] + 1e-3))
        counts = sum_by_phase(window.observed, period) + (1.0 if index else 0.1)
        profile = sum_by_phase(deviations, period) / counts
        profile = (profile - profile.mean(-1, keepdim=True)) * (window.period(index) > 0)
        seasons = seasons + repeat_over_lookback(profile, window.length)
    return seasons


def gate_counts(seasons: int) -> tuple[int, int]:
    """Return how many gates `estimate_modes` takes for each step, and for the window."""
    return 5 + seasons, 4 + 4 * seasons


def estimate_modes(
    window: Window,
    columns: Columns,
    guess: Guess,
    priors: tuple[Season, ...],
    step_gates: Tensor,
    window_gates: Tensor,
) -> Modes:
    """Estimate the level, then the seasons, then the gains, each given the latest of the others."""
    trust, level_rate, drift_rate, gain_rate, scale_rate, *season_rates = step_gates.split(1, 2)
    drift_prior, gain_priors, *shrinkages = window_gates.split([1, 3, *[4] * len(priors)], 2)
    trust = (trust + 2).sigmoid() * columns.reliability(window, guess.scale)
    kept = retention(level_rate - window.period(0).clamp(min=4).log() / 2)
    gains = guess.gains

    adjusted = columns.values - guess.seasons
    step_weights = survival(drift_rate - 4) * trust * lagged(trust, 1) * kept
    steps = adjusted - lagged(adjusted, 1)
    drift = weighted_mean(steps, step_weights, (drift_prior + 1).clamp(-8, 8).exp())
    level, predicted, history = local_level(adjusted, drift * (1 - window.age), trust, kept)
    # An error counts only as far as there were earlier steps to predict from.
    judged = trust * history / (history + 0.1)
    recent = survival(scale_rate - 3.5) * judged
    scale = _error_scale(columns.net(adjusted - predicted, gains), recent)

    rest = columns.values - level
    profiles, repetitions = [], []
    for season, rate, shrinkage in zip(priors, season_rates, shrinkages, strict=True):
        unexplained = squash(columns.net(rest.detach(), gains.detach()) / scale.detach())
        repetitions.append(repetition(window, unexplained, trust, window.periods[season[0]]))
        profile = seasonal_profile(window, rest, gains, scale, trust, season, rate, shrinkage)
        profiles.append(profile)
        rest = rest - repeat_over_lookback(profile, window.length)
    seasons = columns.values - level - rest

    errors = columns.values - seasons - predicted
    if gains.shape[2]:
        weights = survival(gain_rate - 5.5) * judged
        gains = input_gains(errors, weights, scale, columns.fitted, gains, gain_priors)
    error, level = columns.net(errors, gains), columns.net(level, gains)
    scale = _error_scale(error, recent)
    seen = [
        error * window.observed,
        (errors[:, :, :1] - error) * window.observed,
        columns.net(rest, gains) * window.observed,
        level - level[..., -1:],
        columns.net(seasons, gains),
    ]
    features = squash(torch.cat(seen, 2) / scale)
    # Errors that go with the inputs' effect show that a gain has changed.
    agreement = squash(features[:, :, :1] * features[:, :, 1:2])
    input_errors = errors[:, :1, 1:] * judged[:, :1] / scale[:, :1]
    changes = signs_of_change(window, features[:, :, :1].mean(1, keepdim=True), input_errors)
    return Modes(
        seasons=seasons,
        gains=gains,
        scale=scale,
        level=level,
        drift=columns.net(drift, gains),
        profiles=[columns.net(profile, gains) for profile in profiles],
        error=error,
        features=torch.cat([torch.cat([features, agreement], 2).flatten(1, 2), changes], 1),
        repetitions=torch.cat(repetitions, 2),
    )


def error_scalars(window: Window, columns: Columns, modes: Modes) -> Tensor:
    """Return what the next reader sees of the whole round: (B, any)."""
    log_scale = modes.scale.log()
    # In the data's units, the errors under different functions can be compared.
    log_slopes = window.measurements.log_slopes(window.past).to(log_scale).unsqueeze(2)
    comparable = log_scale - weighted_mean(log_slopes, window.observed / (window.age + 8) ** 2)
    moved = ((modes.gains - 1) * columns.fitted).sum(2, keepdim=True)
    # The level follows a slow season, which shows in how its own course repeats.
    of_level = torch.zeros_like(log_scale)
    for index, period in enumerate(window.periods):
        lag = max(period // 8, 1)
        course = squash((modes.level - lagged(modes.level, lag) - lag * modes.drift) / modes.scale)
        repeats = repetition(window, course, lagged(window.inside, lag), period)
        of_level = torch.where(window.period(index) > 0, repeats, of_level)
    scalars = [
        log_scale / 2,
        3 * (comparable - comparable.mean(1, keepdim=True)).tanh(),
        moved.clamp(-3, 3),
        squash(5 * modes.drift / modes.scale),
        2 * of_level,
        2 * modes.repetitions.flatten(1, 2).unsqueeze(2),
    ]
    return torch.cat(scalars, 1).flatten(1)


def local_level(
    values: Tensor, trend: Tensor, trust: Tensor, kept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Smooth `values` exponentially about a `trend`, with each step's own retention `kept`.

    Returns each step's level as the steps on both sides give it, its level as the earlier steps
    alone predict it, and the total weight of those earlier steps.
    """
    weighted = torch.cat([trust, trust * (values - trend)], 2)
    kept_backwards = lagged(kept.flip(-1), 1)
    # Both directions share one scan, side by side along the axis of the functions.
    sums = discounted_sum(
        torch.cat([kept, kept_backwards], 1), torch.cat([weighted, weighted.flip(-1)], 1)
    )
    before, after = lagged(sums, 1).chunk(2, 1)
    both = kept * before + (kept_backwards * after).flip(-1) + 1e-3 * weighted
    level = both[:, :, 1:] / (both[:, :, :1] + 1e-6) + trend
    predicted = before[:, :, 1:] / (before[:, :, :1] + 1e-4) + trend
    return level, predicted, before[:, :, :1]


def seasonal_profile(
    window: Window,
    values: Tensor,
    gains: Tensor,
    scale: Tensor,
    trust: Tensor,
    season: Season,
    rate: Tensor,
    shrinkage: Tensor,
) -> Tensor:
    """Return the weighted mean (B, K, 1 + M, period) of each phase, for one `season`.

    Each harmonic is shrunk by how little it stands above the noise `scale`, and by its order.
    """
    index, cycles, log_prior, share_logit = season
    period = window.periods[index]
    if not 1 < period < window.length:
        return torch.zeros_like(values[..., :1])
    base, by_signal, by_order, prior = shrinkage.split(1, 2)
    weights = survival(rate - math.log(period * cycles)) * trust * (window.period(index) > 0)
    counts = sum_by_phase(weights, period)
    means = sum_by_phase(weights * values, period) / (
        counts + (prior + log_prior).clamp(-9, 6).exp()
    )
    coefficients = harmonics(means)
    power = Columns.net(coefficients.flatten(-2), gains).unflatten(-1, (-1, 2)).square().sum(-1)
    signal = power * counts.mean(-1, keepdim=True) / scale.square()
    order = torch.arange(period // 2 + 1, device=values.device).to(values.dtype)
    logit = 2 * base + share_logit + (1 + by_signal) * (signal + 0.5).log()
    share = (logit + by_order * order.log1p()).sigmoid() * (order > 0)
    return from_harmonics(coefficients * share.unsqueeze(-1), period)


def input_gains(
    errors: Tensor, weights: Tensor, scale: Tensor, fitted: Tensor, earlier: Tensor, priors: Tensor
) -> Tensor:
    """Regress the series' one-step errors on those of its inputs, with a ridge towards `fitted`.

    A gain that has moved in the `earlier` round is freer to move again, so that one effect can
    change while the others hold.
    """
    for_effects, for_raw, for_moved = (priors - 2).clamp(-10, 6).exp().split(1, 2)
    raw = 1 - fitted
    variance = fitted * for_effects + for_moved * (earlier - fitted).square()
    variance = variance + raw * for_raw * scale.square() / (1 + raw.sum(2, keepdim=True))
    errors = errors / scale
    gram = (weights * errors[:, :, 1:]) @ errors.mT
    identity = torch.eye(fitted.shape[2], dtype=gram.dtype, device=gram.device)
    # The second term keeps inputs that are alike solvable in single precision.
    ridge = 1 / variance + 1e-4 * (gram[..., 1:] * identity).sum(-1, keepdim=True)
    matrix = gram[..., 1:] + ridge * identity
    target = gram[..., :1] + ridge * fitted
    return solve(matrix.flatten(0, 1), target[..., 0].flatten(0, 1)).view(target.shape)


def _error_scale(error: Tensor, weights: Tensor) -> Tensor:
    return weighted_mean(error.abs(), weights, 1e-4) + _LEAST_SCALE
