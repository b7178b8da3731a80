"""Held-out windows on which the parts that regression fits must prove themselves."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.scaling import divide, level_and_size
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.layers import distance
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import Criterion

_MOST_VALUES = 250_000
_WINDOWS = (48, 2048)  # the least and most that are scored, if there are so many
_ERROR_LIMIT = 10.0
_LEAST_BLOCKS = 4


class HeldOut:
    """Scores forecasts in a unit that no candidate can change: the deviation of the raw windows."""

    def __init__(self, windows: Windows, criterion: Criterion | None) -> None:
        self.config = config = windows.config
        values = (config.lookback + config.reach) * config.layout.channels
        count = min(max(_MOST_VALUES // values, _WINDOWS[0]), _WINDOWS[1])
        self.batch: Batch = replace(windows.spaced(count), effect=None)
        self.criterion = criterion
        # What a change must gain, as a share of the error, before it is believed.
        self.margin = 0.005 + 0.05 / math.sqrt(windows.evidence())
        assert self.batch.target is not None
        size = level_and_size(self.batch.past)[1]
        series, origins = windows.spaced_places(count)
        usual = torch.from_numpy(windows.levels_and_sizes[1][series])
        # Alone, a window's own deviation would let the calmest windows decide.
        self.unit = (size + usual.nan_to_num().unsqueeze(1)) / 2
        weight = ~self.batch.target.isnan() & (size > 0)
        self.weight = weight if self.batch.weight is None else weight * self.batch.weight
        # Windows that overlap in time share their luck, in all series. If they all overlap, only
        # the series are left to tell apart.
        block = (windows.last[series] - origins) // config.horizon
        block = block if block.max() >= _LEAST_BLOCKS - 1 else series * _LEAST_BLOCKS + block
        self.block = torch.from_numpy(np.unique(block, return_inverse=True)[1])

    def belief(self, point: Tensor, rival: Tensor) -> float:
        """How much to believe that `point` is better than `rival`, from 0 to 1.

        It is the James-Stein factor of the gain, whose standard error comes from blocks of windows.
        """
        gains = torch.bincount(self.block, (self.errors(rival) - self.errors(point)).mean((1, 2)))
        if len(gains) < 2 or gains.mean() <= 0:
            return float(gains.mean() > 0)
        return max(1 - float(gains.var() / len(gains) / gains.mean() ** 2), 0.0)

    def errors(self, point: Tensor, rows: slice = slice(None)) -> Tensor:
        """The loss (windows, horizon, channels) of forecasts that begin at the origin."""
        assert self.batch.target is not None
        miss = divide(self.batch.target[rows] - point[:, self.config.shift :], self.unit[rows])
        miss = miss.nan_to_num().clamp(-_ERROR_LIMIT, _ERROR_LIMIT)
        return distance(miss, self.config.architecture.loss) * self.weight[rows]

    def loss(self, point: Tensor) -> float:
        """The mean loss, by the user's criterion if there is one."""
        if self.criterion is None:
            return float(self.errors(point).mean())
        assert self.batch.target is not None
        point = point[:, self.config.shift :]
        value = self.criterion(
            point, torch.where(self.batch.target.isnan(), point, self.batch.target)
        )
        return float((value * self.weight).mean() if value.ndim else value)

    def loss_of(self, network: KoopmanNetwork) -> float:
        """The mean loss of a network's forecasts."""
        device = network.calibration.device
        return self.loss(network(self.batch.to(device), self.config.reach).median.cpu().double())

    def beats(self, loss: float, rival: float, margins: float = 1.0) -> bool:
        """Whether `loss` is under `rival` by so many margins."""
        return loss < rival - margins * self.margin * abs(rival)
