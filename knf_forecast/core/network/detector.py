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
from knf_forecast.core.network.network import Encoding
from knf_forecast.core.network.weighting import lagged, squash, weighted_mean
from knf_forecast.core.network.window import Window

_WIDTH = 40
_COMPARED = 12  # the learned quantities that are compared before and after each step
_OWN_FEATURES = 28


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
        self.biases = nn.Linear(config.summary_width + 1, 3 * _WIDTH)
        self.neighbours = nn.Linear(4 * _WIDTH, _WIDTH)
        self.quantities = nn.ModuleList(nn.Linear(_WIDTH, _COMPARED) for _ in range(2))
        self.peaks = nn.ModuleList(nn.Linear(_COMPARED + _WIDTH, _WIDTH) for _ in range(2))
        self.mix = nn.ModuleList(nn.Linear(_WIDTH + 3 * _COMPARED, _WIDTH) for _ in range(2))
        self.project = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(3))
        self.output = nn.Linear(_WIDTH, 2 * len(Kind))
        self.output.bias.data -= 6

    def forward(self, encoding: Encoding) -> tuple[Tensor, Tensor]:
        """Return the log odds (B, L, kinds) of a start at each step, and within `REACH` of it."""
        window, modes = encoding.window, encoding.modes
        observed, inside = window.observed[:, 0], window.inside[:, 0].mT
        own, whole = _own_features(encoding)
        seen = torch.cat([encoding.hidden.steps, modes.features.mT, own.mT], 2)
        steps = self.embed(seen) * inside
        summary = torch.cat([encoding.hidden.normalised_summary, whole], 1)
        biases = self.biases(summary).unsqueeze(1).chunk(3, -1)
        around = torch.cat([pad(steps, (0, 0, by, -by)) for by in (0, 1, -1, -2)], 2)
        steps = steps + self.project[0](relu(self.neighbours(around) + biases[0]))

        for layer, quantities in enumerate(self.quantities):
            shifts = squash(_shifts(quantities(steps).mT, observed)).mT * inside
            sizes = shifts.abs()
            # Each step is told the window's largest shifts and states, and how near it comes.
            peak, most = (one.amax(1, True) for one in (sizes, steps - 1e6 * (1 - inside)))
            nearness = (4 * (sizes - peak)).exp()
            bias = biases[layer + 1] + self.peaks[layer](torch.cat([peak, most], 2))
            mixed = self.mix[layer](torch.cat([steps, shifts, sizes, nearness], 2))
            steps = steps + self.project[layer + 1](relu(mixed + bias))
        exact, near = self.output(steps).chunk(2, 2)
        return exact - 30 * (1 - observed.mT), near - 30 * (1 - inside)


def gain_shifts(encoding: Encoding) -> Tensor:
    """Return how far each input goes differently with the errors from each step on: (B, M, L)."""
    window, modes = encoding.window, encoding.modes
    observed, inside = window.observed[:, 0], window.inside[:, 0]
    paths = encoding.columns.values[:, 0, 1:]
    news = (paths - (lagged(paths, 1) + lagged(paths, 2)) / 2) * window.paired(2)[:, 0]
    news = news / (weighted_mean(news.square(), inside) + 1e-6).sqrt()
    errors = squash(modes.error / modes.scale).mean(1) * observed
    errors = errors / (weighted_mean(errors.square(), inside) + 1e-6).sqrt()
    return _shifts(errors * news / (news.square() + 1e-6), news.square() * observed).abs()


@torch.no_grad()
def _own_features(encoding: Encoding) -> tuple[Tensor, Tensor]:
    """Return what the network's readers do not see: of each step (B, any, L), and of the window."""
    window, modes, columns = encoding.window, encoding.modes, encoding.columns
    period = window.periods[0]
    # The series itself and its milder logarithm suit swings that add, and swings that multiply.
    error, scale, level = (one[:, :2] for one in (modes.error, modes.scale, modes.level))
    error = error * window.observed
    unit = 1.5 * weighted_mean((error.abs() + 0.1 * scale).log(), window.observed).exp()
    values = columns.net(columns.values, modes.gains)[:, :2] / unit
    adjusted = values - columns.net(modes.seasons, modes.gains)[:, :2] / unit
    without_spikes = level / unit + (adjusted - level / unit).clamp(-6, 6)

    errors = squash(error / unit)[:, 1]
    gain = pad(gain_shifts(encoding), (0, 0, 0, 1)).amax(1, keepdim=True)
    features = [
        errors,
        (error.abs() / unit + 0.1).log()[:, 1],
        squash(window.differences(adjusted, 1))[:, 1],
        squash(window.differences(values, 1, period))[:, 1] * (period > 1),
        *(squash(errors * lagged(errors, lag)) for lag in (1, max(period, 2))),
        squash(gain),
        2 * (gain / (gain.amax(2, keepdim=True) + 1)) ** 4,
        *(count.log1p() / 2 - 1 for count in _sums_before_and_after(window.observed[:, 0])),
        _breaks_in_line(window, without_spikes).flatten(1, 2),
    ]
    return torch.cat(features, 1), (unit / scale).log()[:, 1, 0]


def _breaks_in_line(window: Window, values: Tensor) -> Tensor:
    """Return how well a break at each step fits `values` (B, K, 1, L): (B, K, 9, L).

    The breaks are a step in a constant, a step in a line, and a bend in a line. The squared errors
    of each are compared with a smooth curve's, with the noise's, and with those at its best step.
    """
    weights, values = window.observed.double(), values.double()
    count = weights.sum(-1, keepdim=True).clamp(min=1)
    time = (weighted_mean(window.age, weights) - window.age) / window.span
    # These polynomials of the first four degrees are orthonormal over the observed steps.
    polynomials: list[Tensor] = []
    residuals = [values * weights]
    for degree in range(4):
        power = weights * time**degree
        for lower in polynomials:
            power = power - lower * (lower * power).sum(-1, keepdim=True)
        power = power / (power.norm(dim=-1, keepdim=True) + 1e-9)
        polynomials.append(power)
        residuals.append(residuals[-1] - power * (power * residuals[-1]).sum(-1, keepdim=True))

    def stepped(terms: Tensor) -> Tensor:
        return _sums_before_and_after(terms)[1]

    def bent(terms: Tensor) -> Tensor:
        return stepped(terms * time) - time * stepped(terms)

    squares = []
    for shape, degrees in ((stepped, 1), (stepped, 2), (bent, 2)):
        size = stepped(weights) if shape is stepped else bent(weights * time) - time * bent(weights)
        size = size - sum(shape(one).square() for one in polynomials[:degrees])
        explained = shape(residuals[degrees]).square() / (size.clamp(min=0) + 1e-6)
        squares.append(residuals[degrees].square().sum(-1, keepdim=True) - explained)
    own = (torch.cat(squares, 2).clamp(min=0) + 1).log()
    curve = (residuals[-1].square().sum(-1, keepdim=True) + 1).log()
    noise = (window.differences(residuals[2], 1).square().sum(-1, keepdim=True) / 2 + 1).log()
    nearness = (count / 8 * (own.amin(-1, keepdim=True) - own)).exp()
    compared = [squash(4 * (curve - own)), squash(4 * (noise - own)), 2 * nearness]
    return torch.cat(compared, 2).to(window.values)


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
