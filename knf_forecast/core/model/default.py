"""The default model, whose second stage is the pretrained network."""

import torch
from torch import Tensor

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast, map_tensors
from knf_forecast.core.data.scaling import window_mean_and_std
from knf_forecast.core.model.effects import input_causes, network_inputs
from knf_forecast.core.model.explanation import Explanation
from knf_forecast.core.model.loss import Criterion, losses
from knf_forecast.core.model.network_modes import explain_network
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.network.loss import quantile_loss
from knf_forecast.core.network.network import Network, NetworkForecast
from knf_forecast.core.signal import exporting, to_double

_ALL = slice(None)
# Training reads at most so many channels of each window, which are drawn anew for each batch.
TRAINED_CHANNELS = 8


class DefaultModel(StagedModel):
    """Forecasts each channel as a row of its own, from the lookback and the effects' paths."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, [Network(config.network) for _ in range(config.members)])

    @property
    def levels(self) -> tuple[float, ...]:
        """Return the probabilities whose quantiles it forecasts."""
        return self.config.network.levels

    def run_network(
        self, index: int, batch: Batch, steps: int, rows: Tensor | slice = _ALL
    ) -> NetworkForecast:
        """Return what one member makes of some `rows`: each channel of each window is one."""
        # Padding changes nothing, and costs as much as data does.
        padding = 0 if exporting() else int((~batch.past.isnan()).any(2).any(0).int().argmax())
        inputs = None
        if self.forcing is not None and self.forcing.acts_on(batch):
            inputs = network_inputs(self.forcing, batch, self.usual_values(batch), padding)
        past = to_double(batch.past[:, padding:]).mT.flatten(0, 1)
        non_negative = (self.floor(batch) == 0).reshape(-1, 1)
        inputs = map_tensors(lambda values: values[rows], inputs)
        return self.members[index](
            past[rows], steps, self.times.periods, non_negative[rows], inputs
        )

    def member_forecast(
        self, index: int, batch: Batch, steps: int, bundle: int | None = None
    ) -> Forecast:
        """Return one member's forecast. It decodes all steps at once, and so has no `bundle`."""
        return self._as_forecast(self.run_network(index, batch, steps), batch)

    def member_modes(self, index: int, batch: Batch, channel: int, feedback: bool) -> Explanation:
        """Return the parts of one member's forward pass."""
        result = self.run_network(
            index, batch, self.config.steps_ahead, slice(channel, channel + 1)
        )
        causes = []
        if self.forcing is not None and self.forcing.acts_on(batch):
            usual = self.usual_values(batch)
            causes = input_causes(self.forcing, batch, usual, result, channel)
        return explain_network(result, self.config.network, causes, feedback)

    def member_loss(self, index: int, batch: Batch, criterion: Criterion | None) -> Tensor:
        """Return the loss of pretraining, unless the median is to be judged by another."""
        steps, distance = self.config.steps_ahead, self.config.architecture.loss
        # Two years of days teach as much as a longer lookback does, in less time.
        batch = batch.newest(max(self.config.memory, 750))
        if criterion is not None or distance != "l1":
            point, quantiles = losses(
                self.member_forecast(index, batch, steps), batch, distance, criterion
            )
            return point + quantiles
        assert batch.target is not None
        windows, _, channels = batch.target.shape
        rows: Tensor | slice = _ALL
        if channels > TRAINED_CHANNELS:
            rows = torch.randperm(windows * channels)[: windows * TRAINED_CHANNELS]
        target, weight = (
            None if one is None else one.expand_as(batch.target).mT.flatten(0, 1)[rows]
            for one in (batch.target, batch.weight)
        )
        assert target is not None
        result = self.run_network(index, batch, steps, rows)
        return quantile_loss(result, target, self.levels, weight).mean()

    def _as_forecast(self, result: NetworkForecast, batch: Batch) -> Forecast:
        """Return the network's rows as a forecast of windows, in units of their deviation."""

        def by_channel(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (-1, batch.past.shape[2])).transpose(1, 2)

        median = len(self.levels) // 2
        scaled, unit = by_channel(result.scaled), by_channel(result.unit)
        deviation = window_mean_and_std(to_double(batch.past))[1].unsqueeze(-1)
        scale = deviation.maximum(unit)
        offsets = (scaled - scaled[..., median : median + 1]) * (unit / (scale + (scale == 0)))
        errors = (result.modes.error / result.modes.scale * result.window.observed).mean(1)[:, 0]
        return Forecast(
            residuals=errors.detach().unflatten(0, (-1, batch.past.shape[2])),
            point=(by_channel(result.centre) + unit * scaled)[..., median],
            scale=scale[..., 0],
            offsets=offsets.to(self.dtype),
            levels=self.levels,
            floor=self.floor(batch),
            autocorrelation=result.decoded.autocorrelation.unflatten(0, (-1, batch.past.shape[2])),
        )
