"""Where a window lies against its own means and against zero, and what follows from that."""

import torch
from torch import Tensor, nn

from knf_forecast.core.data.scaling import Window, divide
from knf_forecast.core.model.layers import scaled_linear

_RECENCY_POWERS = (0, 3, 12)  # of a step's place in the window; each gives a set of weights
_ANCHORS = len(_RECENCY_POWERS) + 1
_FEATURES = 2 * len(_RECENCY_POWERS) + 6
_FAR = 16.0  # deviations from the floor, beyond which it makes no difference
_ON_FLOOR = 1e-3
_FLOOR_REACH = 0.1  # in deviations: how far above the floor a step's width still feels it
_CYCLE_LIMIT = 3
_LOG_WIDTH_RANGE = (-8, 2)


class Levels(nn.Module):
    """Lets the encoder see zero, settle on a mean or on the floor, and vary the width by step."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.context = scaled_linear(_FEATURES, hidden_size, 0.1)
        self.output = scaled_linear(hidden_size, _ANCHORS + 4, 0.01)

    def forward(
        self, hidden: Tensor, found: dict[str, Tensor], forecast: Tensor, cycle: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The change (rows, 1) to a forecast's level, and factors (rows, steps, 2) for its widths.

        Each width follows the `cycle` (rows, steps), and the forecast's nearness to the floor.
        """
        shares, slopes = self.output(hidden).split([_ANCHORS, 4], 1)
        change = (shares * found["anchors"]).sum(1, keepdim=True)
        height = (forecast + change - found["floor"]).detach().relu()
        basis = [cycle.detach().clamp(-_CYCLE_LIMIT, _CYCLE_LIMIT), 2 / (1 + height / _FLOOR_REACH)]
        widths = torch.stack(basis, -1) @ slopes.unflatten(1, (2, 2))
        return change, widths.clamp(*_LOG_WIDTH_RANGE).exp()


def describe_levels(window: Window, floor: Tensor, bend: Tensor) -> dict[str, Tensor]:
    """What `Levels` reads, from the floor and the curve's bend, each (rows, 1)."""
    values, observed = window.values.detach(), window.observed
    depth = divide(window.centre.detach() - floor, window.scale).clamp(0, _FAR).to(values)
    place = observed.cumsum(1) / observed.sum(1, keepdim=True).clamp(min=1)
    weights = torch.stack([place.clamp(min=1e-2) ** power for power in _RECENCY_POWERS], 1)
    weights = weights * observed.unsqueeze(1)
    signals = torch.stack([values, (values + depth < _ON_FLOOR).to(values)], -1)
    means, zeros = (weights @ signals / weights.sum(2, keepdim=True).clamp(min=1)).unbind(-1)
    heights = torch.cat([depth, depth + means[:, :1]], 1).clamp(min=0)
    features = [
        means.asinh(),
        3 * zeros,
        signals[:, -1, 1:],
        3 / (1 + heights) * (depth < _FAR),
        (1 - zeros[:, :1] + 1e-2).log(),
        2 * bend.to(values),
        2 * bend.to(values) / (1 + heights[:, 1:]),
    ]
    # Only a window that touches the floor may settle on it.
    anchors = torch.cat([means, -depth * zeros[:, :1]], 1)
    return {"levels": torch.cat(features, 1), "anchors": anchors, "floor": -depth}
