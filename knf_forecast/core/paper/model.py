"""The paper preset as a model: it scales a window, forecasts it, and rolls on from there.

One pass through the network forecasts a fixed number of steps, a bundle. A longer forecast is
autoregressive: each bundle is appended to the lookback, which is then encoded again. The paper has
no covariates, so any forcing is taken off the lookback and put back on the forecast.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import Window, normalise
from knf_forecast.core.model.explanation import Explanation
from knf_forecast.core.model.loss import Criterion, losses
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.paper.dynamics import SegmentDynamics, SegmentOutput
from knf_forecast.core.paper.layers import LEVELS, QuantileHead, scaled_linear
from knf_forecast.core.paper.modes import segment_modes
from knf_forecast.core.signal import to_double

# With each lookback ahead, a rollout may move this many more times the range of its first window.
_GROWTH_LIMIT = 4


class PaperNetwork(nn.Module):
    """The paper's dynamics, and heads for what it lacks: quantiles, paths and static covariates."""

    autocorrelation: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.scaling = config.architecture.scaling
        self.dynamics = SegmentDynamics(config)
        self.spread = QuantileHead(self.dynamics.feature_size)
        # The four numbers of `paths.py`, which are the same for every window.
        self.register_buffer("autocorrelation", torch.tensor([-1.0, 1.0, 0.0, -1.0]))
        static = config.layout.static
        self.context = scaled_linear(static, self.dynamics.size, 0.0) if static else None

    def encode(
        self, past: Tensor, static: Tensor | None, size: Tensor, steps: int
    ) -> tuple[Window, SegmentOutput]:
        """Scale `past` (batch, lookback, channels), and forecast `steps` of it in one pass.

        The results have a row for each channel of each window. `size` (channels,) is the unit of a
        network without instance normalisation.
        """
        unit = size.to(past).expand(past.shape[0], -1).reshape(-1, 1)
        window = normalise(past.mT.flatten(0, 1), self.scaling, self.autocorrelation.dtype, unit)
        context = None
        if self.context is not None:
            context = self.context(static).unsqueeze(1).expand(-1, past.shape[2], -1).flatten(0, 1)
        return window, self.dynamics(window, steps, context)

    def forward(
        self, past: Tensor, static: Tensor | None, size: Tensor, steps: int, bundle: int
    ) -> Forecast:
        """Forecast `steps`, `bundle` at a time. The quantiles come from the first pass alone."""
        channels = past.shape[2]
        points: list[Tensor] = []
        for done in range(0, steps, bundle):
            window, output = self.encode(past, static, size, min(bundle, steps - done))
            point = (window.centre + window.scale * output.forecast).unflatten(0, (-1, channels)).mT
            if not done:
                first_window, first = window, output
            points.append(_limit_growth(point, first_window, done + bundle) if done else point)
            past = torch.cat([past, points[-1]], 1)[:, point.shape[1] :]
        error = first.lookback_error.detach()
        return Forecast(
            point=torch.cat(points, 1),
            scale=first_window.scale.view(-1, 1, channels),
            offsets=self.spread(first.hidden, steps).unflatten(0, (-1, channels)).transpose(1, 2),
            levels=LEVELS,
            penalty=first.penalty,
            autocorrelation=self.autocorrelation.expand(past.shape[0], channels, -1),
            residuals=(error[:, 1:] - error[:, :-1]).unflatten(0, (-1, channels)),
        )


class PaperModel(StagedModel):
    """An ensemble of the paper's networks, which forecast what the forcing leaves."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, [PaperNetwork(config) for _ in range(config.members)])

    @property
    def levels(self) -> tuple[float, ...]:
        """Return the probabilities whose quantiles it forecasts."""
        return LEVELS

    def member_forecast(
        self, index: int, batch: Batch, steps: int, bundle: int | None = None
    ) -> Forecast:
        """Return one member's forecast, encoding again after at most `bundle` steps."""
        batch = batch.newest(self.config.lookback)
        link = self.link(batch)
        past = to_double(batch.past)
        forecast: Forecast = self.members[index](
            past if link is None else link.remove(past),
            self.static_scores(batch),
            self.statistics["size"],
            steps,
            min(bundle or steps, self.config.bundle),
        )
        forecast = replace(forecast, floor=self.floor(batch))
        if link is None:
            return forecast
        link = link.after(past.shape[1])
        offsets = forecast.offsets * link.gain[:, :steps, :, None].to(forecast.offsets)
        return replace(forecast, point=link.restore(forecast.point), offsets=offsets)

    def member_modes(self, index: int, batch: Batch, channel: int, feedback: bool) -> Explanation:
        """Return the modes of one member's first encoding, the drivers' parts, and the effects."""
        batch = batch.newest(self.config.lookback)
        link = self.link(batch)
        past = to_double(batch.past) if link is None else link.remove(to_double(batch.past))
        network = self.members[index]
        assert isinstance(network, PaperNetwork)
        static, size = self.static_scores(batch), self.statistics["size"]
        window, output = network.encode(past, static, size, 1)
        # A driver adds to the states what they lose if that column stays at its mean.
        driven = {}
        for driver in range(network.dynamics.channels):
            if driver != channel % network.dynamics.channels:
                flat = past.clone()
                flat[..., driver] = past[..., driver].nanmean()
                driven[driver] = (output.states - network.encode(flat, static, size, 1)[1].states)[
                    0
                ]
        steps = self.config.steps_ahead
        modes = segment_modes(network.dynamics, window, output, driven, channel, steps, feedback)
        return self.with_effects(modes, batch, channel)

    def member_loss(self, index: int, batch: Batch, criterion: Criterion | None) -> Tensor:
        """Return the paper's three losses, and that of the quantiles."""
        forecast = self.member_forecast(index, batch, self.config.steps_ahead)
        point, quantiles = losses(forecast, batch, self.config.architecture.loss, criterion)
        # The penalties scale as the errors do, so that only the ratios of sample weights matter.
        mean_weight = 1.0 if batch.weight is None else batch.weight.mean().float()
        return point + 0.5 * quantiles + mean_weight * forecast.penalty


def _limit_growth(point: Tensor, first_window: Window, steps_ahead: int) -> Tensor:
    """Clip a forecast (batch, steps, channels) to a band that widens linearly with `steps_ahead`.

    Each encoding scales its window anew, so without this a rollout could grow exponentially.
    """
    shape = (-1, 1, point.shape[2])
    span = first_window.observed.sum(1).clamp(min=1).view(shape)
    extent = first_window.values.abs().amax(1, keepdim=True) * first_window.scale
    reach = extent.detach().view(shape) * _GROWTH_LIMIT * (1 + steps_ahead / span)
    centre = first_window.centre.reshape(shape)
    return point.clamp(centre - reach, centre + reach)
