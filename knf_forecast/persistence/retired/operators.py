"""The global, local and feedback operators of the default network.

The global operator is shared by all windows, and is stored as its eigenvalues. The other two are
made for each window and act on its delay coordinates (its lagged values). Each of those is thus a
vector of autoregressive lag coefficients, the first row of a companion matrix that is never formed.

A row is one channel of one window, and its `span` is the number of steps from its first
observation on. Saved models depend on every constant in this file.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.layers import mlp
from knf_forecast.persistence.retired.signal import correlate, solve

_LOG_FLOOR = -20  # keeps denormal numbers, which are very slow, out of products and gradients
_MODE_GAIN = 0.25  # a rotating mode's amplitude for a measurement of 1; a decaying one has twice it

_LAG_FEATURES = 11
_LAG_HIDDEN_SIZE = 12
_ENERGY_FLOOR = 1e-2  # gives a similarity of zero to a lag whose pairs of values are all tiny
_PERFECT = 1.01  # just over the greatest similarity, so that the log of the gap stays finite
_RECENT_DECAY = 5  # recent similarity weighs about the newest fifth of the window
# A lag that pairs up less than this share of the window is penalised when lags are ranked.
_ENOUGH_PAIRS = 1 / 3
_FEW_PAIRS_PENALTY = 9
# These two gains make the attention scores learn faster than the other weights.
_SCORE_GAIN = 3
_BIAS_GAIN = 10
_DIFFERENCE_SIMILARITY_GAIN = 4  # makes an untrained scorer prefer lags at which differences repeat
_MASK_PENALTY = 1e3  # is taken off the score of a lag that is too long for the window
_LOG_GROWTH_RANGE = (-8, 1)  # limits the log factor by which a repeated cycle fades or grows

_RIDGE = 3e-3  # the ridge penalty, as a share of the sum of squares of the regression's target
_TRUST_GAIN = 4
_TRUST_OFFSET = math.log(2)  # makes an untrained network give least squares a weight of a third


class GlobalOperator(nn.Module):
    """The operator that all series share, stored as its eigenvalues.

    An eighth of the `size` measurements decay, which shapes the level and the trend. The others
    rotate in pairs, as damped oscillations.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        pairs = 7 * size // 16
        angle = torch.linspace(0.15, 3.1, pairs)
        self.angle = nn.Parameter(angle)
        self.log_damping = nn.Parameter((0.03 + 0.02 * angle).log())
        self.log_decay = nn.Parameter(torch.logspace(-2.7, 0, size - 2 * pairs).log())

    def decoder(self, steps: int) -> Tensor:
        """Return the matrix (steps, measurements) that maps a state to its forecast.

        Row i is Phi K^i, for the operator K and a fixed linear decoder Phi. The columns are the
        decays, then the damped cosines, then the damped sines.
        """
        time = torch.arange(steps, dtype=self.angle.dtype, device=self.angle.device)[:, None]
        decay = (-self.log_decay.exp() * time).clamp(min=_LOG_FLOOR).exp()
        envelope = (-self.log_damping.exp() * time).clamp(min=_LOG_FLOOR).exp()
        phase = self.angle * time
        modes = [2 * decay, envelope * phase.cos(), envelope * phase.sin()]
        return torch.cat(modes, 1) * _MODE_GAIN


