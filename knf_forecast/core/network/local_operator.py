"""The local operator: dynamic mode decomposition of one window, in delay coordinates.

Each step is regressed on means of earlier ones, over stretches that lengthen with the lag. The
eigenvalues of that autoregression are the window's own cycles and decays, of any period.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.network.weighting import lagged, weighted_mean
from knf_forecast.core.signal import solve, to_double


@dataclass(frozen=True)
class LocalOperator:
    """x[t] - centre = constant + sum_j coefficients[j] (x[t - 1 - j] - centre), for each row."""

    coefficients: Tensor  # (..., order)
    constant: Tensor  # (..., 1), as are the next two
    centre: Tensor
    noise: Tensor  # the deviation of the one-step error
    centred: Tensor  # (..., L): the values that it was fitted on, less the centre

    @classmethod
    @torch.no_grad()
    def fit(
        cls, values: Tensor, weights: Tensor, inside: Tensor, lags: tuple[int, ...]
    ) -> "LocalOperator":
        """Fit `values` (..., L) by weighted ridge regression, with those `lags` that suit each row.

        A row uses the lags up to a third of the steps that are `inside` it, and not padding.
        """
        values, weights, inside = to_double(values), to_double(weights), to_double(inside)
        ends = [lag for lag in lags or (1,) if lag <= max(values.shape[-1] / 3, 1)]
        stretches = list(zip([0, *ends], ends, strict=False))
        longest = (inside.sum(-1, keepdim=True) / 3).clamp(min=1)
        used = (values.new_tensor(ends) <= longest).to(values.dtype)
        order = (values.new_tensor(ends) * used).amax(-1, keepdim=True)

        centre = weighted_mean(values, weights)
        centred = (values - centre) * inside
        totals = pad(centred.cumsum(-1), (ends[-1] + 1, 0))
        before = {lag: totals[..., ends[-1] - lag : -lag - 1] for lag in (0, *ends)}
        # The step from the last value is regressed, so the ridge shrinks towards a random walk.
        last = lagged(centred, 1)
        falls = [
            torch.add(last, before[a] - before[b], alpha=1 / (a - b)) for a, b in stretches[1:]
        ]
        terms = [last, *falls, torch.ones_like(last), centred - last]
        weights = weights * (inside.cumsum(-1) > order)
        weights = weights / (weights.amax(-1, keepdim=True) + 1e-30)
        solution, noise = _bayesian_ridge(torch.stack(terms, -2), weights, used)

        slopes, constant = solution[..., :-1], solution[..., -1:]
        first = 1 + slopes.sum(-1, keepdim=True)
        stretch_of_lag = [index for index, (a, b) in enumerate(stretches) for _ in range(a, b)]
        widths = values.new_tensor([b - a for a, b in stretches])
        coefficients = (torch.cat([first, -slopes[..., 1:]], -1) / widths)[..., stretch_of_lag]
        return cls(coefficients, constant, centre, noise, centred)

    @torch.no_grad()
    def forecast(self, steps: int) -> tuple[Tensor, Tensor]:
        """Return the path (..., steps), and the deviation of its error if the operator is right.

        The path stays within one range of the window's own, even if the operator is unstable.
        """
        coefficients = self.coefficients.flip(-1)
        order = coefficients.shape[-1]
        low, high = self.centred.amin(-1, keepdim=True), self.centred.amax(-1, keepdim=True)
        # The response to one error is rolled on beside the path, along a new first axis.
        state = torch.stack([self.centred[..., -order:], pad(self.noise, (order - 1, 0))])
        constant = torch.stack([self.constant, torch.zeros_like(low)])
        low, high = (
            torch.stack([2 * low - high, low - high]),
            torch.stack([2 * high - low, high - low]),
        )
        rolled = []
        for _ in range(steps):
            following = (coefficients * state).sum(-1, keepdim=True) + constant
            rolled.append(following.clamp(low, high))
            state = torch.cat([state[..., 1:], rolled[-1]], -1)
        path, response = torch.cat(rolled, -1)
        variance = self.noise.square() + lagged(response.square().cumsum(-1), 1)
        return path + self.centre, variance.sqrt()


def _bayesian_ridge(terms: Tensor, weights: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Regress the last of `terms` (..., terms, L) on the others, of which the last is a constant.

    The ridge is in proportion to the noise, so the two are estimated in turn. The coefficient of a
    slope that is not `used` is zero. Returns the coefficients, and the noise's deviation.
    """
    kept = pad(used, (0, 2), value=1.0)
    gram = (terms * weights.unsqueeze(-2)) @ terms.mT * kept.unsqueeze(-1) * kept.unsqueeze(-2)
    matrix, target, energy = gram[..., :-1, :-1], gram[..., :-1, -1], gram[..., -1, -1:]
    count = weights.sum(-1, keepdim=True)
    freedom = (count - (used.sum(-1, keepdim=True) + 1) / 2).clamp(min=1)
    rounding = 1e-9 if terms.dtype == torch.float64 else 1e-5
    identity = torch.eye(target.shape[-1], dtype=terms.dtype, device=terms.device)
    prior = 8 * (1 - identity[-1])
    variance = energy / (count + 1e-9)
    for _ in range(3):
        ridge = (variance + rounding * energy + 1e-12) * prior + 1e-9
        system = matrix * (1 + rounding * identity) + ridge.unsqueeze(-1) * identity
        solution = solve(system.flatten(0, -3), target.flatten(0, -2)).view(target.shape)
        explained = solution * (2 * target - (matrix * solution.unsqueeze(-2)).sum(-1))
        variance = (energy - explained.sum(-1, keepdim=True)).clamp(min=0) / freedom
    return solution, variance.sqrt()
