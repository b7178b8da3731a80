"""Fit the global operator to each lookback, replay it there, and blend it into the forecast.

The operator was fitted on the whole history, and the series may since have changed. The local
operator rescales each link. The feedback corrects the constant, and sets the operator's share of
each step by how well it has just done.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.outliers import mask_extremes
from knf_forecast.core.data.scaling import fill_gaps, safe_divide
from knf_forecast.core.operator.operator import Frame, Operator, states_before
from knf_forecast.core.signal import solve

# The replay forecasts from so many of the newest origins, to so many steps ahead.
_ORIGINS = 48
_LEADS = 16
# What the fit found counts as much as so many origins of the replay.
_PRIOR_ORIGINS = 6


@dataclass(frozen=True)
class Adapted:
    """An operator as it stands on each of some lookbacks."""

    operator: Operator
    frame: Frame
    static: Tensor | None  # (B, static covariates)
    outcomes: Tensor  # (B, L, C): the lookbacks in the frame's units, with NaN for gaps
    observed: Tensor  # the same, with gaps for the few wild values too
    values: Tensor  # the same, with the gaps filled
    weights: Tensor  # (B, 1, C, terms): with each link at its local gain
    constant: Tensor  # (B, 1, C): with the feedback's correction

    @classmethod
    def of(cls, operator: Operator, columns: Tensor, static: Tensor | None) -> "Adapted":
        """Return the operator on the lookbacks `columns` (B, L, C), which have NaN for gaps."""
        # In a nonlinear system, a sudden swing may be the very dynamics that were learned.
        usual = mask_extremes(columns, widths=3) if operator.lift is None else columns
        frame = operator.frame(usual)
        outcomes, observed = frame.scaled(columns), frame.scaled(usual)
        values = fill_gaps(observed)
        weights, constant = operator.weights.to(values), operator.constant.to(values)
        start = cls(operator, frame, static, outcomes, observed, values, weights.sum(2), constant)
        count = start.origins
        states = states_before(values, operator.lags, count + 1)[:, :-1]
        errors = observed[:, values.shape[1] - count :] - start.advance(states)
        links = (operator.term_values(states).unsqueeze(-1) * weights[..., 1:]).sum(3)
        changes, correction = _local_changes(errors, links, operator.noise.to(values))
        local = (weights[..., 1:] * changes.unsqueeze(2)).sum(3).unsqueeze(1)
        return replace(start, weights=start.weights + local, constant=constant + correction)

    @property
    def origins(self) -> int:
        """Return how many earlier origins of the lookback are replayed."""
        return min(self.values.shape[1] - self.operator.lags, _ORIGINS)

    def advance(self, states: Tensor) -> Tensor:
        """Return the step (B, N, C) that follows each of `states` (B, N, lags, C)."""
        linear = (self.operator.term_values(states) * self.weights).sum(3) + self.constant
        return linear + self.operator.lifted_part(states, self.frame, self.static)

    def roll_out(self, states: Tensor, steps: int) -> Tensor:
        """Return the paths (B, N, steps, C) from `states`, clipped where all trust has ended."""
        low, high, margin = self.trusted_range(torch.arange(1, steps + 1))
        lowest, highest, path = low - margin, high + margin, []
        for step in range(steps):
            ends = lowest[:, step, None], highest[:, step, None]
            path.append(self.advance(states).clamp(*ends).unsqueeze(2))
            states = torch.cat([states[:, :, 1:], path[-1]], 2)
        return torch.cat(path, 2)

    def forecast(self, steps: int) -> tuple[Tensor, Tensor]:
        """Return the path (B, steps, C) in the data's units, and the trust in it from 0 to 1.

        Each step outside the trusted range lowers the trust for good, so an operator that diverges
        has no share.
        """
        state = self.values[:, None, -self.operator.lags :]
        path = self.roll_out(state, steps)[:, 0]
        leads = torch.arange(1 - self.operator.lags, steps + 1).clamp(min=0)
        low, high, margin = self.trusted_range(leads)
        visited = torch.cat([state[:, 0], path], 1)
        outside = safe_divide(torch.maximum(low - visited, visited - high), margin).clamp(0, 1)
        if self.operator.lift is not None:
            outside = outside.amax(2, keepdim=True)
        trust = (1 - outside.cumsum(1)[:, -steps:]).clamp(min=0) * (self.frame.unit > 0)
        return self.frame.centre + self.frame.unit * path, trust

    def trusted_range(self, leads: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return its two ends (B or 1, leads, C), and the margin beyond them in which trust fades.

        A linear operator holds at any level, so its range is set by the lookback. It reaches to
        the centre, which a stationary series returns to. Over one more lookback, it widens as the
        range of a steadily accelerating series would.
        """
        if self.operator.lift is not None:
            bounds = self.operator.lift.bounds.to(self.values)
            low, high = bounds[:, None, None].expand(-1, -1, len(leads), -1)
            return low - 0.1 * (high - low), high + 0.1 * (high - low), 0.3 * (high - low)
        low, high = self.values.amin(1, keepdim=True), self.values.amax(1, keepdim=True)
        drivers = self.operator.terms.to(low.device) % low.shape[2]
        steps = pad(self.values[:, 1:] - self.values[:, :-1], (0, 0, 1, 0))
        width = high - low + steps.abs().amax(1, keepdim=True)[..., drivers].amax(3)
        width = width * (1 + (leads.to(width) / self.values.shape[1]).clamp(max=1)[:, None]) ** 2
        return (low - width).clamp(max=0), (high + width).clamp(min=0), width

    def replay(self, leads: int) -> tuple[Tensor, Tensor]:
        """Return the sum (B, leads, C) of the absolute errors from earlier origins, and a count.

        The errors are in the data's units, and the newer an outcome is, the more it counts.
        """
        count, device = self.origins, self.values.device
        states = states_before(self.values, self.operator.lags, count + 1)[:, :-1]
        at = torch.arange(count, device=device).unsqueeze(1) + torch.arange(leads, device=device)
        outcomes = pad(self.outcomes, (0, 0, 0, leads), value=torch.nan)
        errors = outcomes[:, self.values.shape[1] - count + at] - self.roll_out(states, leads)
        total, weight = _by_recency(errors, ages=(count - at).clamp(min=1))
        return self.frame.unit * total, weight

    def unrest(self) -> Tensor:
        """Return the size (B, 1, C) of the replayed steps, in typical steps and at least one.

        Their roots are averaged, so that a lone jump counts for little.
        """
        steps = (self.outcomes[:, 1:] - self.outcomes[:, :-1]).abs().sqrt().unsqueeze(2)
        ages = torch.arange(self.origins, 0, -1, device=steps.device).unsqueeze(1)
        total, weight = _by_recency(steps[:, steps.shape[1] - self.origins :], ages)
        return ((total + _PRIOR_ORIGINS) / (weight + _PRIOR_ORIGINS)).clamp(min=1).square()

    def doubt(self) -> Tensor:
        """Return the error (B, 1, C) that the state's gaps add, each about one step's worth."""
        gaps = self.observed[:, None, -self.operator.lags :].isnan().to(self.values)
        variance = (self.operator.term_values(gaps) * self.weights.square()).sum(3)
        if self.operator.lift is not None:
            variance = variance + gaps.mean((2, 3)).unsqueeze(2)
        return self.frame.unit * variance.sqrt()


