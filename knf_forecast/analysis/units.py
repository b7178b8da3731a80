"""Conversion of a mode decomposition from a scaled window's units back to the series' own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from knf_forecast.analysis.modes import Decomposition, to_numpy
from knf_forecast.core.data.scaling import Window
from knf_forecast.core.model.shifted_log import ShiftedLog

_LEAST_STEP = 1e-4  # in deviations of the window: the shortest step over which a slope is taken


def in_series_units(
    scaled: Decomposition, window: Window, shifted_log: ShiftedLog | None, channel: int
) -> Decomposition:
    """Return the decomposition of one channel of a single window, in the series' units."""

    def unscale(values: np.ndarray) -> np.ndarray:
        restored = window.centre[channel] + window.scale[channel] * window.scale.new_tensor(values)
        if shifted_log is not None:
            restored = shifted_log.inverse(restored.view(1, -1, 1, 1))[0, :, channel, 0]
        return to_numpy(restored)

    is_trend = np.array([mode.source == "trend" for mode in scaled.modes])
    lookbacks = np.array([mode.lookback for mode in scaled.modes])
    forecasts = np.array([mode.forecast for mode in scaled.modes])
    lookbacks = transform_parts(lookbacks, scaled.lookback_level, is_trend, unscale)
    forecasts = transform_parts(forecasts, scaled.forecast_level, is_trend, unscale)
    return replace(
        scaled,
        modes=[
            replace(mode, lookback=lookback, forecast=forecast)
            for mode, lookback, forecast in zip(scaled.modes, lookbacks, forecasts, strict=True)
        ],
        lookback_level=unscale(scaled.lookback_level),
        forecast_level=unscale(scaled.forecast_level),
    )


def transform_parts(
    parts: np.ndarray,
    level: np.ndarray,
    is_trend: np.ndarray,
    transform: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return parts (parts, time) that add up to transform(level + sum(parts)) - transform(level).

    A nonlinear transform does not act on each part separately. The trend is therefore added to the
    level first, and the other parts then share the remaining distance in their own proportions.
    """
    result = np.empty_like(parts)
    for group in (is_trend, ~is_trend):
        total = parts[group].sum(0)
        step = np.where(np.abs(total) < _LEAST_STEP, _LEAST_STEP, total)
        secant_slope = (transform(level + step) - transform(level)) / step
        result[group] = parts[group] * secant_slope
        level = level + total
    return result
