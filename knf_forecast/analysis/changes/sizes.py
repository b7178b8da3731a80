"""How large a change was: the errors of a forecast from just before it, measured with hindsight.

At the moment of detection an estimate would be too large, since luck helped it over the threshold,
and a level may still be moving. So a size reads the steps after the detection too.
"""

from collections.abc import Sequence

import numpy as np
import torch

from knf_forecast.analysis.changes.scan import Event
from knf_forecast.analysis.changes.watched import WatchedColumn
from knf_forecast.core.network.detector import Kind
from knf_forecast.persistence.pretrained import pretrained_network

_LONGEST_SPIKE = 3
_MEASURED_STEPS = 42


@torch.inference_mode()
def size_of(event: Event, series: WatchedColumn, events: Sequence[Event]) -> float:
    """Return the size of one of the series' `events`, in the units that its kind has."""
    # An effect that has only now begun shows its lag by the time that it is detected.
    series = series.with_lags_of(event.detected + 1)
    later = [one.start for one in events if one.kind is not Kind.SPIKE and one.start > event.start]
    stop = min(max(event.start + _MEASURED_STEPS, event.detected + 1), len(series.values), *later)
    steps = stop - event.start
    if event.kind is Kind.SPIKE:
        steps = min(steps, _LONGEST_SPIKE)
    if event.kind is Kind.VARIANCE:
        return _noise_ratio(series, event.start, steps)

    origin = torch.tensor([event.start])
    past, non_negative, inputs = series.windows(origin, steps)
    result = pretrained_network()(past, steps, series.periods, non_negative, inputs)
    forecast = (result.centre + result.unit * result.scaled)[0, :, result.scaled.shape[2] // 2]
    errors = (series.values[event.start :][:steps] - forecast).numpy()
    known = ~np.isnan(errors)
    if event.kind is Kind.SPIKE:
        return float(errors[np.nanargmax(abs(errors))])
    if event.kind is Kind.LEVEL:
        # The first third is left to a level that is still on its way.
        return float(errors[known][known.sum() // 3 :].mean())
    if event.driver is None:
        return float(errors[known].std())
    values = list(series.driver_paths(origin, steps))[event.driver][0, -steps:].numpy()
    known &= ~np.isnan(values)
    design = np.column_stack([values[known], np.ones(known.sum())])
    return float(np.linalg.lstsq(design, errors[known])[0][0])


def _noise_ratio(series: WatchedColumn, start: int, steps: int) -> float:
    """Return the network's mean one-step error over `steps` from `start`, over that before it."""
    past, non_negative, inputs = series.windows(torch.tensor([start, start + steps]))
    reading = pretrained_network().encode(past, series.periods, non_negative, inputs)
    errors = reading.modes.error[:, 0, 0].abs() * reading.window.measurements.unit
    errors = errors.masked_fill(past.isnan(), torch.nan)
    return float(errors[1, -steps:].nanmean() / errors[0, -_MEASURED_STEPS:].nanmean())
