"""The parts of a forecast that regression fitted: the calendar, covariates and fitted operators.

They are listed beside the neural network's modes. All values are in the series' units, and every
batch here holds a single window.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from knf_forecast.analysis.modes import Mode, to_numpy
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.data.scaling import to_double
from knf_forecast.core.model.blending import blend
from knf_forecast.core.model.effect_feedback import AdaptedEffects, group_of
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.model.member import MemberInputs
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.replay import faded

# The period of each of the calendar's indicators, and the name of each period, in days.
_INDICATOR_PERIODS = {"weekday": 7, "monthday": YEAR / 12, "monthend": YEAR / 12, "date": YEAR}
_CYCLE_NAMES = {1 / 24: "hour", 1: "day", 7: "week", YEAR / 12: "month", YEAR: "year"}
_LEAST_EFFECT = 1e-5  # stands in for a total effect of zero, which could not be divided by


class _Cause(NamedTuple):
    """What a term of the forcing is credited to."""

    source: str  # "covariate" or "calendar"
    column_or_period: float


def forcing_parts(
    network: KoopmanNetwork, batch: Batch, residual: Tensor, channel: int, names: Sequence[Any]
) -> list[Mode]:
    """Return the effect of each of the calendar's cycles and of each future covariate.

    `residual` (1, steps, channels) is the lookback and the forecast without those effects, and
    `names` are the covariates'. Effects that multiply are shared out in proportion to their
    logarithms, and a product of two covariates is split evenly between them.
    """
    forcing = network.forcing
    assert forcing is not None
    past = network.robust_lookback(batch)
    adapted = network.forcing_effects(batch, past, adapted=True)
    total = to_double(adapted.total)
    total = torch.where(total.abs() < _LEAST_EFFECT, _LEAST_EFFECT, total)
    link = forcing.link(past, total)
    to_series_units = (link.shift + (link.gain - 1) * residual) / total
    parts = []
    for cause, on_effect_scale in _effects_by_cause(forcing, batch, adapted).items():
        effect = to_numpy((on_effect_scale * to_series_units)[0, :, channel])
        lookback, forecast = np.split(effect, [past.shape[1]])
        if cause.source == "covariate":
            name = str(names[int(cause.column_or_period)])
            parts.append(Mode.without_eigenvalue("covariate", name, lookback, forecast))
        else:
            period = cause.column_or_period
            angle = 2 * np.pi * abs(forcing.step) / period
            # The step is negative for an integer index, whose periods are not in days.
            name = _CYCLE_NAMES.get(period, "cycle") if forcing.step > 0 else "cycle"
            parts.append(Mode(np.exp(1j * angle), angle, "calendar", lookback, forecast, name))
    return parts


def _effects_by_cause(
    forcing: Forcing, batch: Batch, adapted: AdaptedEffects
) -> dict[_Cause, Tensor]:
    """Return what each cause adds to `adapted.total`."""
    effects = {}
    for cause, alone in forcing_by_cause(forcing).items():
        fitted = alone.effects_by_group(batch, [group_of(forcing, term) for term in alone.terms])
        scaled = [adapted.gains.get(group, 1.0) * effect for group, effect in fitted.items()]
        effects[cause] = sum(scaled, forcing.no_effect(batch))
    for column, effect in adapted.new_effects.items():
        cause = _Cause("covariate", column)
        effects[cause] = effects.get(cause, 0.0) + effect
    return effects


def forcing_by_cause(forcing: Forcing) -> dict[_Cause, Forcing]:
    """Return the part of the forcing that is credited to each covariate and to each cycle."""
    by_term = [_causes(term) for term in forcing.terms]
    return {
        cause: forcing.scaled_by([causes.count(cause) / len(causes) for causes in by_term])
        for cause in dict.fromkeys(cause for causes in by_term for cause in causes)
    }


def _causes(term: Term) -> list[_Cause]:
    """Return the covariates that a term reads or, if it reads none, its longest period."""
    covariates = [_Cause("covariate", basis.of) for basis in term if basis.column is not None]
    if covariates:
        return covariates
    return [_Cause("calendar", max(_INDICATOR_PERIODS.get(one.kind, one.of) for one in term))]


def with_operator_parts(
    modes: list[Mode],
    network: KoopmanNetwork,
    inputs: MemberInputs,
    neural: Forecast,
    gain: Tensor | float,
    channel: int,
    names: Sequence[Any],
) -> list[Mode]:
    """Return the modes of the `neural` forecast as the blend with the fitted operators leaves them.

    They are followed by the operators' own part, "history", and by a part for each of the past
    covariates in `names`. A covariate's part is what the blend loses if it stays at its mean.
    `gain` is the share of the blend that the replay keeps.
    """

    def blended(forecast: Forecast, given: MemberInputs) -> np.ndarray:
        blended = blend(forecast, given, network.operators)
        return to_numpy(faded(blended, forecast, gain).point[0, :, channel])

    whole = blended(neural, inputs)
    # The blend is linear in the neural forecast, so one finite difference gives that one's weight.
    nudge = float(neural.scale[0, 0, channel]) or 1.0
    neural_weight = (blended(replace(neural, point=neural.point + nudge), inputs) - whole) / nudge

    no_lookback = np.zeros(inputs.past.shape[1])
    covariates = []
    for column, name in enumerate(names):
        assert inputs.past_covariates is not None
        at_mean = inputs.past_covariates.clone()
        at_mean[..., column] = 0
        effect = whole - blended(neural, replace(inputs, past_covariates=at_mean))
        covariates.append(Mode.without_eigenvalue("covariate", str(name), no_lookback, effect))

    change = whole - to_numpy(neural.point[0, :, channel])
    displaced = (1 - neural_weight) * sum(mode.forecast for mode in modes)
    history = change + displaced - sum(part.forecast for part in covariates)
    weighted = [replace(mode, forecast=neural_weight * mode.forecast) for mode in modes]
    return [*weighted, Mode.without_eigenvalue("history", "", no_lookback, history), *covariates]
