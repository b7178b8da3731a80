"""Walk through a series, and raise an alarm at the first step at which a change is likely.

Each step is judged by the window that ends with it, and by the alarms so far. So no later step
decides or revises an alarm.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from knf_forecast.analysis.changes.watched import WatchedColumn
from knf_forecast.core.network.detector import REACH, Kind, gain_shifts
from knf_forecast.core.network.network import Encoding
from knf_forecast.persistence.pretrained import pretrained_detector, pretrained_network

_BATCH_STEPS = 16_000
# An alarm needs this chance that a change of its kind began near its start.
_LEAST_CHANCE = 0.75
# It waits for so many steps after the start, since the first few look alike under every kind.
_WAIT = {Kind.SPIKE: 4, Kind.LEVEL: 4, Kind.PATTERN: 7, Kind.VARIANCE: 16, Kind.EFFECT: 6}


@dataclass(frozen=True)
class Event:
    """A change, with its times as positions in the series."""

    kind: Kind
    start: int
    detected: int
    driver: int | None = None  # the one whose effect changed


@torch.inference_mode()
def scan(series: WatchedColumn) -> list[Event]:
    """Return the changes of a series, in the order of their detection."""
    events: list[Event] = []
    observed = np.flatnonzero(~series.values.isnan().numpy())
    for now, exact, chances in _chances(series, observed[series.warm_up :]):
        first = now + 1 - len(chances)
        # A change that did not show within half a window is no news.
        chances[: max(observed[series.warm_up], now - series.lookback // 2, first) - first] = 0
        chances[:, list(Kind).index(Kind.EFFECT)] *= bool(series.drivers)
        for event in (one for one in events if one.detected >= first):
            _explain_away(chances, event, first)
        middle, index = np.unravel_index(chances.argmax(), chances.shape)
        if chances[middle, index] >= _LEAST_CHANCE:
            kind = list(Kind)[index]
            near = (abs(np.arange(len(chances)) - middle) <= REACH[kind]) & (chances[:, index] > 0)
            start = first + int((exact[:, index] * near).argmax())
            if now - start >= _WAIT[kind]:
                events.append(Event(kind, start, now, _driver(series, start, now, kind)))
    return events


def _chances(
    series: WatchedColumn, steps: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each step, and the chances (window, kinds) of a start at and near those before it."""
    size = max(_BATCH_STEPS // series.lookback, 1)
    for start in range(0, len(steps), size):
        now = steps[start : start + size]
        exact, near = (odds.sigmoid().numpy() for odds in pretrained_detector()(_read(series, now)))
        yield from zip(now.tolist(), exact, near, strict=True)


def _read(series: WatchedColumn, now: np.ndarray) -> Encoding:
    """Return the network's encoding of the windows that end with the steps `now`."""
    past, non_negative, inputs = series.windows(torch.from_numpy(now) + 1)
    return pretrained_network().encode(past, series.periods, non_negative, inputs)


def _explain_away(chances: np.ndarray, event: Event, first: int) -> None:
    """Take the chances that are due to an earlier alarm out of a window that begins at `first`.

    As more steps come, the detector may place the same change elsewhere, or rename it. But what
    passed for a spike may be the first sign of a change that lasts.
    """
    steps = first + np.arange(len(chances))
    for index, kind in enumerate(Kind):
        if kind is event.kind or event.kind is not Kind.SPIKE:
            reach = REACH[kind] * (kind is event.kind)
            earliest, latest = event.start - REACH[kind] - reach, event.detected + reach
            chances[(earliest <= steps) & (steps <= latest), index] = 0


def _driver(series: WatchedColumn, start: int, now: int, kind: Kind) -> int | None:
    """Return the driver whose effect changed most at `start`, if the change is of an effect."""
    if kind is not Kind.EFFECT:
        return None
    shifts = gain_shifts(_read(series, np.array([now])))[0]
    return int(shifts[-len(series.drivers) :, start - now - 1].argmax())
