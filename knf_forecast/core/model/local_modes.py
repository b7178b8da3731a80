"""The modes of the local operators, and the rows into which all modes of one period are joined."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from knf_forecast.core.model.explanation import Label, Mode, to_numpy
from knf_forecast.core.network.local_operator import LocalOperator

# Periods within this share of each other count as one.
_PERIOD_TOLERANCE = 0.02
# A season takes in its harmonics up to this one. Later ones lie so close that any period has one.
_LAST_HARMONIC = 6
_LISTED_LOCAL_MODES = 3


def companion(operator: LocalOperator) -> np.ndarray:
    """Return the matrix that advances the newest values by one step, for an operator of one row."""
    matrix = np.eye(len(operator.coefficients), k=-1)
    matrix[0] = to_numpy(operator.coefficients)
    return matrix


def local_modes(operator: LocalOperator, steps: int) -> list[Mode]:
    """Return the modes of an operator of one row, over its window and `steps` ahead.

    At each step of the window, a mode's part is the state's projection on its eigenvector. A mode
    that changes by less than one turn over the window cannot be told from a trend, and is left out.
    """
    roots, vectors = np.linalg.eig(companion(operator))
    values = to_numpy(operator.centred)
    states = sliding_window_view(np.r_[_backcast(operator), values], len(roots))[1:, ::-1]
    modes = []
    for root, vector, dual in zip(roots + 0j, vectors.T, np.linalg.pinv(vectors), strict=True):
        if root.imag < 0 or not root or abs(np.log(root)) * len(values) < 2 * np.pi:
            continue
        # The constant moves the point that the mode turns about.
        past = vector[0] * (states @ dual - dual[0] * float(operator.constant) / (1 - root))
        turns = np.log(root) * np.arange(1, steps + 1)
        ahead = past[-1] * np.exp(turns.real.clip(max=50) + 1j * turns.imag)
        path = np.r_[past, ahead].real * (2 if root.imag else 1)
        # As in the operator's own forecast, an unstable mode stays near the window's range.
        path = path.clip(-2 * np.ptp(values), 2 * np.ptp(values))
        modes.append(Mode(Label.of_root("local", root, abs(np.angle(root))), path))
    return modes


def _backcast(operator: LocalOperator) -> np.ndarray:
    """Return the values before the window that its first states hold.

    They follow the window's line, about which the operator is run backwards.
    """
    values = to_numpy(operator.centred)
    order = len(operator.coefficients)
    time = np.arange(-order, len(values))
    line = np.polyval(np.polyfit(time[order:], values, 1), time)
    backwards = operator.centred.new_tensor(values - line[order:]).flip(0)
    zero = 0 * operator.centre
    earlier, _ = replace(operator, centred=backwards, constant=zero, centre=zero).forecast(order)
    return line[:order] + to_numpy(earlier)[::-1]


def joined_by_period(
    calendar: list[Mode], seasons: list[Mode], local: list[Mode], others: list[Mode], steps: int
) -> list[Mode]:
    """Return a row for each period, so that parts that cancel each other do not show apart.

    The `local` modes are the leading operator's, and the largest few may have rows of their own.
    The `others` only join those. All that are left share one row, which is noise in the lookback.
    """

    def size(modes: list[Mode]) -> float:
        return float(np.square(sum(mode.path[-steps:] for mode in modes)).sum())

    local = sorted(local, key=lambda mode: -np.square(mode.path).sum())
    rows = [[mode] for mode in calendar]
    rest = []
    for index, mode in enumerate([*seasons, *local, *others]):
        row = _row_of(mode.label.period, rows)
        listed = sum(one[0].label.source == "local" for one in rows)
        if row is not None:
            row.append(mode)
        elif index < len(seasons) + len(local) and listed < _LISTED_LOCAL_MODES:
            rows.append([mode])
        else:
            rest.append(mode.path)

    joined = []
    for row in rows:
        label = row[0].label
        fixed = [mode for mode in row if mode.label.source == "global"]
        fitted = [mode for mode in row if mode.label.source == "local"]
        # A season that mostly the local operators forecast has the eigenvalue that they found.
        if label.source == "global" and size(fitted) > size(fixed):
            alike = (one.label for one in local if _is_near(one.label.period, label.period))
            label = next(alike, label)
        joined.append(Mode(label, np.sum([mode.path for mode in row], 0)))
    if rest:
        path = np.sum(rest, 0)
        path[:-steps] = 0
        joined.append(Mode(Label("local", "others"), path))
    return joined


def _row_of(period: float, rows: list[list[Mode]]) -> list[Mode] | None:
    """Return the row that has this period, or else a season that has it as a harmonic."""
    for harmonic in range(1, _LAST_HARMONIC + 1):
        for row in rows:
            label = row[0].label
            has_harmonic = harmonic == 1 or label.source != "local"
            if has_harmonic and _is_near(harmonic * period, label.period):
                return row
    return None


def _is_near(period: float, other: float) -> bool:
    return bool(np.isclose(period, other, rtol=_PERIOD_TOLERANCE))
