"""Explain one forward pass of the default network, on a single row.

The forecast is a sum of parts only under each measurement function. So a part here is at first a
path (K, time) for each function, and the paths are mixed in the data's units at the end.
"""

import numpy as np
import torch

from knf_forecast.core.data.batch import map_tensors
from knf_forecast.core.model.explanation import (
    TREND,
    Block,
    Explanation,
    Label,
    Mode,
    summed_by_label,
    to_numpy,
)
from knf_forecast.core.model.local_modes import companion, delay_states, local_modes
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.local_operator import LocalOperator
from knf_forecast.core.network.network import NetworkForecast
from knf_forecast.core.network.weighting import repeat_over_lookback


def explain_network(
    result: NetworkForecast, config: NetworkConfig, causes: list[Mode], feedback: bool
) -> Explanation:
    """Split the median into a level, a trend, the seasons, local modes and effects.

    Each of the `causes` has the path (K, inputs, time) that it adds to each measured input. Unless
    `feedback`, they are shown at their prior gains.
    """
    length, steps = result.window.length, result.scaled.shape[1]
    choice = _over_lookback(to_numpy(result.decoded.choice[0, :, 0]), length)
    shares = _over_lookback(to_numpy(result.decoded.local_shares[0, 0]), length)
    seasons = _seasons(result, config, 1 - shares[1])
    gains = to_numpy(result.modes.gains[0])
    effects = [Mode(label, (gains * path).sum(1)) for label, path in causes]

    # Each function has two local operators. The one that forecasts most is the one that is shown.
    weights = choice.mean(1, keepdims=True) * shares.mean(1)
    shown = divmod(int(weights.argmax()), len(shares))
    local = []
    for function, index in np.argwhere(weights):
        share = np.eye(len(choice))[:, function, None] * shares[index]
        for label, path in local_modes(_local_operator(result, function, index), steps):
            label = label if (function, index) == shown else label.hidden()
            local.append(Mode(label, share * path))

    # The trend is what the other parts leave: of the fit to the lookback, and of the forecast.
    ahead = to_numpy(result.decoded.parts.total[0, :, 0])
    total = np.c_[_fit_to_lookback(result, *shares[:, 0]), ahead]
    swing = sum((path for _, path in [*seasons, *local, *effects]), np.zeros_like(total))
    base = _undone(result, total - swing)
    trend = float(result.centre) + (choice * base).sum(0)
    level = np.full_like(trend, trend[length - 1])

    # The other parts share the distance from the trend to the total, in their own proportions.
    step = np.where(abs(swing) < 1e-6, 1e-6, swing)
    secants = choice * (_undone(result, total - swing + step) - base) / step
    if not feedback:
        prior = to_numpy(result.inputs.fitted[0])
        effects = [Mode(label, (prior * path).sum(1)) for label, path in causes]
    modes = [Mode(label, (secants * path).sum(0)) for label, path in [*seasons, *local, *effects]]
    blocks = _blocks(result, summed_by_label(seasons), *shown, has_local=weights.any())
    return Explanation(level, [Mode(TREND, trend - level), *modes], blocks)


def _over_lookback(shares: np.ndarray, length: int) -> np.ndarray:
    """Extend the decoder's shares (any, H) back over the lookback, where they are their mean."""
    return np.c_[shares.mean(1, keepdims=True).repeat(length, 1), shares]


def _seasons(result: NetworkForecast, config: NetworkConfig, weight: np.ndarray) -> list[Mode]:
    """Return the seasons and the echoes, at the `weight` that the local operators leave them."""
    window = result.window
    repeated = [one for index, one in enumerate(window.periods) if window.period(index)]
    periods = [window.periods[index] for index, *_ in config.seasons]
    periods += [max(repeated, default=1)] * config.echoes
    paths = np.pad(to_numpy(result.decoded.parts.seasons[0]), ((0, 0), (0, 0), (window.length, 0)))
    paths[:, : len(config.seasons), : window.length] = _profiles(result)
    short, long = window.periods
    if len(repeated) == 2 and long % short == 0:
        # A week's profile may hold a shape that comes every day, which belongs to the day.
        cycle = paths[:, periods.index(long), window.length - long : window.length]
        shape = cycle.reshape(len(paths), -1, short).mean(1)
        moved = shape[:, (np.arange(paths.shape[2]) - window.length) % short]
        paths[:, periods.index(long)] -= moved
        paths[:, periods.index(short)] += moved
    return [
        Mode(Label("global", "", period, 0.0), weight * paths[:, index])
        for index, period in enumerate(periods)
        if period in repeated
    ]


