"""Forecast many windows in batches."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import MAX_STEPS_AHEAD, Config, check_count
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.quantiles import at_levels

_BATCH_VALUES = 100_000


def batch_size(config: Config, steps: int) -> int:
    """How many windows to forecast at once, so that memory stays bounded."""
    windows = max(_BATCH_VALUES // (config.layout.channels * (config.lookback + steps)), 1)
    # The paper's operator is a matrix for each window.
    return min(windows, 64) if config.architecture.dynamics == "segment" else windows


def run(network: KoopmanNetwork, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
    """A forecast that is known to be finite."""
    check_count("forecast horizon", steps, 1, MAX_STEPS_AHEAD)
    forecast: Forecast = network(batch, steps, bundle=bundle)
    if not bool(forecast.point.isfinite().all()):
        raise FloatingPointError(
            "The forecast overflowed. Values beyond 1e150 need rescaling; with the paper's "
            "dynamics, a shorter `output_chunk_length` or longer training also helps."
        )
    return forecast


def quantiles(forecast: Forecast, levels: Sequence[float]) -> Tensor:
    """(batch, steps, channels, levels), in the series' units."""
    return forecast.point.unsqueeze(-1) + at_levels(forecast.spread(), levels)


@torch.no_grad()
def forecast_panel(
    network: KoopmanNetwork, panel: Panel, steps: int, levels: Sequence[float] | None = None
) -> np.ndarray:
    """Forecast every series from its end: (series, steps, channels), and levels if given."""
    check_count("forecast horizon", steps, 1, MAX_STEPS_AHEAD)
    size, lookback, parts = batch_size(network.config, steps), network.config.lookback, []
    for start in range(0, len(panel.lengths), size):
        series = np.arange(start, min(start + size, len(panel.lengths)))
        forecast = run(
            network, panel.context(series, panel.lengths[series], lookback, steps), steps
        )
        parts.append((forecast.point if levels is None else quantiles(forecast, levels)).numpy())
    return np.concatenate(parts)
