"""The default network's encoder, and the plain MLP forecaster that it gives without operators."""

import torch
from torch import Tensor, nn

from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.features import WINDOW_FEATURES, summarise
from knf_forecast.persistence.retired.layers import DynamicsOutput, scaled_linear
from knf_forecast.persistence.retired.scaling import Window


class Encoder(nn.Module):
    """A residual MLP over a window's values and over features of it.

    The weights for the values are indexed by age, newest first. Pretrained weights can therefore be
    cut or extended to fit any lookback.
    """

    def __init__(self, config: Config, features: int) -> None:
        super().__init__()
        size = config.architecture.hidden_size
        # Older steps start with smaller weights.
        age = torch.arange(1.0, config.lookback + 1)[:, None]
        fading = (age / 8).clamp(min=1) ** -0.7
        self.by_age = nn.Parameter(0.05 * fading * torch.randn(config.lookback, size))
        self.features = nn.Linear(features, size)
        further_layers = config.architecture.hidden_layers - 1
        self.layers = nn.ModuleList(nn.Linear(size, size) for _ in range(further_layers))

    def forward(self, values: Tensor, features: Tensor, context: Tensor | None) -> Tensor:
        """Encode `values` (rows, lookback) and `features` (rows, features) as (rows, hidden).

        `context` (rows, hidden) is added to the first layer, before its activation.
        """
        lookback = values.shape[1]
        hidden = torch.addmm(self.features(features), values.flip(1), self.by_age[:lookback])
        if context is not None:
            hidden = hidden + context
        hidden = hidden.relu()
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        return hidden


class PlainDynamics(nn.Module):
    """The encoder with a linear output layer: the ablation that has no Koopman operator."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.feature_size = self.context_size = config.architecture.hidden_size
        self.encoder = Encoder(config, WINDOW_FEATURES)
        self.output = scaled_linear(self.feature_size, config.bundle, 0.1)

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> DynamicsOutput:
        """Map scaled windows directly to their next `steps` values."""
        summary = summarise(window.values.detach(), window.observed)
        hidden = self.encoder(window.values, summary.features, context)
        forecast = self.output(hidden)[:, :steps]
        return DynamicsOutput(forecast=forecast, hidden=hidden)
