"""Rescale the fitted effects of the calendar and of each covariate by what the lookback shows.

The fit learned one effect for all series and all times. Here each window tests those effects in
turn against its own values. An effect that has stopped holding fades, one that has grown is scaled
up, and a covariate that has begun to matter gets an effect.

Tensors here are (batch, time, channels), on the scale on which the effects add.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.persistence.retired.batch import Batch
from knf_forecast.persistence.retired.feedback import FeedbackUse, estimate_gain_change
from knf_forecast.persistence.retired.forcing import Forcing, Term
from knf_forecast.persistence.retired.scaling import safe_divide

# With more covariates than this they share one gain, so that the cost stays bounded.
_MOST_SEPARATE_COVARIATES = 12
# The groups of terms that have a gain each: these two, and the number of a covariate's column.
CALENDAR = -1
_ALL_COVARIATES = -2
# The prior deviation of a new effect, for one deviation of its covariate, follows from this many
# typical steps of the series.
_NEW_EFFECT_STEPS = 2.0
# Steps beyond this many typical ones are clipped, which keeps the sums within single precision.
_STEP_LIMIT = 1e3
# The prior odds of a new effect, as a share of those of a change in a fitted one.
_NEW_EFFECT_ODDS = 0.1
# Below this gain, the calendar counts as dying out and not as scaled down.
_LEAST_LIVE_GAIN = 0.2


@dataclass(frozen=True)
class AdaptedEffects:
    """The forcing of some windows after feedback, over their lookback and the steps ahead."""

    total: Tensor
    # (batch, 1, channels): 1 while the calendar holds at any size, falling to 0 as it dies out.
    calendar_holds: Tensor | float = 1.0


def group_of(forcing: Forcing, term: Term) -> int:
    """Return the group whose gain scales a term: the calendar, or the first covariate it reads."""
    column = next((basis.column for basis in term if basis.column is not None), None)
    if column is None:
        return CALENDAR
    return column if _has_separate_gains(forcing) else _ALL_COVARIATES


def adapt_effects(
    forcing: Forcing, batch: Batch, past: Tensor, seasons: Sequence[int], use: FeedbackUse
) -> AdaptedEffects:
    """Return the effects that suit the lookbacks `past`, whose periods are among `seasons`."""
    fitted = forcing.effects_by_group(batch, [group_of(forcing, term) for term in forcing.terms])
    total = sum(fitted.values(), forcing.no_effect(batch))
    lookback = past.shape[1]
    residual = forcing.on_effect_scale(past) - total[:, :lookback]
    errors = _Innovations.of(residual)
    gains = {}
    tests_calendar = use.calendar and CALENDAR in fitted

    # A season that the calendar has missed does no harm to its gain, since the network forecasts
    # whatever is left. But it must not be credited to a covariate that has the same season.
    if tests_calendar:
        errors, change = errors.after_testing(fitted[CALENDAR], least=-1.0)
        gains[CALENDAR] = 1 + change
    new_effects: dict[int, Tensor] = {}
    if use.covariates and batch.future_covariates is not None:
        errors = errors.without_seasons(seasons)
        for group in sorted(fitted.keys() - {CALENDAR}):
            errors, change = errors.after_testing(fitted[group], least=-1.0)
            gains[group] = 1 + change
        new_effects = _find_new_effects(forcing, batch.future_covariates, errors)

    changes = [(gains[group] - 1) * fitted[group] for group in gains if group != CALENDAR]
    changes += new_effects.values()
    holds: Tensor | float = 1.0
    if tests_calendar:
        if changes:
            # A covariate's change was noise to the calendar's first test, so that is made again.
            errors = _Innovations.of(residual - sum(one[:, :lookback] for one in changes))
            gains[CALENDAR] = 1 + errors.after_testing(fitted[CALENDAR], least=-1.0)[1]
        if forcing.offset is not None:
            # Effects that multiply grow with the level by themselves. A gain above one would more
            # likely be a flood in a rising season, and would be raised to a power.
            gains[CALENDAR] = gains[CALENDAR].clamp(max=1)
        # A calendar that has died out is left in the whole lookback. The network then sees one
        # season give way to another, as it has in pretraining, and not one that rose from nothing.
        holds = (gains[CALENDAR][:, -1:] / _LEAST_LIVE_GAIN).clamp(0, 1).square()
        gains[CALENDAR] = holds * gains[CALENDAR]
        changes.append((gains[CALENDAR] - 1) * fitted[CALENDAR])
    return AdaptedEffects(sum(changes, total), holds)


@dataclass(frozen=True)
class _Innovations:
    """The residual of the lookback, filtered so that it is about white.

    The filter takes first differences, which remove any level and drift. It may then subtract a
    share of the value one season earlier. A part that is tested passes through the same filter.
    """

    values: Tensor  # in units of `unit`, and zero where unknown
    known: Tensor  # one where the filter had all the values that it needs, and zero elsewhere
    unit: Tensor  # (batch, 1, channels): the typical size of a step
    seasonal_shares: tuple[tuple[int, Tensor], ...] = ()  # each season's period and share

    @classmethod
    def of(cls, residual: Tensor) -> "_Innovations":
        """Return the first differences of a residual that has NaN for its gaps."""
        steps = residual - _lagged(residual, 1, torch.nan)
        known = (~steps.isnan()).float()
        steps = steps.nan_to_num()
        count = known.sum(1, keepdim=True).clamp(min=1)
        unit = steps.abs().sum(1, keepdim=True) / count
        return cls(safe_divide(steps, unit).float(), known, unit.float())

    def without_seasons(self, seasons: Sequence[int]) -> "_Innovations":
        """Return the innovations less what the same phase of each season predicts of them."""
        values = self.values
        known = self.known
        shares = []
        for period in seasons:
            if not 0 < 2 * period <= values.shape[1]:
                continue
            earlier = _lagged(values, period, 0.0)
            paired = known * _lagged(known, period, 0.0)
            energy = ((values.square() + earlier.square()) * paired).sum(1, keepdim=True) / 2
            share = ((values * earlier).sum(1, keepdim=True) / (energy + 1)).clamp(min=0)
            values = (values - share * earlier) * known
            shares.append((period, share))
        return _Innovations(values, known, self.unit, tuple(shares))

    def after_testing(
        self, part: Tensor, least: float, odds: float = 1.0
    ) -> tuple["_Innovations", Tensor]:
        """Estimate by what share `part` has changed at each step, as `estimate_gain_change` does.

        Returns the innovations without that change, and the share.
        """
        filtered = self._filter(part[:, : self.values.shape[1]])
        change = estimate_gain_change(self.values, filtered, self.known, least, odds)
        values = self.values - change.by_step * filtered
        remaining = _Innovations(values, self.known, self.unit, self.seasonal_shares)
        return remaining, change.over(part.shape[1])

    def _filter(self, part: Tensor) -> Tensor:
        steps = safe_divide(part - _lagged(part, 1, 0.0), self.unit)
        steps = steps.clamp(-_STEP_LIMIT, _STEP_LIMIT) * self.known
        for period, share in self.seasonal_shares:
            steps = (steps - share * _lagged(steps, period, 0.0)) * self.known
        return steps


def _has_separate_gains(forcing: Forcing) -> bool:
    return len(forcing.scales.future_deviation) <= _MOST_SEPARATE_COVARIATES


def _find_new_effects(
    forcing: Forcing, covariates: Tensor, errors: _Innovations
) -> dict[int, Tensor]:
    """Return the effect that `errors` still show, for each covariate that varied in training."""
    effects = {}
    for column in forcing.watched_columns if _has_separate_gains(forcing) else ():
        covariate = forcing.scales.standardise_future(covariates[..., column], column)
        candidate = covariate.unsqueeze(-1) * _NEW_EFFECT_STEPS * errors.unit
        errors, change = errors.after_testing(candidate, -_STEP_LIMIT, _NEW_EFFECT_ODDS)
        effects[column] = change * candidate
    return effects


def _lagged(values: Tensor, lag: int, fill: float) -> Tensor:
    """Return the value `lag` steps before each, or `fill` where the window holds none."""
    return pad(values, (0, 0, lag, 0), value=fill)[:, : values.shape[1]]
