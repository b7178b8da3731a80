"""The three operators of the default network.

The local and feedback operators act on delay coordinates, so each is a vector of lag
coefficients, the free row of a companion matrix. No per-window matrix is ever formed.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.model.layers import mlp
from knf_forecast.core.signal import correlate, solve

# Saved models depend on every constant of the forward pass; see docs/layout.md.
_LOG_FLOOR = -20  # keeps denormal numbers, which are very slow, out of products and gradients
_MODE_GAIN = 0.25  # the size of a rotating mode for a measurement of one; a decaying one has twice

_LAG_FEATURES = 11
_LAG_HIDDEN = 12
_ENERGY_FLOOR = 1e-2  # a lag with next to no energy in its pairs scores no similarity
_PERFECT = 1.01  # just over a similarity of one, so that the log of the difference stays finite
_RECENT_DECAY = 5  # recent similarity weighs about the newest fifth of the window
_ENOUGH_PAIRS = 1 / 3  # the share of the window that a lag must pair up to be the one to beat
_FEW_PAIRS_PENALTY = 9
_SCORE_GAIN = 3  # these two gains make the scores learn faster than the other weights
_BIAS_GAIN = 10
_STEP_SIMILARITY_GAIN = 4  # an untrained scorer prefers the lags at which the steps repeat
_UNUSABLE = 1e3
_GROWTH_RANGE = (-8, 1)  # of the log factor by which a repeated cycle fades or swells

_RIDGE = 3e-3  # as a share of the energy of the steps to be explained
_TRUST_GAIN = 4
_TRUST_OFFSET = math.log(2)  # an untrained network trusts least squares by a third


class GlobalOperator(nn.Module):
    """The operator that all series share, held as its eigenvalues.

    An eighth of the measurements decay, which shapes level and trend. The others rotate in pairs.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        pairs = 7 * size // 16
        angle = torch.linspace(0.15, 3.1, pairs)
        self.angle = nn.Parameter(angle)
        self.log_damping = nn.Parameter((0.03 + 0.02 * angle).log())
        self.log_decay = nn.Parameter(torch.logspace(-2.7, 0, size - 2 * pairs).log())

    def decoder(self, steps: int) -> Tensor:
        """Phi K^i for each i below `steps`: (steps, measurements), decays, cosines, then sines."""
        time = torch.arange(steps, dtype=self.angle.dtype, device=self.angle.device)[:, None]
        decay = (-self.log_decay.exp() * time).clamp(min=_LOG_FLOOR).exp()
        envelope = (-self.log_damping.exp() * time).clamp(min=_LOG_FLOOR).exp()
        phase = self.angle * time
        modes = [2 * decay, envelope * phase.cos(), envelope * phase.sin()]
        return torch.cat(modes, 1) * _MODE_GAIN

    def eigenvalues(self) -> Tensor:
        """Per step: the real ones, then one of each conjugate pair."""
        real = torch.complex(-self.log_decay.exp(), torch.zeros_like(self.log_decay))
        return torch.cat([real, torch.complex(-self.log_damping.exp(), self.angle)]).exp()