def _profiles(result: NetworkForecast) -> np.ndarray:
    """Return each season (K, seasons, L) over the lookback."""
    length = result.window.length
    return np.hstack(
        [to_numpy(repeat_over_lookback(one[0], length)) for one in result.modes.profiles]
    )


def _local_operator(result: NetworkForecast, function: int, index: int) -> LocalOperator:
    return map_tensors(lambda values: values[0, function, index], result.origin.operators)


def _fit_to_lookback(result: NetworkForecast, first: float, second: float) -> np.ndarray:
    """Return the sum (K, L) of the parts over the lookback, given the local operators' shares."""
    modes, operators = result.modes, result.origin.operators
    effects = (modes.gains[0] * result.inputs.paths[0, ..., : result.window.length]).sum(1)
    adjusted, whole = to_numpy(operators.centred[0] + operators.centre[0]).swapaxes(0, 1)
    smoothed = (1 - first - second) * to_numpy(modes.level[0, :, 0])
    smoothed += (1 - second) * _profiles(result).sum(1)
    return smoothed + first * adjusted + second * whole + to_numpy(effects)


def _undone(result: NetworkForecast, values: np.ndarray) -> np.ndarray:
    """Undo each function's `values` (K, time), to distances from the centre in the data's units."""
    scales, highest = result.window.measurements, result.window.values.amax(-1, keepdim=True)
    undone = scales.invert(torch.as_tensor(values[None, :, None]).to(scales.unit), highest)
    return to_numpy(result.unit[0] * undone[0, :, 0])


def _blocks(
    result: NetworkForecast, seasons: list[Mode], function: int, index: int, has_local: bool
) -> list[Block]:
    """Return a line, a rotation for each season, a local operator, and the inputs' gains."""
    length = result.window.length
    is_global, is_local, is_feedback = np.eye(3)[..., None, None]
    level = to_numpy(result.modes.level[0, function, 0])
    line = np.c_[level, np.diff(level, prepend=level[0])]
    blocks = [Block(["level", "slope"], line, is_global * [[1, 1], [0, 1]])]
    for label, path in seasons:
        turn = np.exp(-2j * np.pi / label.period)
        wave = turn ** np.arange(length)
        wave *= np.linalg.lstsq(np.c_[wave.real, -wave.imag], path[function, :length])[0] @ [1, 1j]
        names = [f"season {label.period:g}, {part}" for part in ("cosine", "sine")]
        rotation = [[turn.real, -turn.imag], [turn.imag, turn.real]]
        blocks.append(Block(names, np.c_[wave.real, wave.imag], is_global * rotation))
    if has_local:
        operator = _local_operator(result, function, index)
        matrix = companion(operator)
        names = ["local[t]", *(f"local[t-{lag}]" for lag in range(1, len(matrix) - 1)), "local 1"]
        blocks.append(Block(names, delay_states(operator), is_local * matrix))

    inputs = to_numpy(result.inputs.paths[0, function, :, :length]).T
    gains = to_numpy(result.modes.gains[0, function, :, 0])
    prior, gained = np.zeros((2, 1 + len(gains), 1 + len(gains)))
    prior[0, 1:], gained[0, 1:] = to_numpy(result.inputs.fitted[0, 0, :, 0]), gains
    names = ["effects", *(f"input {at}" for at in range(len(gains)))]
    operators = is_global * prior + is_feedback * (gained - prior)
    return [*blocks, Block(names, np.c_[inputs @ gains, inputs], operators)]
