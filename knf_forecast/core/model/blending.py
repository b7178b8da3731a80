"""The third stage: blend the network's forecast with those of the fitted operators.

An operator was fitted to the whole history, and the series may since have changed. So each lookback
replays it over its newest steps, and it keeps its share only as far as it still does as well as
the network expects to.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.outliers import mask_extremes
from knf_forecast.core.data.scaling import fill_gaps, safe_divide
from knf_forecast.core.model.fitted_operator import FittedOperator, OperatorForecast, by_step
from knf_forecast.core.model.forcing import Link
from knf_forecast.core.model.quantiles import deviation


@dataclass
class OperatorInputs:
    """The newest steps of some windows, less the effect of the calendar and future covariates."""

    residual: Tensor  # (batch, time, channels), NaN where unknown
    past_covariates: Tensor | None  # (batch, time, columns), standardised
    static: Tensor | None  # (batch, columns), standardised
    link: Link | None  # puts that effect back on the steps ahead
    replayed: int  # only the replay reads this many of the oldest steps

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
        newest = slice(self.replayed, None)
        point, trust = operator.forecast(
            state[:, newest], self.residual[:, newest], self.static, steps
        )
        return OperatorForecast(point if self.link is None else self.link.restore(point), trust)

    def replay_gain(self, operator: FittedOperator, expected: Tensor) -> Tensor:
        """Return how much of its share (batch, steps, channels) an operator keeps.

        It forecasts from each of the last `replayed` origins. The gain is its precision there over
        the network's, and at most 1. `expected` is the deviation that the network forecasts for
        each step. Both are averaged over the steps so far, so no step depends on a later one.
        """
        count = self.replayed
        leads = min(count, expected.shape[1])
        if not leads:
            return torch.ones_like(expected)
        length = self.residual.shape[1] - count

        def from_each_origin(values: Tensor, start: int, size: int) -> Tensor:
            steps = torch.arange(count, device=values.device).unsqueeze(1) + start
            return values[:, steps + torch.arange(size, device=values.device)]

        state = self.state(operator.frame.is_absolute)
        windows = from_each_origin(state, 0, length).flatten(0, 1)
        static = self.static
        if static is not None:
            static = static.unsqueeze(1).expand(-1, count, -1).flatten(0, 1)
        channels = windows[..., : expected.shape[2]]
        point = operator.forecast(windows, channels, static, leads).point.unflatten(0, (-1, count))
        outcomes = pad(self.residual, (0, 0, 0, leads), value=torch.nan)
        errors = (from_each_origin(outcomes, length, leads) - point).abs()
        known = ~errors.isnan()
        error = torch.where(known, errors, 0.0).sum(1).cumsum(1)

        allowed = expected[:, :leads]
        if self.link is not None:
            allowed = allowed / self.link.gain[:, :leads]
        allowed = (allowed * known.to(allowed).sum(1)).cumsum(1)
        gain = torch.where(error > allowed, safe_divide(allowed, error).square(), 1.0)
        return by_step(gain.transpose(0, 1), expected.shape[1]).transpose(0, 1)


def expected_deviation(forecast: Forecast) -> Tensor:
    """Return the deviation (batch, steps, channels) of a forecast's error, in the series' units."""
    return deviation(forecast.spread(), forecast.levels)


def blend(
    forecast: Forecast,
    inputs: OperatorInputs,
    operators: Sequence[FittedOperator],
    gains: Sequence[Tensor],
) -> Forecast:
    """Move `forecast` towards that of each of `operators` in turn.

    An operator's weight is its share of the step, which held-out windows chose, times its gain in
    the replay, times a trust that falls from 1 to 0 as the window leaves the range that it was
    fitted on. The intervals narrow as far as the operator lowered the held-out error.
    """
    steps = forecast.point.shape[1]
    for operator, gain in zip(operators, gains, strict=True):
        point, trust = inputs.forecast(operator, steps)
        trust = gain * trust
        share, error_ratio = (by_step(table, steps).to(point) for table in operator.by_step)
        width_factor = (1 + trust * (error_ratio - 1)).to(forecast.offsets.dtype)
        forecast = replace(
            forecast,
            point=forecast.point + trust * share * (point - forecast.point),
            offsets=forecast.offsets * width_factor.unsqueeze(-1),
        )
    return forecast
