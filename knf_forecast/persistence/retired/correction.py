"""A correction of each forecast step, learned from the user's data alone, and its input features.

The pretrained dynamics see one window in its own units. They cannot know the data's seasons, its
calendar, or what an absolute level means in it. A small network reads those, and corrects each
step of the forecast and the interval's width on either side of it.

A row is one channel of one window. "The floor" is the series' lower bound: zero if it has never
been negative, and otherwise minus infinity.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.forcing import Link
from knf_forecast.persistence.retired.layers import scaled_linear
from knf_forecast.persistence.retired.scaling import Window, safe_divide
from knf_forecast.persistence.retired.seasons import CALENDAR_PERIODS, MOST_SEASONS
from knf_forecast.persistence.retired.target_statistics import TargetStatistics

_HARMONICS = (2, 3, 2)  # how many Fourier terms the day, the week and the year each get
_SEASONS_AVERAGED = 8  # the seasonal mean covers at most this many of the newest cycles
_HIDDEN_SIZE = 32
_FEATURE_LIMIT = 8  # values are clipped to this many deviations of the window
_FAR = 5  # a floor this many deviations below the last value counts as no floor
_LOG_WIDTH_RANGE = (-6, 3)
TIME_FEATURES = 2 * sum(_HARMONICS)
ABSOLUTE_LEVEL_FEATURES = 4
_STEP_FEATURES = 3 * MOST_SEASONS + 3

# The time features are, for each period, its sines and then its cosines. These tables let one
# matrix product and one sine compute them all: the harmonic number of each feature, which period
# it belongs to (periods, features), its angle over a whole period, and its phase shift.
_ORDERS = torch.cat([torch.arange(1, count + 1).repeat(2) for count in _HARMONICS]).float()
_PERIOD_OF_FEATURE = torch.block_diag(*(torch.ones(2 * count) for count in _HARMONICS)).float()
_ANGLES = 2 * torch.pi * _ORDERS * _PERIOD_OF_FEATURE
_PHASE_SHIFTS = torch.cat(
    [torch.tensor([0, torch.pi / 2]).repeat_interleave(count) for count in _HARMONICS]
).float()


@dataclass
class CorrectionFeatures:
    """What the heads that are trained on the user's data read of a window."""

    steps: Tensor  # (rows, steps, features), from `step_features`
    absolute_level: Tensor  # (rows, features), from `absolute_level_features`


