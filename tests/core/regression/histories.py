"""Small histories for the regressions, built from arrays."""

from dataclasses import replace

import numpy as np

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def record(values, step=0.0, **others):
    """One series. With a `step` it is dated from 2021, or has an integer index if that is -1."""
    columns = {name: np.c_[rows] for name, rows in others.items() if rows is not None}
    time = (18_628 * (step > 0) + abs(step) * np.arange(len(values) + 50))[:, None]
    return Record("series", np.c_[values], time=time if step else None, step=step, **columns)


def windows_of(*records, lookback=24, horizon=6):
    panel = Panel(records)
    return Windows.of(panel, replace(resolve(lookback, horizon), layout=panel.layout))


def forcing_at_rows(forcing, windows):
    """Return the forcing's effect (rows, channels) at every row of every series."""
    effects = []
    for series, length in enumerate(windows.panel.lengths):
        lookback = 96
        batch = windows.visible_panel.gather(np.array([series]), np.array([0]), lookback, length)
        effects.append(forcing.effect(batch)[0, lookback:].numpy())
    return np.concatenate(effects)
