"""The decoder, which weighs the modes at each step ahead and sets the quantiles around them."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.modes import Modes
from knf_forecast.core.network.origin import Origin
from knf_forecast.core.network.reader import Hidden
from knf_forecast.core.network.weighting import squash, sum_by_phase, survival
from knf_forecast.core.network.window import Window

_CLOCK_FEATURES = 7
_AHEAD_FEATURES = 11  # for each measurement function, beside its seasons and echoes


@dataclass(frozen=True)
class Parts:
    """What each mode adds to the median under each measurement function: (B, K, any, H)."""

    level: Tensor
    slope: Tensor
    seasons: Tensor  # one for each season, and then for each echo
    local: Tensor  # how far each local operator moves the forecast from the three above
    inputs: Tensor  # one for each input
    skew: Tensor  # how far the median lies from the sum of the modes

    @property
    def total(self) -> Tensor:
        """Return the median (B, K, 1, H)."""
        return sum(part.sum(2, keepdim=True) for part in vars(self).values())  # type: ignore[return-value]


@dataclass(frozen=True)
class Decoded:
    """The forecast under each measurement function."""

    parts: Parts
    offsets: Tensor  # (B, K, levels, H): the quantiles, less the median
    choice: Tensor  # (B, K, 1, H): each function's share of the forecast
    local_shares: Tensor  # (B, 1, 2, H): each local operator's share of it
    autocorrelation: Tensor  # (B, 4): how errors are correlated over the steps


class Decoder(nn.Module):
    """One small network for all steps ahead. No step reads another, so any can be left out."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.normal_scores = [NormalDist().inv_cdf(level) for level in config.levels]
        # A local operator without lags gets no share of the forecast.
        self.most_local_share = float(bool(config.lags))
        self.echoes = config.echoes
        width, summary = config.head_width, config.summary_width
        cycles = len(config.seasons) + config.echoes
        state = summary + Origin.feature_count(config)
        self.state = nn.Sequential(nn.Linear(state, summary), nn.GELU())
        self.conditioning = nn.Linear(summary, 2 * width)
        self.clock = nn.Sequential(nn.Linear(_CLOCK_FEATURES, width), nn.Tanh())
        self.embed = nn.Linear(
            2 * config.step_width + (_AHEAD_FEATURES + cycles) * config.functions,
            width,
        )
        self.hidden = nn.Sequential(
            nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        )
        # The outputs: for the lines, the other modes, the choice of function, the width, the shape.
        gaps = len(config.levels) - 1
        self.counts = [
            3 * len(config.memories) + 1,
            cycles + 3,
            config.functions,
            5,
            2 * gaps,
        ]
        self.output = nn.Linear(width, sum(self.counts))
        self.output.weight.data *= 0.05
        self.output.bias.data *= 0
        self.paths = nn.Sequential(nn.Linear(summary + state, 32), nn.GELU(), nn.Linear(32, 4))

    def forward(
        self,
        window: Window,
        hidden: Hidden,
        modes: Modes,
        origin: Origin,
        effects: Tensor,
        doubt: Tensor,
        gates: tuple[Tensor, Tensor],
        ahead: Tensor,
        steps: int,
    ) -> Decoded:
        """Forecast the steps `ahead` (H,), which count from 1 and reach no further than `steps`.

        `effects` (B, K, M, H) are the inputs times their gains. `gates` are the rate at which the
        hidden states of each phase are forgotten, and a factor on each function's interval.
        """
        scale = modes.scale
        distance = ahead.to(scale.dtype)
        lead = distance + window.trailing_gap
        seasons = torch.cat([one[..., (ahead - 1) % one.shape[-1]] for one in modes.profiles], 2)
        paths, deviations = (
            one[..., ahead - 1].to(scale) for one in origin.operators.forecast(steps)
        )
        # Three estimates of the logarithm of the error at each step, in units of the scale.
        change = origin.log_change_over(lead)
        evidence = torch.cat([change - scale.log(), (deviations / scale + 0.01).log()], 2)

        level = origin.level[:, :, 1:2]
        known = torch.cat([seasons, effects.sum(2, keepdim=True)], 2)
        swing = known.sum(2, keepdim=True)
        echoes = _echoes(window, modes.level, self.echoes, ahead)
        sizes = [
            known,
            echoes,
            level + swing - window.values.amin(-1, keepdim=True),
            level + swing - window.values.amax(-1, keepdim=True),
            swing - origin.removed,
            paths[:, :, :1] - level,
            paths[:, :, 1:] - level - seasons.sum(2, keepdim=True),
            doubt,
        ]
        drift = modes.drift * lead
        features = [squash(torch.cat(sizes, 2) / scale), squash(drift / change.exp()), evidence / 2]
        by_phase = _hidden_by_phase(window, hidden, gates[0], ahead)
        embedded = self.embed(torch.cat([by_phase, torch.cat(features, 2).flatten(1, 2)], 1).mT)

        summary = hidden.normalised_summary
        at_origin = torch.cat([summary, origin.features(modes)], 1)
        state = self.state(at_origin)
        bias, amplitude = self.conditioning(state).unsqueeze(1).chunk(2, -1)
        clock = self.clock(_clock(window, lead))
        outputs = self.output(self.hidden(embedded + bias + amplitude * clock)).mT.contiguous()
        for_lines, shares, choice, for_width, for_shape = outputs.unsqueeze(1).split(self.counts, 2)

        level, slope = _weigh_lines(origin, drift, distance, for_lines)
        counts = [seasons.shape[2], self.echoes, 2, 1]
        season_shares, echo_shares, local_logits, skew = shares.split(counts, 2)
        echoes = (echo_shares - 2).sigmoid() * echoes
        seasons = torch.cat([2 * season_shares.sigmoid() * seasons, echoes], 2)
        first, second = (self.most_local_share * (local_logits - 2.5).sigmoid()).split(1, 2)
        local_shares = torch.cat([first * (1 - second), second], 2)
        without_local = level + slope + pad(seasons.sum(2, keepdim=True), (0, 0, 1, 0))
        width = _width(scale, evidence, lead, for_width, gates[1])
        parts = Parts(
            level=level,
            slope=slope,
            seasons=seasons,
            local=local_shares * (paths - without_local),
            inputs=effects,
            skew=skew * width * (window.measurements.spread > 0)[..., None, None],
        )
        return Decoded(
            parts=parts,
            offsets=self._with_doubt(width * self._shape(origin, for_shape), doubt),
            choice=choice.softmax(2).transpose(1, 2),
            local_shares=local_shares,
            autocorrelation=self.paths(torch.cat([state, at_origin], 1).detach()),
        )

    def _with_doubt(self, offsets: Tensor, doubt: Tensor) -> Tensor:
        """Return the quantiles less the median, widened by a normal error of deviation `doubt`."""
        scores = offsets.new_tensor(self.normal_scores).unsqueeze(1)
        return scores.sign() * (offsets.square() + (scores * doubt).square() + 1e-30).sqrt()

    def _shape(self, origin: Origin, outputs: Tensor) -> Tensor:
        """Return the quantiles less the median, in units of the width.

        Each gap between two of them is that of a normal distribution, stretched, and moved towards
        the gap that the window's own residuals have. So spikes that recur widen the tail.
        """
        scores = outputs.new_tensor(self.normal_scores)
        normal = (scores[1:] - scores[:-1]).log().unsqueeze(1)
        stretch, share = outputs.chunk(2, 2)
        log_gaps = normal + (share - 1.5).sigmoid() * (origin.log_gaps - normal) + stretch
        quantiles = pad(log_gaps.clamp(-9, 7).exp().cumsum(2), (0, 0, 1, 0))
        median = len(scores) // 2
        return quantiles - quantiles[:, :, median : median + 1]