class StepCorrection(nn.Module):
    """An MLP that is applied to every step ahead, so that its weights serve any horizon."""

    def __init__(self, hidden_size: int, horizon: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.step = nn.Linear(_STEP_FEATURES + TIME_FEATURES + 4, _HIDDEN_SIZE)
        self.window = scaled_linear(hidden_size, _HIDDEN_SIZE, 0.3)
        self.hidden = nn.Linear(_HIDDEN_SIZE, _HIDDEN_SIZE)
        # Starting at zero, the correction leaves the pretrained forecast as it is.
        self.output = scaled_linear(_HIDDEN_SIZE, 3, 0.0)

    def forward(
        self, forecast: Tensor, cycle: Tensor, hidden: Tensor, steps: Tensor, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the change to `forecast` (rows, steps) and its widths' factors (rows, steps, 2).

        `cycle` is the periodic part of the forecast, and `hidden` the encoder's output. `steps` and
        `times` come from `step_features` and `time_features`.
        """
        lead = torch.arange(1, forecast.shape[1] + 1).clamp(max=self.horizon).to(forecast)
        lead_features = torch.stack([lead / self.horizon, lead.log() / 2 - 1], 1)
        lead_features = lead_features.expand(forecast.shape[0], -1, -1)
        predicted = torch.stack([forecast, cycle], -1).detach()
        predicted = predicted.clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)
        inputs = torch.cat([predicted, steps, times, lead_features], -1)
        state = (self.step(inputs) + self.window(hidden).unsqueeze(1)).relu()
        output = self.output(state + self.hidden(state).relu())
        return output[..., 0], output[..., 1:].clamp(*_LOG_WIDTH_RANGE).exp()


def step_features(
    window: Window, steps: int, seasons: tuple[int, ...], link: Link | None, floor: Tensor
) -> Tensor:
    """Return features (rows, steps, features) of each step ahead.

    Each of the `seasons` gives three seasonal naive forecasts, or zeros if its period is zero. The
    last three features are the effect of the calendar and future covariates in deviations of the
    window, the log of its multiplicative part, and the closeness of the `floor` (rows, 1). `link`
    holds that effect for the steps ahead, as (rows, steps).
    """
    values = window.values.detach()
    zeros = values.new_zeros(values.shape[0], steps)
    features = []
    for season in seasons:
        if season:
            features += _seasonal_naive_forecasts(values, window.observed, steps, season)
        else:
            features += [zeros] * 3
    if link is None:
        features += [zeros, zeros, zeros + _closeness_to_floor(window, floor)]
        return torch.stack(features, -1)
    shift = link.shift[:, :steps]
    gain = link.gain[:, :steps]
    effect = safe_divide(shift + (gain - 1) * _unscaled_mean(window), window.scale)
    # The window has had the effect removed, so the floor must have it removed too.
    closeness = _closeness_to_floor(window, (floor - shift) / gain)
    features += [_signed_log(effect).to(values), gain.log().to(values), closeness]
    return torch.stack(features, -1)


def time_features(time: Tensor, used: tuple[bool, ...]) -> Tensor:
    """Return Fourier terms (batch, steps, TIME_FEATURES) of times (batch, steps) in days.

    The periods are the day, the week and the year. The terms are zero for a period that is not
    `used`, and at a time that is NaN. The k-th harmonic has the amplitude 1 / sqrt(k).
    """
    cycles = time.nan_to_num().unsqueeze(-1) / time.new_tensor(CALENDAR_PERIODS)
    # Whole cycles are dropped first, since single precision cannot hold them and the phase too.
    phase = (cycles - cycles.floor()).float()
    angle = phase @ _ANGLES.to(time.device) + _PHASE_SHIFTS.to(time.device)
    amplitude = torch.tensor(used, dtype=torch.float32) @ _PERIOD_OF_FEATURE / _ORDERS.sqrt()
    return angle.sin_() * (amplitude.to(time.device) * ~time.isnan().unsqueeze(-1))


def absolute_level_features(window: Window, training: TargetStatistics, floor: Tensor) -> Tensor:
    """Return features (rows, 4) of where a window lies among the training data.

    They are its last value, mean and deviation, standardised by the `training` statistics (rows,
    1), and its closeness to the `floor`. The first three fade to zero as the mean leaves the range
    seen in training, where nothing has been learned about them.
    """
    mean = _unscaled_mean(window)
    deviation = training.deviation
    standardised = [
        _signed_log(safe_divide(window.centre - training.mean, deviation)),
        _signed_log(safe_divide(mean - training.mean, deviation)),
        (safe_divide(window.scale, deviation) + 1e-2).log().clamp(max=2),
    ]
    excess = torch.maximum(training.minimum - mean, mean - training.maximum)
    fading = 1 - safe_divide(excess, deviation).clamp(0, 1)
    features = torch.cat(standardised, 1) * fading * (deviation > 0)
    return torch.cat([features.to(window.values), _closeness_to_floor(window, floor)], 1)


def _seasonal_naive_forecasts(
    values: Tensor, observed: Tensor, steps: int, season: int
) -> list[Tensor]:
    """Return three forecasts (rows, steps) from the lookback's values at each step's phase.

    They are the newest such value, the median of the newest three, and the mean of more of them.
    """
    lookback = values.shape[1]
    cycles = max(min(_SEASONS_AVERAGED, lookback // season), 1)
    phase = torch.arange(steps) % season
    index = lookback + phase[:, None] - season * torch.arange(1, cycles + 1)
    same_phase = values[:, index].clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)
    known = observed[:, index]
    first, second, third = (same_phase[..., min(back, cycles - 1)] for back in range(3))
    median = torch.maximum(first.minimum(second), first.maximum(second).minimum(third))
    mean = (same_phase * known).sum(-1) / known.sum(-1).clamp(min=1)
    return [first, median, mean]


def _closeness_to_floor(window: Window, floor: Tensor) -> Tensor:
    """Return 2 where the last value is on the floor, falling to 0 at `_FAR` deviations above it."""
    height = safe_divide(window.centre - floor, window.scale).clamp(0, _FAR)
    return (2 * (1 - height / _FAR) ** 3).to(window.values)


def _unscaled_mean(window: Window) -> Tensor:
    """Return each window's mean (rows, 1) in the units that it had before scaling."""
    total = window.values.detach().sum(1, keepdim=True)
    mean = total / window.observed.sum(1, keepdim=True).clamp(min=1)
    return window.centre + window.scale * mean


def _signed_log(values: Tensor) -> Tensor:
    """Return sign(x) log(1 + |x|), which keeps small values and compresses large ones."""
    return values.sign() * values.abs().clamp(max=1e3).log1p()
