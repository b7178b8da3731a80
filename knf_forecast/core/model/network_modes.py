"""Explain one forward pass of the default network, for one of its rows.

The forecast is a sum of parts only under each measurement function. So a part here is at first a
path (K, time) for each function, and the paths are mixed in the data's units at the end.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from knf_forecast.core.data.batch import map_tensors
from knf_forecast.core.model.explanation import (
    Explanation,
    Label,
    Mode,
    Operators,
    net_of_cycles,
    summed_by_label,
    to_numpy,
)
from knf_forecast.core.model.local_modes import companion, joined_by_period, local_modes
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.local_operator import LocalOperator
from knf_forecast.core.network.network import NetworkForecast
from knf_forecast.core.network.weighting import repeat_over_lookback


def explain_network(
    result: NetworkForecast, config: NetworkConfig, causes: list[Mode], row: int, feedback: bool
) -> Explanation:
    """Split the median of one row into a level, a trend, a mode for each period, and the effects.

    Each of the `causes` has the path (K, inputs, time) that it adds to each measured input. Unless
    `feedback`, they are shown at their prior gains.
    """
    window, decoded = result.window, result.decoded
    length, steps = window.length, decoded.choice.shape[-1]
    choice = _over_lookback(decoded.choice[row, :, 0], length)
    local_shares = _over_lookback(decoded.local_shares[row, 0], length)
    seasons = _seasons(result, config, row, 1 - local_shares[1])

    # Each function has two local operators. The one that forecasts most is the one that is shown.
    weights = choice.mean(1, keepdims=True) * local_shares.mean(1)
    function, index = divmod(int(weights.argmax()), len(local_shares))
    by_operator = _local_modes(result, row, local_shares)
    own = by_operator.pop((function, index), [])
    others = [mode for modes in by_operator.values() for mode in modes]

    gains = to_numpy(result.modes.gains[row])
    prior = to_numpy(result.inputs.fitted[row])
    effect_share = _effect_share(result, row)

    def effects_at(gains: np.ndarray) -> list[Mode]:
        return [Mode(label, (gains * path).sum(1)) for label, path in causes]

    # The trend is what the other parts leave: of the forecast, and of the fit to the lookback.
    effects = effects_at(gains * effect_share)
    fit = _fit_to_lookback(result, row, local_shares[:, 0])
    total = np.c_[fit, to_numpy(decoded.parts.total[row, :, 0])]
    swing = sum((path for _, path in [*seasons, *own, *others, *effects]), np.zeros_like(total))
    trend = total - swing

    # The other parts share the distance from the trend to the total, in their own proportions.
    swing = np.where(abs(swing) < 1e-6, 1e-6, swing)
    base = _undone(result, row, trend)
    secants = choice * (_undone(result, row, trend + swing) - base) / swing

    def mixed(modes: list[Mode]) -> list[Mode]:
        return [Mode(label, (secants * path).sum(0)) for label, path in modes]

    effects = summed_by_label(mixed(effects if feedback else effects_at(prior)))
    calendar = [mode for mode in effects if mode.label.source == "calendar"]
    cycles = joined_by_period(calendar, mixed(seasons), mixed(own), mixed(others), steps)
    trend = (choice * base).sum(0)
    level = np.full_like(trend, trend[length - 1])
    # The decoder weighs the lines anew at each step, and so can put some of a season in the trend.
    repeated = [
        one for one in cycles if one.label.source != "local" and one.label.period <= steps / 2
    ]
    modes = net_of_cycles(Mode(Label.of_root("trend", 1 + 0j, 0), trend - level), repeated, steps)
    modes += [*cycles, *(mode for mode in effects if mode.label.source == "covariate")]
    local = companion(_local_operator(result, row, function, index)) * weights.any()
    periods = sorted({season.label.period for season in seasons})
    operators = _operators(periods, local, prior[0, :, 0], gains[function, :, 0])
    state = _state(result, row, function, index, seasons, len(local))
    level += float(result.centre[row])
    lifted = np.transpose(list(state.values()))
    return Explanation(level, summed_by_label(modes), operators, list(state), lifted, step_length=1)


def _state(
    result: NetworkForecast, row: int, function: int, index: int, seasons: list[Mode], order: int
) -> dict[str, np.ndarray]:
    """Return each entry of the state of `_operators` over the lookback, under one function."""
    length = result.window.length
    level = to_numpy(result.modes.level[row, function, 0])
    state = {"level": level, "slope": np.diff(level, prepend=level[0])}
    for period in sorted({season.label.period for season in seasons}):
        path = sum(path[function, :length] for label, path in seasons if label.period == period)
        wave = np.exp(-2j * np.pi * np.arange(length) / period)
        wave *= np.linalg.lstsq(np.c_[wave.real, -wave.imag], path)[0] @ [1, 1j]
        state |= {f"season {period:g}, cosine": wave.real, f"season {period:g}, sine": wave.imag}
    values = np.pad(to_numpy(result.origin.operators.centred[row, function, index]), (order, 0))
    for lag in range(order):
        state[f"local[t-{lag}]" if lag else "local[t]"] = values[order - lag :][:length]
    inputs = to_numpy(result.inputs.paths[row, function, :, :length])
    state["effects"] = to_numpy(result.modes.gains[row, function, :, 0]) @ inputs
    return state | {f"input {at}": path for at, path in enumerate(inputs)}


def _over_lookback(shares: Tensor, length: int) -> np.ndarray:
    """Extend the decoder's shares (..., H) back over the lookback, where they are their mean."""
    ahead = to_numpy(shares)
    return np.concatenate([ahead.mean(-1, keepdims=True).repeat(length, -1), ahead], -1)


