"""Score forecasts on held-out windows, for the choice of the forcing."""

import math

import torch

from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.model.inference import in_batches
from knf_forecast.core.model.loss import ERROR_LIMIT, Criterion, distance
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.selection import SelectionRule

# As many windows are scored as hold this many values, but no fewer rows than the next number. A
# row is one channel of one window.
_VALUES_SCORED = 100_000
_FEWEST_ROWS = 96
_MOST_WINDOWS = 400


class PointScorer:
    """Scores point forecasts of a fixed sample of the held-out windows.

    The losses are in units of the deviation of each window's newest steps.
    """

    def __init__(self, holdout: Holdout, criterion: Criterion | None) -> None:
        windows = holdout.held_out
        self.config = windows.config
        self.criterion = criterion
        self.rule = SelectionRule(holdout.sample_size)
        values = (self.config.lookback + self.config.steps_ahead) * self.config.layout.channels
        fewest = min(math.ceil(_FEWEST_ROWS / self.config.layout.channels), 48)
        count = max(min(_VALUES_SCORED // values, _MOST_WINDOWS), fewest)
        series, origins = windows.spaced_places(count)
        self.batch = windows.gather(series, origins)
        assert self.batch.target is not None
        self._target = self.batch.target
        self._unit = window_mean_and_std(self.batch.past[:, -self.config.memory :])[1]
        scored = ~self._target.isnan() & (self._unit > 0)
        self._weight = scored if self.batch.weight is None else scored * self.batch.weight

    def loss_of(self, model: StagedModel) -> float:
        """Return the mean loss of the network's medians, by the user's criterion if any."""
        steps = self.config.steps_ahead
        parts = [model.ensemble(batch, steps).median for batch in in_batches(model, self.batch)]
        point = torch.cat(parts).cpu().double()[:, self.config.shift :]
        if self.criterion is None:
            error = safe_divide(self._target - point, self._unit)
            error = error.nan_to_num().clamp(-ERROR_LIMIT, ERROR_LIMIT)
            return float((distance(error, self.config.architecture.loss) * self._weight).mean())
        loss = self.criterion(point, torch.where(self._target.isnan(), point, self._target))
        return float((loss * self._weight).mean() if loss.ndim else loss)
