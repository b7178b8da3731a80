"""Replay the end of the lookback, to see how far the fine-tuning and the operators still hold.

Each window is forecast a second time, from an origin one horizon back, where the outcome is known.
A fitted part whose replay has a larger error with it than without it fades from the real forecast.
If the replay's intervals were too narrow for its errors, the real ones are widened.

The rewound windows are stacked after the present ones, so that one pass forecasts them all. Values
are residuals: the series without the effect of the calendar and of future covariates.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.persistence.retired.batch import Forecast, map_tensors
from knf_forecast.persistence.retired.config import MIN_OBSERVATIONS, Config
from knf_forecast.persistence.retired.forcing import Link
from knf_forecast.persistence.retired.member import MemberInputs
from knf_forecast.persistence.retired.quantiles import SCORES, SIDE
from knf_forecast.persistence.retired.scaling import safe_divide
from knf_forecast.persistence.retired.shifted_log import ShiftedLog

# A replay counts in full if it has this many known steps. A shorter horizon is replayed from
# two origins.
_AMPLE_STEPS = 6
# A replay forecasts at most this share of the lookback, so that most is left to forecast from.
_LONGEST_SHARE = 1 / 4
# A part has faded away once it raises the replay's error by this share.
_FADING_EXCESS = 0.25
# Errors under this many deviations of the window are taken for rounding, and move no gain.
_NEGLIGIBLE_ERROR = 1e-3
# The mean size of normal errors, in half-widths of their 80% interval.
_EXPECTED_MISS = math.sqrt(2 / math.pi) / SCORES[-2]
# An error counts for at most this many half-widths, so that one spike proves little.
_LARGEST_MISS = 5.0
# Large errors last only in part, so intervals widen by this power of the replay's excess.
_WIDENING_POWER = 0.6
# One replay's errors are often this many times their expected size by chance, which widens nothing.
_TOLERATED_EXCESS = 1.2
# Where harm alone fades nothing, fading begins at errors of this many times their expected size.
_ALARMING_EXCESS = 2.0


@dataclass(frozen=True)
class Replay:
    """Some windows, stacked with copies of themselves that are rewound, and what followed those."""

    stacked: MemberInputs  # (copies * batch, ...), with the present windows first
    steps: int  # how far the stacked windows must be forecast
    outcome: Tensor  # (origins, batch, replayed steps, channels), with NaN where it is unknown
    observed_outcome: Tensor  # the same steps, as they were before the shock gate restated them

    @classmethod
    def of(cls, inputs: MemberInputs, steps: int, config: Config) -> "Replay":
        """Return the replay for a forecast of `steps` from `inputs`."""
        lookback = inputs.past.shape[1]
        length = replayed_steps(config)
        origins = 1 if length >= _AMPLE_STEPS else 2
        rewinds = [length * (origin + 1) for origin in range(origins)]
        steps = max(steps, length)
        as_observed = inputs.past if inputs.as_observed is None else inputs.as_observed
        outcomes = []
        observed = []
        for rewind in rewinds:
            start = lookback - rewind
            # A replay from almost no values says nothing about the model.
            seen = (~inputs.past[:, :start].isnan()).sum(1, keepdim=True)
            outcome = inputs.past[:, start : start + length]
            outcomes.append(outcome.masked_fill(seen < MIN_OBSERVATIONS, torch.nan))
            observed.append(as_observed[:, start : start + length])
        stacked = _stack(inputs, rewinds, steps)
        return cls(stacked, steps, torch.stack(outcomes), torch.stack(observed))

    def gain(
        self,
        with_part: Forecast,
        without_part: Forecast,
        on_a_tie: Tensor | float = 1.0,
        on_any_harm: bool = True,
    ) -> Tensor:
        """Return how much of a part to keep, given stacked forecasts with it and without it.

        `on_a_tie` is the share to keep if both have the same error. Unless `on_any_harm`, a part
        fades only as far as the replay with it has also clearly missed its own intervals.
        """
        error, rival_error = (
            self._mean(self._error(one).abs()) for one in (with_part, without_part)
        )
        negligible = _NEGLIGIBLE_ERROR * self._copies(with_part.scale)[0]
        excess = safe_divide(error - rival_error, (error + rival_error) / 2 + negligible)
        gain = (on_a_tie - self._evidence() * excess / _FADING_EXCESS).clamp(0, 1)
        if on_any_harm:
            return gain
        return 1 - (1 - gain) * (self._surprise(with_part) - _ALARMING_EXCESS).clamp(0, 1)

    def widening(self, forecast: Forecast) -> Tensor:
        """Return the factor on the intervals, given the stacked forecast."""
        excess = (self._surprise(forecast) / _TOLERATED_EXCESS).clamp(min=1)
        return (_WIDENING_POWER * self._evidence() * excess.log()).exp()

    def _surprise(self, forecast: Forecast) -> Tensor:
        """Return the replay's mean error, as a multiple of what its own intervals expect."""
        error = self._error(forecast)
        spread = self._replayed(forecast.spread())
        half_width = torch.where(error > 0, spread[..., SIDE + 2], -spread[..., SIDE - 2])
        negligible = _NEGLIGIBLE_ERROR * self._copies(forecast.scale)[1:]
        miss = safe_divide(error.abs(), half_width + negligible).clamp(max=_LARGEST_MISS)
        return self._mean(miss) / _EXPECTED_MISS

    def for_each_copy(self, gain: Tensor) -> Tensor:
        """Repeat the windows' `gain` for their rewound copies."""
        return torch.cat([gain] * (1 + len(self.outcome)))

    def present(self, forecast: Forecast, steps: int) -> Forecast:
        """Return the first `steps` of the present windows' forecast, from the stacked one."""
        autocorrelation = forecast.autocorrelation
        return Forecast(
            point=self._copies(forecast.point)[0, :, :steps],
            scale=self._copies(forecast.scale)[0],
            offsets=self._copies(forecast.offsets)[0, :, :steps],
            autocorrelation=None if autocorrelation is None else self._copies(autocorrelation)[0],
        )

    def _error(self, forecast: Forecast) -> Tensor:
        """Return the outcome minus the replayed medians, and zero where it is unknown.

        The gate can take a swing for a shock, so a forecast of what was observed is no error.
        """
        point = forecast.point
        link = self.stacked.link
        floor = (
            self.stacked.floor if link is None else (self.stacked.floor - link.shift) / link.gain
        )
        medians = self._replayed(point.maximum(floor))
        error = (self.outcome - medians).nan_to_num()
        observed_error = self.observed_outcome - medians
        return torch.where(observed_error.abs() < error.abs(), observed_error, error)

    def _mean(self, values: Tensor) -> Tensor:
        """Average values in the outcome's shape, which are zero where it is unknown."""
        return values.sum(0).sum(1, keepdim=True) / self._known_steps().clamp(min=1)

    def _evidence(self) -> Tensor:
        """Return a share from 0 to 1 that grows with the number of known outcomes."""
        return (self._known_steps() / _AMPLE_STEPS).clamp(max=1)

    def _known_steps(self) -> Tensor:
        return (~self.outcome.isnan()).to(self.outcome.dtype).sum(0).sum(1, keepdim=True)

    def _replayed(self, stacked: Tensor) -> Tensor:
        """Return the part of a stacked forecast's values that `outcome` corresponds to."""
        return self._copies(stacked)[1:, :, : self.outcome.shape[2]]

    def _copies(self, stacked: Tensor) -> Tensor:
        return stacked.reshape(1 + len(self.outcome), -1, *stacked.shape[1:])


