"""The scales on which a series may be modelled: as it is, its square root, or its logarithm.

Noise that grows with the level, as that of counts and of sales does, is steady on one of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

# Before a root or a logarithm is taken, a share of the mean is added so that zero is allowed. It
# is the first of these if the values come near zero, and falls to the second if they do not.
_LARGEST_OFFSET = 0.1
_LEAST_OFFSET = 0.02
# The log prior probability of each Box-Cox power, against the plain scale.
_LOG_PRIORS = {1.0: 0.0, 0.5: -1.5, 0.0: -1.5}
# Departures under this share of a typical step, or of the values themselves, count as none.
_LEAST_SHARE_OF_STEP = 0.05
_LEAST_SHARE_OF_VALUE = 1e-6


@dataclass(frozen=True)
class BoxCox:
    """The Box-Cox transform of values / unit + offset.

    It goes on as a straight line below zero, where a later value may yet fall.
    """

    power: float
    unit: float
    offset: float

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Return the values on this scale."""
        relative = values / self.unit
        curved = special.boxcox(relative.clip(min=0) + self.offset, self.power)
        return curved + relative.clip(max=0) * self.offset ** (self.power - 1)

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        """Return the values that `transform` takes to `scaled`."""
        zero = special.boxcox(self.offset, self.power)
        curved = special.inv_boxcox(scaled.clip(min=zero), self.power) - self.offset
        return self.unit * (curved + (scaled - zero).clip(max=0) * self.offset ** (1 - self.power))

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """Return the log of the transform's derivative at each value, up to a constant."""
        return (self.power - 1) * np.log(values.clip(min=0) / self.unit + self.offset)


@dataclass(frozen=True)
class Scaled:
    """A window's values on one scale."""

    values: np.ndarray
    log_jacobian: np.ndarray  # for each value; it makes likelihoods comparable between scales
    log_prior: float = 0.0
    box_cox: BoxCox | None = None  # None for the series' own units, with zero meaning nothing

    @classmethod
    def plain(cls, values: np.ndarray) -> "Scaled":
        """Return the values in their own units, from the first of them."""
        return cls(values - values[0], np.zeros_like(values))

    def rise_from(self, shift: float, rows: np.ndarray) -> float:
        """Return the mean rise of `rows` in the series' units, had `shift` been added to them."""
        if self.box_cox is None:
            return float(shift)
        after = self.values[rows]
        return float(np.mean(self.box_cox.inverse(after) - self.box_cox.inverse(after - shift)))

    def level_responses(self, expected: np.ndarray) -> list[np.ndarray]:
        """Return how the `expected` values move if a constant adds to the series or multiplies it.

        A response that is the same at every step is left out.
        """
        scale = self.box_cox
        if scale is None:
            return []
        level = scale.inverse(expected).clip(min=0) / scale.unit + scale.offset
        return [level**exponent for exponent in (scale.power - 1, scale.power) if exponent]


def candidate_scales(values: np.ndarray, fitted: int, may_multiply: bool) -> list[Scaled]:
    """Return `values` on each scale that suits the first `fitted` of them, the plain one first."""
    reference = values[:fitted]
    if not may_multiply or reference.min() < 0:
        return [Scaled.plain(values)]
    unit = reference.mean()
    offset = max(_LARGEST_OFFSET - reference.min() / unit, _LEAST_OFFSET)
    scales = (BoxCox(power, unit, offset) for power in _LOG_PRIORS)
    return [
        Scaled(scale.transform(values), scale.log_slope(values), _LOG_PRIORS[scale.power], scale)
        for scale in scales
    ]


def dither_width(reference: np.ndarray) -> float:
    """Return the width of the uniform noise to add to a series that began with `reference`.

    A continuous density would take a run of equal values, such as the zeros of slow sales, for
    overwhelming evidence. The width therefore grows with the share of the commonest value. It is
    never zero, so that a series without noise has errors of a definite size.
    """
    distinct, counts = np.unique(reference, return_counts=True)
    commonest = distinct[counts.argmax()]
    if len(distinct) == 1:
        return 1.0 if commonest == 0 else 1e3 * _LEAST_SHARE_OF_VALUE * abs(commonest)
    distance = np.median(abs(reference[reference != commonest] - commonest))
    for_ties = 2 * (counts.max() / len(reference)) ** 2 * distance
    for_steps = _LEAST_SHARE_OF_STEP * np.median(abs(np.diff(reference)))
    return float(max(for_ties, for_steps, _LEAST_SHARE_OF_VALUE * np.median(abs(reference))))
