"""The components: the parts of a forecast in at most ten columns, under plain names."""

from collections import Counter

import numpy as np
import torch

from knf_forecast.analysis.rows import is_near, rows_of
from knf_forecast.core.data.batch import map_tensors
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.explanation import CYCLE_NAMES, TREND, Label, Mode, summed_by_label
from knf_forecast.core.model.local_modes import local_modes
from knf_forecast.core.network.local_operator import LocalOperator

_MOST_COLUMNS = 10
_ORDER = ["trend", "season", "holidays", "covariate", "column", "autoregression", "bounds", "other"]
_ALWAYS_SHOWN = ("trend", "covariate")


def components_of(
    total: np.ndarray, level: np.ndarray, modes: list[Mode], horizon: int, times: TimeStructure
) -> list[Mode]:
    """Return the columns that add up to `total`, each with its name and any period in its label."""
    rows = [Mode(TREND, level), *rows_of(_with_cycles(level, modes, times), horizon)]
    trend = sum(path for label, path in rows if label.is_slow(len(path)))
    variance = np.nanvar(total - trend)
    columns = summed_by_label(Mode(_column_of(row, variance, times), row.path) for row in rows)
    columns = [one for one in columns if one.path.any() or one.label.source in _ALWAYS_SHOWN]
    if len(columns) >= _MOST_COLUMNS:
        columns.sort(key=lambda one: (one.label.source != "trend", -_size(one.path, horizon)))
        smallest = np.sum([one.path for one in columns[_MOST_COLUMNS - 2 :]], 0)
        columns[_MOST_COLUMNS - 2 :] = [Mode(Label("other"), smallest)]
    columns.sort(key=lambda one: (_ORDER.index(one.label.source), one.label.period, one.label.name))
    # Where the data has a gap, the other columns give the model's estimate of it.
    remainder = np.nan_to_num(total - sum(path for _, path in columns))
    return _named([*columns, Mode(Label("remainder"), remainder)])


def _with_cycles(level: np.ndarray, modes: list[Mode], times: TimeStructure) -> list[Mode]:
    """Return the parts with the nonlinear ones split into a trend and cycles.

    The modes of the paper's network advance a latent state, and none of them is a trend or a season
    of the series. So their sum is split as a window is, by its own dynamic mode decomposition.
    """
    linear = [one for one in modes if one.label.source != "sum" and not one.label.is_nonlinear]
    path = level + sum(part for label, part in modes if label.source == "sum" or label.is_nonlinear)
    cycles = []
    if len(linear) < len(modes) and path.std() > 0:
        values = torch.tensor((path - path.mean()) / path.std())[None]
        ones = torch.ones_like(values)
        operator = LocalOperator.fit(values, ones, ones, lags=tuple(range(1, 65)))
        found = local_modes(map_tensors(lambda one: one[0], operator), 0)
        cycles = [Mode(label, path.std() * part) for label, part in found]
        # The seasons of dated series add nothing themselves, but gather their harmonics.
        periods = [one for one in times.periods if one > 1 and times.step > 0]
        cycles += [Mode(Label("global", "", period, 0.0), 0 * path) for period in periods]
    return [Mode(TREND, path - level - sum(cycle.path for cycle in cycles)), *cycles, *linear]


def _column_of(row: Mode, variance: float, times: TimeStructure) -> Label:
    """Return the column that a row counts to, given the data's `variance` about the trend."""
    label, steps = row.label, len(row.path)
    if label.source in ("covariate", "column", "bounds"):
        return Label(label.source, label.name)
    if label.name == "holidays":
        return Label("holidays")
    if label.is_slow(steps):
        return Label("trend")
    # A cycle that an operator found is a season if it was expected, or if it is large and lasts.
    is_expected = label.is_season or any(is_near(label.period, one, steps) for one in times.periods)
    lasts = label.period < np.inf and label.growth_rate * label.period > -0.2
    if not is_expected and not (lasts and row.path.var() > 0.1 * variance):
        return Label("autoregression")
    for days, name in CYCLE_NAMES.items():
        if times.step > 0 and is_near(label.period, days / times.step, steps):
            return Label("season", name, days / times.step)
    period = round(label.period, 1 if label.period < 10 else 0)
    return Label("season", f"period {period:g}", period)


def _size(path: np.ndarray, horizon: int) -> float:
    return float(np.square(path).mean() + np.square(path[-horizon:]).mean())


def _named(columns: list[Mode]) -> list[Mode]:
    """Name each column, and add its source to a name that several have, as in "week (season)"."""
    counts = Counter(label.name or label.source for label, _ in columns)
    named = []
    for label, path in columns:
        name = label.name or label.source
        if counts[name] > 1 and label.name:
            name += f" ({label.source})"
        named.append(Mode(label._replace(name=name), path))
    return named
