"""Robust regression of time series on many inputs, each group shrunk as far as its evidence says.

Errors in time are correlated, so plain least squares would explain a slow drift by whichever input
drifts too. The Haar wavelet transform splits them into scales at which they are nearly independent.
Each scale is then weighed by its own error variance, which is generalised least squares.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_ROUNDS = 5  # of weighing the scales and the groups
_HUBER = 1.5  # errors beyond this many deviations count in proportion, not squared
_OUTLIER = 4.0  # the Cauchy weights' scale, in typical errors
_SPARSE = 0.8  # a sparse input is kept only if the data determine this much of its weight
_SIGNIFICANT = 3.0
_IRRELEVANT = 0.2  # a group that determines fewer weights than this is dropped


@dataclass
class Rows:
    """Observations in order of series and position, with any of them left out."""

    inputs: Tensor  # (rows, inputs)
    series: np.ndarray
    position: np.ndarray
    moment: np.ndarray  # rows with the same value may share their errors
    weight: Tensor  # (rows,), positive


def gram(values: np.ndarray) -> np.ndarray:
    """The columns' inner products. numpy sees the symmetry, and does half the work of torch."""
    return values.T @ values


class Wavelets:
    """The unbalanced Haar transform of weighted rows, and the inputs' Gram matrix at each scale."""

    def __init__(self, rows: Rows, weight: Tensor) -> None:
        self.pairs: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
        self.moments: list[Tensor] = []
        series, position, moment = rows.series, rows.position, rows.moment
        while (series[1:] == series[:-1]).any():
            position = position >> 1
            second = np.r_[False, (series[1:] == series[:-1]) & (position[1:] == position[:-1])]
            if second.any():
                right, kept = torch.from_numpy(np.flatnonzero(second)), np.flatnonzero(~second)
                total = weight[right - 1] + weight[right]
                share = weight[right] / total
                size = (share * weight[right - 1]).sqrt()
                self.pairs.append((right, torch.from_numpy(kept), share[:, None], size[:, None]))
                self.moments.append(
                    torch.from_numpy(np.unique(moment[second], return_inverse=True)[1])
                )
                weight = weight.index_put((right - 1,), total)[kept]
                series, position, moment = series[kept], position[kept], moment[kept]
        self.inputs = self.split(rows.inputs)
        self.grams = torch.from_numpy(np.stack([gram(part.numpy()) for part in self.inputs]))

    def split(self, values: Tensor) -> list[Tensor]:
        """(rows, columns) to the weighted differences at each scale, finest first."""
        details = []
        for right, kept, share, size in self.pairs:
            change = values.index_select(0, right).sub_(values.index_select(0, right - 1))
            values = values.index_select(0, kept)
            values.index_add_(0, right - 1 - torch.arange(len(right)), share * change)
            details.append(change.mul_(size))
        return details


