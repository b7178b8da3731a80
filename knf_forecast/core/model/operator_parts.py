"""Explain the third stage: the operator's modes, and what each driving column adds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.config import Layout
from knf_forecast.core.model.explanation import (
    Explanation,
    Label,
    Mode,
    Operators,
    net_of_cycles,
    summed_by_label,
    to_numpy,
)
from knf_forecast.core.model.operator_matrices import Linearised, linearise
from knf_forecast.core.operator.feedback import Adapted
from knf_forecast.core.operator.operator import states_before

_LISTED_MODES = 4
# A mode with a smaller eigenvalue is gone within two steps, and stays in its column's part.
_LEAST_MODULUS = 0.3


def with_operator_parts(
    network: Explanation,
    adapted: Adapted,
    share: np.ndarray,
    effects_on: Callable[[np.ndarray], list[Mode]],
    channel: int,
    layout: Layout,
) -> Explanation:
    """Return the `network`'s parts at the weight that the blend leaves them, and the operator's.

    The operator has this `share` of each step. Over the lookback, its parts are those of its
    one-step forecasts. `effects_on` gives the effects that the link adds to a path.
    """
    steps = len(share)
    length = min(len(network.level) - steps, adapted.values.shape[1])
    # A column's part is what the forecast loses if that column stays at its mean.
    rest = adapted.values.mean(1, keepdim=True)
    values = pad(adapted.values - rest, (0, 0, adapted.operator.lags, 0))
    states = states_before(values, adapted.operator.lags, length + 1)
    centre, unit = (float(one[0, 0, channel]) for one in adapted.frame)

    def path_from(states: Tensor) -> np.ndarray:
        lookback = adapted.advance(states[:, :-1] + rest)[0, :, channel]
        ahead = adapted.roll_out(states[:, -1:] + rest, steps)[0, 0, :, channel]
        return centre + unit * to_numpy(torch.cat([lookback, ahead]))

    linear = linearise(adapted, channel, layout)
    modes, in_modes = _modes(linear, states, channel, steps)
    parts = [Mode(label, unit * path) for label, path in modes]
    whole = path_from(states)
    for column in linear.columns[1:]:
        without = states.clone()
        without[..., column] = in_modes[..., column]
        parts.append(Mode(_driver_label(linear, column, layout), whole - path_from(without)))

    level = centre + unit * float(rest[0, 0, channel])
    history = whole - level - sum(path for _, path in parts)
    effects = effects_on(whole)
    # If the series has lost one of the calendar's cycles, the operator forecasts its opposite.
    cycles = [part for part in effects if part.label.period <= steps]
    label = Label("history") if adapted.operator.lift is None else linear.leading_label("history")
    parts += [*effects, *net_of_cycles(Mode(label, history), cycles, steps)]

    before = (len(network.level) - len(whole), 0)
    share = np.pad(np.r_[np.full(length, share[0]), share], before)
    modes = [Mode(label, (1 - share) * path) for label, path in network.modes]
    modes += [Mode(label, share * np.pad(path, before)) for label, path in parts]
    # The paper's operators advance whole segments, and so cannot share a matrix with this one.
    joined = network if network.step_length > 1 else _with_block(network, linear, states + rest)
    level_path = (1 - share) * network.level + share * level
    return replace(joined, level=level_path, modes=summed_by_label(modes))


def _modes(
    linear: Linearised, states: Tensor, channel: int, steps: int
) -> tuple[list[Mode], Tensor]:
    """Return the leading modes of a linear operator, and the part of `states` that they hold.

    They are the modes of the channel and of the columns that it drives in turn.
    """
    held = np.zeros(states[0].flatten(1).shape)
    if linear.adapted.operator.lift is not None:
        return [], states.new_tensor(held).view(states.shape)
    block = linear.block_of(channel)
    places = linear.places[block]
    roots, vectors = np.linalg.eig(linear.jacobian[np.ix_(block, block)])
    amplitudes = to_numpy(states[0].flatten(1))[:, places] @ np.linalg.pinv(vectors).T
    # The channel's newest value is the block's first entry.
    sizes = (abs(amplitudes * vectors[0] * roots) ** 2).mean(0)
    variance = float(states[0, :, -1, channel].square().mean())
    # Modes that are larger than the data only cancel each other.
    listed = (roots.imag >= 0) & (abs(roots) > _LEAST_MODULUS) & (sizes < 2 * variance)
    modes = []
    for at in [at for at in np.argsort(-sizes) if listed[at]][:_LISTED_MODES]:
        root, amplitude = complex(roots[at]), amplitudes[:, at] * (2 if roots[at].imag else 1)
        turns = np.log(root) * np.arange(1, steps + 1)
        ahead = amplitude[-1] * np.exp(turns.real.clip(max=3) + 1j * turns.imag)
        path = (vectors[0, at] * np.r_[root * amplitude[:-1], ahead]).real
        modes.append(Mode(Label.of_root("history", root, abs(np.angle(root))), path))
        held[:, places] += np.outer(amplitude, vectors[:, at]).real
    return modes, states.new_tensor(held).view(states.shape)


def _driver_label(linear: Linearised, column: int, layout: Layout) -> Label:
    """Return the label of a driving column. A channel's has the leading eigenvalue of its own."""
    if column >= layout.channels:
        return Label("covariate", column=layout.future + column - layout.channels)
    if linear.block_of(column)[0] == 0:
        # The two drive each other, so their modes have rows already.
        return Label("column", column=column)
    return linear.leading_label("column", column)._replace(column=column)


def _with_block(network: Explanation, linear: Linearised, states: Tensor) -> Explanation:
    """Return the explanation with the operator's measurements as a last block of its state."""
    pairs = zip(network.operators, linear.operators, strict=True)
    lifted = linear.lifted(states[:, 1:])
    rows = min(len(lifted), len(network.lifted))
    return replace(
        network,
        operators=Operators(*(block_diag(*pair) for pair in pairs)),
        state_names=network.state_names + linear.names,
        lifted=np.c_[network.lifted[-rows:], lifted[-rows:]],
    )
