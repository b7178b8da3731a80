"""Batched filtering and solving, each with a plain form for ONNX, which lacks the fast one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


def exporting() -> bool:
    """Return whether the network is being traced, so that no branch may depend on the data."""
    return torch.compiler.is_compiling() or torch.onnx.is_in_onnx_export()


def to_double(values: Tensor) -> Tensor:
    """Cast to double precision, except on Apple's GPUs, which lack it."""
    return values if values.device.type == "mps" else values.double()


def newest(values: Tensor, count: int) -> Tensor:
    """Return the last `count` entries along the last axis, after zeros if there are fewer."""
    missing = count - values.shape[-1]
    return pad(values, (missing, 0)) if missing > 0 else values[..., -missing:]


def convolve(signal: Tensor, taps: Tensor, start: int, stop: int) -> Tensor:
    """Return out[t] = sum_j taps[j] * signal[t - j] for start <= t < stop, on the last axis."""
    length = signal.shape[-1]
    order = taps.shape[-1]
    if exporting():
        padded = pad(signal, (order - 1, max(stop - length, 0)))
        index = torch.arange(start, stop)[:, None] + torch.arange(order - 1, -1, -1)
        return (padded[..., index] @ taps.unsqueeze(-1)).squeeze(-1)
    # The transform is just long enough that no wrapped-around product falls on the wanted steps.
    size = _fast_size(max(stop, length, order, length + order - 1 - start))
    product = torch.fft.rfft(signal, size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(product, size)[..., start:stop]


def correlate(left: Tensor, right: Tensor) -> Tensor:
    """Return out[j] = sum_t left[t] * right[t - j] for each lag j from 0, along the last axis."""
    length = left.shape[-1]
    if exporting():
        return convolve(left, right.flip(-1), length - 1, 2 * length - 1)
    size = _fast_size(2 * length - 1)
    first = torch.fft.rfft(left, size)
    second = first if right is left else torch.fft.rfft(right, size)
    return torch.fft.irfft(first * second.conj(), size)[..., :length]


def harmonics(cycle: Tensor) -> Tensor:
    """Return the orthonormal Fourier coefficients (..., period // 2 + 1, 2) of (..., period)."""
    if not exporting():
        return torch.view_as_real(torch.fft.rfft(cycle, norm="ortho"))
    return (cycle @ _fourier_basis(cycle.shape[-1]).flatten(1).to(cycle)).unflatten(-1, (-1, 2))


def from_harmonics(coefficients: Tensor, period: int) -> Tensor:
    """Return the cycle (..., period) that has these `harmonics`."""
    if not exporting():
        return torch.fft.irfft(torch.view_as_complex(coefficients), period, norm="ortho")
    # Each harmonic stands for its conjugate too, unless it is its own.
    counts = torch.tensor([[2.0 if 0 < 2 * k < period else 1.0] for k in range(period // 2 + 1)])
    basis = _fourier_basis(period).flatten(1).to(coefficients)
    return (coefficients * counts.to(coefficients)).flatten(-2) @ basis.mT


def _fourier_basis(period: int) -> Tensor:
    """Return the real and imaginary parts (period, period // 2 + 1, 2) of the DFT's matrix."""
    angles = -2 * np.pi / period * np.outer(np.arange(period), np.arange(period // 2 + 1))
    return torch.from_numpy(np.stack([np.cos(angles), np.sin(angles)], -1) / np.sqrt(period))


def solve(matrix: Tensor, target: Tensor) -> Tensor:
    """Solve positive definite systems: (rows, n, n) and (rows, n) to (rows, n)."""
    # Apple's GPUs have the solver, but not its gradient.
    if not exporting() and not (matrix.device.type == "mps" and matrix.requires_grad):
        return torch.linalg.solve_ex(matrix, target.unsqueeze(-1))[0].squeeze(-1)
    # Gauss-Jordan elimination; a positive definite matrix needs no exchange of rows.
    system = torch.cat([matrix, target.unsqueeze(-1)], -1)
    for i, unit in enumerate(torch.eye(target.shape[-1], dtype=target.dtype, device=target.device)):
        pivot = system[:, i : i + 1] / system[:, i : i + 1, i : i + 1]
        system = system - (system[:, :, i] - unit).unsqueeze(-1) * pivot
    return system[:, :, -1]


def powers(state: Tensor, matrix: Tensor, count: int) -> Tensor:
    """Return K^i z (rows, count, n) for i from 1, from z (rows, n) and K (rows, n, n)."""
    return _powers(state, matrix, count) if exporting() else _Powers.apply(state, matrix, count)


class _Powers(torch.autograd.Function):
    """The powers as one graph node, so that the matrix's gradient is formed once, not each step."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, matrix: Tensor, count: int) -> Tensor:
        result = _powers(state, matrix, count)
        ctx.save_for_backward(state, matrix, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:  # type: ignore[override]
        state, matrix, result = ctx.saved_tensors
        adjoints = []
        carried = torch.zeros_like(gradient[:, :1])
        for step in reversed(gradient.split(1, 1)):
            adjoints.append(carried + step)
            carried = adjoints[-1] @ matrix
        earlier = torch.cat([state.unsqueeze(1), result[:, :-1]], 1)
        return carried[:, 0], torch.cat(adjoints[::-1], 1).mT @ earlier, None


def _powers(state: Tensor, matrix: Tensor, count: int) -> Tensor:
    """Apply `matrix` to `state` `count` times, and return every result."""
    # A row times a matrix is several times faster in torch than a matrix times a column.
    transposed = matrix.mT
    states = [state.unsqueeze(1)]
    for _ in range(count):
        states.append(states[-1] @ transposed)
    return torch.cat(states[1:], 1)


def _fast_size(least: int) -> int:
    """Return the next length of the form 2**n or 3 * 2**n, at which an FFT is fast."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if power >= 8 and 3 * power // 4 >= least else max(power, 2)
