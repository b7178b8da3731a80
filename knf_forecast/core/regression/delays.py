"""Find the effects of a covariate that come late, or are spread over several steps.

Offering the regression every lag would be slow and would fit noise. So the errors of a first fit
are prewhitened, and forward selection picks the few ranges of lags whose mean explains them.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.model.forcing import Basis, Term
from knf_forecast.core.regression.design import Sample

# A range of lags has one of these lengths, and a covariate gets at most so many ranges.
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_MAX_RANGES = 4
# A range must explain this many error variances. It is the best of some hundreds.
_MIN_SCORE = 16.0
# In a long history, any small flaw of the first fit would pass that. So it must explain this share.
_MIN_EXPLAINED_SHARE = 0.02
# Errors are clipped at this many times their mean size, so that one coincidence proves nothing.
_ERROR_LIMIT = 5.0
# Each lag that is searched needs this many rows.
_ROWS_FOR_A_LAG = 4


def delayed_terms(sample: Sample, errors: Tensor, terms: list[Term]) -> list[Term]:
    """Return further lagged terms for the `errors` (rows, channels) that a fit of `terms` left."""
    follows = torch.from_numpy(sample.follows_previous_row)
    reach = min(sample.reach, int(follows.sum()) // _ROWS_FOR_A_LAG)
    columns = sample.scales.future_deviation.nonzero()[:, 0].tolist()
    if reach < 1 or not columns:
        return []
    owner = torch.from_numpy(np.unique(sample.series, return_inverse=True)[1])
    centred = _less_series_means(errors, owner)
    pairs = (centred[1:] * centred[:-1])[follows[1:]]
    autocorrelation = (pairs.mean() / centred.square().mean().clamp(min=1e-12)).clamp(0, 1)

    def prewhitened(values: Tensor) -> Tensor:
        filtered = (values[1:] - autocorrelation * values[:-1])[follows[1:]]
        return _less_series_means(filtered, owner[follows])

    steps = prewhitened(errors)
    limit = _ERROR_LIMIT * steps.abs().mean(0)
    steps = steps.clamp(-limit, limit)
    steps = steps / steps.square().mean(0).sqrt().clamp(min=1e-9)
    ranges = [
        (first, first + width - 1) for width in _WIDTHS for first in range(1, reach - width + 2)
    ]
    found: list[Term] = []
    for column in columns:
        lags = prewhitened(sample.lags_of(column, reach))
        present = [
            (basis.first, basis.last)
            for basis, *others in terms
            if not others and basis.kind == "linear" and basis.column == column
        ]
        chosen = _select_ranges(lags, steps, present, ranges)
        found += [(Basis("linear", column, first, last),) for first, last in chosen]
    return found


def _less_series_means(values: Tensor, owner: Tensor) -> Tensor:
    """Return `values` (rows, columns) less the mean of the series that each row belongs to."""
    counts = torch.bincount(owner).clamp(min=1)[:, None]
    totals = values.new_zeros(len(counts), values.shape[1]).index_add_(0, owner, values)
    return values - (totals / counts)[owner]


def _select_ranges(
    lags: Tensor, errors: Tensor, present: list[tuple[int, int]], ranges: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Return the `ranges` of `lags` (rows, lags) that explain `errors` beyond the `present` ones.

    This is forward selection by least squares, carried out on the normal equations.
    """
    first, last = torch.tensor(present + ranges).T
    lag = torch.arange(lags.shape[1])[:, None]
    members = ((first <= lag) & (lag <= last)).double()
    gram = members.T @ (lags.T @ lags).double() @ members
    moment = members.T @ (lags.T @ errors).double()
    least_energy = 1e-4 * gram.diagonal() + 1e-9
    chosen = []
    for turn in range(len(present) + _MAX_RANGES):
        energy = gram.diagonal() + least_energy
        best = turn
        if turn >= len(present):
            scores = pad((moment.square().mean(1) / energy)[len(present) :], (len(present), 0))
            best = int(scores.argmax())
            if scores[best] < max(_MIN_SCORE, _MIN_EXPLAINED_SHARE * len(errors)):
                break
            chosen.append(ranges[best - len(present)])
        # What the new range explains is projected out of the errors and of all other ranges.
        share = gram[:, best, None] / energy[best]
        gram, moment = gram - share * gram[best], moment - share * moment[best]
    return chosen
