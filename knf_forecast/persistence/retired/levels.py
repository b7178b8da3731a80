"""Mean reversion and the lower bound: the head that moves a forecast's level and shapes its width.

A scaled window is centred on its last value, so it no longer shows where zero is. These features
restore that. "The floor" is the series' lower bound: zero if it has never been negative, and
otherwise minus infinity. A row is one channel of one window, and values are in its deviations.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.layers import scaled_linear
from knf_forecast.persistence.retired.scaling import Window, safe_divide

# Raising a step's position (0 to 1) to these powers gives the plain mean and two recent means.
_RECENCY_POWERS = (0, 3, 12)
_ANCHORS = len(_RECENCY_POWERS) + 1  # the levels to revert to: those means, and the floor
_FEATURES = 2 * len(_RECENCY_POWERS) + 6
_FAR = 16.0  # a floor that is this far below the last value counts as no floor
_ON_FLOOR = 1e-3  # a value within this distance of the floor counts as lying on it
_FLOOR_REACH = 0.1  # at this height above the floor, its effect on the width is halved
_CYCLE_LIMIT = 3  # the cycle is clipped to this size before it acts on the width
_LOG_WIDTH_RANGE = (-8, 2)


@dataclass
class LevelFeatures:
    """Where windows lie against their own means and against the floor."""

    encoder_inputs: Tensor  # (rows, features)
    anchors: Tensor  # (rows, anchors): the levels that the forecast can revert to
    floor: Tensor  # (rows, 1): the floor in the window's units, and no lower than -_FAR


class Levels(nn.Module):
    """Moves a forecast towards a recent mean or the floor, and varies its width by step."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        # Projects `LevelFeatures.encoder_inputs` for the encoder's first layer.
        self.context = scaled_linear(_FEATURES, hidden_size, 0.1)
        self.output = scaled_linear(hidden_size, _ANCHORS + 4, 0.01)

    def forward(
        self, hidden: Tensor, features: LevelFeatures, forecast: Tensor, cycle: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the change of level (rows, 1) and the lower and upper widths' factors.

        `hidden` is the encoder's output, and `cycle` the periodic part of the `forecast` (rows,
        steps). The factors (rows, steps, 2) are log-linear in the cycle and in the forecast's
        closeness to the floor.
        """
        anchor_weights, width_weights = self.output(hidden).split([_ANCHORS, 4], 1)
        change = (anchor_weights * features.anchors).sum(1, keepdim=True)
        height = (forecast + change - features.floor).detach().relu()
        closeness = 2 / (1 + height / _FLOOR_REACH)
        cycle = cycle.detach().clamp(-_CYCLE_LIMIT, _CYCLE_LIMIT)
        log_factors = torch.stack([cycle, closeness], -1) @ width_weights.unflatten(1, (2, 2))
        return change, log_factors.clamp(*_LOG_WIDTH_RANGE).exp()


def level_features(window: Window, floor: Tensor, curvature: Tensor) -> LevelFeatures:
    """Return the windows' recent means, their height above the floor, and how often they lie on it.

    `floor` (rows, 1) is in the units that the window had before scaling. `curvature` (rows, 1) says
    how logarithmic those units are, from 0 for plain ones to 1 for a logarithm.
    """
    values = window.values.detach()
    last_height = safe_divide(window.centre.detach() - floor, window.scale)
    last_height = last_height.clamp(0, _FAR).to(values)
    on_floor = (values + last_height < _ON_FLOOR).to(values)
    averages = _recent_means(torch.stack([values, on_floor], -1), window.observed)
    means, floor_shares = averages.unbind(-1)
    floor_share = floor_shares[:, :1]
    # The heights above the floor of the last value and of the plain mean.
    heights = torch.cat([last_height, last_height + means[:, :1]], 1).clamp(min=0)
    curvature = curvature.to(values)
    features = [
        means.asinh(),
        3 * floor_shares,
        on_floor[:, -1:],
        3 / (1 + heights) * (last_height < _FAR),
        (1 - floor_share + 1e-2).log(),
        2 * curvature,
        2 * curvature / (1 + heights[:, 1:]),
    ]
    # A window may revert to the floor only as far as it has been lying there.
    anchors = torch.cat([means, -last_height * floor_share], 1)
    return LevelFeatures(torch.cat(features, 1), anchors, -last_height)


def _recent_means(signals: Tensor, observed: Tensor) -> Tensor:
    """Return weighted means (rows, recency powers, columns) of (rows, lookback, columns)."""
    position = observed.cumsum(1) / observed.sum(1, keepdim=True).clamp(min=1)
    weights = torch.stack([position.clamp(min=1e-2) ** power for power in _RECENCY_POWERS], 1)
    weights = weights * observed.unsqueeze(1)
    return weights @ signals / weights.sum(2, keepdim=True).clamp(min=1)
