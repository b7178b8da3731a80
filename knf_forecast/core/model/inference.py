"""Forecast many windows in batches."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import MAX_STEPS_AHEAD, Config, check_count
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.panel import Panel, same_step
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.quantiles import at_levels, at_scores, deviation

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
    return forecast.bounded(forecast.point.unsqueeze(-1) + at_levels(forecast.spread(), levels))


def samples(forecast: Forecast, count: int, normal: bool) -> Tensor:
    """(batch, steps, channels, count), or if `normal`, from the normal that is as wide."""
    point, spread = forecast.point.unsqueeze(-1), forecast.spread()
    scores = torch.randn(*forecast.point.shape, count).to(point)
    offsets = deviation(spread).unsqueeze(-1) * scores if normal else at_scores(spread, scores)
    return forecast.bounded(point + offsets)


def checked_panel(network: KoopmanNetwork, panel: Panel) -> Panel:
    """`panel`, if it has the network's columns. Times unlike the training data's are dropped."""
    if panel.layout != (expected := network.config.layout):
        raise ValueError(f"The model was fitted on {expected}, but was given {panel.layout}.")
    if not network.reads_time or same_step(panel.step, step := network.times.step):
        return panel
    warnings.warn(
        f"The model learned from times {_name(step)}, but these are {_name(panel.step)}. "
        "It forecasts without the calendar and the long cycles that it learned.",
        stacklevel=2,
    )
    return panel.without("time")


def _name(step: float) -> str:
    if not step:
        return "of several kinds"
    return f"{step:.3g} day(s) apart" if step > 0 else f"that are integers {-step:g} apart"


@torch.no_grad()
def forecast_panel(
    network: KoopmanNetwork, panel: Panel, steps: int, read: Callable[[Forecast], Tensor]
) -> np.ndarray:
    """Forecast every series from its end, and `read` an array (series, steps, ...) off that."""
    check_count("forecast horizon", steps, 1, MAX_STEPS_AHEAD)
    size, lookback, parts = batch_size(network.config, steps), network.config.lookback, []
    panel = checked_panel(network, panel)
    for start in range(0, len(panel.lengths), size):
        series = np.arange(start, min(start + size, len(panel.lengths)))
        batch = panel.context(series, panel.lengths[series], lookback, steps)
        parts.append(read(run(network, batch, steps)).numpy())
    return np.concatenate(parts)


def knots(forecast: Forecast) -> Tensor:
    """The quantiles at `LEVELS` as if there were no floor, and then the floor, on the last axis."""
    assert forecast.floor is not None
    floor = forecast.floor.expand_as(forecast.point).unsqueeze(-1)
    return torch.cat([forecast.point.unsqueeze(-1) + forecast.spread(), floor], -1)
