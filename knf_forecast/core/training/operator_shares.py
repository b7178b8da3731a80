"""Choose how much of each fitted operator's forecast to blend into the network's.

A fitted operator is an autoregression, linear or not, that least squares has fitted to the whole
history. Its share is its blend weight, which is chosen on held-out windows for each step ahead and
each channel. In a forecast that weight is multiplied by a trust from 0 to 1, which falls as the
window leaves the range of the training data.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import map_tensors
from knf_forecast.core.model.blending import expected_deviation
from knf_forecast.core.model.fitted_operator import FittedOperator, by_step
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.scoring import PointScorer

_SHARES = (0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1.0)
# An operator's settings are picked from many on these same windows, and one step has few errors to
# judge by. So a share must gain this many times what the selection rule puts down to luck.
_BURDEN = 3.0
# A James-Stein factor from this value up leaves the shares whole.
_FULL_CONFIDENCE = 0.85
# One channel's errors are few, so this share of the mean over all channels is added to them.
_CHANNEL_POOLING = 0.25
# The search over lags and ridges scores each candidate on about this many windows times steps,
# but on no fewer than this many windows, and at these shares alone.
_SEARCH_STEPS = 12_000
_FEWEST_SEARCH_WINDOWS = 32
_SEARCH_SHARES = (0.1, 0.3, 0.6, 1.0)
# Errors are smoothed over the steps ahead by a Gaussian kernel of this width in log(step).
_SMOOTHING_WIDTH = 0.5
_MAX_KERNEL_ROWS = 512  # bounds the memory for very long horizons
_ALL = slice(None)


class OperatorTrial:
    """The network's forecast of the held-out windows, against which operators are tried."""

    def __init__(self, model: StagedModel, scorer: PointScorer) -> None:
        self._scorer = scorer
        self._config = scorer.config
        forecast = scorer.network_forecast(model)
        self._point, self._floor = forecast.point, model.floor(scorer.batch)
        self._expected = expected_deviation(forecast)
        self._inputs = model.operator_inputs(scorer.batch)
        self._states = {absolute: self._inputs.state(absolute) for absolute in (False, True)}
        count = max(_SEARCH_STEPS // self._config.steps_ahead, _FEWEST_SEARCH_WINDOWS)
        self._search_rows = slice(None, None, math.ceil(len(self._point) / count))

    def quick_loss(self, operator: FittedOperator | None) -> float:
        """Return the loss on a few windows, with the best constant share for each channel.

        With None, it is the loss of the network alone.
        """
        rows = self._search_rows
        point = self._point[rows]
        change = 0 * point if operator is None else self._change(operator, point, rows)
        losses = [
            self._errors(point + share * change, rows).mean((0, 1)) for share in _SEARCH_SHARES
        ]
        return float(torch.stack(losses).amin(0).mean())

    def loss(self, operators: tuple[FittedOperator, ...]) -> float:
        """Return the held-out loss with `operators` blended in at the shares that they have."""
        point = self._point
        for operator in operators:
            change = self._gain(operator) * self._change(operator, point)
            point = point + by_step(operator.share, point.shape[1]) * change
        return self._loss(point)

    def with_shares(self, operators: tuple[FittedOperator, ...]) -> tuple[FittedOperator, ...]:
        """Return the operators with a share for every step and channel, which may be zero.

        Each is judged on what it adds to the network and to the operators before it.
        """
        point = self._point
        weighed = []
        for operator in operators:
            change = self._gain(operator) * self._change(operator, point)
            shares = self._best_shares(point, change)
            blended = point + shares.to(point) * change
            # The table holds the shares, and the factors by which they narrow the intervals.
            table = torch.stack([torch.zeros_like(shares), torch.ones_like(shares)])
            # The shares have met their burden step by step; as a whole they must do no harm.
            if self._scorer.rule.improves(self._loss(point), self._loss(blended), burden=0):
                table = torch.stack([shares, self._error_ratios(blended, point)])
                point = blended
            weighed.append(replace(operator, by_step=table))
        return tuple(weighed)

    def _gain(self, operator: FittedOperator) -> Tensor:
        return self._inputs.replay_gain(operator, self._expected)

    def _change(self, operator: FittedOperator, point: Tensor, rows: slice = _ALL) -> Tensor:
        """Return what a whole share of an operator would add to a forecast."""
        inputs = map_tensors(lambda values: values[rows], self._inputs)
        state = self._states[operator.frame.is_absolute][rows]
        target, trust = inputs.forecast(operator, point.shape[1], state)
        return trust * (target - point)

    def _best_shares(self, point: Tensor, change: Tensor) -> Tensor:
        """Return the share (steps, channels) of `change` that the selection rule keeps."""
        losses = torch.stack([self._errors_by_step(point + s * change) for s in _SHARES])
        losses = losses + _CHANNEL_POOLING * losses.mean(2, keepdim=True)
        shares = self._scorer.rule.best_shares(losses, _SHARES, _BURDEN)
        shares = self._from_origin(smooth_over_steps(shares))
        # A gain that comes from a few of the windows may be luck, so the shares are shrunk. The
        # factor is squared because they were chosen on the very windows that it is measured on.
        blended = self._bounded(point + shares.to(point) * change)
        factor = self._scorer.shrinkage(blended, self._bounded(point))
        return shares * min(factor / _FULL_CONFIDENCE, 1) ** 2

    def _error_ratios(self, after: Tensor, before: Tensor) -> Tensor:
        """Return the factors (steps, channels) by which intervals may narrow with the errors."""
        ratios = self._errors_by_step(after) / self._errors_by_step(before).clamp(min=1e-12)
        if self._config.architecture.loss == "l2":
            ratios = ratios.sqrt()
        return self._from_origin(ratios.clamp(1e-3, 1))

    def _from_origin(self, values: Tensor) -> Tensor:
        """Extend values for the output chunk over any shift before it, by repeating the first."""
        return torch.cat([values[:1].expand(self._config.shift, -1), values])

    def _errors_by_step(self, point: Tensor) -> Tensor:
        return smooth_over_steps(self._errors(point).mean(0))

    def _errors(self, point: Tensor, rows: slice = _ALL) -> Tensor:
        return self._scorer.errors(self._bounded(point, rows), rows)

    def _loss(self, point: Tensor) -> float:
        return self._scorer.loss(self._bounded(point))

    def _bounded(self, point: Tensor, rows: slice = _ALL) -> Tensor:
        return point.maximum(self._floor[rows])


def has_share(operator: FittedOperator) -> bool:
    """Return whether an operator has a share of the forecast at any step."""
    return bool(operator.share.any())


def smooth_over_steps(values: Tensor) -> Tensor:
    """Average values (steps, channels) over neighbouring steps: over more, the further ahead."""
    log_steps = torch.arange(2, len(values) + 2, dtype=values.dtype).log()
    stride = math.ceil(len(values) / _MAX_KERNEL_ROWS)
    kernel = (-((log_steps[::stride, None] - log_steps) / _SMOOTHING_WIDTH).square()).exp()
    smoothed = kernel @ values / kernel.sum(1, keepdim=True)
    return smoothed.repeat_interleave(stride, 0)[: len(values)]
