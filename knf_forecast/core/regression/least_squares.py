"""Weighted least squares with many outputs, solved once for every strength of the ridge."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.regression.wavelets import gram

# Expectation-maximisation stops after this many rounds, or once the targets move by this share.
_MAX_IMPUTATION_ROUNDS = 30
_IMPUTATION_TOLERANCE = 1e-3
_IMPUTATION_RIDGE = 1e-8


@dataclass(frozen=True)
class RidgePath:
    """The normal equations in the eigenvectors of X'WX, where any ridge is cheap to apply."""

    eigenvalues: Tensor  # (inputs,)
    eigenvectors: Tensor  # (inputs, inputs)
    moment: Tensor  # (inputs, outputs): X'WY in that basis

    @classmethod
    def of(cls, inputs: Tensor, targets: Tensor, weight: Tensor) -> "RidgePath":
        """Decompose the regression of `targets` (rows, outputs) on `inputs` (rows, inputs)."""
        normal, moment = _normal_equations(inputs, targets, weight)
        eigenvalues, eigenvectors = torch.linalg.eigh(normal)
        return cls(eigenvalues.clamp(min=0), eigenvectors, eigenvectors.T @ moment)

    def solve(self, ridge: float) -> Tensor:
        """Return the coefficients that minimise the weighted mean squared error and the penalty."""
        return self.eigenvectors @ (self.moment / (self.eigenvalues + ridge)[:, None])


def impute_light_targets(inputs: Tensor, targets: Tensor, weight: Tensor, share: Tensor) -> Tensor:
    """Return targets on which one weight for each row acts as a weight for each target would.

    Each target should have its `share` (rows, outputs) of the row's `weight`, which would take a
    regression for each output. Instead, the remainder of each target is treated as missing and is
    filled in with its fitted value. That is expectation-maximisation, and has the same solution.
    """
    weighted_inputs = inputs * (weight / weight.sum())[:, None]
    normal = weighted_inputs.T @ inputs
    normal.diagonal().add_(_IMPUTATION_RIDGE * normal.diagonal().mean())
    projection = torch.linalg.solve(normal, weighted_inputs.T)
    imputed = targets
    for _ in range(_MAX_IMPUTATION_ROUNDS):
        fitted = inputs @ (projection @ imputed)
        previous = imputed
        imputed = share * targets + (1 - share) * fitted
        if (imputed - previous).norm() <= _IMPUTATION_TOLERANCE * (imputed - fitted).norm():
            break
    return imputed


def _normal_equations(inputs: Tensor, targets: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return X'WX and X'WY, with the weights scaled to sum to one."""
    root_weight = (weight / weight.sum()).sqrt()[:, None]
    inputs = inputs * root_weight
    return gram(inputs), inputs.T @ (targets * root_weight)
