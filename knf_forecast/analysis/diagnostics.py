"""Measure how forecastable a series is, by the four measures of the paper's Table 1."""

import sys
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import spatial, stats

from knf_forecast.core.config import check_count
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.seasons import LEAST_LENGTH, interpolate_gaps, seasonal_period
from knf_forecast.tables.inputs import read_frames
from knf_forecast.tables.roles import Hints

_MEASURES = ["forecastability", "lyapunov_exponent", "trend", "seasonality"]
# The Lyapunov exponent is estimated from this many of the newest values, in a delay embedding of
# this dimension, by following pairs of neighbours for this many steps.
_LYAPUNOV_VALUES = 5000
_EMBEDDING_DIMENSION = 3
_DIVERGENCE_STEPS = 5
# Points that are at most this many steps apart are no neighbours (the Theiler window).
_THEILER_WINDOW = 10


def diagnose(
    series: Any,
    slice_length: int = 100,
    *,
    time_col: Any = None,
    id_col: Any = None,
    target_col: Any = None,
    dayfirst: bool | None = None,
    missing_rows: Literal["zero", "gap"] | None = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Measure forecastability, the largest Lyapunov exponent, trend and seasonality.

    Parameters
    ----------
    series
        Anything that `compare` takes, or an array with time along its first axis. Gaps are bridged
        by lines.
    slice_length
        Trend and seasonality are averaged over slices this long. A slice must hold two cycles.
    time_col, id_col, target_col, dayfirst, missing_rows
        How to read a table that can be read in more than one way, as in `compare`.
    verbose
        Whether to say how the table was read.

    Returns
    -------
    A DataFrame with a row for each series and component. A constant series has NaN for
    forecastability and the exponent. Its `attrs["reading"]` says how the table was read.
    """
    check_count("slice_length", slice_length, LEAST_LENGTH)
    given = read_frames(series, Hints(time_col, id_col, target_col, (), dayfirst, missing_rows))
    if verbose and given.reading:
        print(given.reading, file=sys.stderr)
    labels = []
    rows = []
    for key, frame in zip(given.names, given.frames, strict=True):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
        # Building a panel refuses infinite values, and too few values, by name.
        Panel([Record(f"series {key!r}", values, list(frame.columns))], least=LEAST_LENGTH)
        for name, column in zip(frame.columns, values.T, strict=True):
            labels.append((key, name))
            rows.append(_measures(interpolate_gaps(column), slice_length))
    index = pd.MultiIndex.from_tuples(labels, names=["series", "component"])
    result = pd.DataFrame(rows, index, _MEASURES)
    result.attrs["reading"] = given.reading
    return result


def _measures(values: np.ndarray, slice_length: int) -> list[float]:
    """Return the `_MEASURES` of a series without gaps. The slices tile its end."""
    length = min(slice_length, len(values))
    slices = values[len(values) % length :].reshape(-1, length)
    mean_trend = float(np.mean([trend(part) for part in slices]))
    seasonal_share = sum(seasonal_period(part) is not None for part in slices) / len(slices)
    return [forecastability(values), lyapunov_exponent(values), mean_trend, seasonal_share]


def forecastability(values: np.ndarray) -> float:
    """Return one less the normalised spectral entropy: 1 for a sinusoid, and near 0 for noise."""
    if not np.ptp(values):
        return np.nan
    periodogram = abs(np.fft.rfft(values - values.mean())[1:]) ** 2
    return float(1 - stats.entropy(periodogram) / np.log(len(periodogram)))


def lyapunov_exponent(values: np.ndarray) -> float:
    """Return the largest Lyapunov exponent, by Rosenstein's method.

    It is the slope, by step, of the mean log distance between paths that start as nearest
    neighbours. It is positive for a chaotic series.
    """
    values = values[-_LYAPUNOV_VALUES:]
    if not np.ptp(values):
        return np.nan
    points = np.lib.stride_tricks.sliding_window_view(stats.zscore(values), _EMBEDDING_DIMENSION)
    starts = np.arange(len(points) - _DIVERGENCE_STEPS)
    neighbours = _nearest_neighbours(points[starts])
    steps = np.arange(_DIVERGENCE_STEPS + 1)
    differences = points[starts + steps[:, None]] - points[neighbours + steps[:, None]]
    # The small constant keeps the logarithm finite where a series repeats exactly.
    mean_log_distances = np.log(np.linalg.norm(differences, axis=-1) + 1e-9).mean(1)
    slope, _ = np.polyfit(steps, mean_log_distances, 1)
    return float(slope)


def _nearest_neighbours(points: np.ndarray) -> np.ndarray:
    """Return the position of the nearest point to each, among those that are far from it in time.

    Points that are close in time are close in value anyway, and say nothing of divergence.
    """
    positions = np.arange(len(points))
    window = min(_THEILER_WINDOW, len(points) // 4)
    # Of this many nearest points, at least one lies outside the window.
    _, nearest_first = spatial.KDTree(points).query(points, 2 * window + 2)
    is_far_in_time = abs(nearest_first - positions[:, None]) > window
    return nearest_first[positions, is_far_in_time.argmax(1)]


def trend(values: np.ndarray) -> float:
    """Return the least-squares slope, as a share of the mean absolute value."""
    if not np.ptp(values):
        return 0.0
    slope, _ = np.polyfit(np.arange(len(values)), values, 1)
    return float(slope / abs(values).mean())
