"""The Koopman mode decomposition of one pass through the network.

A mode is the part of the lookback and of the forecast that belongs to one eigenvalue of the
operator. All values here are in the units of the scaled window.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from knf_forecast.core.model.delay import DelayDynamics, DelayOutput
from knf_forecast.core.model.member import Encoding
from knf_forecast.core.model.operators import GlobalOperator
from knf_forecast.core.model.paper import SegmentDynamics, SegmentOutput
from knf_forecast.core.signal import newest

# A ridge penalty that keeps neighbouring modes from fitting the lookback with parts that cancel.
_AMPLITUDE_RIDGE = 0.03
# The points at which an integrated gradient is evaluated.
_PATH_POINTS = 128
# The operator's block that advances a level and a slope.
_TREND_BLOCK = np.array([[1.0, 1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Mode:
    """A real eigenvalue or a conjugate pair, with its parts of the lookback and of the forecast."""

    eigenvalue: complex
    angle: float  # the frequency, in radians per time step
    source: str  # the part of the model that it comes from, such as "local" or "calendar"
    lookback: np.ndarray
    forecast: np.ndarray
    name: str = ""  # of a covariate, or of one of the calendar's cycles

    @classmethod
    def without_eigenvalue(
        cls, source: str, name: str, lookback: np.ndarray, forecast: np.ndarray
    ) -> "Mode":
        """Return a part that is listed beside the modes, such as the effect of a covariate."""
        return cls(complex(np.nan, np.nan), np.nan, source, lookback, forecast, name)


class Operators(NamedTuple):
    """Square matrices of one shape, which add up to the operator."""

    global_operator: np.ndarray
    local_operator: np.ndarray
    feedback_operator: np.ndarray


@dataclass(frozen=True)
class Decomposition:
    """The modes, the level that they are added to, and the operators that they come from."""

    modes: list[Mode]
    lookback_level: np.ndarray
    forecast_level: np.ndarray
    operators: Operators
    step_length: int  # how many time steps one application of the operator advances


def to_numpy(values: Tensor) -> np.ndarray:
    """Return a tensor as float64, widened on the CPU since Apple's GPUs lack that type."""
    return values.detach().cpu().double().numpy()


def delay_modes(
    dynamics: DelayDynamics, encoding: Encoding, channel: int, steps: int, feedback: bool
) -> Decomposition:
    """Decompose one channel of the default network's forecast of a single window.

    Its operator is block diagonal, so the trend, the global operator and the autoregression each
    have modes of their own. Unless `feedback`, the autoregression is the local operator's alone.
    """
    output = encoding.output
    assert isinstance(output, DelayOutput) and encoding.features.delay is not None
    fit = encoding.features.delay.autoregression
    assert fit is not None
    line = to_numpy(fit.line[channel])
    trend = to_numpy(output.slope[channel]) * np.arange(1, steps + 1)
    modes = [Mode(1 + 0j, 0.0, "trend", line - line[-1], trend)]
    global_block = _TREND_BLOCK
    if dynamics.shared is not None and output.measurements is not None:
        state = to_numpy(output.measurements[channel])
        modes += _global_modes(dynamics.shared, state, len(line), steps)
        global_block = block_diag(_TREND_BLOCK, _global_matrix(dynamics.shared))

    local_lags = to_numpy(fit.local_lags[channel])
    lags = to_numpy(fit.lags[channel])
    modes += autoregression_modes(
        lags if feedback else local_lags,
        residual=to_numpy(fit.residual[channel]),
        observed=to_numpy(encoding.window.observed[channel]) > 0,
        gain=output.gain[channel].item(),
        steps=steps,
    )
    return Decomposition(
        modes=modes,
        lookback_level=np.full(len(line), line[-1]),
        forecast_level=np.full(steps, output.level[channel].item()),
        operators=_delay_operators(global_block, local_lags, lags),
        step_length=1,
    )


def _global_modes(
    operator: GlobalOperator, state: np.ndarray, lookback: int, steps: int
) -> list[Mode]:
    """Return the global operator's modes, which have no part in the lookback."""
    eigenvalues = operator.eigenvalues().detach().numpy().astype(complex)
    # The columns are the decays, the cosines and the sines. A cosine and its sine are one mode.
    columns = to_numpy(operator.decoder(steps)) * state
    forecasts, sines = np.split(columns, [len(eigenvalues)], axis=1)
    forecasts[:, len(operator.log_decay) :] += sines
    modes = []
    for eigenvalue, forecast in zip(eigenvalues, forecasts.T, strict=True):
        upper = complex(eigenvalue.real, abs(eigenvalue.imag))
        modes.append(Mode(upper, float(np.angle(upper)), "global", np.zeros(lookback), forecast))
    return modes


def _global_matrix(operator: GlobalOperator) -> np.ndarray:
    """Return the global operator as a real matrix: a diagonal of decays, and then the rotations."""
    eigenvalues = operator.eigenvalues().detach().numpy().astype(complex)
    decays, rotations = np.split(eigenvalues, [len(operator.log_decay)])
    cos = np.diag(rotations.real)
    sin = np.diag(rotations.imag)
    return block_diag(np.diag(decays.real), np.block([[cos, sin], [-sin, cos]]))


def _delay_operators(
    global_block: np.ndarray, local_lags: np.ndarray, lags: np.ndarray
) -> Operators:
    """Return the operators over the whole state, whose last block is the delay coordinates."""
    companion = np.eye(len(lags), k=-1)
    companion[0] = local_lags
    feedback = np.zeros_like(companion)
    feedback[0] = lags - local_lags
    return Operators(
        block_diag(global_block, np.zeros_like(companion)),
        block_diag(np.zeros_like(global_block), companion),
        block_diag(np.zeros_like(global_block), feedback),
    )


