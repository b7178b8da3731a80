"""Robust Bayesian ridge regression of time series on many inputs.

Errors in time are correlated, so plain least squares would explain a slow drift by whichever input
drifts too. The Haar wavelet transform splits them into scales at which they are nearly independent.
Each scale is then weighed by its own error variance, which is generalised least squares.

Each group of inputs has its own prior variance, which MacKay's updates set so as to maximise the
marginal likelihood (automatic relevance determination). A variance of zero drops the group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from knf_forecast.core.regression.wavelets import Scale, Wavelets

# Each round estimates the noise at every scale, and then updates the prior variances.
_ROUNDS = 5
_PRIOR_UPDATES_PER_ROUND = 2
_INITIAL_PRIOR_VARIANCE = 0.3
# Errors are clipped and groups are tested only from this round on, once the fit is roughly right.
_FIRST_STRICT_ROUND = 2
# Huber's loss: an error beyond this many deviations counts in proportion, and not squared.
_HUBER_THRESHOLD = 1.5
# The deviation of a normal error, over its mean absolute value.
_DEVIATION_PER_ABSOLUTE_ERROR = 1.25
# However many degrees of freedom the fit has used at a scale, this share is taken to be left.
_MIN_FREE_SHARE = 0.2
# Prior strength, in coefficients, of the belief that noise does not fall as the scale grows.
_FINER_SCALE_PRIOR_STRENGTH = 4
# A sparse input is kept only if the data, and not the prior, decide this share of its coefficient.
_MIN_SPARSE_FREEDOM = 0.8
# That demand is phased in over this many rounds.
_SPARSE_PHASE_IN_ROUNDS = 3
# A group must explain this many error variances, times the root of its degrees of freedom.
_SIGNIFICANCE_THRESHOLD = 3.0


@dataclass(frozen=True)
class InputGroups:
    """Which inputs share a prior variance."""

    group: Tensor  # (inputs,): the number of each input's group
    # (inputs,): whether the input has a variance of its own within its group, so that a few such
    # inputs may have large coefficients while the others have none.
    sparse: Tensor

    def totals(self, values: Tensor) -> Tensor:
        """Return, for each input, the sum of `values` (inputs,) over its group."""
        return torch.bincount(self.group, values)[self.group]


class RidgeFit(NamedTuple):
    """The result of `regress`."""

    coefficients: Tensor  # (inputs, channels)
    prior_variance: Tensor  # (inputs,); zero for an input that was dropped


class _Noise(NamedTuple):
    """The size of the errors at each scale: (scales,) each."""

    deviation: Tensor  # of a single error; it sets where errors are clipped
    precision: Tensor  # the scale's weight in the normal equations


@dataclass(frozen=True)
class _Posterior:
    """The Gaussian posterior of the coefficients, for given noise and prior variances."""

    mean: Tensor  # (inputs, channels)
    # (inputs,): the degrees of freedom that each input uses, from 0 where the prior decides its
    # coefficient to 1 where the data do.
    freedom: Tensor
    kept: Tensor  # the inputs that have a prior variance
    kept_covariance: Tensor  # (kept, kept)

    def covariance(self) -> Tensor:
        """Return the covariance (inputs, inputs), which is zero for the dropped inputs."""
        blank = self.mean.new_zeros(len(self.mean), len(self.mean))
        return blank.index_put((self.kept[:, None], self.kept), self.kept_covariance.float())


def regress(wavelets: Wavelets, targets: Tensor, groups: InputGroups) -> RidgeFit:
    """Regress `targets` (rows, channels) on the inputs that `wavelets` holds.

    The channels share their noise and prior variances, each in units of its own size.
    """
    observed = wavelets.transform(targets)
    unit = torch.cat(observed).square().mean(0).sqrt().clamp(min=1e-12)
    observed = [part / unit for part in observed]
    prior_variance = torch.full(groups.group.shape, _INITIAL_PRIOR_VARIANCE, dtype=torch.double)
    fitted = [torch.zeros_like(part) for part in observed]
    freedom_by_scale = targets.new_zeros(len(observed))

    for round_number in range(_ROUNDS):
        errors = [part - fit for part, fit in zip(observed, fitted, strict=True)]
        noise = _estimate_noise(errors, wavelets.scales, freedom_by_scale)
        if round_number >= _FIRST_STRICT_ROUND:
            errors = _clip_for_huber_loss(errors, wavelets.scales, noise)
        working_targets = [fit + error for fit, error in zip(fitted, errors, strict=True)]
        normal, moment = _normal_equations(wavelets, working_targets, noise.precision)
        for _ in range(_PRIOR_UPDATES_PER_ROUND):
            posterior = _solve_posterior(normal, moment, prior_variance)
            prior_variance = _update_prior_variance(posterior, groups, round_number)
            if round_number >= _FIRST_STRICT_ROUND:
                prior_variance *= _is_significant(posterior, normal, groups)
        leverage = torch.tensordot(wavelets.grams, posterior.covariance(), 2)
        freedom_by_scale = noise.precision * leverage
        fitted = [inputs @ posterior.mean for inputs in wavelets.inputs]

    return RidgeFit(posterior.mean * unit * (prior_variance > 0)[:, None], prior_variance)


def _estimate_noise(errors: list[Tensor], scales: list[Scale], freedom_by_scale: Tensor) -> _Noise:
    """Estimate the noise at each scale, allowing for the degrees of freedom that the fit used."""
    deviations, variances = [], []
    finer_variance = 0.0
    for error, scale, freedom in zip(errors, scales, freedom_by_scale.tolist(), strict=True):
        # A pair that counts for less has been scaled down by the root of its count.
        mean_count = float(scale.count.mean())
        absolute_error = float((error.abs() * scale.count.sqrt()).mean()) / mean_count
        deviation = _DEVIATION_PER_ABSOLUTE_ERROR * absolute_error + 1e-4
        error = _clip(error, scale, 2 * _HUBER_THRESHOLD * deviation)
        mean_square = _sum_of_squares(error, scale) / error.numel() / mean_count

        sample_size = float(_sum_by_moment(scale.count, scale).clamp(max=1).sum())
        free = max(sample_size - freedom, _MIN_FREE_SHARE * sample_size)
        variance = (mean_square + 1e-7) * sample_size / free
        finer_variance = _shrink_towards_finer_scale(variance, sample_size, finer_variance)
        deviations.append(deviation)
        variances.append(finer_variance)
    return _Noise(errors[0].new_tensor(deviations), 1 / errors[0].new_tensor(variances))


def _sum_of_squares(error: Tensor, scale: Scale) -> float:
    """Return the errors' sum of squares, raised as far as series err together at one moment."""
    separate = float(error.square().sum())
    return max(separate, float(_sum_by_moment(error, scale).square().sum()))


