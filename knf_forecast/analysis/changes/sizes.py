"""How large a change was, measured with hindsight.

At the moment of detection an estimate would be too large, since luck helped it over the threshold,
and a level may still be moving. So a size reads the rows after the detection too.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knf_forecast.analysis.changes.baseline import Baseline, Structure
from knf_forecast.analysis.changes.hypotheses import LONGEST_SPIKE
from knf_forecast.analysis.changes.scales import Scaled, candidate_scales
from knf_forecast.analysis.changes.scan import Finding
from knf_forecast.analysis.changes.series import Event, Kind, WatchedSeries
from knf_forecast.analysis.changes.window import Window


class _Fit(NamedTuple):
    """Some shapes fitted to a window on one scale."""

    scaled: Scaled
    coefficients: np.ndarray
    log_likelihood: float  # comparable between the scales of one window and structure


def size_of(finding: Finding, series: WatchedSeries, events: Sequence[Event]) -> float:
    """Return the size of one of the series' `events`, in the units that its kind has."""
    event = finding.event
    window = _window_around(finding, series, events)
    structure = replace(finding.structure, has_level_changes=True)
    if event.kind is Kind.LEVEL:
        return _level_size(event, window, structure)

    baseline = Baseline(window, structure, Scaled.plain(series.values[window.rows]))
    after = window.rows >= event.start
    if event.kind is Kind.SPIKE:
        heights = _fit(baseline, [window.rows == row for row in event.rows]).coefficients
        return float(heights[abs(heights).argmax()])
    if event.kind is Kind.EFFECT:
        column = next(one for one in window.columns if one.covariate == event.covariate)
        slope, _ = _fit(baseline, [after * column.values, after]).coefficients
        return float(slope / column.deviation)
    errors = baseline.errors[after]
    if event.kind is Kind.PATTERN:
        departures = baseline.factor[window.fitted :, window.fitted :] @ errors
        return float(departures.std())
    return float(abs(errors).mean() / baseline.typical_error) if baseline.typical_error else np.inf


def _level_size(event: Event, window: Window, structure: Structure) -> float:
    """Return how far the level moved, as measured on the scale on which the move fits best.

    If the move multiplied a season, the plain scale would take part of that season for the move.
    """
    since = window.rows - event.start
    ramp = ((since + 1) / min(event.duration, since[-1] + 1)).clip(0, 1)
    values = window.series.values[window.rows]
    fits = [
        _fit(Baseline(window, structure, scaled), [since >= 0, ramp])
        for scaled in candidate_scales(values, len(values), window.series.may_multiply)
    ]
    best = max(fits, key=lambda fit: fit.log_likelihood)
    return best.scaled.rise_from(best.coefficients.sum(), rows=ramp == 1)


def _window_around(finding: Finding, series: WatchedSeries, events: Sequence[Event]) -> Window:
    """Return the rows from the event's reference up to the next lasting change, less other spikes.

    The window's reference is all that comes before the event.
    """
    event = finding.event
    others = [one for one in events if one is not event]
    later = [one.start for one in others if one.kind is not Kind.SPIKE and one.start > event.start]
    stop = min([event.start + series.longest_wait, *later])
    stop = min(max(stop, event.start + LONGEST_SPIKE + 1), len(series.values))
    first = min(finding.first_row, max(event.start - series.warm_up, 0))
    rows = np.arange(first, stop)
    spikes = [row for one in others if one.kind is Kind.SPIKE for row in one.rows]
    earlier = [one for one in others if one.start < event.start]
    return Window(series, rows, event.start - first, earlier).without(
        np.isin(rows, spikes) & (rows != event.start)
    )


def _fit(baseline: Baseline, shapes: list[np.ndarray]) -> _Fit:
    """Fit the series with `shapes` beside the baseline, by generalised least squares."""
    design = baseline.whiten(np.array(shapes, float).T)
    coefficients = np.linalg.lstsq(design, baseline.errors, rcond=1e-8)[0]
    variance = np.mean((baseline.errors - design @ coefficients) ** 2) + np.finfo(float).tiny
    log_likelihood = baseline.scaled.log_jacobian.sum() - len(design) / 2 * np.log(variance)
    return _Fit(baseline.scaled, coefficients, log_likelihood)
