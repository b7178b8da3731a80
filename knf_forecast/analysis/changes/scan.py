"""Walk through a series from its start, and find its changes in the order in which they show.

The rows are taken a block at a time, for speed. Where a block begins depends only on the rows
before it, so a series that is cut short has the same events up to the cut.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from knf_forecast.analysis.changes.baseline import Structure, reference_outliers, search
from knf_forecast.analysis.changes.decision import first_event
from knf_forecast.analysis.changes.hypotheses import LONGEST_SPIKE
from knf_forecast.analysis.changes.scales import Scaled, candidate_scales, dither_width
from knf_forecast.analysis.changes.series import Event, Kind, WatchedSeries
from knf_forecast.analysis.changes.window import Window

# A block is half as long as the present regime is old, within these bounds.
_SHORTEST_BLOCK = 16
_LONGEST_BLOCK_SHARE = 0.4  # of the series' memory
# More spikes than this in one reference are a habit of the series, which the baseline must learn.
_MOST_HIDDEN_SPIKES = 5


class Finding(NamedTuple):
    """An event, with the baseline that it departs from."""

    event: Event
    structure: Structure
    first_row: int  # of that baseline's reference


def scan(series: WatchedSeries) -> list[Finding]:
    """Return the changes of a series, in the order of their detection."""
    findings: list[Finding] = []
    dither = np.random.default_rng(0).random(len(series.values))
    origin = series.warm_up
    while origin < len(series.values):
        events = [finding.event for finding in findings]
        window = _window_at(series, origin, events)
        end_of_block = int(window.rows[-1]) + 1
        window = _without_untested_outliers(window, dither)
        candidates = search(window, _scales(window, dither))
        event = first_event(candidates, origin)
        if event is None:
            origin = end_of_block
            continue
        structure = candidates[0].baseline.structure
        event = _pattern_if_recurring(event, window, list(structure.seasons))
        findings.append(Finding(event, structure, int(window.rows[0])))
        origin = max(event.detected + 1, _fresh_start([*events, event]) + series.warm_up)
    return findings


def _pattern_if_recurring(event: Event, window: Window, periods: list[int]) -> Event:
    """Return a change of pattern in place of a spike that has come in three cycles running.

    Spikes are hidden from later tests, which could therefore never find that a shop now closes on
    Sundays.
    """
    if event.kind is not Kind.SPIKE:
        return event
    steps = window.series.steps
    alike = (one for one in window.events if (one.kind, one.rises) == (event.kind, event.rises))
    start_by_step = {steps[row]: one.start for one in alike for row in one.rows}
    for step, period in product(steps[event.rows], periods):
        if step - period in start_by_step and step - 2 * period in start_by_step:
            return Event(Kind.PATTERN, start_by_step[step - 2 * period], event.detected)
    return event


def _window_at(series: WatchedSeries, origin: int, events: list[Event]) -> Window:
    """Return the window whose block begins at row `origin`.

    A change may have begun some time before it shows, so the tested rows begin before the block,
    and the reference ends before them.
    """
    fresh_start = _fresh_start(events)
    regime_start = max((one.start for one in events if one.kind is not Kind.SPIKE), default=0)
    half_of_regime = (origin - regime_start) // 2
    first_tested = max(
        origin - min(half_of_regime, series.longest_wait),
        regime_start + LONGEST_SPIKE + 1,
        fresh_start + series.warm_up,
    )
    block = min(max(half_of_regime, _SHORTEST_BLOCK), int(_LONGEST_BLOCK_SHARE * series.memory))
    first_row = max(fresh_start, first_tested - series.memory)
    rows = np.arange(first_row, min(origin + block, len(series.values)))

    spikes = [one for one in events if one.kind is Kind.SPIKE and one.start >= first_row]
    if sum(spike.start < first_tested for spike in spikes) > _MOST_HIDDEN_SPIKES:
        spikes = [spike for spike in spikes if spike.rows.stop > first_tested]
    hidden = np.isin(rows, [row for spike in spikes for row in spike.rows])
    return Window(series, rows, first_tested - first_row, events).without(hidden)


def _fresh_start(events: list[Event]) -> int:
    """Return the row before which nothing is of use, since more than the level has changed."""
    kept_through = (Kind.SPIKE, Kind.LEVEL)
    return max((event.start for event in events if event.kind not in kept_through), default=0)


def _without_untested_outliers(window: Window, dither: np.ndarray) -> Window:
    """Drop any wild values of the warm-up, where no test could find them as spikes."""
    untested = window.rows < _fresh_start(list(window.events)) + window.series.warm_up
    if not untested.any():
        return window
    outliers = np.zeros_like(untested)
    outliers[: window.fitted] = reference_outliers(window, _scales(window, dither)[0])
    return window.without(outliers & untested)


def _scales(window: Window, dither: np.ndarray) -> list[Scaled]:
    """Return the window's values, with their ties broken by `dither`, on each scale."""
    values = window.series.values[window.rows]
    values = values + dither_width(values[: window.fitted]) * dither[window.rows]
    return candidate_scales(values, window.fitted, window.series.may_multiply)
