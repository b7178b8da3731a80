"""The regression stage of a fit: choose the forcing, and fit it and the operator on all windows.

The forcing is the effect of the calendar and of future covariates. It is fitted on the training
windows, and judged by a baseline's forecasts of the held-out ones. What is kept is fitted again
when gradient training has ended, and the operator is then fitted beside the finished network.
"""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, replace
from functools import cache
from typing import Any

import torch

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.statistics import time_structure_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.regression.forcing import ForcingRegression
from knf_forecast.core.regression.terms import is_long_cycle, is_yearly, span_of
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.operator_search import fit_operator
from knf_forecast.core.training.scoring import PointScorer

# A history this long has shown the year twice, and so can tell it from a trend.
_TWO_YEARS = 1.85 * YEAR


@dataclass(frozen=True)
class ForcingChoice:
    """The scale on which the forcing acts, and whether it has a year and a long cycle."""

    log_offset: float | None  # None for effects that add
    has_year: bool
    has_long_cycle: bool = True

    def of(self, regression: ForcingRegression) -> Forcing | None:
        """Return the forcing that `regression` gives under this choice."""
        return _kept(regression.solve(self.log_offset), self.keeps)

    def keeps(self, term: Term) -> bool:
        """Return whether a term stays."""
        if is_long_cycle(term):
            return self.has_long_cycle
        return self.has_year or not is_yearly(term)


@dataclass(frozen=True)
class RegressionChoices:
    """How to fit the forcing again. With None it stays as it is."""

    forcing: ForcingChoice | None = None

    def to_state(self) -> dict[str, Any]:
        """Return the choices as plain data, for a checkpoint."""
        return {"forcing": self.forcing and astuple(self.forcing)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "RegressionChoices":
        """Return the choices that `to_state` described."""
        return cls(None if state["forcing"] is None else ForcingChoice(*state["forcing"]))


@torch.no_grad()
def choose_regression(
    model: StagedModel,
    baseline: StagedModel,
    windows: Windows,
    holdout: Holdout | None,
    criterion: Criterion | None,
) -> RegressionChoices:
    """Give `model` the forcing that helps `baseline`, and return the choices.

    `baseline` is a trained model that may be changed freely. A forcing that `model` has from an
    earlier fit stays unless a new one beats it. Without a `holdout` nothing can be tested, so only
    the future covariates are learned.
    """
    if not same_step(windows.panel.step, model.times.step):
        # What was learned of times at another frequency is of no use for these.
        model.forcing = model.forcing and _kept(model.forcing.without_time_terms())
        model.times = time_structure_of(windows)
    if holdout is None:
        _fit_untested(model, windows)
        return RegressionChoices()
    baseline.set_extra_state(model.get_extra_state())
    scorer = PointScorer(holdout, criterion)
    model.forcing, choice = _choose_forcing(baseline, holdout.training, scorer, windows)
    return RegressionChoices(choice)


@torch.no_grad()
def refit_regression(
    model: StagedModel, windows: Windows, choices: RegressionChoices, criterion: Criterion | None
) -> None:
    """Fit the chosen forcing on all `windows`, and then the operator.

    An earlier fit's operator stays if these windows give none. Each lookback's replay checks it.
    """
    if choices.forcing is not None:
        model.forcing = choices.forcing.of(ForcingRegression(windows))
    model.operator = fit_operator(model, windows, criterion) or model.operator


def _fit_untested(model: StagedModel, windows: Windows) -> None:
    """Learn only the future covariates and any named holidays, which were given on purpose."""
    if model.forcing is None:
        regression = ForcingRegression(windows, given_only=True)
        if regression.solvable:
            model.forcing = _kept(regression.solve(None), _was_given)


def _choose_forcing(
    baseline: StagedModel, training: Windows, scorer: PointScorer, whole: Windows
) -> tuple[Forcing | None, ForcingChoice | None]:
    """Return the best forcing, and how to refit it unless it is the one that `baseline` had.

    The terms and the scales are those that suit the `whole` history, so that all that the last
    refit may use is tested here.
    """
    span = span_of(whole)
    earlier = baseline.forcing
    regression = ForcingRegression(training, span)
    if not regression.solvable:
        return earlier, None
    on_each_scale = {offset: regression.solve(offset) for offset in regression.offsets_for(whole)}

    @cache
    def loss_of(choice: ForcingChoice) -> float:
        baseline.forcing = _kept(on_each_scale[choice.log_offset], choice.keeps)
        return scorer.loss_of(baseline)

    # Effects that multiply keep their meaning when the level changes, so adding must prove better.
    *adding, offset = on_each_scale
    choice = ForcingChoice(offset, has_year=True)
    rivals: list[dict[str, Any]] = [{"log_offset": None}] * len(adding)
    if span < _TWO_YEARS and any(map(is_yearly, regression.terms)):
        # A year that was seen only once may be growth, and so must prove itself.
        choice = replace(choice, has_year=False)
        rivals.append({"has_year": True})
    if any(map(is_long_cycle, regression.terms)):
        # Its period was picked from these very rows, and may be chance.
        choice = replace(choice, has_long_cycle=False)
        rivals.insert(0, {"has_long_cycle": True})
    for change in rivals:
        if scorer.rule.improves(loss_of(choice), loss_of(rival := replace(choice, **change))):
            choice = rival
    if earlier is not None:
        baseline.forcing = earlier
        if scorer.loss_of(baseline) <= loss_of(choice):
            return earlier, None
    # The held-out rows may hold a holiday's second sighting, so there is always a last refit.
    return _kept(on_each_scale[choice.log_offset], choice.keeps), choice


def _was_given(term: Term) -> bool:
    """Return whether a term is that of a covariate or of a holiday."""
    return any(basis.column is not None or basis.kind in ("events", "rest") for basis in term)


def _kept(forcing: Forcing, keeps: Callable[[Term], bool] = bool) -> Forcing | None:
    """Return `forcing` with the terms that it `keeps`, or None if it can then do nothing."""
    forcing = forcing.scaled_by([keeps(term) for term in forcing.terms])
    return forcing if forcing.terms or forcing.watched_columns else None
