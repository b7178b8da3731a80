"""Score forecasts on held-out windows, for the choice of the parts that regression fits."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Forecast, map_tensors
from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.model.inference import in_batches
from knf_forecast.core.model.loss import ERROR_LIMIT, Criterion, distance
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.selection import SelectionRule

# As many windows are scored as hold this many values, but no fewer and no more than the next two.
_VALUES_SCORED = 250_000
_FEWEST_WINDOWS = 48
_MOST_WINDOWS = 2048
# A quick scorer takes this share of that number.
_QUICK_SHARE = 0.4
# With fewer separate horizons than this, the series too are taken to be independent of each other.
_FEWEST_BLOCKS = 4
_ALL = slice(None)


class PointScorer:
    """Scores point forecasts of a fixed sample of the held-out windows.

    The losses are in units of the deviation of each window's newest steps. A
    `quick` scorer has fewer windows, for choices in which each trial costs a whole forecast.
    """

    def __init__(self, holdout: Holdout, criterion: Criterion | None, quick: bool = False) -> None:
        windows = holdout.held_out
        self.config = windows.config
        self.criterion = criterion
        self.rule = SelectionRule(holdout.sample_size)
        values = (self.config.lookback + self.config.steps_ahead) * self.config.layout.channels
        share = _QUICK_SHARE if quick else 1.0
        count = max(int(share * min(_VALUES_SCORED // values, _MOST_WINDOWS)), _FEWEST_WINDOWS)
        series, origins = windows.spaced_places(count)
        self.batch = replace(windows.gather(series, origins), effect=None)
        assert self.batch.target is not None
        self._target = self.batch.target
        self._unit = window_mean_and_std(self.batch.past[:, -self.config.memory :])[1]
        scored = ~self._target.isnan() & (self._unit > 0)
        self._weight = scored if self.batch.weight is None else scored * self.batch.weight
        # Windows that overlap in time share their luck, in all series, so they form one block.
        block = (windows.last[series] - origins) // self.config.horizon
        if block.max() < _FEWEST_BLOCKS - 1:
            block = series * _FEWEST_BLOCKS + block
        self._block = torch.from_numpy(np.unique(block, return_inverse=True)[1])

    def errors(self, point: Tensor, rows: slice = _ALL) -> Tensor:
        """Return the weighted loss (windows, horizon, channels) at each step of some windows.

        `point` is their forecast from the origin on, so it includes the steps of any shift.
        """
        error = safe_divide(self._target[rows] - point[:, self.config.shift :], self._unit[rows])
        error = error.nan_to_num().clamp(-ERROR_LIMIT, ERROR_LIMIT)
        return distance(error, self.config.architecture.loss) * self._weight[rows]

    def loss(self, point: Tensor) -> float:
        """Return the mean loss of forecasts of all windows, by the user's criterion if any."""
        if self.criterion is None:
            return float(self.errors(point).mean())
        point = point[:, self.config.shift :]
        loss = self.criterion(point, torch.where(self._target.isnan(), point, self._target))
        return float((loss * self._weight).mean() if loss.ndim else loss)

    def shrinkage(self, point: Tensor, rival: Tensor) -> float:
        """Return the James-Stein factor, from 0 to 1, of what `point` gains over `rival`.

        It is 1 - (standard error / mean gain)^2, over blocks of windows that are independent.
        """
        gains = torch.bincount(self._block, (self.errors(rival) - self.errors(point)).mean((1, 2)))
        if len(gains) < 2 or gains.mean() <= 0:
            return float(gains.mean() > 0)
        return max(1 - float(gains.var() / len(gains) / gains.mean() ** 2), 0.0)

    def network_forecast(self, model: StagedModel) -> Forecast:
        """Return the forecast of all windows before the fitted operators, on the CPU."""
        steps = self.config.steps_ahead
        forecasts = [model.ensemble(batch, steps) for batch in in_batches(model, self.batch)]
        forecasts = [replace(one, penalty=0.0) for one in forecasts]
        joined = map_tensors(lambda *parts: torch.cat(parts).cpu(), *forecasts)
        return replace(joined, point=joined.point.double(), scale=joined.scale.double())

    def loss_of(self, model: StagedModel) -> float:
        """Return the mean loss of a model's medians, without its fitted operators."""
        return self.loss(self.network_forecast(model).median)
