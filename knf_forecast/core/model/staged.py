"""The four stages of a forecast, which the default model and the paper preset share.

1. Effects: the forcing gives a path for the calendar and for each future covariate.
2. Network: each member of an ensemble forecasts from the lookback and those paths.
3. Operator: the operator that was fitted to the whole history takes its share.
4. Bounds: the distribution is censored.

Regression fits the first stage and the third. The two kinds of model differ only in the second.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.outliers import mask_extremes
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.bounds import with_bounds
from knf_forecast.core.model.explanation import (
    Explanation,
    Label,
    Mode,
    averaged,
    to_numpy,
    with_forcing,
)
from knf_forecast.core.model.forcing import Link
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.model import Model, retired_error
from knf_forecast.core.model.operator_parts import blended, explain_operator
from knf_forecast.core.model.packing import pack, unpack
from knf_forecast.core.model.quantiles import deviation, scale_gaps
from knf_forecast.core.operator.feedback import Adapted, blend, share_and_error
from knf_forecast.core.operator.operator import Operator, lifted_functions
from knf_forecast.core.signal import to_double


@dataclass(frozen=True)
class OperatorInputs:
    """Windows as the operator reads them."""

    # (batch, lookback, columns): the channels without the effects, and then the past covariates.
    columns: Tensor
    static: Tensor | None  # (batch, columns), standardised
    channels: int
    link: Link | None  # puts the effects back on the steps ahead

    def restore(self, path: Tensor) -> Tensor:
        """Return the channels of an operator's `path` (batch, steps, columns), with the effects."""
        path = path[..., : self.channels]
        return path if self.link is None else self.link.restore(path)