def _echoes(window: Window, level: Tensor, count: int, ahead: Tensor) -> Tensor:
    """Return how the level moved (B, K, count, H) from this phase on, 1, 2, ... cycles ago.

    The level follows any season that is slow, such as a summer, and so hides it from the seasons.
    The cycle is the longest that the window repeats.
    """
    echoes = []
    for cycles in range(1, count + 1):
        echo = torch.zeros_like(level[..., :1]).expand(-1, -1, -1, len(ahead))
        for index, period in enumerate(window.periods):
            course = pad(level, (cycles * period + 1, 0))[..., window.length :][..., : period + 1]
            change = course[..., 1 + (ahead - 1) % period] - course[..., :1]
            change = change * (window.span > cycles * period)
            echo = torch.where(window.period(index) > 0, change, echo)
        echoes.append(echo)
    return torch.cat(echoes, 2)


def _weigh_lines(
    origin: Origin, drift: Tensor, distance: Tensor, outputs: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the level at the origin, and the rise from there to each step `distance` ahead."""
    memories = origin.level.shape[2]
    mix, catch_up, damping, drift_share = outputs.split([memories] * 3 + [1], 2)
    order = torch.arange(memories, device=outputs.device).unsqueeze(1).to(outputs)
    # A mean lags behind a trend by its age, and may catch up along its own slope.
    levels = origin.level + (catch_up - 1).sigmoid() * origin.age * origin.slope
    level = ((mix - order / 2).softmax(2) * levels).sum(2, keepdim=True)
    slope = ((damping - 3).sigmoid() * origin.slope).sum(2, keepdim=True)
    return level, slope * distance + (drift_share - 1).sigmoid() * drift


def _width(scale: Tensor, evidence: Tensor, lead: Tensor, outputs: Tensor, bias: Tensor) -> Tensor:
    """Return a geometric mean of the estimates of the error."""
    mix, factor = outputs.split([4, 1], 2)
    estimates = torch.cat([(0.2 * lead.log()).expand_as(evidence[:, :, :1]), evidence], 2)
    log_width = (mix.softmax(2) * estimates).sum(2, keepdim=True) + factor + bias
    return scale * log_width.clamp(-9, 11).exp()


def _hidden_by_phase(window: Window, hidden: Hidden, rate: Tensor, ahead: Tensor) -> Tensor:
    """Return the mean hidden state (B, 2 * width, H) of the steps in phase with each step ahead."""
    memory = 4 * torch.maximum(window.period(0), window.period(1)).clamp(min=4)
    weights = (survival(rate - memory.log()) * window.observed)[:, 0]
    weighted = weights * hidden.steps.mT
    means = []
    for index, period in enumerate(window.periods):
        repeats = window.period(index)[:, 0] > 0
        by_phase = sum_by_phase(weighted, period) / (sum_by_phase(weights, period) + 1e-3)
        means.append(by_phase[..., (ahead - 1) % period] * repeats)
    return torch.cat(means, 1)


def _clock(window: Window, lead: Tensor) -> Tensor:
    """Return features (B, H, `_CLOCK_FEATURES`) of each step's distance from the last value."""
    period = window.period(0)
    features = [
        # Pretraining has seen no lead much beyond this.
        lead.clamp(max=2000).log() / 2 - 1,
        1 / lead,
        (lead / window.span).clamp(max=3),
        *((-(lead / time).clamp(max=25)).exp() for time in (4, 30, period.clamp(min=1))),
        (lead <= period).to(lead),
    ]
    return torch.stack(features, -1)[:, 0, 0]