def replayed_steps(config: Config) -> int:
    """Return how many steps a replay forecasts; zero if the lookback is too short for a fair one.

    A short window loses too much by being rewound, so its replay would fail a sound model.
    """
    longest = int(_LONGEST_SHARE * config.lookback)
    return min(config.bundle, longest) if longest >= _AMPLE_STEPS else 0


def faded(with_part: Forecast, without_part: Forecast, gain: Tensor | float) -> Forecast:
    """Return the forecast that keeps the share `gain` of a part; at 1, exactly `with_part`."""
    lost = 1 - gain
    lost_offsets = lost.unsqueeze(-1).to(with_part.offsets) if isinstance(lost, Tensor) else lost
    return replace(
        with_part,
        point=with_part.point + lost * (without_part.point - with_part.point),
        offsets=with_part.offsets + lost_offsets * (without_part.offsets - with_part.offsets),
    )


def _stack(inputs: MemberInputs, rewinds: list[int], steps: int) -> MemberInputs:
    """Return `inputs`, followed by a copy that ends earlier by each of `rewinds`."""
    lookback = inputs.past.shape[1]

    def rewound(values: Tensor) -> Tensor:
        return torch.cat(
            [pad(values[:, :-back], (0, 0, back, 0), value=torch.nan) for back in rewinds]
        )

    def ahead(values: Tensor) -> Tensor:
        # A forecast of fewer steps than a replay has is padded, with its last step's inputs.
        index = torch.arange(steps, device=values.device)
        starts = [lookback - back for back in (0, *rewinds)]
        last = values.shape[1] - 1
        return torch.cat([values[:, (start + index).clamp(max=last)] for start in starts])

    def repeated(values: Tensor) -> Tensor:
        return torch.cat([values] * (1 + len(rewinds)))

    def joined(*values: Tensor) -> Tensor:
        return torch.cat(values)

    earlier = rewound(inputs.past)
    shifted_log = inputs.shifted_log
    if shifted_log is not None:
        floor = torch.cat([inputs.floor] * len(rewinds))
        earlier_scale = ShiftedLog.of(earlier, floor, inputs.times.seasons)
        shifted_log = map_tensors(joined, shifted_log, earlier_scale)
    covariates = inputs.past_covariates
    observed = inputs.as_observed
    link: Link | None = map_tensors(ahead, inputs.whole_link)
    return replace(
        inputs,
        past=joined(inputs.past, earlier),
        # The rewound windows are already at today's level, so they show no shock to recover from.
        with_shocks=None if inputs.with_shocks is None else joined(inputs.with_shocks, earlier),
        as_observed=None if observed is None else joined(observed, rewound(observed)),
        floor=repeated(inputs.floor),
        past_covariates=None if covariates is None else joined(covariates, rewound(covariates)),
        static=None if inputs.static is None else repeated(inputs.static),
        time=None if inputs.whole_time is None else ahead(inputs.whole_time),
        link=link,
        shifted_log=shifted_log,
        whole_time=None,
        whole_link=None,
    )
