"""How forecastable a series is: the measures of the paper's Table 1."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, spatial, stats

from knf_forecast.core.config import check_count
from knf_forecast.core.panel import Panel, Record

_LEAST_LENGTH = 12
_EMBEDDING = 3
_DIVERGENCE_STEPS = 5
_LYAPUNOV_POINTS = 5000


def diagnose(series: Any, slice_length: int = 100) -> pd.DataFrame:
    """Measure forecastability, the largest Lyapunov exponent, trend and seasonality.

    Parameters
    ----------
    series
        A darts `TimeSeries`, a pandas Series or DataFrame (a panel if it has a MultiIndex), an
        array with time along its first axis, or a list or dict of these. Gaps are bridged by lines.
    slice_length
        Trend and seasonality are averaged over slices this long. A slice must hold two cycles.

    Returns
    -------
    A DataFrame with a row for each series and component. A constant series has NaN for
    forecastability and the exponent.
    """
    check_count("slice_length", slice_length, _LEAST_LENGTH)
    rows = {}
    for key, frame in _frames(series):
        text = [
            name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)
        ]
        if text:
            raise TypeError(f"Column {text[0]!r} of series {key!r} is not numeric.")
        table = frame.to_numpy(dtype=float, na_value=np.nan)
        Panel([Record(f"series {key!r}", table, list(frame.columns))], least=_LEAST_LENGTH)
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


def bridge(values: np.ndarray) -> np.ndarray:
    """Trim NaN from both ends and interpolate the gaps between."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(known[0], known[-1] + 1), known, values[known])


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


def seasonal_period(values: np.ndarray) -> int | None:
    """The lag of the highest peak of the autocorrelation, if it is significant at 5%.

    A peak short of near-perfect repetition must also show after an AR(1) filter, or a random
    walk's slow swings would pass.
    """
    rest = signal.detrend(values - values.mean())
    if len(values) < _LEAST_LENGTH or rest.std() <= 1e-9 * values.std():
        return None
    raw, longest = _autocorrelation(rest), len(values) // 2
    peaks = signal.find_peaks(raw[: longest + 2])[0]
    if not len(peaks):
        return None
    lag = int(peaks[raw[peaks].argmax()])
    filtered = _autocorrelation(rest[1:] - raw[1] * rest[:-1])
    error = 1 / np.sqrt(len(values))
    sharp = filtered[lag] > 1.645 * error or raw[lag] > 0.9 * (1 - lag / len(values))
    return lag if sharp and raw[lag] > stats.norm.isf(0.05 / longest) * error else None


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    products = signal.correlate(centred, centred)[len(values) - 1 :]
    return products / (products[0] or 1)


def _frames(series: Any, key: Any = 0) -> Iterator[tuple[Any, pd.DataFrame]]:
    if isinstance(series, list | tuple) and len(series) and not np.isscalar(series[0]):
        series = dict(enumerate(series))
    if isinstance(series, Mapping):
        for name, one in series.items():
            yield from _frames(one, name)
    elif hasattr(series, "to_dataframe"):
        yield key, series.to_dataframe()
    elif isinstance((frame := pd.DataFrame(series)).index, pd.MultiIndex):
        for name, one in frame.groupby(
            level=list(range(frame.index.nlevels - 1)) if frame.index.nlevels > 2 else 0
        ):
            yield name, one.sort_index()
    else:
        yield key, frame.sort_index()
