"""The parts of a forecast that regression fitted: the calendar, covariates and fitted operators.

They are listed beside the neural network's modes. All values are in the series' units, and every
batch here holds a single window.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.model.forcing import Forcing, Term

# The period of each of the calendar's indicators, and the name of each period, in days.
_INDICATOR_PERIODS = {"weekday": 7, "monthday": YEAR / 12, "monthend": YEAR / 12, "date": YEAR}
_CYCLE_NAMES = {1 / 24: "hour", 1: "day", 7: "week", YEAR / 12: "month", YEAR: "year"}
_LEAST_EFFECT = 1e-5  # stands in for a total effect of zero, which could not be divided by


class _Cause(NamedTuple):
    """What a term of the forcing is credited to."""

    source: str  # "covariate" or "calendar"
    column_or_period: float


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


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