def _seasons(
    result: NetworkForecast, config: NetworkConfig, row: int, weight: np.ndarray
) -> list[Mode]:
    """Return the seasons and the echoes, at the `weight` that the local operators leave them."""
    window = result.window
    repeated = [one for index, one in enumerate(window.periods) if window.period(index)[row]]
    periods = [window.periods[index] for index, *_ in config.seasons]
    periods += [max(repeated, default=1)] * config.echoes
    ahead = to_numpy(result.decoded.parts.seasons[row])
    past = np.zeros((*ahead.shape[:2], window.length))
    for index, profile in enumerate(result.modes.profiles):
        past[:, index] = to_numpy(repeat_over_lookback(profile[row, :, 0], window.length))
    paths = weight * np.concatenate([past, ahead], -1).swapaxes(0, 1)
    pairs = zip(periods, paths, strict=True)
    return [Mode(Label.of_cycle("global", one), path) for one, path in pairs if one in repeated]


def _local_modes(
    result: NetworkForecast, row: int, shares: np.ndarray
) -> dict[tuple[int, int], list[Mode]]:
    """Return the modes of each function's local operators, at their `shares` (2, time)."""
    _, functions, _, steps = result.decoded.choice.shape
    modes = {}
    for function, index in product(range(functions), range(len(shares)) if shares.any() else ()):
        weight = np.eye(functions)[:, function, None] * shares[index]
        found = local_modes(_local_operator(result, row, function, index), steps)
        modes[function, index] = [Mode(label, weight * path) for label, path in found]
    return modes


def _local_operator(result: NetworkForecast, row: int, function: int, index: int) -> LocalOperator:
    """Return one of a row's local operators, without the lags that the row does not use."""
    operator = map_tensors(lambda values: values[row, function, index], result.origin.operators)
    order = len(np.trim_zeros(to_numpy(operator.coefficients), "b"))
    return replace(operator, coefficients=operator.coefficients[: max(order, 1)])


def _effect_share(result: NetworkForecast, row: int) -> np.ndarray:
    """Return the factor (time,) that the decoder put on all effects, which is 1 in the lookback."""
    length = result.window.length
    given = to_numpy(result.modes.gains[row] * result.inputs.paths[row, ..., length:])
    products = (given * to_numpy(result.decoded.parts.inputs[row])).sum((0, 1))
    squares = np.square(given).sum((0, 1))
    ahead = np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
    return np.r_[np.ones(length), ahead]


def _fit_to_lookback(result: NetworkForecast, row: int, local_shares: np.ndarray) -> np.ndarray:
    """Return the sum (K, L) of the parts over the lookback, weighed as in the forecast."""
    modes, operators = result.modes, result.origin.operators
    length = result.window.length
    seasons = sum(to_numpy(repeat_over_lookback(one[row, :, 0], length)) for one in modes.profiles)
    effects = (modes.gains[row] * result.inputs.paths[row, ..., :length]).sum(1)
    adjusted, whole = to_numpy(operators.centred[row] + operators.centre[row]).swapaxes(0, 1)
    first, second = local_shares
    smoothed = (1 - first - second) * to_numpy(modes.level[row, :, 0])
    smoothed += (1 - second) * seasons
    return smoothed + first * adjusted + second * whole + to_numpy(effects)


def _undone(result: NetworkForecast, row: int, values: np.ndarray) -> np.ndarray:
    """Undo each function's `values` (K, time), to distances from the centre in the data's units."""
    window = result.window
    scales = map_tensors(lambda one: one[row : row + 1], window.measurements)
    highest = window.values[row : row + 1].amax(-1, keepdim=True)
    undone = scales.invert(torch.as_tensor(values[None, :, None]).to(scales.unit), highest)
    return to_numpy(result.unit[row] * undone[0, :, 0])


def _operators(
    periods: list[float], local: np.ndarray, prior: np.ndarray, gains: np.ndarray
) -> Operators:
    """Return the operators over one state, which has a block for each kind of mode.

    The blocks are the level and the slope, a rotation for each season, the newest values, and last
    the total effect and the inputs that it is made of. The feedback changes the inputs' gains.
    """
    angles = 2 * np.pi / np.array(periods)
    rotations = [[[c, s], [-s, c]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)]
    fixed = block_diag([[1.0, 1.0], [0.0, 1.0]], *rotations)
    fitted, change = np.zeros((2, 1 + len(gains), 1 + len(gains)))
    fitted[0, 1:], change[0, 1:] = prior, gains - prior
    return Operators(
        block_diag(fixed, 0 * local, fitted),
        block_diag(0 * fixed, local, 0 * fitted),
        block_diag(0 * fixed, 0 * local, change),
    )
