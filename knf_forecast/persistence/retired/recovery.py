"""The recovery head, which forecasts how much of a shock will be undone, and how soon.

The shock gate restates a window at today's level, so the rest of the network never sees the shock.
What the gate removed, the data minus the restated window, shows where the series used to be. A row
is one channel of one window, and values are in deviations of the restated window.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.layers import exponential_decay, scaled_linear
from knf_forecast.persistence.retired.scaling import Window, safe_divide, signed_log
from knf_forecast.persistence.retired.signal import newest

_STEPS_SHOWN = 12  # the encoder reads this many of the newest removed values
_MEMORIES = (2.0, 6.0, 20.0, 80.0)  # in steps; each gives an exponentially weighted mean
_FEATURES = _STEPS_SHOWN + 3 * len(_MEMORIES)
# The levels to return to: this many of the newest removed values, and of the shortest means.
_NEWEST_ANCHORS = 2
_MEAN_ANCHORS = 3
_ANCHORS = _NEWEST_ANCHORS + _MEAN_ANCHORS
_RETURN_TIMES = (0.7, 4.0, 20.0)  # in steps: the time constants with which an anchor is approached
_ANCHOR_LIMIT = 30.0  # anchors are clipped at this distance
# Shocks are forgotten once the level has not shifted for this many steps. They fade from half that.
_SETTLING_STEPS = 12
_MAX_OUTLIER_STRETCH = 2  # a masked newest value adds at most this many widths to an interval
_SHIFT_LIMIT = 1e6  # keeps a vast shift within single precision


@dataclass
class Shocks:
    """What the gate removed from some windows."""

    shifts: Tensor  # (rows, lookback): the data minus the restated window; zero where masked
    newest_outlier: Tensor  # (rows, 1): the same difference for the newest value, if it is masked

    @classmethod
    def none(cls, window: Window) -> "Shocks":
        """Return the shocks of windows that have not been through the gate."""
        return cls(torch.zeros_like(window.values), torch.zeros_like(window.values[:, -1:]))

    @classmethod
    def of(cls, window: Window, data: Tensor, changed: Tensor, masked: Tensor) -> "Shocks":
        """Return how `data` differs from the restated `window`, in the window's units.

        All are (rows, lookback). `data` is in the units that the window had before scaling.
        `changed` marks the values that the gate altered, and `masked` those that it left as gaps.
        """
        removed = safe_divide(data - window.centre, window.scale) - window.values
        counted = changed & ~data.isnan() & (window.scale > 0)
        removed = torch.where(counted, removed.detach(), 0.0)
        removed = removed.clamp(-_SHIFT_LIMIT, _SHIFT_LIMIT).to(window.values)
        return cls(removed * ~masked, removed[:, -1:] * masked[:, -1:])


@dataclass
class RecoveryFeatures:
    """The size and the age of the shocks that were removed from some windows."""

    encoder_inputs: Tensor  # (rows, features)
    anchors: Tensor  # (rows, anchors): the levels that the forecast can return to
    width_factors: Tensor  # (rows, 1, 2): for the interval below and above the forecast


class Recovery(nn.Module):
    """Moves a forecast towards the levels that the gate removed, or on away from them."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        # Projects `RecoveryFeatures.encoder_inputs` for the encoder's first layer.
        self.context = scaled_linear(_FEATURES, hidden_size, 0.0)
        self.output = scaled_linear(hidden_size, 1 + _ANCHORS * len(_RETURN_TIMES), 0.0)

    def forward(self, hidden: Tensor, features: RecoveryFeatures, steps: int) -> Tensor:
        """Return the change (rows, steps): a share of each anchor at each speed of return.

        `hidden` is the encoder's output. The change is zero if the gate removed no recent shift.
        """
        switch_logit, shares = self.output(hidden).split([1, _ANCHORS * len(_RETURN_TIMES)], 1)
        amounts = (shares.unflatten(1, (-1, _ANCHORS)) * features.anchors.unsqueeze(1)).sum(2)
        # One switch for all shares lets a vast shock that has settled have no effect at all.
        switch = (2 * switch_logit - 1).clamp(min=-15).sigmoid()
        lead = torch.arange(1, steps + 1, dtype=hidden.dtype, device=hidden.device)
        curves = 1 - exponential_decay(lead, hidden.new_tensor(_RETURN_TIMES).unsqueeze(1))
        return (switch * amounts) @ curves


def recovery_features(shocks: Shocks) -> RecoveryFeatures:
    """Return recent means of the removed shifts, and of their changes from step to step."""
    shifts = shocks.shifts
    age = torch.arange(shifts.shape[1] - 1, -1, -1, dtype=shifts.dtype, device=shifts.device)
    removed = shifts * _unsettled_share(shifts, age)
    recency = exponential_decay(age.unsqueeze(1), removed.new_tensor(_MEMORIES))
    weights = recency / recency.sum(0)
    sizes = signed_log(removed)
    changes = signed_log(pad(removed[:, 1:] - removed[:, :-1], (1, 0)))
    features = [
        newest(sizes, _STEPS_SHOWN) / 2,
        sizes @ weights / 2,
        2 * changes @ weights,
        signed_log(10 * changes.abs() @ weights),
    ]
    clipped = removed.clamp(-_ANCHOR_LIMIT, _ANCHOR_LIMIT)
    anchors = [newest(clipped, _NEWEST_ANCHORS), clipped @ weights[:, :_MEAN_ANCHORS]]
    width_factors = _stretch_towards(shocks.newest_outlier)
    return RecoveryFeatures(torch.cat(features, 1), torch.cat(anchors, 1), width_factors)


def _unsettled_share(shifts: Tensor, age: Tensor) -> Tensor:
    """Return 1 (rows, 1) while the level is still shifting, falling to 0 once it has settled.

    A window that has settled is forecast as if it had always been at today's level.
    """
    recency = ((_SETTLING_STEPS - age) / (_SETTLING_STEPS / 2)).clamp(0, 1)
    return (recency * shifts.abs().clamp(max=1)).amax(1, keepdim=True)


def _stretch_towards(outlier: Tensor) -> Tensor:
    """Return factors (rows, 1, 2) that widen the interval on the side of a masked newest value.

    That value moves no forecast, but it may turn out to be the first of a change.
    """
    size = signed_log(outlier)
    return 1 + torch.stack([-size, size], 2).clamp(0, _MAX_OUTLIER_STRETCH)
