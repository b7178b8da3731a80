"""What the prior cannot know: where a window lies in its data, and what each step is like.

The operators see one window in its own units. A small network, trained on the user's data alone,
corrects each step of their forecast and the width on either side of it.
"""

import torch
from torch import Tensor, nn

from knf_forecast.core.data.scaling import Window, divide
from knf_forecast.core.data.seasonality import CALENDAR_PERIODS, MOST_SEASONS
from knf_forecast.core.model.forcing import Link
from knf_forecast.core.model.layers import scaled_linear

_HARMONICS = (2, 3, 2)  # of the day, the week and the year
_SEASONS_AVERAGED = 8
_WIDTH = 32
_LIMIT = 8  # of a feature, in deviations of the window
_FAR = 5  # deviations from the floor, beyond which it makes no difference
_LOG_WIDTH_RANGE = (-6, 3)
TIME_FEATURES = 2 * sum(_HARMONICS)
PLACE_FEATURES = 4
_STEP_FEATURES = 3 * MOST_SEASONS + 3
# For each time feature: its order, its angle for a whole turn of each period, and its phase.
_ORDERS = torch.cat([torch.arange(1.0, count + 1).repeat(2) for count in _HARMONICS]).float()
_TURNS = 2 * torch.pi * _ORDERS * torch.block_diag(*(torch.ones(2 * n) for n in _HARMONICS)).float()
_QUARTERS = torch.cat(
    [torch.tensor([0, torch.pi / 2]).repeat_interleave(n) for n in _HARMONICS]
).float()


class StepCorrection(nn.Module):
    """One network for every step ahead, so that it serves any horizon."""

    def __init__(self, hidden_size: int, horizon: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.step = nn.Linear(_STEP_FEATURES + TIME_FEATURES + 4, _WIDTH)
        self.window = scaled_linear(hidden_size, _WIDTH, 0.3)
        self.hidden = nn.Linear(_WIDTH, _WIDTH)
        self.output = scaled_linear(_WIDTH, 3, 0.0)

    def forward(
        self, forecast: Tensor, cycle: Tensor, hidden: Tensor, steps: Tensor, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The change (rows, steps) to a forecast, and factors (rows, steps, 2) for its two widths.

        `cycle` is the local operator's part of the forecast, and `hidden` the encoder's output.
        `steps` and `times` come from `step_features` and `time_features`.
        """
        ahead = torch.arange(1, forecast.shape[1] + 1).clamp(max=self.horizon).to(forecast)
        ahead = torch.stack([ahead / self.horizon, ahead.log() / 2 - 1], 1)
        own = torch.stack([forecast, cycle], -1).detach().clamp(-_LIMIT, _LIMIT)
        seen = torch.cat([own, steps, times, ahead.expand(own.shape[0], -1, -1)], -1)
        state = (self.step(seen) + self.window(hidden).unsqueeze(1)).relu()
        output = self.output(state + self.hidden(state).relu())
        return output[..., 0], output[..., 1:].clamp(*_LOG_WIDTH_RANGE).exp()


def step_features(
    window: Window, steps: int, seasons: tuple[int, ...], link: Link | None, floor: Tensor
) -> Tensor:
    """(rows, steps, features): the same phase of each season, the forcing, and zero's nearness.

    `link` holds the steps ahead, and it and `floor` have a row for each of the window's.
    """
    values, features = window.values.detach(), []
    blank = values.new_zeros(values.shape[0], steps)
    for season in seasons:
        features += _same_phase(values, window.observed, steps, season) if season else [blank] * 3
    if link is None:
        return torch.stack([*features, blank, blank, blank + _nearness(window, floor)], -1)
    shift, gain = link.shift[:, :steps], link.gain[:, :steps]
    effect = divide(
        shift + (gain - 1) * (window.centre + window.scale * _mean(window)), window.scale
    )
    known = [_soft(effect), gain.log(), _nearness(window, (floor - shift) / gain)]
    return torch.stack(features + [part.to(values) for part in known], -1)


def time_features(time: Tensor, used: tuple[bool, ...]) -> Tensor:
    """Times (batch, steps) as harmonics of the calendar's periods; zero for those not `used`."""
    phase = time.nan_to_num().unsqueeze(-1) / time.new_tensor(CALENDAR_PERIODS)
    angle = (phase - phase.floor()).float() @ _TURNS.to(time.device) + _QUARTERS.to(time.device)
    size = torch.tensor(used, dtype=torch.float32) @ (_TURNS > 0).float() / _ORDERS.sqrt()
    return angle.sin_() * (size.to(time.device) * ~time.isnan().unsqueeze(-1))


def place_features(window: Window, seen: Tensor, floor: Tensor) -> Tensor:
    """(rows, features): the window's last value, mean and size in the training data's units.

    `seen` is (rows, 4): that data's mean, deviation, least and greatest value. Outside its range
    the features fade to zero. The last feature is how near the window is to its floor.
    """
    mean, deviation, least, most = seen.split(1, 1)
    level = window.centre + window.scale * _mean(window)
    sizes = [_soft(divide(part - mean, deviation)) for part in (window.centre, level)]
    sizes.append((divide(window.scale, deviation) + 1e-2).log().clamp(max=2))
    outside = divide(torch.maximum(least - level, level - most), deviation).clamp(0, 1)
    place = torch.cat(sizes, 1) * (1 - outside) * (deviation > 0)
    return torch.cat([place.to(window.values), _nearness(window, floor)], 1)


def _same_phase(values: Tensor, observed: Tensor, steps: int, season: int) -> list[Tensor]:
    """The newest value at each step's phase, the median of the newest three, and a longer mean."""
    lookback = values.shape[1]
    back = torch.arange(1, max(min(_SEASONS_AVERAGED, lookback // season), 1) + 1)
    index = lookback + (torch.arange(steps) % season)[:, None] - season * back
    same, known = values[:, index].clamp(-_LIMIT, _LIMIT), observed[:, index]
    first, second, third = (same[..., min(i, len(back) - 1)] for i in range(3))
    median = torch.maximum(first.minimum(second), first.maximum(second).minimum(third))
    return [first, median, (same * known).sum(-1) / known.sum(-1).clamp(min=1)]


def _nearness(window: Window, floor: Tensor) -> Tensor:
    """Two where the last value is on the floor, and zero where it is far from any."""
    distance = divide(window.centre - floor, window.scale).clamp(0, _FAR)
    return (2 * (1 - distance / _FAR) ** 3).to(window.values)


def _mean(window: Window) -> Tensor:
    total = window.values.detach().sum(1, keepdim=True)
    return total / window.observed.sum(1, keepdim=True).clamp(min=1)


def _soft(values: Tensor) -> Tensor:
    """About the value near zero, and its logarithm far from it."""
    return values.sign() * values.abs().clamp(max=1e3).log1p()
