"""Calibrate the intervals, of single steps and of totals, to the errors on held-out windows."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.model.distribution import knots_of, observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import LEVELS, SIDE, scale_gaps
from knf_forecast.core.training.loss import scaled_error

# Prior strength, in held-out horizons: with this many, a correction is shrunk halfway to none.
# There is one for each gap between two quantiles, from the median outwards. The outermost quantile
# is passed so seldom that it needs more.
_PRIOR_STRENGTHS = (8, 8, 64)
_FACTOR_RANGE = (0.05, 20.0)
# The shifts that are tried for the logit of the share of an error that lasts over the horizon.
_LOGIT_SHIFTS = (0.0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)
# A total cannot hold part of a step, so it leaves out those under this share of the mean weight.
_NEGLIGIBLE_WEIGHT = 0.1

ScoredBatches = Sequence[tuple[Batch, Forecast]]


@torch.no_grad()
def calibrate(network: KoopmanNetwork, forecasts: ScoredBatches, sample_size: float) -> None:
    """Set a network's calibration, given its uncalibrated forecasts of held-out batches.

    `sample_size` is the effective sample size of those batches, in horizons.
    """
    errors, weights = zip(*(scaled_error(one, batch) for batch, one in forecasts), strict=True)
    error = torch.cat(errors).cpu()
    weight = torch.cat(weights).cpu()
    scored = weight > 0
    if not scored.any():
        return
    chunk = slice(-error.shape[1], None)
    offsets = torch.cat([one.offsets[:, chunk] for _, one in forecasts]).cpu()
    knots = torch.cat([knots_of(one)[:, chunk] for _, one in forecasts]).cpu()
    # No value can pass a quantile that lies on a bound. The lower one is the last of the knots.
    inside = knots[..., :-1] > knots[..., -1:]
    if (ceiling := forecasts[0][1].ceiling) is not None:
        inside &= knots[..., :-1] < ceiling
    level_weights = weight.unsqueeze(-1) * inside
    shrinkages = [sample_size / (sample_size + strength) for strength in _PRIOR_STRENGTHS]
    factors = gap_factors(error[scored], offsets[scored], level_weights[scored], shrinkages)
    network.calibration.copy_(factors)
    head = network.member(0).autocorrelation
    if head is not None:
        in_totals = weight > _NEGLIGIBLE_WEIGHT * weight[scored].mean()
        head.bias[0] += shrinkages[0] * _best_logit_shift(forecasts, network.calibration, in_totals)


def gap_factors(
    errors: Tensor, offsets: Tensor, weights: Tensor, shrinkages: Sequence[float]
) -> Tensor:
    """Return the factor for each gap between quantiles that gives its outer ones their coverage.

    `errors` is (values,). `offsets` holds each value's quantiles less its median, and `weights` how
    much it counts at each level; both are (values, levels). Gaps are fitted from the median
    outwards, each for both sides at once. A factor is shrunk towards that of the gap inside it, on
    a logarithmic scale; a shrinkage of one leaves it as it was fitted.
    """
    factors = torch.ones(SIDE, dtype=offsets.dtype)
    whole_width = offsets[:, -1:] - offsets[:, :1]
    inner_factor = 1.0
    for gap, shrinkage in enumerate(shrinkages):
        inner = [SIDE - gap, SIDE + gap]
        outer = [SIDE - gap - 1, SIDE + gap + 1]
        gap_size = offsets[:, outer] - offsets[:, inner]
        # A gap that is all of the width, or none of it, is that of a forecast piled up on a bound.
        # No factor can mend its errors, so it must not stretch all the others.
        share = safe_divide(gap_size.abs(), whole_width)
        weight = share * (1 - share) * weights[:, outer]
        used = weight > 0
        if used.any():
            # The factor at which the outer quantile would just reach each error.
            needed = (errors[:, None] - scale_gaps(offsets, factors)[:, inner]) / gap_size
            fitted = _weighted_quantile(needed[used], weight[used], LEVELS[outer[1]])
            fitted = fitted.clamp(*_FACTOR_RANGE)
            inner_factor = float(fitted**shrinkage * inner_factor ** (1 - shrinkage))
        factors[gap] = inner_factor
    return factors


def _weighted_quantile(values: Tensor, weights: Tensor, level: float) -> Tensor:
    values, order = values.sort()
    cumulative = weights[order].double().cumsum(0)
    return values[torch.searchsorted(cumulative, level * cumulative[-1])]


def _best_logit_shift(forecasts: ScoredBatches, factors: Tensor, in_totals: Tensor) -> float:
    """Return the change to the errors' lasting share that best calibrates the running totals."""
    scores = []
    parameters = []
    for batch, forecast in forecasts:
        assert batch.target is not None and forecast.autocorrelation is not None
        calibrated = replace(forecast, offsets=scale_gaps(forecast.offsets, factors))
        scores.append(observed_scores(calibrated, batch.target).cpu())
        parameters.append(forecast.autocorrelation.cpu())
    all_scores = torch.cat(scores)
    autocorrelation = torch.cat(parameters)
    # The first of the parameters of the autocorrelation is that logit.
    first = torch.eye(autocorrelation.shape[-1], dtype=autocorrelation.dtype)[0]

    def loss_at(shift: float) -> float:
        return float(totals_loss(autocorrelation + shift * first, all_scores, in_totals))

    return min(_LOGIT_SHIFTS, key=loss_at)
