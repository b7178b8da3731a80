"""Log Bayes factors for a change against none, at every start and every later row.

Each hypothesis forecasts every error from the errors before it, and its evidence is the running sum
of its log densities less those of the baseline (a prequential likelihood ratio). The densities are
Student's t, with tails as heavy as the series' own, so that one wild value proves little in a
series that often has them. Errors here are in units of the reference's mean absolute error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from knf_forecast.analysis.changes.baseline import Baseline, Candidate
from knf_forecast.analysis.changes.hypotheses import Hypothesis
from knf_forecast.analysis.changes.series import Kind

# The tails that the noise may have, as the inverse of the degrees of freedom, and their priors.
_TAILS = 1 / np.array([2.2, 3.2, 5.0, 10.0, 100.0])
_TAIL_LOG_PRIORS = np.log([0.05, 0.1, 0.1, 0.15, 0.6])
# Prior strength, in rows, of the belief that the noise has kept its size after a change of it.
_NEW_NOISE_STRENGTH = 3.0
# The prior probability that the noise changes along with something else.
_CHANCE_OF_NEW_NOISE = 0.2
# The prior of a spike's height: its mean absolute value, and its tail.
_SPIKE_SIZE = 12.0
_SPIKE_TAIL = np.array(0.6)
# A signature is weighed only where its squared z-score is over this, which saves most of the work.
_LEAST_SQUARED_SCORE = 14.0
# Other baselines are rivals if the reference puts their log posterior within this of the best.
_RIVAL_RANGE = 10.0
# A row with this much leverage does not count towards the size of the noise.
_MOST_LEVERAGE = 3.0


@dataclass(frozen=True)
class NoChange:
    """The baseline's view of each tested row, from the rows before it."""

    errors: np.ndarray
    sizes: np.ndarray  # the expected absolute error
    counts: np.ndarray  # the number of errors that this rests on
    tails: np.ndarray  # the posterior mean of the inverse degrees of freedom
    log_densities: np.ndarray

    @classmethod
    def of(cls, baseline: Baseline) -> "NoChange":
        """Return the view of a baseline that goes on learning the noise's size and tails."""
        errors = baseline.errors[baseline.window.fitted :] / baseline.typical_error
        counts = baseline.error_count + np.arange(len(errors))
        sizes = (baseline.error_count + _sums_before(abs(errors))) / counts

        each_tail = _TAILS[:, None]
        parts = [part / abs(part).mean() for part in baseline.reference_errors if len(part)]
        reference = np.concatenate(parts)
        log_weights = _TAIL_LOG_PRIORS + _log_density(reference, 1.0, each_tail, np.inf).sum(1)
        by_tail = _log_density(errors, sizes, each_tail, counts)
        log_weights = special.log_softmax(log_weights[:, None] + _sums_before(by_tail), axis=0)
        log_densities = np.logaddexp.reduce(log_weights + by_tail, axis=0)
        return cls(errors, sizes, counts, _TAILS @ np.exp(log_weights), log_densities)


