"""Blend the neural forecast with those of the operators that regression fitted to the history.

Values are residuals: the series without the effect of the calendar and of future covariates.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.persistence.retired.batch import Forecast
from knf_forecast.persistence.retired.fitted_operator import FittedOperator, by_step
from knf_forecast.persistence.retired.member import MemberInputs
from knf_forecast.persistence.retired.scaling import fill_gaps


def blend(
    forecast: Forecast, inputs: MemberInputs, operators: Sequence[FittedOperator]
) -> Forecast:
    """Move `forecast` towards that of each of `operators` in turn.

    An operator's weight is its share of the step, which held-out windows chose, times the trust in
    it, which falls from 1 to 0 as the window leaves the range that it was fitted on. The intervals
    narrow as far as the operator lowered the held-out error.
    """
    steps = forecast.point.shape[1]
    for operator in operators:
        windows = operator_inputs(inputs, operator.frame.is_absolute)
        point, trust = operator.forecast(windows, inputs.past, inputs.static, steps)
        share, error_ratio = (by_step(table, steps).to(point) for table in operator.by_step)
        width_factor = (1 + trust * (error_ratio - 1)).to(forecast.offsets.dtype)
        forecast = replace(
            forecast,
            point=forecast.point + trust * share * (point - forecast.point),
            offsets=forecast.offsets * width_factor.unsqueeze(-1),
        )
    return forecast


def operator_inputs(inputs: MemberInputs, absolute: bool) -> Tensor:
    """Return what a fitted operator reads: the channels, then the past covariates, without gaps.

    An `absolute` operator maps states in the data's own units, where a sudden swing may be the very
    dynamics that it has learned. So it reads the values from before the shock gate, and a real
    shock that leaves the range it knows costs it its trust.
    """
    past = inputs.past
    if absolute and inputs.as_observed is not None:
        past = inputs.as_observed
    if inputs.past_covariates is None:
        return fill_gaps(past)
    return fill_gaps(torch.cat([past, inputs.past_covariates], 2))
