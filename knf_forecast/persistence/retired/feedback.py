"""The feedback loop's estimator: how far does a part of the model still hold in this lookback?

A part contributes x to the model's explanation of the lookback, which leaves the errors e. If the
part has grown or faded by a share d since some step, then e = d x + noise from that step on. This
is a Bayesian regression with one change point at an unknown step. Every step is tried, by
cumulative sums, beside the hypothesis that nothing has changed, and d is averaged over them all by
their posterior probabilities. So d stays near zero until the errors give evidence.

Tensors here are (batch, time, channels).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# The prior odds that the part changed within the lookback, and that it differs for this
# series throughout. A change is as likely in the last ten steps as in the last hundred before them.
_ODDS_OF_CHANGE = 0.3
_ODDS_OF_OWN_GAIN = 0.2
# A change is considered only once it has lasted for this many steps.
_LEAST_STEPS = 4
# The prior deviation of d.
_GAIN_DEVIATION = 0.5
# Even a part that holds varies from step to step by this share, so one event proves little.
_STEP_DEVIATION = 0.2
# Prior strength, in steps, of the belief that the noise since a change is that of the lookback.
_NOISE_PRIOR_STEPS = 4.0
_IMPOSSIBLE = -1e4


@dataclass(frozen=True)
class FeedbackUse:
    """The kinds of feedback that a fit has left on. Saved files use these field names."""

    calendar: bool = True  # each lookback rescales the calendar's effect
    covariates: bool = True  # it rescales the future covariates' effects, and finds new ones
    # The replay fades the fine-tuning and the fitted operators whenever they do harm, and not only
    # once they have also missed their own intervals by far.
    fades_on_any_harm: bool = True


@dataclass(frozen=True)
class GainChange:
    """The posterior mean of d at each step of the lookback. Its last value holds from then on."""

    by_step: Tensor

    def over(self, steps: int) -> Tensor:
        """Return d for the lookback and for the steps after it, `steps` in all."""
        ahead = self.by_step[:, -1:].expand(-1, steps - self.by_step.shape[1], -1)
        return torch.cat([self.by_step, ahead], 1)


def estimate_gain_change(
    errors: Tensor, part: Tensor, known: Tensor, least: float, odds: float = 1.0
) -> GainChange:
    """Return the share d, no lower than `least`, by which `part` has changed.

    `errors` and `part` must be about white and of about unit size. `known` is one at the steps that
    count, and zero elsewhere. `odds` multiplies the prior odds of any change.
    """
    noise = _noise_variance(errors, known)
    weight = known * noise / (noise + (_STEP_DEVIATION * part).square())
    # Each of these sums runs from a candidate change point to the end of the lookback.
    steps, part_energy, cross, error_energy = _sums_to_end(
        torch.stack(
            [known, weight * part.square(), weight * part * errors, weight * errors.square()]
        )
    )
    # The noise since the change is unknown too, which makes the likelihood a Student's t.
    count = steps + _NOISE_PRIOR_STEPS
    total_energy = error_energy + _NOISE_PRIOR_STEPS * noise
    unexplained = total_energy - cross.square() / (part_energy + 1e-3 * noise)
    ridge = unexplained.maximum(_NOISE_PRIOR_STEPS * noise) / count / _GAIN_DEVIATION**2
    change = (cross / (part_energy + ridge)).clamp(min=least)
    explained = change * (2 * cross - change * (part_energy + ridge))
    log_likelihood_ratio = -count / 2 * (1 - explained / total_energy).clamp(min=1e-6).log()
    log_bayes_factor = log_likelihood_ratio - (1 + part_energy / ridge).log() / 2

    log_odds = _log_prior_odds(steps, known) + math.log(odds) + log_bayes_factor
    no_change = torch.zeros_like(log_odds[:, :1])
    posterior = torch.cat([no_change, log_odds], 1).softmax(1)[:, 1:]
    return GainChange((posterior * change).cumsum(1))


def _noise_variance(errors: Tensor, known: Tensor) -> Tensor:
    """Return the variance (batch, 1, channels) of normal errors with the same mean size."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean_size = (errors.abs() * known).sum(1, keepdim=True) / count
    return torch.pi / 2 * mean_size.square() + 1e-6


def _log_prior_odds(steps: Tensor, known: Tensor) -> Tensor:
    """Return the log odds, against no change, of a change that has lasted for each of `steps`."""
    possible = known * (steps >= _LEAST_STEPS)
    density = possible / steps.clamp(min=1)
    odds = _ODDS_OF_CHANGE * density / density.sum(1, keepdim=True).clamp(min=1)
    # A change at the very first step is a gain that this series has had all along.
    is_first = (torch.arange(steps.shape[1], device=steps.device) == 0).view(1, -1, 1)
    odds = odds + _ODDS_OF_OWN_GAIN * (is_first & (steps >= _LEAST_STEPS)).to(odds.dtype)
    return torch.where(odds > 0, odds.clamp(min=1e-30).log(), _IMPOSSIBLE)


def _sums_to_end(values: Tensor) -> Tensor:
    """Return the sum from each step to the last, for values (..., time, channels)."""
    return values.flip(-2).cumsum(-2).flip(-2)