def regress(
    wavelets: Wavelets, targets: Tensor, groups: Tensor, sparse: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Weights (inputs, channels) for `targets` (rows, channels), and each input's prior variance.

    `groups` numbers the inputs that share a prior variance, which MacKay's evidence updates set.
    Inputs marked `sparse` each have their own, so that a few may be large and the others zero.
    """
    details = wavelets.split(targets)
    unit = torch.cat(details).square().mean(0).sqrt().clamp(min=1e-12)
    details = [part / unit for part in details]
    errors, fitted = details, [torch.zeros_like(part) for part in details]
    variance = torch.full((len(groups),), 0.3, dtype=torch.float64) if start is None else start
    weights = torch.zeros(len(groups), targets.shape[1])
    freedom = torch.zeros(len(details))
    for index in range(_ROUNDS):
        sizes, precision = _weigh_scales(errors, wavelets.moments, freedom)
        if index > 1:
            errors = [e.clamp(-_HUBER * s, _HUBER * s) for e, s in zip(errors, sizes, strict=True)]
        scales = zip(precision, wavelets.inputs, fitted, errors, strict=True)
        moment = torch.stack([p * (x.T @ (fit + error)) for p, x, fit, error in scales]).sum(0)
        normal = torch.tensordot(precision, wavelets.grams, 1)
        for _ in range(2):
            used = variance.nonzero()[:, 0]
            root = variance[used].sqrt()
            system = normal[used][:, used].double() * root * root[:, None]
            system.diagonal().add_(1 + 1e-6 * system.diagonal())
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(system))
            found = root[:, None] * (inverse @ (root[:, None] * moment[used].double()))
            weights = torch.zeros_like(weights).index_put((used,), found.float())
            determined = torch.zeros_like(variance).index_put((used,), 1 - inverse.diagonal())
            square = weights.double().square().mean(1)
            variance = _evidence(square, determined, groups, sparse, index)
            if index > 1:
                variance *= _significant(square * normal.diagonal(), determined, groups)
        covariance = (inverse * root * root[:, None]).float()
        full = torch.zeros_like(normal).index_put((used[:, None], used), covariance)
        freedom = precision * torch.tensordot(wavelets.grams, full, 2)
        fitted = [inputs @ weights for inputs in wavelets.inputs]
        errors = [part - fit for part, fit in zip(details, fitted, strict=True)]
    return weights * unit * (variance > 0)[:, None], variance


def _weigh_scales(
    errors: list[Tensor], moments: list[Tensor], freedom: Tensor
) -> tuple[Tensor, Tensor]:
    """Each scale's error size and precision. `freedom` is how many weights each has paid for."""
    sizes, variances, previous = [], [], 0.0
    for error, moment, spent in zip(errors, moments, freedom.tolist(), strict=True):
        size = 1.25 * float(error.abs().mean()) + 1e-4
        error = error.clamp(-2 * _HUBER * size, 2 * _HUBER * size)
        # Series share their shocks, so the errors at one moment count as their sum.
        shared = error.new_zeros(int(moment.max()) + 1, error.shape[1]).index_add_(0, moment, error)
        energy = max(float(error.square().sum()), float(shared.square().sum())) / error.numel()
        count = len(shared)
        variance = (energy + 1e-7) * count / max(count - spent, 0.2 * count)
        # Few differences say little of their variance, which seldom falls as the scale grows.
        previous = (count * variance + 4 * max(previous, variance)) / (count + 4)
        sizes.append(size)
        variances.append(previous)
    return torch.tensor(sizes), 1 / torch.tensor(variances)


def _evidence(
    square: Tensor, determined: Tensor, groups: Tensor, sparse: Tensor, index: int
) -> Tensor:
    """Each input's prior variance: its group's squared weights over how many are determined."""
    count = torch.bincount(groups, determined)
    variance = (torch.bincount(groups, square) / count.clamp(min=1e-9))[groups]
    own = square / determined.clamp(min=1e-9)
    variance = torch.where(sparse, own * (determined > _SPARSE * min(index, 3) / 3), variance)
    return variance * (count[groups] > _IRRELEVANT * min(index, 1))


def _significant(explained: Tensor, determined: Tensor, groups: Tensor) -> Tensor:
    """Whether each input's group explains more, in error variances, than chance would let it."""
    count = torch.bincount(groups, determined).clamp(min=1)
    return (torch.bincount(groups, explained) > _SIGNIFICANT * count.sqrt())[groups]


def outlier_weights(errors: Tensor, series: np.ndarray) -> Tensor:
    """Cauchy weights (rows,) for errors (rows, channels), each against its neighbours' median."""
    padded = torch.nn.functional.pad(errors.T[None], (7, 7), "replicate")[0]
    miss = (errors - padded.unfold(1, 15, 1).median(-1).values.T).abs()
    index = torch.from_numpy(np.unique(series, return_inverse=True)[1])
    typical = miss.new_zeros(int(index.max()) + 1, miss.shape[1]).index_add_(0, index, miss)
    typical = (typical / torch.bincount(index)[:, None])[index] + 1e-9
    return 1 / (1 + (miss / (_OUTLIER * typical)).square().mean(1))
