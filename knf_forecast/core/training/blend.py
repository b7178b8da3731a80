"""How much of each fitted operator's forecast to use, judged on held-out windows."""

from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.model.fitted_operator import FittedOperator
from knf_forecast.core.model.network import KoopmanNetwork, state_columns
from knf_forecast.core.training.held_out import HeldOut

_SHARES = torch.tensor([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1], dtype=torch.float64)
_SEARCH_VALUES = 12_000  # forecast steps on which each of an operator's settings is scored
_MOST_SMOOTHED = 512
_DOUBT = 3.0  # margins by which a whole share must beat none
_CERTAIN = 0.85  # a belief this high counts as full


class Blend:
    """The network's forecast of the held-out windows, to which operators are added."""

    def __init__(self, network: KoopmanNetwork, held_out: HeldOut) -> None:
        self.network, self.held_out, config = network, held_out, held_out.config
        batch = held_out.batch.to(network.calibration.device)
        self.inputs = network.prepare(batch)
        self.base = network.ensemble(self.inputs, config.reach)
        self.windows = state_columns(self.inputs)
        count = max(_SEARCH_VALUES // config.reach, 32)
        self.few = slice(None, None, -(-len(batch.past) // count))

    def _points(self, rest: Tensor, rows: slice = slice(None)) -> Tensor:
        """Forecasts of the rest as forecasts of the series."""
        if link := self.inputs.link:
            rest = link.shift[rows] + link.gain[rows] * rest
        return rest.maximum(self.inputs.floor[rows]).cpu()

    def _change(self, operator: FittedOperator, base: Tensor, rows: slice = slice(None)) -> Tensor:
        static = None if self.inputs.static is None else self.inputs.static[rows]
        given = self.windows[rows], self.inputs.past[rows], static
        point, trust = operator.forecast(*given, base.shape[1])
        return trust * (point - base)

    def score(self, operator: FittedOperator | None) -> float:
        """The loss on a few windows with the operator's best constant share in each channel."""
        rows = self.few
        base = self.base.point[rows]
        change = 0 * base if operator is None else self._change(operator, base, rows)
        each = [self._points(base + share * change, rows) for share in (0.1, 0.3, 0.6, 1.0)]
        losses = torch.stack([self.held_out.errors(one, rows).mean((0, 1)) for one in each])
        return float(losses.amin(0).mean())

    def loss(self, operators: tuple[FittedOperator, ...]) -> float:
        """The loss with `operators` at their own shares."""
        return self.held_out.loss(self._points(self._blended(operators).point))

    def _blended(self, operators: tuple[FittedOperator, ...]) -> Forecast:
        kept, self.network.operators = self.network.operators, operators
        forecast = self.network.blend(self.base, self.inputs)
        self.network.operators = kept
        return forecast

    def weigh(self, operators: tuple[FittedOperator, ...]) -> tuple[FittedOperator, ...]:
        """The operators with their shares, each beside those before it; zero if it is in doubt."""
        held_out, point, weighed = self.held_out, self.base.point, []
        for operator in operators:
            change, before = self._change(operator, point), self._points(point)
            errors = [held_out.errors(self._points(point + s * change)).mean(0) for s in _SHARES]
            share = self._from_origin(_best_shares(torch.stack(errors), _DOUBT * held_out.margin))
            # Squared, because the shares were chosen on the very windows that they are judged on.
            belief = held_out.belief(self._points(point + share.to(point) * change), before)
            share = share * min(belief / _CERTAIN, 1) ** 2
            after = self._points(moved := point + share.to(point) * change)
            table = torch.zeros_like(operator.by_step)
            if held_out.beats(held_out.loss(after), held_out.loss(before)):
                table, point = torch.stack([share, self._narrowing(after, before)]), moved
            weighed.append(replace(operator, by_step=table))
        return tuple(weighed)

    def _narrowing(self, after: Tensor, before: Tensor) -> Tensor:
        """The size of the errors `after` over that `before`: (steps, channels)."""
        new, old = (_smooth(self.held_out.errors(one).mean(0)) for one in (after, before))
        power = 0.5 if self.held_out.config.architecture.loss == "l2" else 1.0
        return self._from_origin((new / old.clamp(min=1e-12)).pow(power).clamp(1e-3, 1))

    def _from_origin(self, values: Tensor) -> Tensor:
        """Values for the output chunk, with their first row repeated over any shift before it."""
        return torch.cat([values[:1].expand(self.held_out.config.shift, -1), values])


def _best_shares(errors: Tensor, doubt: float) -> Tensor:
    """From the errors (shares, steps, channels) at each of `_SHARES`, a share (steps, channels)."""
    errors = torch.stack([_smooth(one) for one in errors])
    # One channel's evidence is thinner than that of all, so it leans on theirs.
    errors = errors + 0.25 * errors.mean(2, keepdim=True)
    return _smooth(_SHARES[(errors * (1 + doubt * _SHARES.view(-1, 1, 1))).argmin(0)])


def _smooth(values: Tensor) -> Tensor:
    """(steps, channels), averaged over neighbouring steps: more of them, the further ahead."""
    place = torch.arange(2, len(values) + 2, dtype=values.dtype).log()
    stride = -(-len(values) // _MOST_SMOOTHED)
    kernel = (-((place[::stride, None] - place) / 0.5).square()).exp()
    smoothed = kernel @ values / kernel.sum(1, keepdim=True)
    return smoothed.repeat_interleave(stride, 0)[: len(values)]
