"""The table of modes: join the many parts of a forecast into a few rows that do not cancel.

Each path runs over the lookback, and then over the `horizon` steps of the forecast.
"""

import numpy as np
import pandas as pd

from knf_forecast.core.model.explanation import OTHER, TREND, Mode, summed_by_label

# A season takes in its harmonics up to this one. Later ones lie so close that any period has one.
_LAST_HARMONIC = 6
# A row is listed if it has this share of the whole path, or of the forecast.
_LEAST_SHARE = 1e-4
_LISTED_EIGENMODES = 8


def rows_of(modes: list[Mode], horizon: int) -> list[Mode]:
    """Return the parts with all that has one period as one row, and with the same sum."""
    groups: list[list[Mode]] = []
    for mode in sorted(_net_of_seasons(summed_by_label(modes), horizon), key=_precedence):
        group = _group_of(mode, groups)
        if group is not None:
            group.append(mode)
        else:
            is_hidden = mode.label.is_eigenmode and mode.label.name == "hidden"
            groups.append([Mode(OTHER, mode.path) if is_hidden else mode])
    # Modes that are far larger than the sum of all parts only cancel each other.
    reach = 2 * abs(np.sum([mode.path for mode in modes], 0)).max()
    return summed_by_label(
        Mode(OTHER if label.is_eigenmode and abs(path).max() > reach else label, path)
        for label, path in (_joined(group, horizon) for group in groups)
    )


def listed(rows: list[Mode], horizon: int) -> list[Mode]:
    """Return the rows that add something, largest first. The small ones are summed in one."""
    rows = sorted(rows, key=lambda row: -_energy(row.path))
    surplus = [row.label for row in rows if row.label.is_eigenmode][_LISTED_EIGENMODES:]
    rows = summed_by_label(
        Mode(OTHER if share < _LEAST_SHARE or label in surplus else label, path)
        for (label, path), share in zip(rows, _shares(rows, horizon).max(0), strict=True)
    )
    shares = _shares(rows, horizon)
    # What is left out here is only rounding.
    return [rows[at] for at in np.argsort(-shares[0]) if shares[:, at].max() > 1e-10]


def table_of(rows: list[Mode], horizon: int, step_length: int) -> pd.DataFrame:
    """Return the table of `Spectrum.to_frame`, for an operator that advances `step_length`."""
    period = np.array([row.label.period for row in rows], float)
    growth_rate = np.array([row.label.growth_rate for row in rows], float)
    turn = np.exp(2j * np.pi * (step_length / period))
    share, forecast_share = _shares(rows, horizon)
    columns = {
        "eigenvalue": np.exp(step_length * growth_rate) * (turn.real + 1j * abs(turn.imag)),
        "period": period,
        "growth_rate": growth_rate,
        "share": share,
        "forecast_share": forecast_share,
        "source": [row.label.source for row in rows],
        "name": [row.label.name for row in rows],
    }
    return pd.DataFrame(columns).rename_axis("mode")


def is_near(period: float, other: float, steps: int) -> bool:
    """Return whether two cycles are within 2%, or part by under a third of a turn in `steps`."""
    distance = abs(1 / period - 1 / other)
    return max(period, other) < np.inf and distance < max(0.02 / other, 1 / (3 * steps))


def _precedence(mode: Mode) -> tuple[bool, bool, bool, float]:
    """Return a key by which the calendar heads a row before a season, and that before a mode."""
    label = mode.label
    return label.source != "calendar", not label.is_season, bool(label.name), -_energy(mode.path)


def _net_of_seasons(modes: list[Mode], horizon: int) -> list[Mode]:
    """Move to each season the multiple of it that the trend or a nonlinear operator forecasts.

    The decoder weighs its lines anew at each step, and so can put some of a season in the trend.
    And if the series has lost one of the calendar's cycles, the operator forecasts its opposite.
    """
    seasons = [one for one in modes if one.label.is_season and one.label.period <= horizon]
    swings = [path[-horizon:] - path[-horizon:].mean() for _, path in seasons]
    design = np.transpose([*swings, np.ones(horizon), np.arange(horizon)])
    design /= np.linalg.norm(design, axis=0) + 1e-300
    moved = []
    for label, path in modes:
        if label == TREND or label.is_nonlinear:
            held = (design * np.linalg.lstsq(design, path[-horizon:])[0]).T
            for season, ahead in zip(seasons, held, strict=False):
                part = np.pad(ahead, (len(path) - horizon, 0))
                moved += [Mode(season.label, part), Mode(label, -part)]
    return summed_by_label([*modes, *moved])


def _group_of(mode: Mode, groups: list[list[Mode]]) -> list[Mode] | None:
    """Return the group that has the mode's period, or else a season that has it as a harmonic."""
    label, path = mode
    # The calendar's cycles are told apart by the fit, and the paper's periods are only aliases.
    if label.source not in ("global", "local", "history") or label.is_nonlinear:
        return None
    for harmonic in range(1, _LAST_HARMONIC + 1):
        for group in groups:
            head = group[0].label
            if not is_near(label.period, head.period / harmonic, len(path)):
                continue
            if harmonic == 1 and (head.is_season or head.is_eigenmode):
                return group
            # A season that was only guessed from the data takes in no harmonic that is larger.
            is_larger = _energy(path) > _energy(np.sum([one.path for one in group], 0))
            if head.is_season and (head.source == "calendar" or not is_larger):
                return group
    return None


def _joined(group: list[Mode], horizon: int) -> Mode:
    """Return a group's sum. A season that mostly the operators forecast has their eigenvalue."""
    head, path = group[0], np.sum([mode.path for mode in group], 0)
    fitted = (path - head.path)[-horizon:]
    if head.label.source == "global" and _energy(fitted) > _energy(head.path[-horizon:]):
        for label, _ in group[1:]:
            if not label.name and is_near(label.period, head.label.period, len(path)):
                return Mode(label, path)
    return Mode(head.label, path)


def _energy(path: np.ndarray) -> float:
    return float(np.square(path).sum())


def _shares(rows: list[Mode], horizon: int) -> np.ndarray:
    """Return each row's share (2, rows) of the sum of squares, over all steps and ahead."""
    energies = np.array([[_energy(path[first:]) for _, path in rows] for first in (0, -horizon)])
    return energies / (energies.sum(1, keepdims=True) + 1e-300)
