"""Try operators beside the network, on forecasts of the newest quarter of the rows."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.data.batch import Batch, map_tensors
from knf_forecast.core.data.scaling import safe_divide
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.inference import in_batches
from knf_forecast.core.model.loss import Criterion, distance
from knf_forecast.core.model.quantiles import deviation
from knf_forecast.core.model.staged import OperatorInputs, StagedModel
from knf_forecast.core.operator.feedback import Adapted
from knf_forecast.core.operator.operator import Operator
from knf_forecast.core.regression.operator_fit import Stretches
from knf_forecast.core.regression.sample_weights import SampleWeights

_LEADS = 64
_LEADS_OF_PROOF = 16
_SHARES = (0.0, 0.15, 0.3, 0.5, 0.7, 0.85, 1.0)
# The operator is fitted on about this many rows, and the network reads this many values for it.
_ROWS = 12_000
_TRIAL_VALUES = 120_000
# An error counts as no more than so many of the deviations that the network expected.
_LARGEST_ERROR = 10


@dataclass(frozen=True)
class _Rival:
    """The network's forecasts from the trial's origins: (origins, leads, channels) each."""

    inputs: OperatorInputs
    point: Tensor
    expected: Tensor  # the deviation of its error, as it expected it
    floor: Tensor
    target: Tensor
    weights: Tensor


class Trial:
    """The rows that an operator is fitted on, and the origins among them that it is tried from."""

    def __init__(self, model: StagedModel, windows: Windows) -> None:
        self._model = model
        self._loss = windows.config.architecture.loss
        self._weights = SampleWeights.of(windows)
        self._panel = windows.panel.cropped(windows.spans[0], windows.spans[1], windows.spans[1])
        self.same_scale = bool(self._weights.counted.same_scale.mean() > 0.5)
        series, stops, length = _newest_stretches(windows, self._weights)
        inputs = model.operator_inputs(self._gather(series, stops, length, 0))
        by_channel = self._weights.after(series, stops - length, length)
        by_row = by_channel.mean(2, keepdim=True)
        by_column = torch.cat([by_channel, by_row.expand(-1, -1, model.config.layout.past)], 2)
        self.data = Stretches(inputs.columns, by_column * ~inputs.columns.isnan(), inputs.static)

        # The items of a user's own dataset have no order in time, so the last items are held out.
        so_far = by_row.view(len(series) if self._panel.has_times else 1, -1).cumsum(1)
        self.held_out = (so_far > 0.75 * so_far[:, -1:]).view(len(series), -1)
        known = (~inputs.columns.isnan()).sum(2)
        follows_data = pad(known >= known.amax(1, keepdim=True) * 0.75, (1, -1))
        places = (self.held_out & by_channel.any(2) & follows_data).nonzero().numpy()
        self._held_rows = len(places)
        self._leads = min(max(int(self.held_out.sum(1).max()) // 2, 1), _LEADS)
        self._values_in_window = by_channel.shape[2] * (model.config.lookback + self._leads)
        count = min(np.clip(_TRIAL_VALUES // self._values_in_window, 16, 128), len(places))
        at, time = places[np.linspace(0, len(places) - 1, count).astype(int)].T
        self._series, self.origins = series[at], stops[at] - length + time

    def pilot(self) -> "Trial":
        """Return a trial from a few of the origins, which costs a fraction of this one."""
        pilot = copy(self)
        count = max(_TRIAL_VALUES // 6 // self._values_in_window, 16)
        every = max(len(self.origins) // count, 1)
        pilot._series, pilot.origins = self._series[::every], self.origins[::every]
        return pilot

    def clearly_gains(self, operator: Operator) -> bool:
        """Return whether some share of it takes a tenth off the error, beyond luck."""
        losses = self._losses(self._errors(operator, every=1), every=1).sum(3).cumsum(2)
        gains = (0.9 * losses[0] - losses[1:])[..., [min(3, self._leads) - 1, self._leads // 4, -1]]
        return bool((gains.sum(1) > 1.5 * gains.square().sum(1).sqrt()).any())

    def loss(self, operator: Operator) -> float:
        """Return the error of the best blend over the network's, with near leads counting most."""
        every = math.ceil(len(self.origins) / 64)
        losses = self._losses(self._errors(operator, every), every).sum(1)
        ratios = safe_divide(losses.amin(0), losses[0]).mean(1)
        weights = torch.arange(1, len(ratios) + 1).to(ratios) ** -0.5
        return float(weights @ ratios / weights.sum())

    def table(self, operator: Operator, is_linked: Tensor, criterion: Criterion | None) -> Tensor:
        """Return what `Operator.trial` holds.

        Each share is the one that gains most. Unless the operator has proved itself as a whole, two
        standard errors are first taken off, or one for a channel that `is_linked`. The shares are
        all zero unless they gain by the user's `criterion` too.
        """
        errors = self._errors(operator, every=1)
        losses, weights = self._losses(errors, every=1), self._rival.weights
        total = weights.sum(0)
        leads = torch.arange(1, self._leads + 1).to(errors)
        # One lead has few errors to judge by, so it is pooled with more others the further it is.
        kernel = (-(2.5 * (leads.log() - leads.log().unsqueeze(1))).square()).softmax(1)
        gains = kernel @ safe_divide(losses[0] - losses, total / len(weights))
        independent = (self._held_rows / leads).clamp(max=len(weights))

        def standard_error(gains: Tensor, count: Tensor) -> Tensor:
            # Overlapping forecasts share their luck, so their spread is taken about zero.
            return (gains.square().mean(1) / count).sqrt()

        whole = gains[1:, :, :_LEADS_OF_PROOF].mean((2, 3))
        is_proved = (
            whole.mean(1) > 2 * standard_error(whole, independent[:_LEADS_OF_PROOF].median())
        ).any()
        luck = (
            torch.where(is_linked, 1, 2) * ~is_proved * standard_error(gains, independent[:, None])
        )
        best = (gains.mean(1) - luck).argmax(0)
        own, network = (safe_divide((weights * errors[at].abs()).sum(0), total) for at in (-1, 0))
        shares = errors.new_tensor(_SHARES)[best] * (network > 0)
        if criterion is not None:
            target = self._rival.target.nan_to_num()
            blended = errors.gather(0, best.expand_as(errors[:1]))[0]
            before, after = (
                criterion(target + one * self._rival.expected * (weights > 0), target).mean()
                for one in (errors[0], blended)
            )
            shares *= after < before
        return torch.stack([shares, own + 1e-9, network])

    def _gather(self, series: np.ndarray, origins: np.ndarray, lookback: int, ahead: int) -> Batch:
        """Return windows with gaps for the values of negligible weight, as for those of none."""
        batch = self._panel.gather(series, origins, lookback, ahead, ahead)
        counts = self._weights.after(series, origins - lookback, lookback) > 0
        return replace(batch, past=batch.past.masked_fill(~counts & counts.any(1, True), torch.nan))

    def _losses(self, errors: Tensor, every: int) -> Tensor:
        return self._rival.weights[::every] * distance(errors, self._loss)

    def _errors(self, operator: Operator, every: int) -> Tensor:
        """Return the errors (shares, origins, leads, channels) of each blend.

        They are from `every` so many of the origins, in the deviations that the network expected.
        """
        rival = map_tensors(lambda values: values[::every], self._rival)
        inputs, point = rival.inputs, rival.point
        path, trust = Adapted.of(operator, inputs.columns, inputs.static).forecast(self._leads)
        change = trust[..., : point.shape[2]] * (inputs.restore(path) - point)
        blends = point + point.new_tensor(_SHARES).view(-1, 1, 1, 1) * change
        errors = safe_divide(blends.maximum(rival.floor) - rival.target, rival.expected)
        return errors.nan_to_num(_LARGEST_ERROR).clamp(-_LARGEST_ERROR, _LARGEST_ERROR)

    @cached_property
    def _rival(self) -> _Rival:
        model, leads = self._model, self._leads
        batch = self._gather(self._series, self.origins, model.config.lookback, leads)
        # With very many channels, the network reads less of each.
        short = batch.newest(max(_TRIAL_VALUES // batch.past[:, 0].numel(), 48))
        forecasts = [model.ensemble(part, leads) for part in in_batches(model, short)]
        point = torch.cat([one.point.cpu() for one in forecasts]).double()
        expected = torch.cat([deviation(one.spread(), one.levels).cpu() for one in forecasts])
        weights = self._weights.after(self._series, self.origins, leads) * (expected > 0)
        assert batch.target is not None
        inputs = model.operator_inputs(batch)
        return _Rival(inputs, point, expected.double(), model.floor(batch), batch.target, weights)


def _newest_stretches(
    windows: Windows, weights: SampleWeights
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return evenly spaced series, the step after each one's last with weight, and one length."""
    series, position = windows.panel.places()
    has_weight = weights.by_row.any(1)
    stops = np.zeros_like(windows.counts)
    np.maximum.at(stops, series[has_weight], position[has_weight] + 1)
    used = np.flatnonzero(stops) if stops.any() else np.array([0])
    layout = windows.config.layout
    rows = min(_ROWS, 100 * _ROWS // (layout.channels + layout.past))
    longest = max(int(np.quantile(stops[used] - windows.spans[0][used], 0.9)), 2)
    length = min(
        longest, max(rows // len(used), min(max(3 * windows.config.lookback, 8 * _LEADS), rows))
    )
    used = used[:: math.ceil(len(used) / max(rows // length, 1))]
    return used, stops[used], length
