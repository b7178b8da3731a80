"""The seasonal-profile head: a classical decomposition of each window into a season and a level.

A lag replays all that happened a cycle ago, the drift of the level included. The profile holds the
seasonal shape alone, so it can be carried to whatever level the newest steps show. A row is one
channel of one window, and values are in deviations of that window from its last value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.layers import exponential_decay, scaled_linear
from knf_forecast.persistence.retired.moving import moving_average
from knf_forecast.persistence.retired.scaling import Window, signed_log
from knf_forecast.persistence.retired.seasons import window_periods
from knf_forecast.persistence.retired.signal import newest

# Each memory gives an exponentially weighted mean: a profile, or a seasonally adjusted level.
_CYCLE_MEMORIES = (1.5, 6.0)  # in cycles
_LEVEL_MEMORIES = (0.3, 1.5, 4.0, 12.0)  # in steps
_STEPS_SHOWN = 12  # the encoder reads this many of the newest seasonally adjusted steps
_FEATURES = _STEPS_SHOWN + len(_LEVEL_MEMORIES) + 6
_MIN_LENGTH = 3  # a shorter window is padded, so that it has room for a period of two
_LEAST_STEP = 1e-4  # added to a mean step, so that a flat window can be divided by it
_LEAST_WEIGHT = 1e-9  # added to a total weight, which is zero for a phase that was never seen


@dataclass
class ProfileFeatures:
    """The seasonal decomposition of some windows."""

    encoder_inputs: Tensor  # (rows, features)
    period: Tensor  # (rows, 1)
    profiles: Tensor  # (rows, cycle memories, steps): the seasonal shapes over the steps ahead
    levels: Tensor  # (rows, level memories): recent means of the seasonally adjusted window


class SeasonalProfile(nn.Module):
    """Adds shares of the seasonal profiles and of the seasonally adjusted levels to a forecast."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        # Projects `ProfileFeatures.encoder_inputs` for the encoder's first layer.
        self.context = scaled_linear(_FEATURES, hidden_size, 0.0)
        self.output = scaled_linear(hidden_size, len(_CYCLE_MEMORIES) + len(_LEVEL_MEMORIES), 0.0)

    def forward(self, hidden: Tensor, features: ProfileFeatures) -> tuple[Tensor, Tensor]:
        """Return the change of level (rows, 1) and the seasonal part (rows, steps)."""
        sizes = [len(_CYCLE_MEMORIES), len(_LEVEL_MEMORIES)]
        profile_shares, level_shares = self.output(hidden).split(sizes, 1)
        # The levels are much alike, as are the profiles. In a sum, a gradient step would move them
        # all the same way and overshoot, so they are averaged.
        change = (level_shares * features.levels).mean(1, keepdim=True)
        return change, (profile_shares.unsqueeze(2) * features.profiles).mean(1)


def profile_features(window: Window, seasons: Sequence[int], steps: int) -> ProfileFeatures:
    """Decompose each window at its own period, and continue its season for `steps`.

    `seasons` are the periods that the training data had, which a window favours.
    """
    length = max(window.values.shape[1], _MIN_LENGTH)
    values = newest(window.values.detach(), length)
    observed = newest(window.observed, length)
    span = observed.sum(1, keepdim=True).clamp(min=1)
    has_previous = pad(observed[:, :-1], (1, 0))
    changes, step_size = _changes_and_mean_size(values, has_previous, span)
    period, autocorrelation = window_periods(
        signed_log(changes / step_size), has_previous > 0, seasons
    )

    age = torch.arange(length - 1, -1, -1, dtype=values.dtype, device=values.device)
    detrended = values - moving_average(values, period, first=length - span.long())
    profiles = _means_by_phase(detrended, observed, age, period, steps)
    recent_profile, settled_profile = profiles[..., :length].unbind(1)

    adjusted = (values - settled_profile) * observed
    recency = exponential_decay(age.unsqueeze(1), values.new_tensor(_LEVEL_MEMORIES))
    levels = adjusted @ recency / (observed @ recency + _LEAST_WEIGHT)
    adjusted_changes, noise = _changes_and_mean_size(adjusted, has_previous, span)
    shape_drift = ((recent_profile - settled_profile).abs() * observed).sum(1, keepdim=True) / span
    # The numbers here only bring each feature to about unit size.
    features = [
        signed_log(newest(adjusted_changes, _STEPS_SHOWN) / noise),
        signed_log((levels - adjusted[:, -1:]) / noise),
        noise.log() / 2 + 1,
        (noise / step_size).log(),
        3 * autocorrelation,
        (span / period).log() - 1.5,
        period.to(values.dtype).log() - 2.5,
        signed_log(3 * shape_drift / noise),
    ]
    return ProfileFeatures(torch.cat(features, 1), period, profiles[..., length:], levels)


def _changes_and_mean_size(
    values: Tensor, has_previous: Tensor, span: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the first differences (rows, lookback), and their mean size over `span` steps."""
    changes = (values - pad(values[:, :-1], (1, 0))) * has_previous
    return changes, changes.abs().sum(1, keepdim=True) / span + _LEAST_STEP


def _means_by_phase(
    values: Tensor, observed: Tensor, age: Tensor, period: Tensor, steps: int
) -> Tensor:
    """Return for each step the recent mean of the `values` at its phase of the season.

    The result is (rows, cycle memories, lookback + `steps`). `age` counts back from the last value.
    """
    length = values.shape[1]
    phase = torch.arange(length + steps, device=values.device) % period
    phase = phase.unsqueeze(1).expand(-1, len(_CYCLE_MEMORIES), -1)
    memories = values.new_tensor(_CYCLE_MEMORIES).view(-1, 1) * period.unsqueeze(1)
    weights = exponential_decay(age, memories) * observed.unsqueeze(1)

    def sum_by_phase(terms: Tensor) -> Tensor:
        return torch.zeros_like(terms).scatter_add(2, phase[..., :length], terms)

    means = sum_by_phase(weights * values.unsqueeze(1)) / (sum_by_phase(weights) + _LEAST_WEIGHT)
    return means.gather(2, phase)
