"""The Koopman mode decomposition of one pass through the paper's network.

Decoded one by one, as in the paper, the modes would not add up to what a nonlinear decoder makes of
their sum. Each gets its integrated gradient instead, which does, and which is the same if the
decoder is linear.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.scaling import Window
from knf_forecast.core.model.explanation import (
    Block,
    Explanation,
    Label,
    Mode,
    eigenmodes,
    to_numpy,
)
from knf_forecast.core.paper.dynamics import SegmentDynamics, SegmentOutput

# The points at which an integrated gradient is evaluated.
_PATH_POINTS = 128


def segment_modes(
    dynamics: SegmentDynamics,
    window: Window,
    output: SegmentOutput,
    driven: dict[int, Tensor],
    channel: int,
    steps: int,
    feedback: bool,
) -> Explanation:
    """Decompose one channel of a single window. Unless `feedback`, the modes are of K^g + K^l.

    `driven` holds what each other channel adds to the lifted states (segments, n). That part is
    credited to the channel, and the modes are those of the rest.
    """
    # Channels are separate rows, or else columns of the only row.
    row, column = divmod(channel, dynamics.channels)
    local = output.local_operator.expand(len(output.states), -1, -1)[row]
    three = output.global_operator, local, output.feedback_diagonal[row].diag()
    operators = to_numpy(torch.stack(three))
    operator = operators[: 3 if feedback else 2].sum(0)
    lifted = to_numpy(torch.cat([output.states[row, :-1], output.start[row, None]]))
    ahead = math.ceil(steps / dynamics.segment)
    gain, offset = dynamics.revin_affine()

    def decode(states: Tensor) -> Tensor:
        """Return the channel's segments (..., k) for states (..., n)."""
        return ((dynamics.decode(states) - offset) / gain)[..., column, :]

    def as_path(segments: np.ndarray) -> np.ndarray:
        origin = len(lifted) * dynamics.segment
        scaled = segments.flatten()[origin - window.values.shape[1] : origin + steps]
        return float(window.scale[channel]) * scaled

    def advanced(states: np.ndarray) -> Tensor:
        for _ in range(ahead):
            states = np.r_[states, states[-1:] @ operator.T]
        return output.states.new_tensor(states)

    own, modes = lifted, []
    for driver, added in driven.items():
        with_driver, own = own, own - to_numpy(added)
        lost = decode(advanced(with_driver)) - decode(advanced(own))
        modes.append(Mode(Label("column", column=driver), as_path(to_numpy(lost))))
    states = advanced(own)
    slopes = _mean_jacobian(decode, states)
    for root, vector, amplitude in eigenmodes(operator, own, ahead):
        waveforms = slopes @ vector
        angle = unalias(root, waveforms[-ahead:].mean(0))
        label = Label.of_root("sum", abs(root) ** (1 / dynamics.segment) * np.exp(1j * angle))
        modes.append(Mode(label, as_path((waveforms * amplitude[:, None]).real)))
    level = float(window.centre[channel]) + as_path(to_numpy(decode(torch.zeros_like(states))))
    block = Block(dynamics.state_names(channel - column), lifted, operators)
    return Explanation(level, modes, [block], dynamics.segment)


def _mean_jacobian(decode: Callable[[Tensor], Tensor], states: Tensor) -> np.ndarray:
    """Return the mean Jacobian (states, k, n) of `decode` on the line from zero to each state."""
    fractions = (torch.arange(_PATH_POINTS).to(states) + 0.5) / _PATH_POINTS
    path = fractions.view(-1, 1, 1) * states
    # Each point's output depends on that point alone, so one pass gives the gradients of them all.
    jacobian = torch.func.jacrev(lambda points: decode(points).sum((0, 1)), chunk_size=1)(path)
    return to_numpy(jacobian.mean(1).transpose(0, 1))


def unalias(root: complex, waveform: np.ndarray) -> float:
    """Return the frequency, in radians per time step, of a mode that advances a segment at a time.

    For a segment of k steps, k frequencies give the same eigenvalue `root`. This picks the one that
    best matches the mode's complex `waveform` within one segment.
    """
    time = np.arange(len(waveform))
    candidates = (np.angle(root) + 2 * np.pi * time) / len(waveform)
    match = abs(np.exp(-1j * np.outer(candidates, time)) @ waveform)
    best = candidates[match.argmax()]
    return float(min(best, 2 * np.pi - best))