class LocalOperator(nn.Module):
    """Attention over lags, scored by how well the window repeats at each.

    One small network scores every lag, so a period that training never met is found all the same.
    """

    def __init__(self, lookback: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(_LAG_FEATURES, _LAG_HIDDEN)
        self.score = nn.Linear(_LAG_HIDDEN, 1, bias=False)
        self.follow = mlp(6, 16, 1, 1)
        self.lag_bias = nn.Parameter(torch.zeros(max(lookback - 2, 1)))

    def forward(self, signals: Tensor, span: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
        """Lag coefficients (rows, order) and the similarity that they attend to (rows, 2).

        `signals` is (2, rows, lookback): the detrended window and its steps, each of unit size.
        `span` is (rows, 1), the steps since the first observation. `shape` is (rows, 3): log span,
        roughness, and the log growth of the swings over the window.
        """
        signals = pad(signals, (max(3 - signals.shape[-1], 0), 0))
        lag = torch.arange(1, signals.shape[-1] - 1, dtype=span.dtype, device=span.device)
        features, similarity = lag_features(signals, span, lag)
        weights = self.attend(features, similarity, span, lag)
        attended = (weights * similarity).sum(-1).T
        return weights * self.growth(attended, shape, span, lag), attended

    def attend(self, features: Tensor, similarity: Tensor, span: Tensor, lag: Tensor) -> Tensor:
        """w: the softmax (rows, order) over lags, from their features (features, rows, order)."""
        hidden = torch.addmm(self.hidden.bias[:, None], self.hidden.weight, features.flatten(1))
        score = (self.score.weight @ hidden.relu_()).view_as(features[0])
        score = _SCORE_GAIN * score + _BIAS_GAIN * self.lag_bias[: len(lag)]
        usable = (span - lag >= 2) | (lag == 1)
        score = score + (_STEP_SIMILARITY_GAIN * similarity[1] - _UNUSABLE * ~usable)
        return (score - score.detach().amax(1, keepdim=True)).clamp(min=_LOG_FLOOR).softmax(1)

    def growth(self, attended: Tensor, shape: Tensor, span: Tensor, lag: Tensor) -> Tensor:
        """exp(gamma j), (rows, order): lets a cycle swell or fade as it has been doing."""
        evidence = torch.cat([attended, log_mismatch(attended), shape], 1)
        rate = (0.5 + 2 * self.follow(evidence)) * shape[:, 2:] / span
        return (rate * lag).clamp(*_GROWTH_RANGE).exp()


def log_mismatch(attended: Tensor) -> Tensor:
    """How far the attended similarity (rows, 2) is from perfect, as an input of about unit size."""
    return (_PERFECT - attended[:, :1]).log() / 3


def lag_features(signals: Tensor, span: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
    """What the scorer is told of each lag (features, rows, order), and the similarity in it.

    The factors and offsets here only bring each feature to about unit size.
    """
    every = lag_similarity(signals, span)
    similarity, pairs = every[..., 1:-1], (span - lag).clamp(min=0)
    closeness = -(_PERFECT - similarity).log()
    # Against the best lag with enough pairs, which sharpens the choice on a noisy window.
    rival = closeness - _FEW_PAIRS_PENALTY * (pairs < span * _ENOUGH_PAIRS)
    rival = (rival - rival[..., min(1, len(lag) - 1) :].amax(-1, keepdim=True)).clamp(-3, 1)
    single = [
        2 * similarity[0] - every[0, :, 2:] - every[0, :, :-2],  # how sharp a peak the lag is
        similarity[1] * pairs.sqrt() / 3,  # the significance of the steps' similarity
        (pairs + 1).log() / 2 - 1.5,
        (lag.log() / 2 - 1).expand_as(pairs),
        -(_PERFECT - _recent_similarity(signals[0], span)[:, 1:-1]).log(),
    ]
    return torch.cat([2 * similarity, closeness, 2 * rival, torch.stack(single)]), similarity


def lag_similarity(signals: Tensor, span: Tensor) -> Tensor:
    """2 <x, x lagged> / (|x|^2 + |x lagged|^2) at each lag from 0; the shape of `signals`."""
    length, energy = signals.shape[-1], signals.square().cumsum(-1)
    # The later side of a lag's pairs starts that lag after the padding.
    skipped = (length - span.long() + torch.arange(length, device=span.device)).clamp(max=length)
    before = pad(energy, (1, 0)).gather(-1, skipped.expand_as(energy))
    overlap = energy.flip(-1) + energy[..., -1:] - before
    return (correlate(signals, signals) / (overlap / 2 + _ENERGY_FLOOR)).clamp(-1, 1)


def _recent_similarity(signal: Tensor, span: Tensor) -> Tensor:
    """How well the newest part of each row matches its own past, at each lag from 0."""
    age = torch.arange(signal.shape[1] - 1, -1, -1, dtype=span.dtype, device=span.device)
    weight = (-_RECENT_DECAY * age / span).clamp(min=_LOG_FLOOR).exp()
    power = signal.square()
    match, earlier = correlate(torch.stack([weight * signal, weight]), torch.stack([signal, power]))
    energy = (weight * power).sum(1, keepdim=True) + earlier
    return (match / (energy / 2 + _ENERGY_FLOOR)).clamp(-1, 1)


class FeedbackOperator(nn.Module):
    """The correction that minimises the lookback error, and how far to trust it."""

    def __init__(self, segment: int) -> None:
        super().__init__()
        self.segment = segment
        self.trust = mlp(8, 16, 1, 1)

    def forward(
        self, rest: Tensor, span: Tensor, evidence: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Least-squares lags (rows, segment), the trust in them and their misfit (rows, 1)."""
        lags, misfit, freedom = least_squares_lags(rest, span, self.segment)
        misfit = (misfit + 1e-4).log() / 3
        score = self.trust(torch.cat([misfit, freedom, evidence], 1))
        return lags, (_TRUST_GAIN * score - _TRUST_OFFSET).clamp(-15, 15).sigmoid(), misfit


def least_squares_lags(rest: Tensor, span: Tensor, segment: int) -> tuple[Tensor, Tensor, Tensor]:
    """Ridge regression of each step of `rest` (rows, lookback) on the segment before it.

    This is dynamic mode decomposition in delay coordinates. A padded row uses at most half its span
    as lags. Returns the lags, newest first, the share left unexplained, and lags per equation.
    """
    rest = pad(rest, (max(segment + 1 - rest.shape[1], 0), 0))
    length = rest.shape[1]
    time = torch.arange(length, device=rest.device)
    order = (span / 2).floor().clamp(max=segment)
    equations = (time[segment:] >= length - span + order).to(rest.dtype)
    used = (segment - time[: segment + 1] <= order).to(rest.dtype)
    rows = rest.unfold(1, segment + 1, 1) * equations.unsqueeze(-1)
    gram = (rows.mT @ rows) * (used.unsqueeze(1) * used.unsqueeze(2))
    target, energy = gram[:, :-1, -1], gram[:, -1, -1:]
    # Sized by all the columns, since a decayed window leaves the target alone with no energy.
    ridge = _RIDGE * energy + 1e-5 * rest.square().sum(1, keepdim=True) + 1e-6
    identity = torch.eye(segment, dtype=rest.dtype, device=rest.device)
    lags = solve(gram[:, :-1, :-1] + ridge.unsqueeze(-1) * identity, target)
    left = energy - (lags * (target + ridge * lags)).sum(1, keepdim=True)
    count = equations.sum(1, keepdim=True).clamp(min=1)
    return lags.flip(1), left.clamp(min=0) / (energy + 1e-6), order / count
