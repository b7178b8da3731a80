"""The regression stage of a fit: choose the forcing and the fitted operators, and refit them.

The forcing is the effect of the calendar and of future covariates. A fitted operator is a Koopman
operator that least squares fits to the whole history. Each is fitted on the training windows, and
must improve a baseline's forecasts of the held-out ones. What is kept is fitted again on all
windows when gradient training has ended.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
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
from knf_forecast.core.regression.terms import is_short_cycle, is_yearly, span_of
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.operator_shares import OperatorTrial, has_share
from knf_forecast.core.training.scoring import PointScorer
from knf_forecast.core.training.selection import SelectionRule

# The families of terms that are kept or dropped together, each with its burden of proof. Holidays
# and a covariate's rare values may not occur among the held-out windows, so a tie keeps them.
_BURDENS = {"long cycles": 1.0, "days and weeks": 0.0, "holidays": -1.0, "covariates": -1.0}
# The year is judged before those: whole, without its sharp detail, or not at all.
_YEAR_CHOICES = {
    0.0: {"year": 0.0, "year's detail": 0.0},
    0.5: {"year": 1.0, "year's detail": 0.0},
    1.0: {"year": 1.0, "year's detail": 1.0},
}
# The year's burden of proof is highest where the network can read the season from its lookback.
# Elsewhere, a tie keeps a year that the history has shown twice, because the held-out windows may
# cover only a part of it.
_YEAR_IN_LOOKBACK_BURDEN = 2.0
_YEAR_SEEN_ONCE_BURDEN = 1.0
_YEAR_SEEN_TWICE_BURDEN = -0.5
_TWO_YEARS = 1.85 * YEAR
# Effects that multiply keep their meaning when the level changes, so a tie goes to them.
_MULTIPLYING_BURDEN = -0.5
_FIRST_DETAILED_HARMONIC = 7


@dataclass(frozen=True)
class ForcingChoice:
    """The scale on which the forcing acts, and which families of its terms are kept."""

    log_offset: float | None  # None for effects that add
    shares: dict[str, float]  # for each family, 1 if it is kept and 0 if not


@dataclass(frozen=True)
class RegressionChoices:
    """How to fit the chosen parts again. None stands for a part that is to stay as it is."""

    forcing: ForcingChoice | None = None
    operators: tuple[OperatorSettings, ...] | None = None  # one for each of the model's operators

    def to_state(self) -> dict[str, Any]:
        """Return the choices as plain data, for a checkpoint."""
        forcing = self.forcing and (self.forcing.log_offset, self.forcing.shares)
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
        model.forcing = model.forcing and _scaled(model.forcing.without_time_terms(), {})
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
        forcing = ForcingRegression(windows).solve(choices.forcing.log_offset)
        model.forcing = _scaled(forcing, choices.forcing.shares)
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
            model.forcing = _scaled(regression.solve(None), _untested_shares())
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

    def loss_with(forcing: Forcing | None) -> float:
        baseline.forcing = forcing
        return scorer.loss_of(baseline)

    losses: dict[tuple[float | None, tuple[Term, ...]], float] = {}

    def loss_at(offset: float | None, shares: Mapping[str, float]) -> float:
        forcing = _scaled(on_each_scale[offset], shares)
        key = (None, ()) if forcing is None else (offset, forcing.terms)
        if key not in losses:
            losses[key] = loss_with(forcing)
        return losses[key]

    # The scale is the one that suits all terms together. Then each family is judged in turn.
    offset, *multiplying = on_each_scale
    for other in multiplying:
        if scorer.rule.improves(loss_at(offset, {}), loss_at(other, {}), _MULTIPLYING_BURDEN):
            offset = other
    shares = _choose_shares(
        partial(loss_at, offset),
        scorer.rule,
        present={_family(term) for term in on_each_scale[offset].terms},
        year_burden=_year_burden(training, span),
    )
    if earlier is not None and loss_with(earlier) <= loss_at(offset, shares):
        return earlier, None
    forcing = _scaled(on_each_scale[offset], shares)
    # The held-out rows may hold a holiday's second sighting, so there is always a last refit.
    return forcing, ForcingChoice(offset, shares)


def _year_burden(windows: Windows, span: float) -> float:
    """Return the year's burden of proof. A new series has a short lookback, whatever is set."""
    panel = windows.panel
    if panel.step * min(windows.config.memory, panel.lengths.min()) >= _TWO_YEARS:
        return _YEAR_IN_LOOKBACK_BURDEN
    return _YEAR_SEEN_TWICE_BURDEN if span >= _TWO_YEARS else _YEAR_SEEN_ONCE_BURDEN


def _choose_shares(
    loss_at: Callable[[Mapping[str, float]], float],
    rule: SelectionRule,
    present: set[str],
    year_burden: float,
) -> dict[str, float]:
    """Return 1 for each family of terms that is kept, and 0 for each that is not."""
    # A family that the trial fit has no term of cannot be tested.
    untested = {name: share for name, share in _untested_shares().items() if name not in present}
    year = rule.best_share(lambda one: loss_at(_YEAR_CHOICES[one]), [*_YEAR_CHOICES], year_burden)
    shares = _YEAR_CHOICES[year] | untested
    for family, burden in _BURDENS.items():
        if family in present:
            without = loss_at(shares | {family: 0.0})
            shares[family] = float(rule.improves(without, loss_at(shares), burden))
    return shares


def _untested_shares() -> dict[str, float]:
    """Return the shares of families that nothing has tested: only those that a tie keeps stay."""
    return _YEAR_CHOICES[0.0] | {family: float(burden < 0) for family, burden in _BURDENS.items()}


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


def _family(term: Term) -> str:
    """Return the family that a term of the forcing belongs to."""
    if any(basis.column is not None for basis in term):
        return "covariates"
    if is_yearly(term):
        return "year's detail" if term[0].first >= _FIRST_DETAILED_HARMONIC else "year"
    if any(basis.kind in ("events", "rest") for basis in term):
        return "holidays"
    return "days and weeks" if all(map(is_short_cycle, term)) else "long cycles"


def _scaled(forcing: Forcing, shares: Mapping[str, float]) -> Forcing | None:
    """Return `forcing` with each family scaled by its share, or None if it can do nothing."""
    forcing = forcing.scaled_by([shares.get(_family(term), 1.0) for term in forcing.terms])
    return forcing if forcing.terms or forcing.watched_columns else None
