"""Learn from the whole history: choose the forcing and the fitted operators, and their shares.

Each is fitted on the earlier windows and must improve the network's forecasts of the held-out
ones. What is kept is fitted again on all windows when training ends.
"""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import torch

from knf_forecast.core.data.panel import same_step
from knf_forecast.core.data.statistics import times_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.fitted_operator import FittedOperator
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.blend import Blend
from knf_forecast.core.training.fit_forcing import ForcingProblem, effect_at_rows
from knf_forecast.core.training.fit_operator import (
    OperatorProblem,
    Settings,
    search,
    wants_operators,
)
from knf_forecast.core.training.held_out import HeldOut
from knf_forecast.core.training.loss import Criterion

_LONG_PERIOD = 8  # days; terms with a longer period are trusted or doubted together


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
        settings = None if self.settings is None else [asdict(one) for one in self.settings]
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
            operators = Blend(network, self.held_out).weigh(network.operators)
            if self.settings is not None:
                pairs = zip(self.settings, operators, strict=True)
                self.settings = [settings for settings, one in pairs if one.by_step[0].any()]
            network.operators = tuple(one for one in operators if one.by_step[0].any())

    @torch.no_grad()
    def finish(self, network: KoopmanNetwork) -> None:
        """Fit the chosen parts on all windows."""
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
            tried = {s: loss(_shared(forcing, shares | {family: s})) for s in (0.0, 0.5)}
            tried[1.0] = best
            # A covariate's rare values may not occur among the held-out windows, so a tie keeps it.
            doubt = held_out.margin * abs(best) * (-1.0 if family == "covariates" else 0.5)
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
        problem, blend = OperatorProblem(network, self.early), Blend(network, self.held_out)
        found = search(problem, blend.score, blend.score(None))
        operators = blend.weigh(tuple(one for s in found if (one := problem.fit(s))))
        kept = [index for index, one in enumerate(operators) if one.by_step[0].any()]
        operators = tuple(operators[index] for index in kept)
        if earlier and blend.loss(earlier := blend.weigh(earlier)) <= blend.loss(operators):
            return tuple(one for one in earlier if one.by_step[0].any())
        self.settings = [found[index] for index in kept]
        return operators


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
