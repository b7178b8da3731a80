"""The table that the estimators' `changes` method returns."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.analysis.changes.scan import Event, scan
from knf_forecast.analysis.changes.sizes import size_of
from knf_forecast.analysis.changes.watched import WatchedColumn, watched_columns
from knf_forecast.analysis.subject import ExplainedSeries, first_few


def explain_changes(subjects: Sequence[ExplainedSeries], since: Any = None) -> pd.DataFrame:
    """Return a row for each change that was detected from `since` on, by series and component."""
    tables: list[pd.DataFrame] = []
    too_short = []
    for subject in subjects:
        first = _position_of(since, subject)
        for component, series in zip(subject.columns, watched_columns(subject), strict=True):
            count = int((~series.values.isnan()).sum())
            if count <= series.warm_up:
                column = f"column {component!r} of " if len(subject.columns) > 1 else ""
                counts = f"{count} steps, of which it needs over {series.warm_up}"
                too_short.append(f"{column}{subject.description} ({counts})")
            events = sorted(scan(series), key=lambda event: event.start)
            new = [event for event in events if event.detected >= first]
            columns = {
                "series": pd.Series([subject.name] * len(new)),
                "component": pd.Series([component] * len(new)),
                "start": subject.times_at(np.array([event.start for event in new], int)),
                "detected": subject.times_at(np.array([event.detected for event in new], int)),
                "kind": pd.Series([_label(event, series) for event in new], dtype=str),
                "size": np.array([size_of(event, series, events) for event in new]),
            }
            if new or not tables:
                tables.append(pd.DataFrame(columns))
    if too_short:
        warnings.warn(
            "`changes` could not test what has too few steps with a value and all covariates: "
            f"{first_few(too_short)}.",
            stacklevel=3,
        )
    # The first table is there even if it is empty, to give an empty result its types of column.
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def _position_of(since: Any, subject: ExplainedSeries) -> int:
    """Return the number of steps that come before the time `since`."""
    if since is None:
        return 0
    times = subject.times_at(np.arange(subject.length))
    try:
        return int((times < since).sum())
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`since` must be a time like those of {subject.description}, such as {times[-1]!r}; "
            f"received {since!r}."
        ) from error


def _label(event: Event, series: WatchedColumn) -> str:
    if event.driver is None:
        return event.kind.value
    return f"{event.kind}: {series.drivers[event.driver].name}"
