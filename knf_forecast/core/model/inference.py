"""Run a fitted model over many windows, and read points, quantiles and samples off it."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import MAX_SAMPLE_BYTES, MAX_STEPS_AHEAD, Config, check_count
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.checks import check_within_bounds, warn_of_missing_covariates
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import same_step
from knf_forecast.core.model.distribution import knots_of, moments
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.paths import (
    SHARED_DRAWS,
    correlated_scores,
    lasting_share_and_distance,
    loadings_of,
    with_shared_noise,
)
from knf_forecast.core.model.quantiles import at_levels, at_scores, deviation

# A batch holds about this many values, counting its lookbacks and its forecasts.
_BATCH_VALUES = 20_000
# The paper's operator is a matrix for each window, so its batches have at most this many windows.
_MAX_PAPER_BATCH = 64
# The memory that each sampled value takes in the result, and while it is being drawn.
_RESULT_BYTES = 8
_WORKING_BYTES = 100


def batch_size(config: Config, steps: int) -> int:
    """Return how many windows to forecast at once, so that memory stays bounded."""
    windows = max(_BATCH_VALUES // (config.layout.channels * (config.lookback + steps)), 1)
    return min(windows, _MAX_PAPER_BATCH) if config.is_paper else windows


def in_batches(model: Model, windows: Batch) -> Iterator[Batch]:
    """Yield `windows` on the model's device, as many at a time as keep memory bounded."""
    size = batch_size(model.config, model.config.steps_ahead)
    for start in range(0, len(windows.past), size):
        yield windows.rows(slice(start, start + size)).to(model.device)


