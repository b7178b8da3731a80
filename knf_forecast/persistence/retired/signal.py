"""Batched filtering and solving."""

import torch
from torch import Tensor
from torch.nn.functional import pad

# Rollouts are in units of the window's deviation; an unstable one stops growing here.
ROLLOUT_LIMIT = 30.0


def newest(values: Tensor, count: int) -> Tensor:
    """Return the last `count` entries along the last axis, after zeros if there are fewer."""
    missing = count - values.shape[-1]
    return pad(values, (missing, 0)) if missing > 0 else values[..., -missing:]


def convolve(signal: Tensor, taps: Tensor, start: int, stop: int) -> Tensor:
    """Return out[t] = sum_j taps[j] * signal[t - j] for start <= t < stop, on the last axis."""
    length = signal.shape[-1]
    order = taps.shape[-1]
    # The transform is just long enough that no wrapped-around product falls on the wanted steps.
    size = _fast_size(max(stop, length, order, length + order - 1 - start))
    product = torch.fft.rfft(signal, size) * torch.fft.rfft(taps, size)
    return torch.fft.irfft(product, size)[..., start:stop]


def correlate(left: Tensor, right: Tensor) -> Tensor:
    """Return out[j] = sum_t left[t] * right[t - j] for each lag j from 0, along the last axis."""
    length = left.shape[-1]
    size = _fast_size(2 * length - 1)
    first = torch.fft.rfft(left, size)
    second = first if right is left else torch.fft.rfft(right, size)
    return torch.fft.irfft(first * second.conj(), size)[..., :length]


def solve(matrix: Tensor, target: Tensor) -> Tensor:
    """Solve positive definite systems: (rows, n, n) and (rows, n) to (rows, n)."""
    return torch.linalg.solve_ex(matrix, target.unsqueeze(-1))[0].squeeze(-1)


def recur(forcing: Tensor, lags: Tensor) -> Tensor:
    """Run y[t] = forcing[t] + sum_j lags[j] * y[t - 1 - j], with y zero before the first step.

    `forcing` and the result are (rows, steps), and `lags` is (rows, order). Each value is clipped
    at `ROLLOUT_LIMIT` before it is fed back.
    """
    steps = forcing.shape[1]
    lags = pad(lags, (0, steps))[:, :steps]
    return _run_recurrence(forcing, lags)


def _run_recurrence(forcing: Tensor, lags: Tensor) -> Tensor:
    """Run the recurrence in place, adding each finished step's effect to all later steps."""
    state = forcing.T.clone(memory_format=torch.contiguous_format)
    lags = lags.T.contiguous()
    steps = len(state)
    for step, value in enumerate(state):
        value.clamp_(-ROLLOUT_LIMIT, ROLLOUT_LIMIT)
        state[step + 1 :].addcmul_(lags[: steps - 1 - step], value)
    return state.T


def powers(state: Tensor, matrix: Tensor, count: int) -> Tensor:
    """Return K^i z (rows, count, n) for i from 1, from z (rows, n) and K (rows, n, n)."""
    return _powers(state, matrix, count)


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
