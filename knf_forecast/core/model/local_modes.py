"""The modes of a local operator: the cycles and the decays of one window."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from knf_forecast.core.model.explanation import Label, Mode, eigenmodes, to_numpy
from knf_forecast.core.network.local_operator import LocalOperator


def companion(operator: LocalOperator) -> np.ndarray:
    """Return the matrix that advances the newest values and a 1, for an operator of one row.

    The lags that the row does not use are left out.
    """
    order = max(len(np.trim_zeros(to_numpy(operator.coefficients), "b")), 1)
    matrix = np.eye(order + 1, k=-1)
    matrix[0] = np.r_[to_numpy(operator.coefficients)[:order], to_numpy(operator.constant)]
    matrix[-1] = np.eye(order + 1)[-1]
    return matrix


def delay_states(operator: LocalOperator) -> np.ndarray:
    """Return the state of `companion` at each step of the window.

    The first states reach back before the window, where the operator is run backwards about the
    window's line.
    """
    values, order = to_numpy(operator.centred), len(companion(operator)) - 1
    time = np.arange(-order, len(values))
    line = np.polyval(np.polyfit(time[order:], values, 1), time)
    backwards = operator.centred.new_tensor(values - line[order:]).flip(0)
    zero = 0 * operator.centre
    earlier, _ = replace(operator, centred=backwards, constant=zero, centre=zero).forecast(order)
    extended = np.r_[line[:order] + to_numpy(earlier)[::-1], values]
    return np.c_[sliding_window_view(extended, order)[1:, ::-1], np.ones(len(values))]


def local_modes(operator: LocalOperator, steps: int) -> list[Mode]:
    """Return the modes over the window and `steps` ahead, without those as slow as a trend."""
    states = delay_states(operator)
    # As in the operator's own forecast, an unstable mode stays near the window's range.
    reach = 2 * np.ptp(states[:, 0])
    modes = [
        Mode(Label.of_root("local", root), (vector[0] * amplitude).real.clip(-reach, reach))
        for root, vector, amplitude in eigenmodes(companion(operator), states, steps)
    ]
    return [mode for mode in modes if not mode.label.is_slow(len(states))]
