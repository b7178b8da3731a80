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
from knf_forecast.core.model.explanation import Explanation, Label, Mode, Operators, to_numpy
from knf_forecast.core.paper.dynamics import SegmentDynamics, SegmentOutput

# The points at which an integrated gradient is evaluated.
_PATH_POINTS = 128


def segment_modes(
    dynamics: SegmentDynamics,
    window: Window,
    output: SegmentOutput,
    channel: int,
    steps: int,
    feedback: bool,
) -> Explanation:
    """Decompose one channel of a single window. Unless `feedback`, the modes are of K^g + K^l."""
    # Channels are separate rows, or else columns of the only row.
    row, column = divmod(channel, dynamics.channels)
    local = output.local_operator
    operators = Operators(
        to_numpy(output.global_operator),
        to_numpy(local[row] if local.ndim == 3 else local),
        np.diag(to_numpy(output.feedback_diagonal[row])),
    )
    roots, vectors = np.linalg.eig(np.sum(operators if feedback else operators[:2], 0))
    # The lookback is replayed from its first state, and the forecast goes on from its last.
    first_and_last = to_numpy(output.states[row])[[0, -1]]
    first, last = np.linalg.lstsq(vectors, first_and_last.T)[0].T
    past = first * roots ** np.arange(dynamics.segments)[:, None]
    future = last * roots ** np.arange(1, math.ceil(steps / dynamics.segment) + 1)[:, None]
    amplitudes = np.concatenate([past, future])
    gain, offset = dynamics.revin_affine()

    def decode(states: Tensor) -> Tensor:
        """Return the channel's segments (..., k) for states (..., n)."""
        return ((dynamics.decode(states) - offset) / gain)[..., column, :]

    def as_path(segments: np.ndarray) -> np.ndarray:
        origin = len(past) * dynamics.segment
        scaled = segments.flatten()[origin - window.values.shape[1] : origin + steps]
        return float(window.scale[channel]) * scaled

    # The decoder's slopes (segments, k, modes) along each mode, from the zero state to their sum.
    states = output.states.new_tensor((amplitudes @ vectors.T).real)
    slopes = _mean_jacobian(decode, states) @ vectors
    modes = []
    for index, root in enumerate(roots.astype(complex)):
        if root.imag >= 0:
            angle = unalias(root, slopes[len(past) :, :, index].mean(0))
            with_conjugate = (slopes[..., index] * amplitudes[:, index, None]).real
            with_conjugate *= 2 if root.imag else 1
            modes.append(Mode(Label.of_root("sum", root, angle), as_path(with_conjugate)))
    level = float(window.centre[channel]) + as_path(to_numpy(decode(torch.zeros_like(states))))
    names = dynamics.state_names(channel - column)
    lifted = to_numpy(output.states[row])
    return Explanation(level, modes, operators, names, lifted, dynamics.segment)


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
