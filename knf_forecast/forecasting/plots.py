"""Draw a table's series with the forecasts that `forecast` made of them."""

import re
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from knf_forecast.core.config import check_count
from knf_forecast.forecasting.future import text_keys
from knf_forecast.tables.libraries import to_pandas
from knf_forecast.tables.placement import place, usual_grids
from knf_forecast.tables.reader import read_table, tidy_columns
from knf_forecast.tables.roles import Hints
from knf_forecast.tables.series_ids import id_text


def plot_forecast(
    table: Any,
    result: Any,
    series: Any = None,
    *,
    history: int | None = None,
    dayfirst: bool | None = None,
    missing_rows: Literal["zero", "gap"] | None = None,
) -> Figure:
    """Draw the history, the forecast and its intervals, with a panel for each series and target.

    Parameters
    ----------
    table, result
        What `forecast` was given, and what it returned. Dask tables are read into memory.
    series
        An id, or a tuple of them if there are several columns of ids, or a list of either. By
        default the first four series are drawn. A total has None for each id that it adds up.
    history
        How many steps of the past to draw. By default it is four horizons, and at least 28.
    dayfirst, missing_rows
        As they were passed to `forecast`.
    """
    result = to_pandas(result, "result")
    # The ids and the time come first, and all columns after the time are floats.
    time_place = max(place for place, dtype in enumerate(result.dtypes) if dtype.kind != "f")
    *ids, time = result.columns[: time_place + 1]
    values = result.columns[time_place + 1 :]
    targets = [name for name in values if not re.search(r"-(lo|hi)-[\d.]+$", str(name))]
    frame = to_pandas(table, "table")
    has_time = time in tidy_columns(frame, (time,), "table")[0]
    hints = Hints((time,) * has_time, tuple(ids), tuple(targets), (), dayfirst, missing_rows)
    past = read_table(frame, hints)
    grids = usual_grids(past)

    result_keys = _with_blanks(result[ids])
    if series is None:
        chosen = result[ids][~result_keys.duplicated()].iloc[:4]
    else:
        wanted = series if isinstance(series, list) else [series]
        wanted = [one if isinstance(one, tuple) else (one,) for one in wanted]
        if {len(one) for one in wanted} != {len(ids)}:
            raise ValueError(f"Each of `series` needs a value for each id of {ids}; got {series}.")
        chosen = pd.DataFrame(wanted, columns=ids)
    keys = _with_blanks(chosen)
    # A blank id matches every series.
    members = [
        np.flatnonzero(text_keys(past.order.keys[known]) == text_keys(chosen.iloc[[at]][known])[0])
        for at, known in enumerate(chosen.columns[row] for row in chosen.notna().to_numpy(bool))
    ]
    is_unknown = np.array([not len(one) for one in members]) | ~keys.isin(result_keys)
    if is_unknown.any():
        raise ValueError(f"`table` or `result` lacks {chosen[is_unknown].to_dict('records')}.")
    if history is not None:
        check_count("history", history, 1)

    count = len(chosen) * len(targets)
    figure = plt.figure(figsize=(10, 0.6 + 2.4 * count), layout="constrained")
    axes = iter(figure.subplots(count, squeeze=False)[:, 0])
    for numbers, key in zip(members, keys, strict=True):
        group = past.select(numbers)
        placement = place(group, grids)
        rows = placement.spread(group.values.to_numpy(float, na_value=np.nan))
        ahead = result[result_keys == key].set_index(time).sort_index()
        before = pd.DataFrame(rows, placement.times(), targets)
        before = before.groupby(level=0).sum().mask(before.isna().groupby(level=0).any())
        names = [name for name in key.split("\x1f") if name]
        title = ", ".join(names + ["total"] * (len(names) < len(ids)))
        before = before.tail(history or max(4 * len(ahead), 28))
        for target in targets:
            axis = next(axes)
            _draw(axis, before[target], ahead)
            axis.set_title(title, loc="left", parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def _with_blanks(ids: pd.DataFrame) -> pd.Index:
    """Return each row of ids as one text, in which a blank id is empty."""
    texts = {name: np.where(column.isna(), "", id_text(column)) for name, column in ids.items()}
    return text_keys(pd.DataFrame(texts, ids.index))


def _draw(axis: Axes, before: pd.Series, ahead: pd.DataFrame) -> None:
    """Draw one target's past, its forecast, and a band for each interval."""
    past_times, times = _drawable(before.index), _drawable(ahead.index)
    axis.plot(past_times, before, color="black", marker=".", markersize=3, label="history")
    axis.plot(times, ahead[before.name], color="C0", marker=".", markersize=3, label="forecast")
    for name in map(str, ahead):
        target, is_lower_end, level = name.rpartition("-lo-")
        if is_lower_end and target == str(before.name):
            upper = ahead[f"{target}-hi-{level}"]
            style: dict[str, Any] = {
                "alpha": 0.6 - float(level) / 200,
                "label": f"{level}% interval",
            }
            axis.fill_between(times, ahead[name], upper, color="C0", linewidth=0, **style)
    axis.set_ylabel(str(before.name), parse_math=False)
    if isinstance(times, pd.DatetimeIndex):
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))


def _drawable(times: pd.Index) -> pd.Index:
    """Return periods as their first instants, and dates on their wall clock."""
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
