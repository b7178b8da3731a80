"""Learn from the whole history: choose the forcing and the fitted operators, and their shares.

Each is fitted on the earlier windows and must improve the network's forecasts of the held-out
ones. What is kept is fitted again on all windows when training ends.
"""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.panel import same_step
from knf_forecast.core.data.statistics import times_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.fitted_operator import FittedOperator
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.model.network import KoopmanNetwork, state_columns
from knf_forecast.core.training.fit_forcing import ForcingProblem, effect_at_rows
from knf_forecast.core.training.fit_operator import (
    OperatorProblem,
    Settings,
    search,
    wants_operators,
)
from knf_forecast.core.training.held_out import HeldOut
from knf_forecast.core.training.loss import Criterion

_SHARES = torch.tensor([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1], dtype=torch.float64)
_SEARCH_VALUES = 12_000  # forecast steps on which each of an operator's settings is scored
_MOST_SMOOTHED = 512
_LONG_PERIOD = 8  # days; terms with a longer period are trusted or doubted together
_DOUBT = 3.0  # margins by which a whole share must beat none
_CERTAIN = 0.85  # a belief this high counts as full


class HistoryFit:
    """The choices of one call of `fit`. With no `split` to score on, evidence alone decides."""

    def __init__(
        self, windows: Windows, split: tuple[Windows, Windows] | None, criterion: Criterion | None
    ) -> None:
        self.windows, self.early = windows, split[0] if split else windows
        self.held_out = HeldOut(split[1], criterion) if split else None
        # How to fit the chosen parts again; None for parts that the network had already.
        self.forcing: tuple[float | None, dict[str, float]] | None = None
        self.settings: list[Settings] | None = None

    @torch.no_grad()
    def choose(self, network: KoopmanNetwork, yardstick: KoopmanNetwork) -> None:
        """Give `network` the parts that help `yardstick`: a copy of it, or else the prior."""
        earlier, panel = network.operators, self.windows.panel
        if not same_step(panel.step, network.times.step):
            # What was learned of other times is of no use for these.
            network.forcing = network.forcing and _shared(network.forcing.timeless(), {})
            network.times = times_of(self.windows)
        yardstick.set_extra_state(network.get_extra_state())
        yardstick.operators = ()
        yardstick.forcing = self._choose_forcing(yardstick, network.forcing)
        self._hold_effect(yardstick.forcing, self.early)
        if self.held_out is not None and wants_operators(self.windows.config):
            earlier = self._choose_operators(yardstick, earlier)
        elif panel.layout.past and not earlier:
            warnings.warn(
                "The series are too short to hold any windows out, so the past covariates cannot "
                "prove useful and have no effect. Shorten `output_chunk_length`, or pass "
                "`val_series`.",
                stacklevel=2,
            )
        network.forcing, network.operators = yardstick.forcing, earlier

    def to_state(self) -> dict[str, Any]:
        """The choices as plain data, for a checkpoint."""
        settings = self.settings and [asdict(one) for one in self.settings]
        return {"forcing": self.forcing, "settings": settings}

    def resume(self, state: Mapping[str, Any], network: KoopmanNetwork) -> None:
        """Go back to the choices of a checkpoint, whose parts `network` has been given."""
        self.forcing = state["forcing"]
        self.settings = state["settings"] and [Settings(**one) for one in state["settings"]]
        self._hold_effect(network.forcing, self.early)

    @torch.no_grad()
    def weigh(self, network: KoopmanNetwork) -> None:
        """Set the operators' shares again, beside the network as it has been trained."""
        if self.held_out is not None and network.operators:
            operators = _Blend(network, self.held_out).weigh(network.operators)
            if self.settings is not None:
                pairs = zip(self.settings, operators, strict=True)
                self.settings = [settings for settings, one in pairs if one.by_step[0].any()]
            network.operators = tuple(one for one in operators if one.by_step[0].any())

    @torch.no_grad()
    def finish(self, network: KoopmanNetwork) -> None:
        """Fit the chosen parts on all windows."""
        if self.early is self.windows:
            return
        if self.forcing is not None:
            offset, shares = self.forcing
            network.forcing = _shared(ForcingProblem(self.windows).solve(offset, True), shares)
        if self.settings:
            windows = replace(self.windows)
            self._hold_effect(network.forcing, windows)
            problem, operators = OperatorProblem(network, windows), []
            for settings, earlier in zip(self.settings, network.operators, strict=True):
                operators.append(replace(problem.fit(settings) or earlier, by_step=earlier.by_step))
            network.operators = tuple(operators)

    def _hold_effect(self, forcing: Forcing | None, windows: Windows) -> None:
        effect = None if forcing is None else effect_at_rows(forcing, self.windows)
        for panel in (self.windows.panel, windows.readable):
            panel.hold_effect(effect)

    def _choose_forcing(self, network: KoopmanNetwork, earlier: Forcing | None) -> Forcing | None:
        # Covariates were given on purpose; the calendar was not, and needs proof.
        held_out = self.held_out
        problem = ForcingProblem(self.early, covariates_only=held_out is None)
        if not problem.solvable:
            return earlier
        if held_out is None:
            return earlier or _shared(problem.solve(None, True), {})

        def loss(forcing: Forcing | None) -> float:
            network.forcing = forcing
            return held_out.loss_of(network)

        # Each family of terms is tried on the scale that suits all of them best.
        each = [problem.solve(offset, False) for offset in problem.offsets]
        losses = [loss(_shared(forcing, {})) for forcing in each]
        best = min(losses)
        forcing = each[losses.index(best)]
        shares = dict.fromkeys(sorted({_family(term) for term in forcing.terms}, reverse=True), 1.0)
        for family in shares:
            tried = {s: loss(_shared(forcing, shares | {family: s})) for s in (0.0, 0.5)} | {
                1.0: best
            }
            # A covariate's rare values may not occur among the held-out windows, so a tie keeps it.
            doubt = held_out.margin * abs(best) * (-0.2 if family == "covariates" else 0.5)
            shares[family] = min(tried, key=lambda share: tried[share] + doubt * share)
            best = tried[shares[family]]
        if earlier is not None and loss(earlier) <= best:
            return earlier
        if any(shares.values()):
            self.forcing = forcing.offset, shares
        return _shared(forcing, shares)

    def _choose_operators(
        self, network: KoopmanNetwork, earlier: tuple[FittedOperator, ...]
    ) -> tuple[FittedOperator, ...]:
        assert self.held_out is not None
        problem, blend = OperatorProblem(network, self.early), _Blend(network, self.held_out)
        found = search(problem, blend.score, blend.score(None))
        operators = blend.weigh(tuple(one for s in found if (one := problem.fit(s))))
        kept = [index for index, one in enumerate(operators) if one.by_step[0].any()]
        operators = tuple(operators[index] for index in kept)
        if earlier and blend.loss(earlier := blend.weigh(earlier)) <= blend.loss(operators):
            return tuple(one for one in earlier if one.by_step[0].any())
        self.settings = [found[index] for index in kept]
        return operators


class _Blend:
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
        point, trust = operator.forecast(self.windows[rows], static, base.shape[1])
        return trust * (self.base.scale[rows] > 0) * (point - base)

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
    return (kernel @ values / kernel.sum(1, keepdim=True)).repeat_interleave(stride, 0)[
        : len(values)
    ]


def _family(term: Term) -> str:
    """Terms that the held-out windows trust or doubt together."""
    if any(basis.column is not None for basis in term):
        return "covariates"
    short = (b.kind == "weekday" or (b.kind == "harmonics" and b.of < _LONG_PERIOD) for b in term)
    return "days and weeks" if all(short) else "long cycles"


def _shared(forcing: Forcing | None, shares: dict[str, float]) -> Forcing | None:
    """`forcing` with each family scaled by its share, one by default; None if nothing is left."""
    if forcing is not None:
        forcing = forcing.only([shares.get(_family(term), 1.0) for term in forcing.terms])
    return forcing if forcing is not None and forcing.terms else None
