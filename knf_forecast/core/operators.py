"""The three operators of the default network.

The local and feedback operators act on delay coordinates, so each is a vector of lag
coefficients, the free row of a companion matrix. No per-window matrix is ever formed.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.layers import mlp
from knf_forecast.core.signal import correlate, solve

_RIDGE = 3e-3
_LAG_FEATURES = 11
_LAG_HIDDEN = 12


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
        # The floor keeps denormal numbers, which are very slow, out of the products.
        decay = (-self.log_decay.exp() * time).clamp(min=-20).exp()
        envelope = (-self.log_damping.exp() * time).clamp(min=-20).exp()
        phase = self.angle * time
        return torch.cat([2 * decay, envelope * phase.cos(), envelope * phase.sin()], 1) / 4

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
        """Lag coefficients (rows, order) and the likeness that they attend to (rows, 2).

        `signals` is (2, rows, lookback): the detrended window and its steps, each of unit size.
        `span` is (rows, 1), the steps since the first observation. `shape` is (rows, 3): log span,
        roughness, and the log growth of the swings over the window.
        """
        order = max(signals.shape[-1] - 2, 1)
        signals = pad(signals, (order + 2 - signals.shape[-1], 0))
        energy = signals.square().cumsum(-1)
        # The energy of both sides of each lag's pairs; the later side starts a lag after the
        # padding.
        length = order + 2
        skipped = (length - span.long() + torch.arange(length, device=span.device)).clamp(
            max=length
        )
        before = pad(energy, (1, 0)).gather(-1, skipped.expand_as(energy))
        overlap = energy.flip(-1) + energy[..., -1:] - before
        every = (correlate(signals, signals) / (overlap / 2 + 1e-2)).clamp(-1, 1)
        likeness = every[..., 1:-1]
        lag = torch.arange(1, order + 1, dtype=span.dtype, device=span.device)
        pairs = (span - lag).clamp(min=0)
        peak = 2 * likeness[0] - every[0, :, 2:] - every[0, :, :-2]
        others = [peak, likeness[1] * pairs.sqrt() / 3, (pairs + 1).log() / 2 - 1.5]
        others.append((lag.log() / 2 - 1).expand_as(pairs))
        others.append(-(1.01 - _recent_likeness(signals[0], span)[:, 1:-1]).log())
        closeness = -(1.01 - likeness).log()
        # Against the best lag with enough pairs, which sharpens the choice on a noisy window.
        rival = closeness - 9 * (pairs < span / 3)
        rival = (rival - rival[..., min(1, order - 1) :].amax(-1, keepdim=True)).clamp(-3, 1)
        features = torch.cat([2 * likeness, closeness, 2 * rival, torch.stack(others)])
        hidden = torch.addmm(self.hidden.bias[:, None], self.hidden.weight, features.flatten(1))
        score = 3 * (self.score.weight @ hidden.relu_()).view_as(pairs) + 10 * self.lag_bias[:order]
        usable = (pairs >= 2) | (lag == 1)
        score = score + (4 * likeness[1] - 1e3 * ~usable)
        # The floor keeps denormal numbers out of the gradients.
        score = (score - score.detach().amax(1, keepdim=True)).clamp(min=-20)
        weights = score.softmax(1)
        attended = (weights * likeness).sum(-1).T
        # Attention alone only repeats; this lets a cycle swell or fade as it has been doing.
        evidence = torch.cat([attended, (1.01 - attended[:, :1]).log() / 3, shape], 1)
        rate = (0.5 + 2 * self.follow(evidence)) * shape[:, 2:] / span
        return weights * (rate * lag).clamp(-8, 1).exp(), attended


def _recent_likeness(signal: Tensor, span: Tensor) -> Tensor:
    """How well the newest fifth or so of each row matches its own past, at each lag from 0."""
    age = torch.arange(signal.shape[1] - 1, -1, -1, dtype=span.dtype, device=span.device)
    weight = (-5 * age / span).clamp(min=-20).exp()
    power = signal.square()
    match, earlier = correlate(torch.stack([weight * signal, weight]), torch.stack([signal, power]))
    energy = (weight * power).sum(1, keepdim=True) + earlier
    return (match / (energy / 2 + 1e-2)).clamp(-1, 1)


class FeedbackOperator(nn.Module):
    """The correction that minimises the lookback error, and how far to trust it."""

    def __init__(self, segment: int) -> None:
        super().__init__()
        self.segment = segment
        self.trust = mlp(8, 16, 1, 1)

    def forward(
        self, rest: Tensor, span: Tensor, evidence: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Least-squares lags (rows, segment), trust in them and their log misfit, both
        (rows, 1).
        """
        lags, misfit, freedom = least_squares_lags(rest, span, self.segment)
        misfit = (misfit + 1e-4).log() / 3
        score = self.trust(torch.cat([misfit, freedom, evidence], 1))
        return lags, (4 * score - math.log(2)).clamp(-15, 15).sigmoid(), misfit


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