def _sum_by_moment(values: Tensor, scale: Scale) -> Tensor:
    """Sum `values` (pairs, columns) over the pairs of each moment: (moments, columns)."""
    totals = values.new_zeros(int(scale.moment.max()) + 1, values.shape[1])
    return totals.index_add_(0, scale.moment, values)


def _shrink_towards_finer_scale(variance: float, sample_size: float, finer: float) -> float:
    """Raise a variance that few coefficients support towards the `finer` scale's, if larger."""
    strength = _FINER_SCALE_PRIOR_STRENGTH
    return (sample_size * variance + strength * max(finer, variance)) / (sample_size + strength)


def _clip_for_huber_loss(errors: list[Tensor], scales: list[Scale], noise: _Noise) -> list[Tensor]:
    """Clip the errors, so that least squares on fit + error takes a step on Huber's loss."""
    return [
        _clip(error, scale, _HUBER_THRESHOLD * deviation)
        for error, scale, deviation in zip(errors, scales, noise.deviation, strict=True)
    ]


def _clip(error: Tensor, scale: Scale, limit: Tensor | float) -> Tensor:
    """Clip errors (pairs, channels) at `limit`, scaled down as each pair's error has been."""
    own_limit = limit * scale.count.sqrt()
    return error.clamp(-own_limit, own_limit)


def _normal_equations(
    wavelets: Wavelets, targets: list[Tensor], precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Return X'X (inputs, inputs) and X'y (inputs, channels), with scales weighed by precision."""
    moments = [
        weight * (inputs.T @ target)
        for weight, inputs, target in zip(precision, wavelets.inputs, targets, strict=True)
    ]
    return torch.tensordot(precision, wavelets.grams, 1), torch.stack(moments).sum(0)


def _solve_posterior(normal: Tensor, moment: Tensor, prior_variance: Tensor) -> _Posterior:
    """Solve the ridge regression in which each input's penalty is one over its prior variance."""
    kept = prior_variance.nonzero()[:, 0]
    # In units of the prior deviations every penalty is one, and the system is well conditioned.
    prior_deviation = prior_variance[kept].sqrt()
    system = normal[kept][:, kept].double() * prior_deviation * prior_deviation[:, None]
    # The small extra share covers the rounding errors of a single-precision Gram matrix.
    system.diagonal().add_(1 + 1e-6 * system.diagonal())
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(system))
    mean = prior_deviation[:, None] * (inverse @ (prior_deviation[:, None] * moment[kept].double()))
    return _Posterior(
        mean=torch.zeros_like(moment).index_put((kept,), mean.float()),
        freedom=torch.zeros_like(prior_variance).index_put((kept,), 1 - inverse.diagonal()),
        kept=kept,
        kept_covariance=inverse * prior_deviation * prior_deviation[:, None],
    )


def _update_prior_variance(posterior: _Posterior, groups: InputGroups, round_number: int) -> Tensor:
    """Apply MacKay's update: the squared coefficients over the degrees of freedom they use."""
    square = posterior.mean.double().square().mean(1)
    shared_variance = groups.totals(square) / groups.totals(posterior.freedom).clamp(min=1e-9)

    own_variance = square / posterior.freedom.clamp(min=1e-9)
    rounds_in = min(round_number, _SPARSE_PHASE_IN_ROUNDS)
    own_variance *= posterior.freedom > _MIN_SPARSE_FREEDOM * rounds_in / _SPARSE_PHASE_IN_ROUNDS

    return torch.where(groups.sparse, own_variance, shared_variance)


def _is_significant(posterior: _Posterior, normal: Tensor, groups: InputGroups) -> Tensor:
    """Return whether each input's group explains more than chance would let it."""
    explained = posterior.mean.double().square().mean(1) * normal.diagonal()
    group_freedom = groups.totals(posterior.freedom).clamp(min=1)
    return groups.totals(explained) > _SIGNIFICANCE_THRESHOLD * group_freedom.sqrt()
