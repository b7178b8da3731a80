"""The third stage: blend the network's forecast with those of the fitted operators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.outliers import mask_extremes
from knf_forecast.core.data.scaling import fill_gaps
from knf_forecast.core.model.fitted_operator import FittedOperator, OperatorForecast, by_step
from knf_forecast.core.model.forcing import Link


@dataclass
class OperatorInputs:
    """The newest steps of some windows, less the effect of the calendar and future covariates."""

    residual: Tensor  # (batch, time, channels), NaN where unknown
    past_covariates: Tensor | None  # (batch, time, columns), standardised
    static: Tensor | None  # (batch, columns), standardised
    link: Link | None  # puts that effect back on the steps ahead

    def state(self, absolute: bool) -> Tensor:
        """Return what an operator reads: the channels, then the past covariates, without gaps.

        An `absolute` operator maps states in the data's own units, where a sudden swing may be the
        very dynamics that it has learned. For any other, the few wild values are gaps too.
        """
        columns = [self.residual if absolute else mask_extremes(self.residual)]
        if self.past_covariates is not None:
            columns.append(self.past_covariates)
        return fill_gaps(torch.cat(columns, 2))

    def forecast(
        self, operator: FittedOperator, steps: int, state: Tensor | None = None
    ) -> OperatorForecast:
        """Return an operator's forecast of the series, from its `state` if that is at hand."""
        state = self.state(operator.frame.is_absolute) if state is None else state
        point, trust = operator.forecast(state, self.residual, self.static, steps)
        return OperatorForecast(point if self.link is None else self.link.restore(point), trust)


def blend(
    forecast: Forecast, inputs: OperatorInputs, operators: Sequence[FittedOperator]
) -> Forecast:
    """Move `forecast` towards that of each of `operators` in turn.

    An operator's weight is its share of the step, which held-out windows chose, times the trust in
    it, which falls from 1 to 0 as the window leaves the range that it was fitted on. The intervals
    narrow as far as the operator lowered the held-out error.
    """
    steps = forecast.point.shape[1]
    for operator in operators:
        point, trust = inputs.forecast(operator, steps)
        share, error_ratio = (by_step(table, steps).to(point) for table in operator.by_step)
        width_factor = (1 + trust * (error_ratio - 1)).to(forecast.offsets.dtype)
        forecast = replace(
            forecast,
            point=forecast.point + trust * share * (point - forecast.point),
            offsets=forecast.offsets * width_factor.unsqueeze(-1),
        )
    return forecast