class LocalOperator(nn.Module):
    """Attention over lags, scored by how well the window repeats at each.

    One small network scores every lag, so it also finds periods that it never met in training.
    """

    def __init__(self, lookback: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(_LAG_FEATURES, _LAG_HIDDEN_SIZE)
        self.score = nn.Linear(_LAG_HIDDEN_SIZE, 1, bias=False)
        # Predicts how far the cycle's amplitude follows the growth of the window's volatility.
        self.follow = mlp(6, 16, 1, 1)
        self.lag_bias = nn.Parameter(torch.zeros(max(lookback - 2, 1)))

    def forward(self, signals: Tensor, span: Tensor, descriptors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lag coefficients a_j = w_j exp(gamma j), and the similarity at those lags.

        `signals` (2, rows, lookback) holds the detrended window and its first differences, each of
        unit size. `span` is (rows, 1). `descriptors` (rows, 3) holds the log span, the roughness
        and the log growth of the volatility. The coefficients are (rows, lags), from lag 1 on, and
        the similarity (rows, 2) is each signal's, averaged with the attention weights w.
        """
        signals = pad(signals, (max(3 - signals.shape[-1], 0), 0))
        lag = torch.arange(1, signals.shape[-1] - 1, dtype=span.dtype, device=span.device)
        features, similarity = lag_features(signals, span, lag)
        weights = self.attend(features, similarity, span, lag)
        attended = (weights * similarity).sum(-1).T
        return weights * self.growth(attended, descriptors, span, lag), attended

    def attend(self, features: Tensor, similarity: Tensor, span: Tensor, lag: Tensor) -> Tensor:
        """Return w (rows, lags), the softmax of scores of the `features` (features, rows, lags)."""
        hidden = torch.addmm(self.hidden.bias[:, None], self.hidden.weight, features.flatten(1))
        score = (self.score.weight @ hidden.relu_()).view_as(features[0])
        score = _SCORE_GAIN * score + _BIAS_GAIN * self.lag_bias[: len(lag)]
        too_long = ((span - lag < 2) & (lag != 1)).to(score.dtype)
        score = score + (_DIFFERENCE_SIMILARITY_GAIN * similarity[1] - _MASK_PENALTY * too_long)
        return (score - score.detach().amax(1, keepdim=True)).clamp(min=_LOG_FLOOR).softmax(1)

    def growth(self, attended: Tensor, descriptors: Tensor, span: Tensor, lag: Tensor) -> Tensor:
        """Return exp(gamma j), as (rows, lags), which lets a cycle go on growing or fading."""
        inputs = torch.cat([attended, log_mismatch(attended), descriptors], 1)
        volatility_growth = descriptors[:, 2:]
        rate = (0.5 + 2 * self.follow(inputs)) * volatility_growth / span
        return (rate * lag).clamp(*_LOG_GROWTH_RANGE).exp()


def log_mismatch(attended: Tensor) -> Tensor:
    """Return a feature (rows, 1) for how far the window's attended similarity is from perfect."""
    return (_PERFECT - attended[:, :1]).log() / 3


def lag_features(signals: Tensor, span: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
    """Return each lag's features (features, rows, lags), and the similarity (2, rows, lags) there.

    `signals` (2, rows, lookback) holds the detrended window and its first differences. The unnamed
    factors and offsets only bring each feature to about unit size.
    """
    at_all_lags = lag_similarity(signals, span)
    similarity = at_all_lags[..., 1:-1]
    pairs = (span - lag).clamp(min=0)
    closeness = -(_PERFECT - similarity).log()
    # Comparing each lag with the best one beyond lag 1 sharpens the choice on a noisy window.
    penalised = closeness - _FEW_PAIRS_PENALTY * (pairs < span * _ENOUGH_PAIRS)
    best = penalised[..., min(1, len(lag) - 1) :].amax(-1, keepdim=True)
    margin = (penalised - best).clamp(-3, 1)
    peak_sharpness = 2 * similarity[0] - at_all_lags[0, :, 2:] - at_all_lags[0, :, :-2]
    difference_significance = similarity[1] * pairs.sqrt() / 3
    log_pairs = (pairs + 1).log() / 2 - 1.5
    log_lag = (lag.log() / 2 - 1).expand_as(pairs)
    recent_closeness = -(_PERFECT - _recent_similarity(signals[0], span)[:, 1:-1]).log()
    others = [peak_sharpness, difference_significance, log_pairs, log_lag, recent_closeness]
    return torch.cat([2 * similarity, closeness, 2 * margin, torch.stack(others)]), similarity


def lag_similarity(signals: Tensor, span: Tensor) -> Tensor:
    """Return 2 <x, x lagged> / (|x|^2 + |x lagged|^2) at each lag from 0, shaped like `signals`.

    This is the normalised square difference function of pitch detection. It is 1 only where the
    signal repeats exactly. The sums cover the pairs of steps in which both are observed.
    """
    length = signals.shape[-1]
    energy = signals.square().cumsum(-1)
    earlier_energy = energy.flip(-1)
    # The later step of a pair lies at least its lag after the padding.
    first_later = length - span.long() + torch.arange(length, device=span.device)
    first_later = first_later.clamp(max=length).expand_as(energy)
    unpaired_energy = pad(energy, (1, 0)).gather(-1, first_later)
    paired_energy = earlier_energy + energy[..., -1:] - unpaired_energy
    return (correlate(signals, signals) / (paired_energy / 2 + _ENERGY_FLOOR)).clamp(-1, 1)


def _recent_similarity(signal: Tensor, span: Tensor) -> Tensor:
    """Return the similarity (rows, lookback) at each lag from 0, with old pairs discounted."""
    age = torch.arange(signal.shape[1] - 1, -1, -1, dtype=span.dtype, device=span.device)
    weight = (-_RECENT_DECAY * age / span).clamp(min=_LOG_FLOOR).exp()
    power = signal.square()
    products, earlier_energy = correlate(
        torch.stack([weight * signal, weight]), torch.stack([signal, power])
    )
    energy = (weight * power).sum(1, keepdim=True) + earlier_energy
    return (products / (energy / 2 + _ENERGY_FLOOR)).clamp(-1, 1)


class Feedback(NamedTuple):
    """The least-squares autoregression of each window, and the weight that it is given."""

    lags: Tensor  # (rows, segment): the coefficients a*, from lag 1 on
    trust: Tensor  # (rows, 1): tau, between 0 and 1
    log_misfit: Tensor  # (rows, 1): a third of the log of the share of variance left unexplained


class FeedbackOperator(nn.Module):
    """Fits the lag coefficients that minimise the lookback error, and learns when to trust them."""

    def __init__(self, segment: int) -> None:
        super().__init__()
        self.segment = segment
        self.trust = mlp(8, 16, 1, 1)

    def forward(self, residual: Tensor, span: Tensor, window_features: Tensor) -> Feedback:
        """Fit detrended windows (rows, lookback); the trust also reads six `window_features`."""
        lags, unexplained, lags_per_equation = least_squares_lags(residual, span, self.segment)
        log_misfit = (unexplained + 1e-4).log() / 3
        score = self.trust(torch.cat([log_misfit, lags_per_equation, window_features], 1))
        trust = (_TRUST_GAIN * score - _TRUST_OFFSET).clamp(-15, 15).sigmoid()
        return Feedback(lags, trust, log_misfit)


def least_squares_lags(
    residual: Tensor, span: Tensor, segment: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Regress each step of `residual` (rows, lookback) on the `segment` steps before it.

    This is ridge autoregression, or dynamic mode decomposition in delay coordinates. A padded row
    uses at most half its span as lags. Returns the coefficients (rows, segment) from lag 1 on, the
    share of variance left unexplained (rows, 1), and the number of lags per equation (rows, 1).
    """
    residual = pad(residual, (max(segment + 1 - residual.shape[1], 0), 0))
    length = residual.shape[1]
    time = torch.arange(length, device=residual.device)
    order = (span / 2).floor().clamp(max=segment)
    equation_mask = (time[segment:] >= length - span + order).to(residual.dtype)
    column_mask = (segment - time[: segment + 1] <= order).to(residual.dtype)
    # Each row of this Hankel matrix holds the lags, oldest first, and then the target.
    hankel = residual.unfold(1, segment + 1, 1) * equation_mask.unsqueeze(-1)
    gram = (hankel.mT @ hankel) * (column_mask.unsqueeze(1) * column_mask.unsqueeze(2))
    covariance = gram[:, :-1, -1]
    target_energy = gram[:, -1, -1:]
    # The whole window counts too, since the targets of one that has decayed are all near zero.
    ridge = _RIDGE * target_energy + 1e-5 * residual.square().sum(1, keepdim=True) + 1e-6
    identity = torch.eye(segment, dtype=residual.dtype, device=residual.device)
    lags = solve(gram[:, :-1, :-1] + ridge.unsqueeze(-1) * identity, covariance)
    squared_error = target_energy - (lags * (covariance + ridge * lags)).sum(1, keepdim=True)
    equations = equation_mask.sum(1, keepdim=True).clamp(min=1)
    return lags.flip(1), squared_error.clamp(min=0) / (target_energy + 1e-6), order / equations
