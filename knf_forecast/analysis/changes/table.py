"""The table that the estimators' `changes` method returns."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from knf_forecast.analysis.changes.hypotheses import LONGEST_SPIKE
from knf_forecast.analysis.changes.inputs import watched_columns
from knf_forecast.analysis.changes.scan import Finding, scan
from knf_forecast.analysis.changes.series import Event, Kind
from knf_forecast.analysis.changes.sizes import size_of
from knf_forecast.analysis.subject import ExplainedSeries, first_few

_COLUMNS = ["series", "component", "start", "detected", "kind", "size"]
# A level that moves on within this many rows of seeming to settle had not finished moving.
_LONGEST_PAUSE = 6


def explain_changes(subjects: Sequence[ExplainedSeries]) -> pd.DataFrame:
    """Return a row for each change, by series, then by component, and then by its start."""
    tables: list[pd.DataFrame] = []
    too_short = []
    for subject in subjects:
        for component, series in zip(subject.columns, watched_columns(subject), strict=True):
            if len(series.values) <= series.warm_up:
                column = f"column {component!r} of " if len(subject.columns) > 1 else ""
                counts = f"{len(series.values)} steps, of which it needs over {series.warm_up}"
                too_short.append(f"{column}{subject.description} ({counts})")
            findings = sorted(_joined(scan(series)), key=lambda finding: finding.event.start)
            events = [finding.event for finding in findings]
            if tables and not events:
                continue
            starts = series.steps[[event.start for event in events]]
            detections = series.steps[[event.detected for event in events]]
            columns = (
                pd.Series([subject.name] * len(events)),
                pd.Series([component] * len(events)),
                subject.times_at(starts),
                subject.times_at(detections),
                pd.Series([_label(event) for event in events], dtype=str),
                np.array([size_of(finding, series, events) for finding in findings]),
            )
            tables.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    if too_short:
        warnings.warn(
            "`changes` could not test what has too few steps with a value and all covariates: "
            f"{first_few(too_short)}.",
            stacklevel=3,
        )
    # The first table is there even if it is empty, to give an empty result its types of column.
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def _joined(findings: list[Finding]) -> list[Finding]:
    """Return the findings with those that are stages of one change as one.

    A long move of the level is dated by its first stage. Spikes that have turned out to be the
    first signs of a new pattern or of more noise are dropped.
    """
    joined: list[Finding] = []
    for finding in findings:
        if finding.event.kind in (Kind.PATTERN, Kind.VARIANCE):
            joined = [one for one in joined if not _is_first_sign(one.event, finding.event)]
        if joined and _continues(joined[-1].event, finding.event):
            first = joined[-1].event
            duration = max(first.rows.stop, finding.event.rows.stop) - first.start
            joined[-1] = joined[-1]._replace(event=replace(first, duration=duration))
        else:
            joined.append(finding)
    return joined


def _is_first_sign(earlier: Event, later: Event) -> bool:
    """Return whether `earlier` is a spike that ends just before `later` starts, or after that."""
    return earlier.kind is Kind.SPIKE and earlier.rows.stop + LONGEST_SPIKE >= later.start


def _continues(earlier: Event, later: Event) -> bool:
    """Return whether `later` is the same move of the level as `earlier`, going further."""
    alike = earlier.kind is later.kind is Kind.LEVEL and earlier.rises == later.rises
    return alike and later.start <= min(earlier.detected + 1, earlier.rows.stop + _LONGEST_PAUSE)


def _label(event: Event) -> str:
    return event.kind.value if event.covariate is None else f"{event.kind}: {event.covariate}"