def share_and_error(adapted: Adapted, trust: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Return the operator's share (B, H, channels), and its error over the network's.

    `expected` is the deviation that the network expects of its own error. The replay is summed over
    the leads so far, so that no step depends on a later one.
    """
    _, steps, channels = expected.shape
    assert adapted.operator.trial is not None
    share, own, network = _held(adapted.operator.trial.to(expected), steps)
    leads = min(steps, _LEADS)
    total, count = (one[..., :channels] for one in adapted.replay(leads))
    surprise = _surprise(adapted, total[:, :1], count[:, :1]) * safe_divide(own, network)[:1]
    usual = (own * expected)[:, :leads]
    total, usual = (total + _PRIOR_ORIGINS * usual), (count + _PRIOR_ORIGINS) * usual
    error = own * _held(safe_divide(total.cumsum(1), usual.cumsum(1)), steps)
    doubt = safe_divide(adapted.doubt()[..., :channels], expected)
    error = (error.square() + doubt.square()).sqrt()
    # The share falls fast once the operator does worse than both of them did in the trial.
    allowed = 1.15 * torch.maximum(own, network)
    kept = safe_divide(allowed, torch.maximum(error, allowed)) ** 4
    # A change widens the network's intervals too, and so would hide a stale operator. It therefore
    # goes as well once its errors have grown by more than the lead that it had.
    kept = kept.minimum((surprise / 1.15).clamp(min=1) ** -4)
    return share * kept * trust[..., :channels] * (expected > 0), safe_divide(error, network)


def blend(forecast: Forecast, point: Tensor, share: Tensor, error: Tensor) -> Forecast:
    """Move `forecast` towards the operator's `point` by its `share`, and scale the intervals."""
    width = (1 + share * (error - 1)).to(forecast.offsets.dtype).unsqueeze(-1)
    moved = forecast.point + share * (point - forecast.point)
    return replace(forecast, point=moved, offsets=forecast.offsets * width)


def _surprise(adapted: Adapted, total: Tensor, count: Tensor) -> Tensor:
    """Return the replay's one-step errors (B, 1, channels) over those of a linear fit.

    Errors that have only grown with the series' own steps are no surprise.
    """
    if adapted.operator.lift is not None:
        # Its errors in the fit are too small to go by, and it has the range that it saw instead.
        return torch.zeros_like(total)
    noise = adapted.operator.noise.to(total) * adapted.frame.unit * adapted.unrest()
    usual = 0.8 * noise[..., : total.shape[2]]
    return safe_divide(total + _PRIOR_ORIGINS * usual, (count + _PRIOR_ORIGINS) * usual)


def _by_recency(errors: Tensor, ages: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted sum of the sizes of `errors` (B, origins, leads, C), and its weight."""
    weights = (~errors.isnan()).to(errors) * 6 / (ages.unsqueeze(-1).to(errors) + 2)
    return (weights * errors.nan_to_num().abs()).sum(1), weights.sum(1)


def _local_changes(errors: Tensor, links: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Regress the one-step `errors` (B, N, C) on what each link added (B, N, C, links).

    Returns the change in each link's gain (B, C, links), and in the constant (B, 1, C). Each is
    shrunk by how much of it the noise would explain, so a steady operator stays as it is.
    """
    ages = torch.arange(errors.shape[1], 0, -1, device=errors.device).to(errors)
    weights = ((~errors.isnan()).to(errors) * (-ages / 32).exp().unsqueeze(1)).unsqueeze(-1)
    count = weights.sum(1)
    both = torch.cat([links, errors.nan_to_num().unsqueeze(-1)], 3)
    means = (weights * both).sum(1) / (count + 1e-9)
    centred = (both - means.unsqueeze(1)).transpose(1, 2)
    gram = (weights.transpose(1, 2) * centred).mT @ centred

    identity = torch.eye(links.shape[3], dtype=gram.dtype, device=gram.device)
    prior = noise.square().view(-1, 1, 1) + 1e-6 * gram[..., :-1, :-1] + 1e-12
    matrix, target = gram[..., :-1, :-1] + prior * identity, gram[..., :-1, -1]
    changes = solve(matrix.flatten(0, 1), target.flatten(0, 1)).view(target.shape)
    explained = (changes * target).sum(2, keepdim=True)
    left = (gram[..., -1, -1:] - explained).clamp(min=0) + 4 * noise.square().unsqueeze(1)
    variance = left / (count + 2)

    changes = changes * _significant(explained, variance)
    mean = means[..., -1:] - (changes * means[..., :-1]).sum(2, keepdim=True)
    return changes, (mean * _significant(count * mean.square(), variance)).mT


def _significant(explained: Tensor, variance: Tensor) -> Tensor:
    """Return the James-Stein factor of a change that `explained` this sum of squares.

    The bar is high, because a false change grows with every step that the operator takes.
    """
    return safe_divide(explained - 12 * variance, explained).clamp(min=0)


def _held(table: Tensor, steps: int) -> Tensor:
    """Return `steps` rows of a table (..., rows, columns) whose last row holds from then on."""
    return table[..., torch.arange(steps, device=table.device).clamp(max=table.shape[-2] - 1), :]
