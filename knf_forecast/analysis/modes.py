"""Split one encoding into Koopman modes. All values are in the scaled window's units."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag

from knf_forecast.core.model.default import DelayDynamics
from knf_forecast.core.model.member import Encoding
from knf_forecast.core.model.paper import SegmentDynamics
from knf_forecast.core.signal import newest

# Keeps neighbouring modes from explaining the lookback with large parts that cancel.
_AMPLITUDE_RIDGE = 0.03


@dataclass
class Mode:
    """A real eigenvalue or a conjugate pair, with its parts of the lookback and forecast."""

    eigenvalue: complex
    angle: float  # radians a time step
    source: str
    lookback: np.ndarray
    forecast: np.ndarray
    name: str = ""  # of a covariate, or of one of the calendar's cycles


@dataclass
class Decomposition:
    """The modes, the level beneath them, and the operators that they come from."""

    modes: list[Mode]
    levels: tuple[np.ndarray, np.ndarray]  # under the lookback, and under the forecast
    operators: tuple[np.ndarray, np.ndarray, np.ndarray]  # global, local, feedback
    step_length: int


def delay_modes(
    dynamics: DelayDynamics, encoding: Encoding, channel: int, steps: int, feedback: bool
) -> Decomposition:
    """The operator is block diagonal: a line, the learned measurements, and delay coordinates."""
    parts = {name: v[channel].double().cpu().numpy() for name, v in encoding.output.parts.items()}
    observed = encoding.window.observed[channel].cpu().numpy() > 0
    line, ahead = parts["line"], np.arange(1, steps + 1)
    modes = [Mode(1 + 0j, 0.0, "trend", line - line[-1], parts["slope"] * ahead)]
    blocks = [np.array([[1.0, 1.0], [0.0, 1.0]])]
    if dynamics.shared is not None:
        roots = dynamics.shared.eigenvalues().cpu().numpy().astype(complex)
        columns = dynamics.shared.decoder(steps).double().cpu().numpy() * parts["state"]
        real = len(dynamics.shared.log_decay)
        columns[:, real : len(roots)] += columns[:, len(roots) :]
        for root, column in zip(roots, columns.T, strict=False):
            upper = complex(root.real, abs(root.imag))
            modes.append(Mode(upper, float(np.angle(upper)), "global", np.zeros_like(line), column))
        cos, sin = np.diag(roots[real:].real), np.diag(roots[real:].imag)
        blocks += [np.diag(roots[:real].real), np.block([[cos, sin], [-sin, cos]])]
    lags = parts["lags" if feedback else "local"]
    modes += _companion_modes(lags, parts["rest"], observed, parts["gain"][0], steps)

    shared, order = block_diag(*blocks), len(lags)
    local, correction = np.eye(order, k=-1), np.zeros((order, order))
    local[0], correction[0] = parts["local"], parts["lags"] - parts["local"]
    operators = (
        block_diag(shared, 0 * local),
        block_diag(0 * shared, local),
        block_diag(0 * shared, correction),
    )
    levels = np.full(len(line), line[-1]), np.full(steps, parts["level"][0])
    return Decomposition(modes, levels, operators, 1)


def _companion_modes(
    lags: np.ndarray, rest: np.ndarray, observed: np.ndarray, gain: float, steps: int
) -> list[Mode]:
    """Modes of y[t] = sum_j lags[j] y[t - 1 - j], continued from the end of `rest`."""
    lags = np.trim_zeros(lags, "b")
    if not len(lags):
        return []
    polynomial = np.r_[1, -lags]
    roots = np.roots(polynomial).astype(complex)
    forcing = np.convolve(rest, lags)[len(rest) - 1 :]
    with np.errstate(all="ignore"):
        # Residues of the forecast's generating function. A repeated root has none, and its part
        # falls to the remainder.
        size = np.polyval(forcing, roots) / np.polyval(np.polyder(polynomial), roots)
        ahead = np.nan_to_num(gain * size * roots ** np.arange(steps)[:, None], posinf=0, neginf=0)
    time = np.arange(observed.sum())[:, None]
    shapes = roots ** np.where(abs(roots) > 1, time - time[-1], time)
    shapes /= np.linalg.norm(shapes, axis=0)
    gram = shapes.conj().T @ shapes + _AMPLITUDE_RIDGE * np.eye(len(roots))
    behind = np.zeros((len(rest), len(roots)), complex)
    behind[observed] = shapes * np.linalg.solve(gram, shapes.conj().T @ rest[observed])
    return [
        Mode(root, abs(float(np.angle(root))), "local", _merge(root, past), _merge(root, future))
        for root, past, future in zip(roots, behind.T, ahead.T, strict=True)
        if root.imag >= 0
    ]


def segment_modes(
    dynamics: SegmentDynamics, encoding: Encoding, channel: int, steps: int, feedback: bool
) -> Decomposition:
    """Each mode is decoded alone, as in the paper; what a nonlinear decoder mixes is left over."""
    parts = {name: v.double().cpu().numpy() for name, v in encoding.output.parts.items()}
    row, column = divmod(channel, dynamics.channels)
    local = parts["local"][row] if parts["local"].ndim == 3 else parts["local"]
    operators = parts["global"], local, np.diag(parts["feedback"][row])
    roots, vectors = np.linalg.eig(sum(operators[: 2 + feedback]))
    first, last = np.linalg.lstsq(vectors, parts["states"][row, [0, -1]].T)[0].T
    gain, offset = dynamics.rescaling()
    lookback, k = encoding.window.values.shape[1], dynamics.segment

    def decode(states: np.ndarray) -> torch.Tensor:
        tensor = torch.from_numpy(states.copy()).to(encoding.window.values)
        return ((dynamics.decode(tensor) - offset) / gain)[:, column].flatten().double().cpu()

    def part(states: np.ndarray) -> torch.Tensor:
        return decode(states) - decode(0 * states)

    back, ahead = np.arange(dynamics.segments)[:, None], np.arange(1, -(-steps // k) + 1)[:, None]
    modes = []
    for root, vector, start, end in zip(roots.astype(complex), vectors.T, first, last, strict=True):
        if root.imag >= 0:
            past = newest(part(_merge(root, start * root**back * vector)), lookback).numpy()
            future = part(_merge(root, end * root**ahead * vector))[:steps].numpy()
            state = (end * vector)[None].astype(complex)
            shape = part(state.real).numpy() + 1j * part(state.imag).numpy()
            modes.append(Mode(root, unalias(root, shape), "sum", past, future))
    past_level = newest(decode(np.zeros((len(back), len(roots)))), lookback).numpy()
    future_level = decode(np.zeros((len(ahead), len(roots))))[:steps].numpy()
    return Decomposition(modes, (past_level, future_level), operators, k)


def unalias(root: complex, shape: np.ndarray) -> float:
    """The angle a step, among the k that give `root` after a segment, that best fits `shape`."""
    time = np.arange(len(shape))
    angles = (np.angle(root) + 2 * np.pi * time) / len(shape)
    best = angles[abs(np.exp(-1j * np.outer(angles, time)) @ shape).argmax()]
    return float(min(best, 2 * np.pi - best))


def _merge(root: complex, values: np.ndarray) -> np.ndarray:
    """Add the conjugate mode, if there is one."""
    return values.real * (2 if root.imag else 1)
