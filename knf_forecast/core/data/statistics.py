"""What a network keeps of its first training data; `KoopmanNetwork` says what each entry is."""

from dataclasses import dataclass

import numpy as np
import torch

from knf_forecast.core.data.lookback import cycles
from knf_forecast.core.data.seasonality import CALENDAR_PERIODS, MOST_SEASONS
from knf_forecast.core.data.windows import Windows


@dataclass(frozen=True)
class Times:
    """What the training data showed of time."""

    step: float = 0.0  # see `Record`
    seasons: tuple[int, ...] = (0,) * MOST_SEASONS  # in steps; zero where there are fewer
    calendar: tuple[bool, ...] = (False,) * len(CALENDAR_PERIODS)  # which of them it spans


def statistics_of(windows: Windows) -> dict[str, torch.Tensor]:
    """The statistics of only those rows that `windows` read."""
    panel, (starts, stops) = windows.readable, windows.spans
    values, used = panel.flat("values"), starts < stops
    assert values is not None
    size = np.sqrt(panel.mean_by_series(values * values)[used].mean(0))
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    seen = np.nan_to_num([*mean_and_deviation(values), *extremes]) * (
        windows.alike & windows.recurring
    )
    found = {"target": np.vstack([size, seen])}
    for kind in ("past", "future", "static"):
        if (rows := panel.flat(kind)) is not None:
            found[kind] = mean_and_deviation(rows)
    return {kind: torch.from_numpy(array) for kind, array in found.items()}


def times_of(windows: Windows) -> Times:
    """What the rows that `windows` read show of time."""
    panel, config, (starts, stops) = windows.readable, windows.config, windows.spans
    seasons = cycles(panel, int(0.8 * config.lookback))[:MOST_SEASONS]
    periods, span = np.array(CALENDAR_PERIODS), (stops - starts).max() * panel.step
    shown = (2 * panel.spacing < periods) & (span > 2 * periods) & config.architecture.calendar
    seasons += [0] * (MOST_SEASONS - len(seasons))
    return Times(float(panel.step), tuple(seasons), tuple(shown.tolist()))


def mean_and_deviation(rows: np.ndarray) -> np.ndarray:
    """(2, columns), leaving out NaN. A column that never varies has a deviation of exactly 0."""
    known = ~np.isnan(rows)
    count = np.maximum(known.sum(0), 1)
    mean = rows.sum(0, where=known) / count
    deviation = np.sqrt(np.square(rows - mean).sum(0, where=known) / count)
    return np.stack([mean, deviation * (np.fmax.reduce(rows) > np.fmin.reduce(rows))])
