"""Check a panel against a model's bounds, and for gaps in the covariates of the steps ahead."""

import warnings

import numpy as np

from knf_forecast.core.config import Bounds
from knf_forecast.core.data.panel import Panel

# A value may pass a bound by this share of it, which allows for rounding to single precision.
_BOUND_TOLERANCE = 1e-7


def warn_of_missing_covariates(panel: Panel, starts: np.ndarray, stops: np.ndarray) -> None:
    """Warn, once, if a future covariate is NaN in the steps that are to be forecast.

    `starts` and `stops` hold, for each series, the first such position and the one after the
    last. The warning names the columns and the times in the first series that has a gap.
    """
    rows = panel.flat("future")
    if rows is None or not np.isnan(rows).any():
        return
    series, positions = panel.places("future")
    is_ahead = (starts[series] <= positions) & (positions < stops[series])
    missing = np.isnan(rows) & is_ahead[:, None]
    with_gaps = np.unique(series[missing.any(1)])
    if not len(with_gaps):
        return
    record = panel.records[with_gaps[0]]
    columns_by_times: dict[str, list[str]] = {}
    for column, gap in enumerate(missing[series == with_gaps[0]].T):
        if gap.any():
            times = record.times_label(np.flatnonzero(gap))
            columns_by_times.setdefault(times, []).append(record.column(column, "future"))
    gaps = "; ".join(f"{', '.join(names)} {times}" for times, names in columns_by_times.items())
    others = f" {len(with_gaps) - 1:,} more series have such gaps." if with_gaps[1:].size else ""
    warnings.warn(
        f"Future covariates of {record.name} are missing in the forecast period: {gaps}."
        f"{others} Each is estimated from its recent values, which makes the forecast "
        "less certain. To avoid this, pass your own estimates.",
        stacklevel=3,
    )


def check_within_bounds(panel: Panel, bounds: Bounds) -> None:
    """Refuse a value that lies outside `bounds`, and name its series, column and time."""
    low, high = bounds
    values = panel.flat("values")
    assert values is not None
    for bound, side, direction in ((low, "below", -1), (high, "above", 1)):
        if bound is None:
            continue
        outside = direction * (values - bound) > _BOUND_TOLERANCE * abs(bound)
        if outside.any():
            row, column = np.argwhere(outside)[0].tolist()
            series, positions = panel.places()
            record = panel.records[series[row]]
            raise ValueError(
                f"Found {values[row, column]:.10g} in {record.name}, {record.column(column)}, "
                f"at {record.time_label(positions[row])}, which is {side} `bounds={bounds}`. "
                "Correct the value, replace it with NaN, or widen the bounds."
            )
