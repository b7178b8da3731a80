"""The state at the forecast origin, and the evidence of how far forecasts from it will miss."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.local_operator import LocalOperator
from knf_forecast.core.network.measurements import order_statistics
from knf_forecast.core.network.modes import Columns, Modes
from knf_forecast.core.network.weighting import (
    lagged,
    repeat_over_lookback,
    squash,
    survival,
    weighted_mean,
)
from knf_forecast.core.network.window import Window


@dataclass(frozen=True)
class Origin:
    """What is carried forward of the series, once its seasons and its inputs are taken off."""

    # A weighted least-squares line for each memory, each (B, K, memories, 1).
    level: Tensor  # the mean of the values
    age: Tensor  # the mean of their distances from the last step
    slope: Tensor
    removed: Tensor  # (B, K, 1, 1): the seasons and the effects at the last step
    # Two operators along the third axis: one of the adjusted series, and one with its seasons left
    # in, which finds the cycles whose period is no whole number of steps.
    operators: LocalOperator
    log_variogram: Tensor  # (B, K, octaves): of the mean absolute change over 1, 2, 4, ... steps
    # (B, K, levels - 1, 1): of the gaps between the quantiles of the residuals, over the scale.
    log_gaps: Tensor

    @classmethod
    def of(
        cls, window: Window, columns: Columns, modes: Modes, gates: Tensor, config: NetworkConfig
    ) -> "Origin":
        """Return the state, given `gates` (B, K, 1 + memories, L): trust, then forgetting."""
        scale = modes.scale
        seasons = sum(repeat_over_lookback(one, window.length) for one in modes.profiles)
        adjusted = columns.net(columns.values, modes.gains) - seasons
        trust = ((gates[:, :, :1] + 2).sigmoid() + 1e-8) * columns.reliability(window, scale)
        rates = gates[:, :, 1:] - gates.new_tensor(config.memories).log().unsqueeze(1)
        weights = (survival(rates) + 1e-9 / window.age) * trust

        level = weighted_mean(adjusted, weights)
        age = weighted_mean(window.age - 1, weights)
        time = age + 1 - window.age
        covariance = weighted_mean((adjusted - level) * time, weights)
        slope = covariance / (weighted_mean(time.square(), weights) + 0.1)
        removed = (window.values - adjusted)[..., -1:]

        with torch.no_grad():
            # A step with far less trust than is usual in its window gives way to the level.
            belief = (trust / (0.3 * weighted_mean(trust, window.observed) + 1e-20)).clamp(max=1)
            cleaned = modes.level + belief * (adjusted - modes.level)
            slow_weights = weights[:, :, -1:].sqrt() * belief
            both = torch.cat([cleaned, cleaned + seasons], 2)
            operators = LocalOperator.fit(both, slow_weights, window.inside, config.lags)
            detrended = cleaned + modes.drift * window.age
            changes = variogram(window, detrended, slow_weights, scale, config.octaves)
            residuals = torch.where(window.observed > 0, adjusted - modes.level, torch.nan)
            quantiles = order_statistics(residuals, config.levels).mT / scale
            log_gaps = (quantiles[:, :, 1:] - quantiles[:, :, :-1] + 0.05).log().clamp(max=6)
        return cls(level, age, slope, removed, operators, changes.log(), log_gaps)

    def features(self, modes: Modes) -> Tensor:
        """Return the state as the decoder reads it (B, any), in units of the one-step errors."""
        scale = modes.scale
        swings = torch.cat([one.abs().mean(-1, keepdim=True) for one in modes.profiles], 2)
        lines = torch.cat([self.level - self.level[:, :, :1], 3 * self.slope], 2)
        noise = self.operators.noise.to(scale)
        features = [
            squash(torch.cat([lines, 3 * swings], 2) / scale),
            self.age.log1p() / 2,
            (noise / scale + 0.01).log(),
            (self.log_variogram.unsqueeze(-1) - scale.log()) / 2,
            self.log_gaps / 2,
        ]
        return torch.cat(features, 2).flatten(1)

    @staticmethod
    def feature_count(config: NetworkConfig) -> int:
        """Return the length of `features`."""
        each = (
            3 * len(config.memories) + len(config.seasons) + config.octaves + len(config.levels) + 1
        )
        return config.functions * each

    def log_change_over(self, lead: Tensor) -> Tensor:
        """Interpolate the variogram (B, K, 1, H) at `lead` (B, 1, 1, H) steps.

        Beyond its last lag it grows as that of a random walk does.
        """
        octaves = torch.arange(self.log_variogram.shape[-1], device=lead.device).to(lead)
        octave = lead.log2()[:, 0]
        within = octave.clamp(max=len(octaves) - 1)
        weights = (1 - (within - octaves.unsqueeze(1)).abs()).relu()
        return (self.log_variogram @ weights + 0.35 * (octave - within)).unsqueeze(2)


def variogram(
    window: Window, values: Tensor, weights: Tensor, scale: Tensor, octaves: int
) -> Tensor:
    """Return the mean absolute change (B, K, octaves) of `values` over 1, 2, 4, ... steps.

    These are the errors that a forecast of no change would have made from earlier origins. A lag
    with few separate pairs leans on the lag before it.
    """
    weights = weights / (weights.amax(-1, keepdim=True) + 1e-30)
    changes = [scale]
    for lag in (2**octave for octave in range(octaves)):
        paired = weights * window.paired(lag)
        total = (paired * (values - lagged(values, lag)).abs()).sum(-1, keepdim=True)
        count = paired.sum(-1, keepdim=True)
        changes.append((total + lag / 2 * 1.25 * changes[-1]) / (count + lag / 2))
    return torch.cat(changes[1:], -1)[:, :, 0] + 0.01 * scale[:, :, 0]
