"""The detector, which reads from the network's state where in a window the series changed.

The network shows a change in what it trusts, what it forgets and how it errs. The detector turns
that into quantities whose mean would shift, and compares each before and after every step, as a
CUSUM test does. It is taught on synthetic series whose changes are known.
"""

from enum import StrEnum

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.network import Reading
from knf_forecast.core.network.weighting import lagged, squash, weighted_mean

_WIDTH = 40
_COMPARED = 12  # the learned quantities that are compared before and after each step
_OWN_FEATURES = 13


class Kind(StrEnum):
    """The kinds of change, in the order of the detector's outputs."""

    SPIKE = "spike"
    LEVEL = "level"
    PATTERN = "pattern"
    VARIANCE = "variance"
    EFFECT = "effect"


# A change of each kind can be dated to within about so many steps.
REACH = {Kind.SPIKE: 1, Kind.LEVEL: 5, Kind.PATTERN: 7, Kind.VARIANCE: 8, Kind.EFFECT: 7}


class Detector(nn.Module):
    """Gives the log odds that a change of each kind began at each step of a window, or near it."""

    def __init__(self, config: NetworkConfig, error_features: int) -> None:
        super().__init__()
        self.embed = nn.Linear(config.step_width + error_features + _OWN_FEATURES, _WIDTH)
        self.biases = nn.Linear(config.summary_width + 2, 3 * _WIDTH)
        self.neighbours = nn.Linear(4 * _WIDTH, _WIDTH)
        self.quantities = nn.ModuleList(nn.Linear(_WIDTH, _COMPARED) for _ in range(2))
        self.peaks = nn.ModuleList(nn.Linear(_COMPARED + _WIDTH, _WIDTH) for _ in range(2))
        self.mix = nn.ModuleList(nn.Linear(_WIDTH + 3 * _COMPARED, _WIDTH) for _ in range(2))
        self.project = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(3))
        self.output = nn.Linear(_WIDTH, 2 * len(Kind))
        self.output.bias.data -= 6

    def forward(self, reading: Reading) -> tuple[Tensor, Tensor]:
        """Return the log odds (B, L, kinds) of a start at each step, and within `REACH` of it."""
        window, modes = reading.window, reading.modes
        observed, inside = window.observed[:, 0], window.inside[:, 0].mT
        own, whole = _own_features(reading)
        seen = torch.cat([reading.hidden.steps, modes.features.mT, own.mT], 2)
        steps = self.embed(seen) * inside
        summary = torch.cat([reading.hidden.normalised_summary, whole], 1)
        biases = self.biases(summary).unsqueeze(1).chunk(3, -1)
        around = [pad(steps, (0, 0, by, -by)) for by in (1, -1, -2)]
        steps = steps + self.project[0](
            relu(self.neighbours(torch.cat([steps, *around], 2)) + biases[0])
        )

        layers = zip(
            self.quantities, self.peaks, self.mix, self.project[1:], biases[1:], strict=True
        )
        for quantities, peaks, mix, project, bias in layers:
            shifts = squash(_shifts(quantities(steps).mT, observed)).mT * inside
            sizes = shifts.abs()
            peak = sizes.amax(1, keepdim=True)
            bias = bias + peaks(
                torch.cat([peak, (steps - 1e6 * (1 - inside)).amax(1, keepdim=True)], 2)
            )
            nearness = (4 * (sizes - peak)).exp()
            steps = steps + project(
                relu(mix(torch.cat([steps, shifts, sizes, nearness], 2)) + bias)
            )
        exact, near = self.output(steps).chunk(2, 2)
        return exact - 30 * (1 - observed.mT), near - 30 * (1 - inside)


def gain_shifts(reading: Reading) -> Tensor:
    """Return how far each input goes differently with the errors from each step on: (B, M, L)."""
    window, modes = reading.window, reading.modes
    observed, inside = window.observed[:, 0], window.inside[:, 0]
    paths = reading.columns.values[:, 0, 1:]
    news = (paths - (lagged(paths, 1) + lagged(paths, 2)) / 2) * window.paired(2)[:, 0]
    news = news / (weighted_mean(news.square(), inside) + 1e-6).sqrt()
    errors = squash(modes.error / modes.scale).mean(1) * observed
    errors = errors / (weighted_mean(errors.square(), inside) + 1e-6).sqrt()
    return _shifts(errors * news / (news.square() + 1e-6), news.square() * observed).abs()


@torch.no_grad()
def _own_features(reading: Reading) -> tuple[Tensor, Tensor]:
    """Return what the network's readers do not see: of each step (B, any, L), and of the window."""
    window, modes = reading.window, reading.modes
    observed, period = window.observed[:, 0], window.periods[0]
    # The second function is the milder logarithm, which suits swings that add or that multiply.
    error, scale = modes.error[:, 1] * observed, modes.scale[:, 1]
    unit = 1.5 * weighted_mean((error.abs() + 0.1 * scale).log(), observed).exp()
    values = reading.columns.net(reading.columns.values, modes.gains)
    adjusted = (values - reading.columns.net(modes.seasons, modes.gains))[:, 1]
    rise = (adjusted - lagged(adjusted, 1)) * window.paired(1)[:, 0]
    errors, seasonal = (
        squash(error / unit),
        squash(window.differences(values, 1, period)[:, 1] / unit),
    )

    # A step and a bend, each beside one line through the window, as white noise would judge them.
    level = modes.level[:, 1]
    tamed = level / unit + ((adjusted - level) / unit).clamp(-6, 6)
    residual = _without_line(tamed, window.age, observed)
    before, after = _sums_before_and_after(observed)
    middle = before * after / (before + after).clamp(min=1)
    step = _sums_before_and_after(residual)[1] / (middle + 1).sqrt()
    bend = (
        _sums_before_and_after(_sums_before_and_after(residual)[1])[1] / (middle**3 / 3 + 1).sqrt()
    )
    spread = weighted_mean(residual.square(), observed)
    gain = pad(gain_shifts(reading), (0, 0, 0, 1)).amax(1, keepdim=True)
    features = [
        *(errors, (error.abs() / unit + 0.1).log(), squash(rise / unit), seasonal * (period > 1)),
        *(squash(errors * lagged(errors, lag)) for lag in (1, max(period, 2))),
        *(squash(one) for one in (step / 2, bend / 2, bend / (spread + 0.1).sqrt(), gain)),
        2 * (gain / (gain.amax(2, keepdim=True) + 1)) ** 4,
        *(before.log1p() / 2 - 1, after.log1p() / 2 - 1),
    ]
    whole = [(unit / scale).log(), (spread + 0.1).log() / 2]
    return torch.cat(features, 1), torch.cat(whole, 1)[..., 0]


def _shifts(values: Tensor, weights: Tensor) -> Tensor:
    """Return the mean from each step on less the mean before it, over that difference's error."""
    before, after = _sums_before_and_after(weights)
    total = (before + after).clamp(min=1e-6)
    centred = values - (values * weights).sum(2, keepdim=True) / total
    return _sums_before_and_after(centred * weights)[1] / (before * after / total + 1).sqrt()


def _sums_before_and_after(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sums of the values before each step, and from it on."""
    before = values.cumsum(-1) - values
    return before, values.sum(-1, keepdim=True) - before


def _without_line(values: Tensor, time: Tensor, weights: Tensor) -> Tensor:
    """Return `values` less their line in `time`, or zero where they weigh nothing."""
    values, time = ((one - weighted_mean(one, weights)) * weights for one in (values, time))
    return values - time * (values * time).sum(2, True) / (time.square().sum(2, True) + 1e-6)
