"""The parts of a window and of its forecast that are no mode of the network's operator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from knf_forecast.analysis.modes import Mode
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.calendar import YEAR
from knf_forecast.core.model.forcing import Basis, Forcing, Term
from knf_forecast.core.model.member import MemberInputs
from knf_forecast.core.model.network import KoopmanNetwork

_FIELD_DAYS = {"weekday": 7, "monthday": YEAR / 12, "monthend": YEAR / 12, "date": YEAR}
_CYCLES = {1 / 24: "hour", 1: "day", 7: "week", YEAR / 12: "month", YEAR: "year"}
_NO_EFFECT = 1e-5


def forcing_parts(
    forcing: Forcing, batch: Batch, rest: Tensor, channel: int, names: Sequence[Any]
) -> list[Mode]:
    """A part for each of the calendar's cycles and each future covariate, in the series' units.

    `rest` (1, steps, channels) is the lookback and the forecast without the forcing. Effects that
    multiply are shared out in proportion to their logarithms.
    """
    past, total = batch.past.double(), forcing.effect(batch).double()
    total = torch.where(total.abs() < _NO_EFFECT, _NO_EFFECT, total)
    link = forcing.link(past, total)
    factor = (link.shift + (link.gain - 1) * rest) / total
    owners = [_owners(term) for term in forcing.terms]
    parts = []
    for owner in dict.fromkeys(owner for each in owners for owner in each):
        alone = forcing.only([each.count(owner) / len(each) for each in owners])
        values = (alone.effect(batch) * factor)[0, :, channel].cpu().numpy()
        stretches = np.split(values, [past.shape[1]])
        source, which = owner
        if source == "covariate":
            parts.append(other_part(source, str(names[int(which)]), *stretches))
        else:
            angle = 2 * np.pi * abs(forcing.step) / which
            name = _CYCLES.get(which, "cycle") if forcing.step > 0 else "cycle"
            parts.append(Mode(np.exp(1j * angle), angle, source, stretches[0], stretches[1], name))
    return parts


def operator_parts(
    network: KoopmanNetwork,
    inputs: MemberInputs,
    base: Forecast,
    channel: int,
    names: Sequence[Any],
) -> tuple[np.ndarray, np.ndarray, list[Mode]]:
    """What the fitted operators leave of `base`, their change to it, and each past covariate's.

    A past covariate's part is what the change loses when that covariate stays at its mean.
    """

    def blended(forecast: Forecast, given: MemberInputs) -> np.ndarray:
        return network.blend(forecast, given).point[0, :, channel].cpu().numpy()

    whole, parts, unit = blended(base, inputs), [], float(base.scale[0, 0, channel]) or 1.0
    left = (blended(replace(base, point=base.point + unit), inputs) - whole) / unit
    for column, name in enumerate(names):
        assert inputs.past_covariates is not None
        without = inputs.past_covariates.clone()
        without[..., column] = 0
        part = whole - blended(base, replace(inputs, past_covariates=without))
        parts.append(other_part("covariate", str(name), np.zeros(inputs.past.shape[1]), part))
    return left, whole - base.point[0, :, channel].cpu().numpy(), parts


def other_part(source: str, name: str, lookback: np.ndarray, forecast: np.ndarray) -> Mode:
    """A part that has no eigenvalue."""
    return Mode(complex(np.nan, np.nan), np.nan, source, lookback, forecast, name)


def _owners(term: Term) -> list[tuple[str, float]]:
    """The covariates that a term reads, or else its longest period."""
    columns = [("covariate", basis.of) for basis in term if basis.column is not None]
    return columns or [("calendar", max(map(_period, term)))]


def _period(basis: Basis) -> float:
    return _FIELD_DAYS.get(basis.kind, basis.of)
