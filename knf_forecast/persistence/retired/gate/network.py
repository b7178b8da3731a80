"""The shock gate: mask a window's outliers, and restate its history at today's level.

Two small convolutional networks read how surprising each step is. The first marks spikes and
stock-outs, which become gaps. The second says how much of each step was a level shift, and whether
that shift added to the series or multiplied it. The shifts are then taken out of the window.

Both networks are pretrained on synthetic shocks whose true course is known. No fit changes them,
so their weights are buffers and not parameters. A row is one channel of one window.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from knf_forecast.persistence.retired.gate.features import (
    SHIFT_FEATURES,
    STEP_FEATURES,
    WINDOW_FEATURES,
    shift_features,
    step_and_window_features,
    swing_change,
)
from knf_forecast.persistence.retired.gate.restating import restate
from knf_forecast.persistence.retired.gate.steps import measure_steps
from knf_forecast.persistence.retired.layers import freeze_as_buffers
from knf_forecast.persistence.retired.moving import steps_between, sum_of_later
from knf_forecast.persistence.retired.scaling import safe_divide
from knf_forecast.persistence.retired.statistics import TimeStructure

# A shorter window is left as it is.
_MIN_LENGTH = 8
# Rows are gated this many values at a time, since each value takes about a kilobyte on the way.
_VALUES_PER_PASS = 50_000
_HIDDEN_SIZE = 16
# An untrained network gives every step this logit, so an untrained gate changes nothing.
_INITIAL_LOGIT = -3.0
# A value is masked from a probability of a fifth on, since a gap does less harm than a spike.
_OUTLIER_LOGIT = -1.4
# The newest value may begin a change, and a zero may be intermittent demand, so those need more.
_NEWEST_OUTLIER_LOGIT = 0.0
_ZERO_OUTLIER_LOGIT = 1.0
# A peak recurs if it is over this many typical steps high, and two sightings of it differ by less
# than this share of their sum.
_LEAST_PEAK = 3.0
_MOST_PEAK_CHANGE = 1 / 3
# A probability of a shift within this distance of 0 or 1 is rounded to it, so that an ordinary step
# stays exactly as it is.
_PROBABILITY_MARGIN = 0.2
# The weight of the change in the steps' size, in the logit that a shift multiplies.
_SWING_WEIGHT = 4.0
# Surprises are clipped at this many typical ones.
_SURPRISE_LIMIT = 1e3


@dataclass
class GateOutput:
    """What the gate makes of some rows."""

    restated: Tensor  # (rows, time): at the newest level, with NaN for gaps and outliers


class ShockGate(nn.Module):
    """Tells spikes and level shifts from the ordinary steps of a window, and takes them out."""

    def __init__(self) -> None:
        super().__init__()
        self.outliers = _StepClassifier(STEP_FEATURES, 1, dilations=(1, 2))
        self.shifts = _StepClassifier(STEP_FEATURES + SHIFT_FEATURES, 2, dilations=(1, 3))
        freeze_as_buffers(self)

    def remove_shocks(self, past: Tensor, floor: Tensor, times: TimeStructure) -> Tensor:
        """Return windows (batch, time, channels) at their newest level, with NaN for outliers.

        `floor` (batch, 1, channels) is the series' lower bound.
        """
        _, length, channels = past.shape
        if length < _MIN_LENGTH:
            return past
        rows = past.mT.flatten(0, 1)
        non_negative = (floor == 0).reshape(-1, 1)
        size = max(_VALUES_PER_PASS // length, 1)
        passes = zip(rows.split(size), non_negative.split(size), strict=True)
        restated = torch.cat([self(*one, times).restated for one in passes])
        return restated.reshape(-1, channels, length).mT

    def forward(self, raw: Tensor, non_negative: Tensor, times: TimeStructure) -> GateOutput:
        """Gate `raw` (rows, time). Only a row that is `non_negative` (rows, 1) is multiplied."""
        dtype = self.shifts.output.weight.dtype
        steps = measure_steps(raw, non_negative, times.seasons, dtype)
        features, window_features = step_and_window_features(steps, non_negative, times.is_coarse)
        outlier_logit = self.outliers(features, window_features).squeeze(-1)
        suspect = outlier_logit >= _outlier_threshold(raw)
        intermittent = _may_be_intermittent(raw)
        is_ordinary = intermittent | _recurs(steps.sizes[0] * suspect, times.seasons)
        # A window's only sale would set its scale, and so would look like a new level.
        sold = raw.abs() > 0
        is_only_sale = intermittent & sold & (sold.long().sum(1, keepdim=True) == 1)
        kept = ~raw.isnan() & (~suspect | is_ordinary) & ~is_only_sale

        # Surprises are measured again from one kept value to the next, so that a spike is no shift.
        jumps = steps_between(steps.adjusted, kept)
        surprise = safe_divide(jumps, steps.unit * steps.noise)
        surprise = surprise.clamp(-_SURPRISE_LIMIT, _SURPRISE_LIMIT).to(dtype)
        swings = swing_change(steps.sizes, steps.known & kept)
        features = torch.cat([features * kept, shift_features(surprise, swings)])
        shift_logits = self.shifts(features, window_features)

        share = _shifted_share(shift_logits[..., 0]) * (kept & ~intermittent)
        multiplied = _multiplied_share(shift_logits[..., 1], swings) * non_negative
        plain_jump, log_jump = jumps
        added = share * (1 - multiplied) * plain_jump
        log_factor = share * multiplied * log_jump
        restated = restate(raw, added, log_factor, kept, steps.period)
        return GateOutput(restated)


class _StepClassifier(nn.Module):
    """A residual network of dilated convolutions, which scores each step from its neighbours."""

    def __init__(self, features: int, outputs: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.steps = nn.Linear(features, _HIDDEN_SIZE)
        self.window = nn.Sequential(
            nn.Linear(WINDOW_FEATURES, 2 * _HIDDEN_SIZE),
            nn.ReLU(),
            nn.Linear(2 * _HIDDEN_SIZE, _HIDDEN_SIZE),
        )
        self.layers = nn.ModuleList(
            nn.Conv2d(_HIDDEN_SIZE, _HIDDEN_SIZE, (1, 3), padding=(0, gap), dilation=(1, gap))
            for gap in dilations
        )
        self.output = nn.Linear(_HIDDEN_SIZE, outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.constant_(self.output.bias, _INITIAL_LOGIT)

    def forward(self, step_features: Tensor, window_features: Tensor) -> Tensor:
        """Map (features, rows, time) and (rows, features) to logits (rows, time, outputs).

        The logits are on the features' device. Regression prepares its windows on the CPU, where
        there is double precision, even while the weights are on a GPU.
        """
        device = self.output.weight.device
        hidden = self.steps(step_features.to(device).flatten(1).T)
        hidden = hidden.view(-1, step_features.shape[2], _HIDDEN_SIZE)
        hidden = hidden.add_(self.window(window_features.to(device)).unsqueeze(1)).relu_()
        # An image of one line, with its channels last in memory, is the fastest layout on a CPU.
        hidden = hidden.unsqueeze(1).permute(0, 3, 1, 2)
        for layer in self.layers:
            hidden = layer(hidden).add_(hidden).relu_()
        return self.output(hidden.squeeze(2).mT).to(step_features.device)


def _outlier_threshold(raw: Tensor) -> Tensor:
    """Return the logit (rows, time) from which each value is masked."""
    earlier = raw.new_full((raw.shape[1] - 1,), _OUTLIER_LOGIT)
    by_age = pad(earlier, (0, 1), value=_NEWEST_OUTLIER_LOGIT)
    return torch.where(raw == 0, _ZERO_OUTLIER_LOGIT, by_age)


def _recurs(leaps: Tensor, seasons: Sequence[int]) -> Tensor:
    """Mark the `leaps` (rows, time) that have one like them a known season earlier or later.

    A leap is the step to a suspected outlier, in typical steps, and zero at any other value. A peak
    that comes back on its date is seasonal, even if the window holds it only twice.
    """
    length = leaps.shape[1]
    recurs = torch.zeros_like(leaps, dtype=torch.bool)
    for season in seasons:
        if not 0 < season < length:
            continue
        padded = pad(leaps, (season, season))
        for other in (padded[:, :length], padded[:, -length:]):
            recurs = recurs | ((leaps - other).abs() < _MOST_PEAK_CHANGE * (leaps + other).abs())
    return recurs & (leaps.abs() > _LEAST_PEAK)


def _may_be_intermittent(raw: Tensor) -> Tensor:
    """Mark the newest value (rows, time) and the zeros just before it, if it ends a run of zeros.

    One sale does not show that a stock-out is over, or that an item has been launched.
    """
    sold = (raw.nan_to_num() != 0).to(raw.dtype)
    follows_zero = (raw[:, -2:-1] == 0) & (sold[:, -1:] > 0)
    return follows_zero & (sum_of_later(sold) + sold == 1)


def _shifted_share(logit: Tensor) -> Tensor:
    """Return the share, from 0 to 1, of each step's surprise that is taken for a level shift."""
    return ((logit.sigmoid() - _PROBABILITY_MARGIN) / (1 - 2 * _PROBABILITY_MARGIN)).clamp(0, 1)


def _multiplied_share(logit: Tensor, swings: Tensor) -> Tensor:
    """Return the share, from 0 to 1, of each shift that is taken for a factor and not for a sum.

    A shift more likely multiplies if it leaves the size of the logarithm's steps as it was.
    """
    plain_change, log_change = swings.abs()
    return (logit + _SWING_WEIGHT * (plain_change - log_change)).sigmoid()
