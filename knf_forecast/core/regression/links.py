"""Find the few lagged values of other columns that drive each column, among very many.

A candidate is a column's value at some lag, or its step there. Candidates are added one at a time,
for as long as the best is one that chance would rarely offer. So nothing need be held out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_DRIVERS = 4
_MOST_TERMS = 12


class Term(NamedTuple):
    """The value of column `driver` at `lag` steps back, less the one before it if `is_step`."""

    driver: int
    lag: int  # 1 is the newest step
    is_step: bool = False

    def of(self, states: Tensor) -> Tensor:
        """Return its value (rows,) in each of `states` (rows, lags, columns)."""
        value = states[:, -self.lag, self.driver]
        return value - states[:, -self.lag - 1, self.driver] if self.is_step else value


def find_links(
    states: Tensor, targets: Tensor, weights: Tensor, allowed: Tensor, own_lags: int
) -> list[list[Term]]:
    """Return each column's terms from other columns, given its `own_lags` newest values.

    `states` (rows, lags, columns) are followed by `targets` (rows, columns), which have `weights`.
    `allowed` (columns,) marks the columns that may drive others.
    """
    rows, lags, columns = states.shape
    # The newest step comes first, and the values come before the steps.
    by_column = states.permute(2, 1, 0).flip(1).contiguous()
    candidates = torch.cat([by_column, -by_column.diff(dim=1)], 1)  # (columns, any, rows)
    candidates -= candidates.mean(2, keepdim=True)
    roots = weights.sqrt().T.unsqueeze(2)
    own = roots * pad(states[:, -own_lags:].permute(2, 0, 1), (0, 1), value=1.0)
    basis = torch.linalg.qr(own).Q
    errors = roots * targets.T.unsqueeze(2)
    errors = errors - basis @ (basis.mT @ errors)

    # One pass over all candidates leaves a few drivers for each column to look at closely.
    flat = candidates.flatten(0, 1)
    spread = _spread(errors[..., 0].T) * weights
    scores = (flat @ (roots * errors)[..., 0].T).square() / (flat.square() @ spread + 1e-30)
    scores = scores.view(columns, -1, columns).amax(1).T * allowed
    scores.fill_diagonal_(0)
    threshold = 2 * math.log(max(int(allowed.sum()) - 1, 1) * candidates.shape[1]) + 6

    links = []
    for column, by_driver in enumerate(scores):
        best, drivers = by_driver.topk(min(_MOST_DRIVERS, columns))
        drivers = drivers[best > (threshold / 2 if columns > 2 * _MOST_DRIVERS else 0)]
        rest = roots[column] * candidates[drivers].flatten(0, 1).T
        rest -= basis[column] @ (basis[column].T @ rest)
        chosen = _select(rest, errors[column, :, 0], threshold, min(rows // 8, _MOST_TERMS))
        places = [divmod(index, candidates.shape[1]) for index in chosen]
        links.append([Term(int(drivers[i]), at % lags + 1, at >= lags) for i, at in places])
    return links


def _select(candidates: Tensor, errors: Tensor, threshold: float, most: int) -> list[int]:
    """Return the columns of `candidates` (rows, any) that forward selection adds, in order."""
    chosen: list[int] = []
    # A candidate that the others already span has only rounding errors left.
    rounding = 1e-12 * candidates.square().sum(0) * errors.square().mean() + 1e-30
    while candidates.shape[1] and len(chosen) < most:
        variances = candidates.square().T @ _spread(errors) + rounding
        score, best = ((candidates.T @ errors).square() / variances).max(0)
        if score < threshold:
            break
        chosen.append(int(best))
        unit = candidates[:, best] / candidates[:, best].norm()
        candidates = candidates - torch.outer(unit, unit @ candidates)
        errors = errors - unit * (unit @ errors)
    return chosen


def _spread(errors: Tensor) -> Tensor:
    """Return a variance for each error, so that one large coincidence proves no link."""
    return (errors.square() + 3 * errors.square().mean(0)) / 4
