"""How the errors of successive steps are correlated, so that samples are whole paths.

This is a Gaussian copula. The normal score of step h is sqrt(1 - s_h) e_h + sqrt(s_h) u_h. The e
are independent, and u at two steps has the correlation exp(-|t_h - t_k|). So s is the share of the
error that lasts, and t is a distance over which it fades. With logit s_h = a + b log h and
t_h = c log h + d h, this covers noise around an uncertain level, a random walk, and mean reversion.
A model forecasts four numbers for each window: a, b, logit c and a logarithm of d.
"""

from statistics import NormalDist

import torch
from torch import Tensor

from knf_forecast.core.signal import newest

# Paths are correlated between series as their errors were over so many steps.
SHARED_DRAWS = 128
# The value of d for an output of zero.
_BASE_REVERSION_RATE = 0.05
# Distances are clipped here, where their exponential still fits in double precision.
_MAX_DISTANCE = 600.0
# An observed score is clipped here, so that one outlier cannot decide a total.
_MAX_SCORE = 4.0
# The coverage of the central interval that the loss of totals calibrates, and its upper score.
_COVERAGE = 0.8
_COVERAGE_SCORE = NormalDist().inv_cdf(0.9)


def lasting_share_and_distance(autocorrelation: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return s and t, each (batch, steps, channels), from the outputs (batch, channels, 4)."""
    a, b, logit_c, log_d = autocorrelation.clamp(-12, 12).unsqueeze(1).unbind(-1)
    c = logit_c.sigmoid()
    d = _BASE_REVERSION_RATE * log_d.clamp(max=3).exp()
    ahead = torch.arange(1, steps + 1).to(autocorrelation).unsqueeze(1)
    return (a + b * ahead.log()).sigmoid(), c * ahead.log() + d * ahead


def correlated_scores(noise: Tensor, shares: Tensor, distance: Tensor) -> Tensor:
    """Return scores (batch, steps, channels, count) with the correlation that s and t describe.

    `noise` stacks two sets of independent standard normal draws of that shape, and is overwritten.
    """
    independent, lasting = noise
    # The lasting part is an autoregression of order one whose variance stays at one.
    correlation = (-distance.diff(dim=1).abs()).exp().unsqueeze(-1)
    lasting[:, 1:] *= (1 - correlation.square()).sqrt()
    for step in range(1, distance.shape[1]):
        lasting[:, step].addcmul_(correlation[:, step - 1], lasting[:, step - 1])
    shares = shares.unsqueeze(-1)
    return (1 - shares).sqrt() * independent + shares.sqrt() * lasting


def loadings_of(residuals: Tensor) -> Tensor:
    """Return weights (..., `SHARED_DRAWS`) on the draws that all channels and series share.

    They are the newest `residuals`, with a sum of squares of nearly one. So two rows that weigh the
    same draws are correlated as their errors were, and no matrix of correlations is ever formed.
    """
    residuals = newest(residuals.float(), SHARED_DRAWS)
    count = (residuals != 0).sum(-1, keepdim=True)
    limit = 4 * residuals.abs().sum(-1, keepdim=True) / count.clamp(min=1)
    residuals = residuals.clamp(-limit, limit)
    # A few errors show little, so most of such a row's noise stays its own.
    share = 1 - (-(count / 6).square()).exp()
    return residuals * share.sqrt() / (residuals.norm(dim=-1, keepdim=True) + 1e-30)


def with_shared_noise(own: Tensor, loadings: Tensor, shared: Tensor) -> Tensor:
    """Mix standard normal draws (2, ..., count) with the `shared` ones (2, draws, count)."""
    left = (1 - loadings.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()
    return left * own + torch.einsum("...d,kdn->k...n", loadings, shared)


def totals_loss(autocorrelation: Tensor, scores: Tensor, known: Tensor) -> Tensor:
    """Return a loss that is least where 80% of running totals lie within their 80% intervals.

    It is the quantile loss of the log size of the totals of the `known` `scores`, each of which is
    (batch, steps, channels). A Gaussian loss would widen every interval for the rare large shift.
    It needs double precision, so it is computed on the CPU.
    """
    shares, distance = lasting_share_and_distance(autocorrelation, scores.shape[1])
    scores = torch.where(known, scores.clamp(-_MAX_SCORE, _MAX_SCORE), 0.0).cpu().double()
    known = known.cpu()
    variance = _variance_of_totals(shares.cpu().double(), distance.cpu().double(), known)
    miss = (scores.cumsum(1).abs() + 1e-6).log() - (_COVERAGE_SCORE * variance.sqrt()).log()
    return (miss * (_COVERAGE - (miss < 0).double()) * known).mean()


def _variance_of_totals(shares: Tensor, distance: Tensor, known: Tensor) -> Tensor:
    """Return the variance of the running total of the `known` steps' scores, and at least one."""
    distance = distance.clamp(max=_MAX_DISTANCE)
    loading = (shares + 1e-12).sqrt() * known
    # This sums loading_k exp(t_k - t_h) over the earlier steps k, for every step h at once.
    earlier = (loading * distance.exp()).cumsum(1) * (-distance).exp() - loading
    return (known + 2 * loading * earlier).cumsum(1).clamp(min=1)
