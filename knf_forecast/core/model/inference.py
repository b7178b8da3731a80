"""Forecast many windows in batches."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.config import MAX_SAMPLE_BYTES, MAX_STEPS_AHEAD, Config, check_count
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.panel import Panel, same_step
from knf_forecast.core.model.distribution import knots_of, moments
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import correlated, shares_and_clock
from knf_forecast.core.model.quantiles import at_levels, at_scores, deviation

_BATCH_VALUES = 100_000
_WORKING_BYTES = 100  # for each value that is being sampled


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


def point_of(forecast: Forecast, kind: str) -> Tensor:
    """The "median" or the "mean": (batch, steps, channels)."""
    return forecast.median if kind == "median" else moments(knots_of(forecast))[0]


def check_samples(count: int, values: int, forecasts: int) -> None:
    """Refuse more samples of `forecasts`, of so many `values` each, than memory would hold."""
    if count > 1 and (size := count * values * (8 * forecasts + _WORKING_BYTES)) > MAX_SAMPLE_BYTES:
        raise ValueError(
            f"`num_samples={count:,}` would take about {size / 1e9:,.0f} GB; the limit is "
            f"{MAX_SAMPLE_BYTES / 1e9:.0f} GB. Ask for fewer samples, steps or series at a time, "
            "or for the quantiles themselves with `predict_likelihood_parameters=True`."
        )


def samples(forecast: Forecast, count: int, normal: bool) -> Tensor:
    """Paths (batch, steps, channels, count), or if `normal`, from the normal that is as wide."""
    point, spread = forecast.point.unsqueeze(-1), forecast.spread()
    if forecast.persistence is None:
        scores = torch.randn(*forecast.point.shape, count).to(point)
    else:
        noise = torch.randn(2, *forecast.point.shape, count).to(point)
        scores = correlated(
            noise, *shares_and_clock(forecast.persistence.to(point), point.shape[1])
        )
    offsets = deviation(spread).unsqueeze(-1) * scores if normal else at_scores(spread, scores)
    return forecast.bounded(point + offsets)


def checked_panel(network: KoopmanNetwork, panel: Panel) -> Panel:
    """`panel`, if it has the network's columns. Times unlike the training data's are dropped."""
    if panel.layout != (expected := network.config.layout):
        raise ValueError(f"The model was fitted on {expected}, but was given {panel.layout}.")
    if not network.reads_time or same_step(panel.step, step := network.times.step):
        return panel
    warnings.warn(
        f"The model learned from {_name(step)}, but these are {_name(panel.step)}. "
        "It forecasts without the calendar and the long cycles that it learned.",
        stacklevel=2,
    )
    return panel.without("time")


def _name(step: float) -> str:
    if not step:
        return "times of several kinds"
    return f"dates {step:.3g} day(s) apart" if step > 0 else f"integers {-step:g} apart"


@torch.inference_mode()
def forecast_panel(
    network: KoopmanNetwork, panel: Panel, steps: np.ndarray, read: Callable[[Forecast], Tensor]
) -> np.ndarray:
    """What `read` makes of each series' `steps` (series, count) from its end: (series, count, ...).

    A step inside a series is forecast from the one before it, and is NaN if nothing came before.
    """
    panel = checked_panel(network, panel)

    def forecasts(series: np.ndarray, origins: np.ndarray, ahead: int) -> np.ndarray:
        size, parts = batch_size(network.config, ahead), []
        for start in range(0, len(series), size):
            some = slice(start, start + size)
            batch = panel.context(series[some], origins[some], network.config.lookback, ahead)
            parts.append(read(run(network, batch, ahead)).numpy())
        return np.concatenate(parts)

    every = np.arange(len(steps))
    values = forecasts(every, panel.lengths, max(int(steps.max()), 1))
    values = values[every[:, None], steps.clip(min=1) - 1]
    if (steps < 1).any():
        values[steps < 1], origins = np.nan, panel.lengths[:, None] + steps - 1
        lead = np.array([np.isnan(record.values).argmin(0).max() for record in panel.records])
        if (inside := (steps < 1) & (origins > lead[:, None])).any():
            values[inside] = forecasts(inside.nonzero()[0], origins[inside], 1)[:, 0]
    return values


def law(forecast: Forecast) -> Tensor:
    """The knots of each step's distribution, then its share and its clock; see `paths.py`."""
    knots, steps = knots_of(forecast), forecast.point.shape[1]
    if forecast.persistence is None:
        return pad(knots, (0, 2))
    parts = shares_and_clock(forecast.persistence.to(knots), steps)
    return torch.cat([knots, torch.stack(parts, -1)], -1)