class StagedModel(Model):
    """An ensemble of networks, and the parts that regression fits to the history.

    It is built in single precision, whatever torch's default dtype is.
    """

    lasting_shift: Tensor

    def __init__(self, config: Config, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.config = config
        self.members = nn.ModuleList(members)
        self.register_buffer("calibration", torch.ones(len(self.levels) // 2))
        # This is added to the logit of the share of an error that lasts over the horizon.
        self.register_buffer("lasting_shift", torch.zeros(1))
        self.float()

        # These are saved as extra state. As buffers, Lightning would cast them to single
        # precision, and their shapes could not change in a fit.
        self.forcing = None
        self.operator: Operator | None = None
        self.times = TimeStructure()
        # The tables of `statistics_of` the training data.
        self.statistics: dict[str, Tensor] = {}

    @abstractmethod
    def member_forecast(
        self, index: int, batch: Batch, steps: int, bundle: int | None = None
    ) -> Forecast:
        """Return one member's forecast: the first two stages, before any calibration."""

    @abstractmethod
    def member_loss(self, index: int, batch: Batch, criterion: Criterion | None) -> Tensor:
        """Return the loss by which a member is trained, or the user's `criterion` if given."""

    @abstractmethod
    def member_modes(self, index: int, batch: Batch, channel: int, feedback: bool) -> Explanation:
        """Return what `explain` does, for one member's first two stages."""

    @property
    def reads_time(self) -> bool:
        """Return whether the forecast depends on the times of a window."""
        return self.forcing is not None and self.forcing.reads_time

    def forward(self, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
        """Forecast `steps` from the end of each lookback, through all four stages."""
        forecast = self.ensemble(batch, steps, bundle)
        if self.operator is not None:
            forecast = blend(forecast, *self._third_stage(self.operator, batch, forecast)[1:])
        return self._finished(forecast, batch)

    def network_forecast(self, batch: Batch, steps: int) -> Forecast:
        """Forecast without the operator that was fitted to the history."""
        return self._finished(self.ensemble(batch, steps), batch)

    def _finished(self, forecast: Forecast, batch: Batch) -> Forecast:
        """Return the forecast calibrated, and within the bounds."""
        assert forecast.autocorrelation is not None
        calibrated = replace(
            forecast,
            offsets=scale_gaps(forecast.offsets, self.calibration),
            autocorrelation=forecast.autocorrelation + pad(self.lasting_shift, (0, 3)),
        )
        return with_bounds(calibrated, batch, self.config)

    def explain(self, batch: Batch, channel: int, feedback: bool = True) -> Explanation:
        """Split one channel of a single window, and its median over one chunk, into parts."""
        steps, indices = self.config.steps_ahead, range(len(self.members))
        parts = averaged([self.member_modes(index, batch, channel, feedback) for index in indices])
        length = len(parts.level) - steps
        forecast = self.ensemble(batch, steps)
        if self.operator is not None:
            adapted, path, share, error = self._third_stage(self.operator, batch, forecast)
            forecast = blend(forecast, path, share, error)
            if share[0, :, channel].any():
                own = explain_operator(adapted, channel, self.config.layout, length, steps)
                own = self.with_effects(own, batch, channel)
                # In the lookback it has its first step's share, once it has a whole state to read.
                shares = np.pad(to_numpy(share[0, :, channel]), (length, 0), "edge")
                shares[: min(self.operator.lags, length)] = 0
                parts = blended(parts, own, shares)
        moved = (self._finished(forecast, batch).median - forecast.point)[0, :, channel]
        bounds = Mode(Label("bounds"), to_numpy(pad(moved, (length, 0))))
        return replace(parts, modes=[*parts.modes, bounds])

    def ensemble(self, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
        """Return the members' mean forecast, before any calibration."""
        indices = range(len(self.members))
        forecasts = [self.member_forecast(index, batch, steps, bundle) for index in indices]
        first = forecasts[0]
        points = torch.stack([one.point for one in forecasts])
        # Differences are averaged, so that members that agree give exactly their common value.
        point = points[0] + (points - points[0]).mean(0)
        offsets = torch.stack([one.offsets for one in forecasts]).mean(0)
        return replace(first, point=point, offsets=offsets)

    def training_loss(self, batch: Batch, criterion: Criterion | None = None) -> Tensor:
        """Return the mean loss of the ensemble's members, each on its own share of the windows."""
        count = len(self.members)
        shares = [batch.rows(slice(index % len(batch.past), None, count)) for index in range(count)]
        losses = [self.member_loss(index, share, criterion) for index, share in enumerate(shares)]
        return torch.stack(losses).mean()

    def floor(self, batch: Batch) -> Tensor:
        """Return (batch, 1, channels): 0 for a series that cannot be negative, else -infinity."""
        zero = torch.zeros_like(to_double(batch.past[:, :1]))
        if not self.config.non_negative:
            return zero - torch.inf
        negative = (batch.past < 0).any(1) if batch.negative is None else batch.negative
        signed = negative | (self.statistics["rescaled"].to(zero) > 0)
        return torch.where(signed.unsqueeze(1), -torch.inf, zero)

    def link(self, batch: Batch) -> Link | None:
        """Return how the whole forcing acts on the lookback and after it, if it does."""
        if self.forcing is None or not self.forcing.acts_on(batch):
            return None
        return self.forcing.link(self.usual_values(batch), self.forcing.effect(batch))

    def with_effects(self, residual: Explanation, batch: Batch, channel: int) -> Explanation:
        """Return the parts of a `residual`, and those of the effects that the link adds to it."""
        if self.forcing is None or not self.forcing.acts_on(batch):
            return residual
        return with_forcing(residual, self.forcing, batch, self.usual_values(batch), channel)

    def usual_values(self, batch: Batch) -> Tensor:
        """Return the steps that set the size of an effect, with NaN for the few wild ones."""
        return mask_extremes(to_double(batch.past[:, -self.config.memory :]))

    def operator_inputs(self, batch: Batch) -> OperatorInputs:
        """Return the windows as the operator reads them."""
        link = self.link(batch)
        past = to_double(batch.past)
        columns = past if link is None else link.remove(past)
        if batch.past_covariates is not None:
            columns = torch.cat([columns, to_double(batch.past_covariates)], 2)
        ahead = link and link.after(past.shape[1])
        return OperatorInputs(columns, self.static_scores(batch), past.shape[2], ahead)

    def _third_stage(
        self, operator: Operator, batch: Batch, forecast: Forecast
    ) -> tuple[Adapted, Tensor, Tensor, Tensor]:
        """Return the operator on these windows, its forecast, its share, and its relative error."""
        inputs = self.operator_inputs(batch.newest(self.config.lookback))
        adapted = Adapted.of(operator, inputs.columns, inputs.static)
        steps = forecast.point.shape[1]
        path, trust = adapted.forecast(steps)
        expected = deviation(forecast.spread(), forecast.levels)
        if inputs.link is not None:
            expected = expected / inputs.link.gain[:, :steps]
        return adapted, inputs.restore(path), *share_and_error(adapted, trust, expected)

    def static_scores(self, batch: Batch) -> Tensor | None:
        """Return the static covariates as z-scores of the training data."""
        if batch.static is None:
            return None
        static = to_double(batch.static)
        mean, spread = self.statistics["static"].to(static)
        # Nothing was learned about a column that never varied in training, so it is read as zero.
        scores = (safe_divide(static - mean, spread) * (spread > 0)).clamp(-50, 50)
        return scores.nan_to_num().to(self.dtype)

    def get_extra_state(self) -> dict[str, Tensor]:
        """Return all that is no weight, the configuration included, for torch's `state_dict`."""
        fitted = self.times, self.forcing, self.operator, self.statistics
        return pack(self.config, fitted)

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore the fitted parts that `get_extra_state` returned, keeping them on the CPU."""
        self.times, self.forcing, operator, self.statistics = unpack(state)
        if operator is not None and operator.lift is not None:
            functions = lifted_functions(self.config.measurements)
            operator = replace(operator, lift=replace(operator.lift, functions=functions))
        self.operator = operator


def require_trainable(model: Model, action: str) -> StagedModel:
    """Return `model`, unless it is of a retired format and so can do nothing but forecast."""
    if not isinstance(model, StagedModel):
        raise retired_error(action)
    return model
