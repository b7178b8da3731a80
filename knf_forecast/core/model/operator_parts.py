"""Explain the third stage: the operator's modes, and what each driving column adds."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.config import Layout
from knf_forecast.core.model.explanation import (
    OTHER,
    TREND,
    Block,
    Explanation,
    Label,
    Mode,
    eigenmodes,
    to_numpy,
)
from knf_forecast.core.model.operator_matrices import Linearised, linearise
from knf_forecast.core.operator.feedback import Adapted
from knf_forecast.core.operator.operator import states_before


def explain_operator(
    adapted: Adapted, channel: int, layout: Layout, length: int, steps: int
) -> Explanation:
    """Split the operator's forecast of `steps`, and its one-step forecasts of the last `length`.

    A driver's part is what the forecast loses if that column stays at its mean. The modes are what
    the operator makes of the channel's own past.
    """
    operator = adapted.operator
    mean = adapted.values.mean(1, keepdim=True)
    values = pad(adapted.values - mean, (0, 0, operator.lags + length, 0))
    states = states_before(values, operator.lags, length + 1)
    centre, unit = (float(one[0, 0, channel]) for one in adapted.frame)

    def path_from(states: Tensor) -> np.ndarray:
        lookback = adapted.advance(states[:, :-1] + mean)[0, :, channel]
        ahead = adapted.roll_out(states[:, -1:] + mean, steps)[0, 0, :, channel]
        return centre + unit * to_numpy(torch.cat([lookback, ahead]))

    linear = linearise(adapted, states[:, 1:] + mean, channel, layout)
    is_column = torch.eye(states.shape[-1]).to(states)
    whole = path_from(states)
    level = np.full_like(whole, centre + unit * float(mean[0, 0, channel]))
    modes = []
    for column in linear.columns[1:]:
        label = linear.leading_label("column", column)._replace(column=column)
        if column >= layout.channels:
            label = Label("covariate", column=layout.future + column - layout.channels)
        modes.append(Mode(label, whole - path_from(states * (1 - is_column[column]))))
    if operator.lift is None:
        # From the means of all columns, the operator drifts to its own fixed point.
        modes.append(Mode(TREND, path_from(0 * states) - level))
        modes += _own_modes(linear, unit * states * is_column[channel], steps)
        rest = OTHER
    else:
        rest = linear.leading_label("history", channel)._replace(name="nonlinear")
    modes.append(Mode(rest, whole - level - sum(mode.path for mode in modes)))
    return Explanation(level, modes, [linear.block])


def _own_modes(linear: Linearised, states: Tensor, steps: int) -> list[Mode]:
    """Return the modes of the channel, and of the columns that both drive and follow it."""
    entries = linear.coupled_with(linear.columns[0])
    lagged = to_numpy(states[0].flatten(1))[:, linear.places[entries]]
    jacobian = linear.jacobian[np.ix_(entries, entries)]
    # The channel's newest value is the first entry, and each state forecasts the step after it.
    return [
        Mode(Label.of_root("history", root), (root * vector[0] * amplitude).real)
        for root, vector, amplitude in eigenmodes(jacobian, lagged, steps - 1)
    ]


def blended(network: Explanation, operator: Explanation, share: np.ndarray) -> Explanation:
    """Return the parts of both, where the operator has this `share` of each step."""
    modes = [Mode(label, (1 - share) * path) for label, path in network.modes]
    modes += [Mode(label, share * path) for label, path in operator.modes]
    level = (1 - share) * network.level + share * operator.level
    # The paper's operators advance a whole segment, so this one is applied as many times.
    count = network.step_length
    names, lifted, operators = operator.blocks[0]
    powers = np.linalg.matrix_power(operators.cumsum(0), count)
    block = Block(names, lifted[::-count][::-1], np.diff(powers, axis=0, prepend=0))
    return Explanation(level, modes, [*network.blocks, block], count)
