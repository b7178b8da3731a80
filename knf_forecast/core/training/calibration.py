"""Calibrate the intervals, of single steps and of totals, to the errors on held-out windows."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.model.distribution import knots_of, observed_scores
from knf_forecast.core.model.loss import scaled_error
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import scale_gaps
from knf_forecast.core.model.staged import StagedModel

# Prior strength, in held-out horizons: with this many, a correction is shrunk halfway to none.
# The outermost quantile is passed so seldom that it needs more.
_PRIOR_STRENGTH = 8
_OUTERMOST_PRIOR_STRENGTH = 64
_FACTOR_RANGE = (0.05, 20.0)
# The shifts that are tried for the logit of the share of an error that lasts over the horizon.
_LOGIT_SHIFTS = (0.0, -0.5, 0.5, -1, 1, -2, 2, -4, 4)
# A total cannot hold part of a step, so it leaves out those under this share of the mean weight.
_NEGLIGIBLE_WEIGHT = 0.1

ScoredBatches = Sequence[tuple[Batch, Forecast]]


@torch.no_grad()
def calibrate(model: StagedModel, forecasts: ScoredBatches, sample_size: float) -> None:
    """Set a model's calibration, given its uncalibrated forecasts of held-out batches.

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
    strengths = [_PRIOR_STRENGTH] * (len(model.calibration) - 1) + [_OUTERMOST_PRIOR_STRENGTH]
    shrinkages = [sample_size / (sample_size + strength) for strength in strengths]
    scored_values = error[scored], offsets[scored], level_weights[scored]
    model.calibration.copy_(gap_factors(*scored_values, model.levels, shrinkages))
    in_totals = weight > _NEGLIGIBLE_WEIGHT * weight[scored].mean()
    shift = _best_logit_shift(forecasts, model.calibration, in_totals)
    model.lasting_shift += shrinkages[0] * shift


def gap_factors(
    errors: Tensor,
    offsets: Tensor,
    weights: Tensor,
    levels: Sequence[float],
    shrinkages: Sequence[float],
) -> Tensor:
    """Return the factor for each gap between quantiles that gives its outer ones their coverage.

    `errors` is (values,). `offsets` holds each value's quantiles less its median, and `weights` how
    much it counts at each level; both are (values, levels). Gaps are fitted from the median
    outwards, each for both sides at once. A factor is shrunk towards that of the gap inside it, on
    a logarithmic scale; a shrinkage of one leaves it as it was fitted.
    """
    side = len(levels) // 2
    factors = torch.ones(side, dtype=offsets.dtype)
    whole_width = offsets[:, -1:] - offsets[:, :1]
    inner_factor = 1.0
    for gap, shrinkage in enumerate(shrinkages):
        inner = [side - gap, side + gap]
        outer = [side - gap - 1, side + gap + 1]
        gap_size = offsets[:, outer] - offsets[:, inner]
        # A gap that is all of the width, or none of it, is that of a forecast piled up on a bound.
        # No factor can mend its errors, so it must not stretch all the others.
        share = safe_divide(gap_size.abs(), whole_width)
        weight = share * (1 - share) * weights[:, outer]
        used = weight > 0
        if used.any():
            # The factor at which the outer quantile would just reach each error.
            needed = (errors[:, None] - scale_gaps(offsets, factors)[:, inner]) / gap_size
            fitted = _weighted_quantile(needed[used], weight[used], levels[outer[1]])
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
