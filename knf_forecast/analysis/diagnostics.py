"""How forecastable a series is: the measures of the paper's Table 1."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial, stats

from knf_forecast.adapters.tables.inputs import Reading, named_frames
from knf_forecast.core.config import check_count
from knf_forecast.core.data.panel import Panel, Record
from knf_forecast.core.data.seasonality import LEAST_LENGTH, bridge, seasonal_period

_EMBEDDING = 3
_DIVERGENCE_STEPS = 5
_LYAPUNOV_POINTS = 5000


def diagnose(
    series: Any,
    slice_length: int = 100,
    *,
    time_col: Any = None,
    id_col: Any = None,
    target_col: Any = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Measure forecastability, the largest Lyapunov exponent, trend and seasonality.

    Parameters
    ----------
    series
        Anything that `compare` takes, or an array with time along its first axis. Gaps are bridged
        by lines.
    slice_length
        Trend and seasonality are averaged over slices this long. A slice must hold two cycles.
    time_col, id_col, target_col, dayfirst
        How to read a table that can be read in more than one way, as in `compare`.

    Returns
    -------
    A DataFrame with a row for each series and component. A constant series has NaN for
    forecastability and the exponent.
    """
    check_count("slice_length", slice_length, LEAST_LENGTH)
    rows = {}
    for key, frame in named_frames(series, Reading(time_col, id_col, target_col, dayfirst)):
        table = frame.to_numpy(dtype=float, na_value=np.nan)
        Panel([Record(f"series {key!r}", table, list(frame.columns))], least=LEAST_LENGTH)
        for name, column in zip(frame.columns, table.T, strict=True):
            values = bridge(column)
            size = min(slice_length, len(values))
            slices = values[len(values) % size :].reshape(-1, size)
            rows[key, name] = {
                "forecastability": forecastability(values),
                "lyapunov_exponent": lyapunov_exponent(values),
                "trend": np.mean([trend(part) for part in slices]),
                "seasonality": np.mean([seasonal_period(part) is not None for part in slices]),
            }
    if not rows:
        raise ValueError("No series were given.")
    index = pd.MultiIndex.from_tuples(rows, names=["series", "component"])
    return pd.DataFrame(list(rows.values()), index)


def forecastability(values: np.ndarray) -> float:
    """One less the entropy of the periodogram, as a share of its largest possible value."""
    if not np.ptp(values):
        return np.nan
    power = abs(np.fft.rfft(values - values.mean())[1:]) ** 2
    return float(1 - stats.entropy(power) / np.log(len(power)))


def lyapunov_exponent(values: np.ndarray) -> float:
    """Rosenstein's estimate: the growth a step of the log distance between nearest neighbours."""
    values = values[-_LYAPUNOV_POINTS:]
    if not np.ptp(values):
        return np.nan
    points = np.lib.stride_tricks.sliding_window_view(stats.zscore(values), _EMBEDDING)
    starts = np.arange(len(points) - _DIVERGENCE_STEPS)
    # Points close in time are close anyway, and say nothing of divergence.
    apart = min(10, len(starts) // 4)
    near = spatial.KDTree(points[starts]).query(points[starts], 2 * apart + 2)[1]
    neighbours = near[starts, (abs(near - starts[:, None]) > apart).argmax(1)]
    steps = np.arange(_DIVERGENCE_STEPS + 1)[:, None]
    gaps = np.linalg.norm(points[starts + steps] - points[neighbours + steps], axis=-1)
    return float(np.polyfit(steps[:, 0], np.log(gaps + 1e-9).mean(1), 1)[0])


def trend(values: np.ndarray) -> float:
    """The least-squares slope over the mean absolute value."""
    if not np.ptp(values):
        return 0.0
    return float(np.polyfit(np.arange(len(values)), values, 1)[0] / abs(values).mean())