def checked_forecast(model: Model, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
    """Forecast `steps` from each window, and refuse a result that is not finite."""
    check_count("forecast horizon", steps, 1, MAX_STEPS_AHEAD)
    forecast: Forecast = model(batch, steps, bundle=bundle)
    if not bool(forecast.point.isfinite().all()):
        raise FloatingPointError(
            "The forecast overflowed. Values beyond 1e150 need rescaling; with the paper's "
            "dynamics, a shorter `output_chunk_length` or longer training also helps."
        )
    return forecast


def quantiles(forecast: Forecast, levels: Sequence[float]) -> Tensor:
    """Return the quantiles (batch, steps, channels, levels), in the series' units."""
    offsets = at_levels(forecast.spread(), forecast.levels, levels)
    return forecast.bounded(forecast.point.unsqueeze(-1) + offsets)


def point_of(forecast: Forecast, kind: str) -> Tensor:
    """Return the "median" or the "mean", as `kind` says: (batch, steps, channels)."""
    if kind == "median":
        return forecast.median
    return moments(knots_of(forecast), forecast.levels, forecast.ceiling)[0]


def check_samples(count: int, values: int, forecasts: int) -> None:
    """Refuse `count` samples of so many `forecasts`, of `values` each, if memory would run out."""
    size = count * values * (_RESULT_BYTES * forecasts + _WORKING_BYTES)
    if count > 1 and size > MAX_SAMPLE_BYTES:
        raise ValueError(
            f"{count:,} samples would take about {size / 1e9:,.0f} GB; the limit is "
            f"{MAX_SAMPLE_BYTES / 1e9:.0f} GB. Ask for fewer samples, steps or series at a time, "
            "or for the quantiles themselves."
        )


def samples(forecast: Forecast, count: int, normal: bool, seed: int = 0) -> Tensor:
    """Draw paths (batch, steps, channels, count), from a normal that is as wide if `normal`.

    The draws are made on the CPU in single precision, so that a seed gives the same paths on any
    device and under any default dtype. Forecasts that are given one `seed` are correlated with each
    other, though they are drawn in different batches.
    """
    point = forecast.point.unsqueeze(-1)
    spread = forecast.spread()
    if forecast.autocorrelation is None and forecast.running_total is None:
        scores = torch.randn(*forecast.point.shape, count, dtype=torch.float32).to(point)
    else:
        noise = torch.randn(2, *forecast.point.shape, count, dtype=torch.float32)
        if forecast.residuals is not None:
            loadings = loadings_of(forecast.residuals).cpu()
            generator = torch.Generator().manual_seed(seed)
            for step in noise.unbind(2):
                shared = torch.randn(2, SHARED_DRAWS, count, dtype=step.dtype, generator=generator)
                step.copy_(with_shared_noise(step, loadings, shared))
        scores = correlated_scores(noise.to(point), *_copula(forecast))
    if normal:
        return forecast.bounded(point + deviation(spread, forecast.levels).unsqueeze(-1) * scores)
    return forecast.bounded(point + at_scores(spread, forecast.levels, scores))


def _copula(forecast: Forecast) -> tuple[Tensor, Tensor]:
    """Return the share of each error that lasts, and the distance over which it fades.

    Both are (batch, steps, channels), and zero if errors are independent. The error of a running
    total lasts whole and never fades: its path follows one quantile, and so does not fall.
    """
    point = forecast.point
    shares = distance = torch.zeros_like(point)
    if forecast.autocorrelation is not None:
        autocorrelation = forecast.autocorrelation.to(point)
        shares, distance = lasting_share_and_distance(autocorrelation, point.shape[1])
    is_total = forecast.running_total
    if is_total is None:
        return shares, distance
    return torch.where(is_total, 1.0, shares), torch.where(is_total, 0.0, distance)


def checked_panel(model: Model, panel: Panel) -> Panel:
    """Return `panel` if it has the model's columns and bounds.

    It is returned without its times if their step is not the model's.
    """
    expected = model.config.layout
    if panel.layout != expected:
        raise ValueError(f"The model was fitted on {expected}, but was given {panel.layout}.")
    check_within_bounds(panel, model.config.bounds)
    step = model.times.step
    if not model.reads_time or same_step(panel.step, step):
        return panel
    warnings.warn(
        f"The model learned from {_describe_step(step)}, but these are "
        f"{_describe_step(panel.step)}. "
        "It forecasts without the calendar and the long cycles that it learned.",
        stacklevel=2,
    )
    return panel.without("time")


def _describe_step(step: float) -> str:
    """Return words for a panel's step: days if positive, integers if negative, mixed if zero."""
    if not step:
        return "times of several kinds"
    return f"dates {step:.3g} day(s) apart" if step > 0 else f"integers {-step:g} apart"


@torch.inference_mode()
def forecast_panel(
    model: Model, panel: Panel, steps: np.ndarray, read: Callable[[Forecast], Tensor]
) -> np.ndarray:
    """Forecast the `steps` (series, count) of each series, and return (series, count, ...).

    `read` takes from a forecast what is wanted, as (batch, steps, ...). Step 1 is the first after a
    series' end, and step 0 is its last value. A step inside a series is forecast from the one
    before it, and is NaN if some channel had no value until then.
    """
    panel = checked_panel(model, panel)
    warn_of_missing_covariates(panel, panel.lengths, panel.lengths + steps.max(1))
    all_series = np.arange(len(steps))
    horizon = max(int(steps.max()), 1)
    from_end = _forecast_in_batches(model, panel, all_series, panel.lengths, horizon, read)
    values = from_end[all_series[:, None], steps.clip(min=1) - 1]

    in_sample = steps < 1
    if not in_sample.any():
        return values
    values[in_sample] = np.nan
    origins = panel.lengths[:, None] + steps - 1
    first_complete = np.array([np.isnan(one.values).argmin(0).max() for one in panel.records])
    wanted = in_sample & (origins > first_complete[:, None])
    if wanted.any():
        series, _ = wanted.nonzero()
        one_step = _forecast_in_batches(model, panel, series, origins[wanted], 1, read)
        values[wanted] = one_step[:, 0]
    return values


def _forecast_in_batches(
    model: Model,
    panel: Panel,
    series: np.ndarray,
    origins: np.ndarray,
    steps: int,
    read: Callable[[Forecast], Tensor],
) -> np.ndarray:
    """Return what `read` takes from the forecast of `steps` for each of `series` at its origin."""
    size = batch_size(model.config, steps)
    parts = []
    for start in range(0, len(series), size):
        rows = slice(start, start + size)
        batch = panel.context(series[rows], origins[rows], model.config.lookback, steps)
        forecast = checked_forecast(model, batch.to(model.device), steps)
        parts.append(read(forecast).cpu().numpy())
    return np.concatenate(parts)


def joint_distribution(
    model: Model, panel: Panel, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return all of the distribution at the `steps` (series, count) but its ceiling.

    The first array (series, count, channels, knots + 2) has each step's quantiles and its floor,
    then the share of its error that lasts, and the distance over which that fades. The second
    (series, channels, any) has the loadings on the draws that all series share.
    """
    loadings = []

    def read(forecast: Forecast) -> Tensor:
        none = forecast.point[:, :0].mT
        loadings.append(
            (none if forecast.residuals is None else loadings_of(forecast.residuals)).cpu()
        )
        return torch.cat([knots_of(forecast), torch.stack(_copula(forecast), -1)], -1)

    parameters = forecast_panel(model, panel, steps, read)
    # The forecasts from the series' ends are made before any from within them.
    return parameters, torch.cat(loadings)[: len(steps)].numpy()
