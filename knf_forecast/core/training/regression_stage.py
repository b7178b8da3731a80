"""The regression stage of a fit: choose the forcing and the fitted operators, and refit them.

The forcing is the effect of the calendar and of future covariates. A fitted operator is a Koopman
operator that least squares fits to the whole history. Each is fitted on the training windows, and
judged by a baseline's forecasts of the held-out ones. What is kept is fitted again on all windows
when gradient training has ended.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, astuple, dataclass, replace
from functools import cache
from typing import Any

import torch

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.statistics import time_structure_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.fitted_operator import FittedOperator
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.regression.forcing import ForcingRegression, forcing_at_rows
from knf_forecast.core.regression.operator_fit import OperatorRegression, OperatorSettings
from knf_forecast.core.regression.operators import search_operators, wants_operators
from knf_forecast.core.regression.terms import is_long_cycle, is_yearly, span_of
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.operator_shares import OperatorTrial, has_share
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
    """How to fit the chosen parts again. None stands for a part that is to stay as it is."""

    forcing: ForcingChoice | None = None
    operators: tuple[OperatorSettings, ...] | None = None  # one for each of the model's operators

    def to_state(self) -> dict[str, Any]:
        """Return the choices as plain data, for a checkpoint."""
        forcing = self.forcing and astuple(self.forcing)
        settings = None if self.operators is None else [asdict(one) for one in self.operators]
        return {"forcing": forcing, "settings": settings}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "RegressionChoices":
        """Return the choices that `to_state` described."""
        forcing = None if state["forcing"] is None else ForcingChoice(*state["forcing"])
        if state["settings"] is None:
            return cls(forcing)
        return cls(forcing, tuple(OperatorSettings(**one) for one in state["settings"]))


@torch.no_grad()
def choose_regression(
    model: StagedModel,
    baseline: StagedModel,
    windows: Windows,
    holdout: Holdout | None,
    criterion: Criterion | None,
) -> RegressionChoices:
    """Give `model` the forcing and the operators that help `baseline`, and return the choices.

    `baseline` is a trained model that may be changed freely. Parts that `model` has from an
    earlier fit stay unless new ones beat them. Without a `holdout` nothing can be tested, so only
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
    baseline.operators = ()
    quick_scorer = PointScorer(holdout, criterion, quick=True)
    model.forcing, forcing_choice = _choose_forcing(
        baseline, holdout.training, quick_scorer, windows
    )
    if not wants_operators(windows.config):
        return RegressionChoices(forcing_choice)
    baseline.forcing = model.forcing
    scorer = PointScorer(holdout, criterion)
    training = with_forcing(holdout.training, model.forcing)
    model.operators, settings = _choose_operators(baseline, model.operators, training, scorer)
    return RegressionChoices(forcing_choice, settings)


@torch.no_grad()
def reweigh_operators(model: StagedModel, holdout: Holdout, criterion: Criterion | None) -> None:
    """Choose the operators' shares again, beside the network as gradients have left it."""
    if model.operators:
        trial = OperatorTrial(model, PointScorer(holdout, criterion))
        model.operators = trial.with_shares(model.operators)


@torch.no_grad()
def refit_regression(
    model: StagedModel, windows: Windows, choices: RegressionChoices
) -> RegressionChoices:
    """Fit the chosen parts on all `windows`, and return the choices for those that remain.

    The operators that have no share are dropped.
    """
    if choices.forcing is not None:
        model.forcing = choices.forcing.of(ForcingRegression(windows))
    if choices.operators:
        pairs = zip(choices.operators, model.operators, strict=True)
        choices = replace(
            choices, operators=tuple(one for one, fitted in pairs if has_share(fitted))
        )
    model.operators = tuple(filter(has_share, model.operators))
    if choices.operators:
        regression = OperatorRegression(model, with_forcing(windows, model.forcing))
        model.operators = tuple(
            replace(regression.fit(settings) or operator, by_step=operator.by_step)
            for settings, operator in zip(choices.operators, model.operators, strict=True)
        )
    return choices


def with_forcing(windows: Windows, forcing: Forcing | None) -> Windows:
    """Return `windows` with the forcing's effect computed once for all their rows."""
    has_inputs = windows.panel.flat("time") is not None or windows.config.layout.future
    if forcing is None or not has_inputs:
        return windows
    return windows.with_effect(forcing_at_rows(forcing, windows))


def _fit_untested(model: StagedModel, windows: Windows) -> None:
    """Learn only the future covariates and any named holidays, which were given on purpose."""
    if model.forcing is None:
        regression = ForcingRegression(windows, given_only=True)
        if regression.solvable:
            model.forcing = _kept(regression.solve(None), _was_given)
    if windows.config.layout.past and not model.operators:
        warnings.warn(
            "The series are too short to hold any windows out, so the past covariates cannot "
            "prove useful and have no effect. Shorten `output_chunk_length`, or pass `val_series`.",
            stacklevel=2,
        )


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


def _choose_operators(
    baseline: StagedModel,
    earlier: tuple[FittedOperator, ...],
    training: Windows,
    scorer: PointScorer,
) -> tuple[tuple[FittedOperator, ...], tuple[OperatorSettings, ...] | None]:
    """Return the best operators, and their settings unless they are the `earlier` ones."""
    regression = OperatorRegression(baseline, training)
    trial = OperatorTrial(baseline, scorer)
    candidates = search_operators(regression, trial.quick_loss, trial.quick_loss(None))
    fitted = {settings: one for settings in candidates if (one := regression.fit(settings))}
    weighed = zip(fitted, trial.with_shares(tuple(fitted.values())), strict=True)
    kept = {settings: operator for settings, operator in weighed if has_share(operator)}
    if earlier:
        earlier = trial.with_shares(earlier)
        if trial.loss(earlier) <= trial.loss(tuple(kept.values())):
            return tuple(filter(has_share, earlier)), None
    return tuple(kept.values()), tuple(kept)


def _was_given(term: Term) -> bool:
    """Return whether a term is that of a covariate or of a holiday."""
    return any(basis.column is not None or basis.kind in ("events", "rest") for basis in term)


def _kept(forcing: Forcing, keeps: Callable[[Term], bool] = bool) -> Forcing | None:
    """Return `forcing` with the terms that it `keeps`, or None if it can then do nothing."""
    forcing = forcing.scaled_by([keeps(term) for term in forcing.terms])
    return forcing if forcing.terms or forcing.watched_columns else None