class Evidence:
    """Weighs hypotheses on the tested rows of one baseline.

    Arrays here are (start, age), where the age is the number of rows since the start. A change is
    followed for `longest` rows; one that is not clear by then is dropped.
    """

    def __init__(self, null: NoChange, longest: int) -> None:
        count = len(null.errors)
        self._null = null
        self._starts = np.arange(count)[:, None]
        self._ages = np.arange(min(longest, count))
        # Ages beyond the last row repeat it, and are cut off in the end.
        self._rows = (self._starts + self._ages).clip(max=count - 1)
        self._errors = null.errors[self._rows]
        every_start = self._starts[:, 0]
        self._new_variance = self._log_gains(
            every_start, self._errors, np.zeros_like(self._errors), _NEW_NOISE_STRENGTH
        )

    def of(self, hypothesis: Hypothesis) -> np.ndarray:
        """Return the log Bayes factor (start, row) of a change at `start`, given the rows to `row`.

        It is minus infinity before the start, and wherever it is plainly too weak to matter.
        """
        count = len(self._starts)
        evidence = np.full((count, count + len(self._ages)), -np.inf)
        if hypothesis.signature is None:
            starts, by_age = self._starts[:, 0], self._new_variance.cumsum(1)
        else:
            starts, by_age = self._of_signature(hypothesis, hypothesis.signature)
        evidence[starts[:, None], starts[:, None] + self._ages] = by_age
        return evidence[:, :count]

    def _of_signature(
        self, hypothesis: Hypothesis, signature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts that are worth weighing, and the evidence for each at every age."""
        signature = signature[self._starts, self._rows]
        errors = self._errors
        if hypothesis.errors is not None:
            errors = hypothesis.errors[self._starts, self._rows]
        is_spike = hypothesis.kind is Kind.SPIKE
        if is_spike:
            products, energies = self._errors[:, :1], np.ones(1)
        else:
            products, energies = (signature * errors).cumsum(1), (signature**2).cumsum(1)
        promising = products**2 > _LEAST_SQUARED_SCORE * energies * self._null.sizes[:, None] ** 2
        starts = np.flatnonzero(promising.any(1))
        if not len(starts):
            return starts, errors[starts]

        residuals, leverage = _recursive_fit(
            errors[starts], signature[starts], hypothesis.usual_size
        )
        unpredictable = self._ages < hypothesis.unpredictable_rows
        leverage[:, unpredictable] = _MOST_LEVERAGE
        of_any_size = self._new_variance[starts]
        if is_spike:
            density = _log_density(self._errors[starts], _SPIKE_SIZE, _SPIKE_TAIL, np.inf)
            of_any_size = density - self._null.log_densities[self._rows[starts]]

        def total(strength: float | np.ndarray) -> np.ndarray:
            gains = self._log_gains(starts, residuals, leverage, strength)
            return np.where(unpredictable, of_any_size, gains).cumsum(1)

        evidence = total(self._null.counts[starts, None])
        if not is_spike:
            with_new_noise = total(_NEW_NOISE_STRENGTH) + np.log(_CHANCE_OF_NEW_NOISE)
            evidence = np.logaddexp(evidence + np.log1p(-_CHANCE_OF_NEW_NOISE), with_new_noise)
        return starts, np.where(promising[starts], evidence, -np.inf)

    def _log_gains(
        self,
        starts: np.ndarray,
        residuals: np.ndarray,
        leverage: np.ndarray,
        strength: float | np.ndarray,
    ) -> np.ndarray:
        """Return the log density of each of `residuals`, less that of the baseline's error there.

        The noise's size begins at the baseline's, with the weight of `strength` rows.
        """
        null = self._null
        inflation = np.sqrt(1 + leverage)
        # A row that mainly serves to estimate the change says nothing about the noise.
        weights = leverage < _MOST_LEVERAGE
        counts = strength + _sums_before(weights)
        observed = _sums_before(weights * abs(residuals) / inflation)
        sizes = inflation * (strength * null.sizes[starts, None] + observed) / counts
        log_densities = _log_density(residuals, sizes, null.tails[starts, None], counts)
        return log_densities - null.log_densities[self._rows[starts]]


def rival_advantage(candidates: list[Candidate]) -> np.ndarray:
    """Return by how much the best of all baselines, up to each tested row, beats the first one.

    A short reference can make a random walk look like white noise. A baseline that was a close
    second then explains the later rows as well as any change does.
    """
    least = candidates[0].log_posterior - _RIVAL_RANGE
    totals = []
    for candidate in candidates:
        if candidate.log_posterior >= least:
            baseline = candidate.baseline
            tested = slice(baseline.window.fitted, None)
            units = baseline.typical_error * baseline.factor.diagonal()[tested]
            log_densities = NoChange.of(baseline).log_densities - np.log(units)
            log_densities += baseline.scaled.log_jacobian[tested]
            totals.append(candidate.log_posterior + log_densities.cumsum())
    return np.max(totals, axis=0) - totals[0]


def _recursive_fit(
    errors: np.ndarray, signature: np.ndarray, usual_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors less the signature, whose size is estimated from the ages before each.

    Also returns the leverage: the share by which the uncertain size adds to a residual's variance.
    The size's prior widens with its estimate, so that a vast change is not shrunk.
    """
    product = _sums_before(signature * errors)
    energy = _sums_before(signature**2)
    first_estimate = product / (energy + usual_size**-2)
    precision = energy + 1 / (usual_size**2 + first_estimate**2)
    return errors - signature * product / precision, signature**2 / precision


def _log_density(
    errors: np.ndarray, size: float | np.ndarray, tail: np.ndarray, count: float | np.ndarray
) -> np.ndarray:
    """Return the log density of Student's t with a mean absolute value of `size`.

    `tail` is the inverse of its degrees of freedom. It grows heavier if `size` was estimated from
    a small `count` of errors.
    """
    scale = size * (1 - tail) / (2 * np.exp(_log_peak(tail)))
    tail = tail + 1 / count
    decay = (1 + 1 / tail) / 2 * np.log1p(tail * (errors / scale) ** 2)
    return _log_peak(tail) - np.log(scale) - decay


def _log_peak(tail: np.ndarray) -> np.ndarray:
    """Return the log density of Student's t at zero, by a series that is far faster than gamma."""
    return -np.log(2 * np.pi) / 2 - tail * (1 / 4 - tail * tail / 30)


def _sums_before(values: np.ndarray) -> np.ndarray:
    """Return the sum of all earlier values along the last axis."""
    sums = np.zeros(values.shape)
    np.cumsum(values[..., :-1], axis=-1, out=sums[..., 1:])
    return sums