def autoregression_modes(
    lags: np.ndarray, residual: np.ndarray, observed: np.ndarray, gain: float, steps: int
) -> list[Mode]:
    """Return the modes of r[t] = sum_j lags[j] r[t - 1 - j], continued from the end of `residual`.

    Their forecasts add up to `gain` times that continuation. `observed` masks out the padding.
    """
    lags = np.trim_zeros(lags, "b")
    if not len(lags):
        return []
    polynomial = np.r_[1, -lags]
    roots = np.roots(polynomial).astype(complex)
    # What the lookback alone contributes to each step ahead.
    carried_over = np.convolve(residual, lags)[len(residual) - 1 :]
    with np.errstate(all="ignore"):
        # The amplitudes are the partial fractions of the forecast's z-transform. A repeated root
        # has no such amplitude, so its part is left to the remainder.
        amplitudes = np.polyval(carried_over, roots) / np.polyval(np.polyder(polynomial), roots)
        forecasts = gain * amplitudes * roots ** np.arange(steps)[:, None]
        forecasts = np.nan_to_num(forecasts, posinf=0, neginf=0)
    lookbacks = np.zeros((len(residual), len(roots)), complex)
    lookbacks[observed] = _fit_exponentials(roots, residual[observed])
    modes = []
    for root, lookback, forecast in zip(roots, lookbacks.T, forecasts.T, strict=True):
        if root.imag >= 0:
            angle = abs(float(np.angle(root)))
            parts = _with_conjugate(root, lookback), _with_conjugate(root, forecast)
            modes.append(Mode(root, angle, "local", *parts))
    return modes


def _fit_exponentials(roots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each root's term (time, roots) in a ridge regression of `values` on root ** time."""
    time = np.arange(len(values))[:, None]
    # A growing mode is measured back from the end, so that its powers cannot overflow.
    basis = roots ** np.where(abs(roots) > 1, time - time[-1], time)
    basis /= np.linalg.norm(basis, axis=0)
    gram = basis.conj().T @ basis + _AMPLITUDE_RIDGE * np.eye(len(roots))
    return basis * np.linalg.solve(gram, basis.conj().T @ values)


def segment_modes(
    dynamics: SegmentDynamics, encoding: Encoding, channel: int, steps: int, feedback: bool
) -> Decomposition:
    """Decompose one channel of the paper's network's forecast of a single window.

    Decoded one by one, as in the paper, the modes would not add up to what a nonlinear decoder
    makes of their sum. Each gets its integrated gradient instead, which does, and which is the same
    if the decoder is linear. Unless `feedback`, the modes are those of K^g + K^l.
    """
    output = encoding.output
    assert isinstance(output, SegmentOutput)
    # Channels are separate rows, or else columns of the only row.
    row, column = divmod(channel, dynamics.channels)
    local = output.local_operator
    operators = Operators(
        to_numpy(output.global_operator),
        to_numpy(local[row] if local.ndim == 3 else local),
        np.diag(to_numpy(output.feedback_diagonal[row])),
    )
    operator = operators.global_operator + operators.local_operator
    if feedback:
        operator = operator + operators.feedback_operator
    roots, vectors = np.linalg.eig(operator)
    # The lookback is replayed from its first state, and the forecast goes on from its last.
    first_and_last = to_numpy(output.states[row])[[0, -1]]
    first_amplitudes, last_amplitudes = np.linalg.lstsq(vectors, first_and_last.T)[0].T
    gain, offset = dynamics.revin_affine()
    lookback = encoding.window.values.shape[1]

    def decode(states: Tensor) -> Tensor:
        """Return the channel's segments (..., k) for states (..., n)."""
        return ((dynamics.decode(states) - offset) / gain)[..., column, :]

    def as_lookback(values: np.ndarray) -> np.ndarray:
        """Return the newest `lookback` of the values (segments, k)."""
        return newest(torch.from_numpy(values.flatten()), lookback).numpy()

    # Each mode's coefficient (segments, modes), and the decoder's slopes along each (segments, k,
    # modes) on the way from the zero state to their sum.
    past = first_amplitudes * roots ** np.arange(dynamics.segments)[:, None]
    future_powers = np.arange(1, math.ceil(steps / dynamics.segment) + 1)
    future = last_amplitudes * roots ** future_powers[:, None]
    past_slopes, future_slopes = (
        _mean_jacobian(decode, output.states.new_tensor((coefficients @ vectors.T).real)) @ vectors
        for coefficients in (past, future)
    )
    modes = []
    for index, root in enumerate(roots.astype(complex)):
        if root.imag >= 0:
            replayed = _with_conjugate(root, past_slopes[..., index] * past[:, index, None])
            ahead = _with_conjugate(root, future_slopes[..., index] * future[:, index, None])
            angle = unalias(root, future_slopes[..., index].mean(0))
            modes.append(Mode(root, angle, "sum", as_lookback(replayed), ahead.flatten()[:steps]))
    level = to_numpy(decode(torch.zeros_like(output.states[row, 0])))
    return Decomposition(
        modes=modes,
        lookback_level=as_lookback(np.tile(level, len(past))),
        forecast_level=np.resize(level, steps),
        operators=operators,
        step_length=dynamics.segment,
    )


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


def _with_conjugate(root: complex, values: np.ndarray) -> np.ndarray:
    """Return a mode's complex values plus those of its conjugate mode, if it has one."""
    return values.real * (2 if root.imag else 1)
