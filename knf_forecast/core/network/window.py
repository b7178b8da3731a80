"""A lookback as the network reads it: measured, with its gaps, its periods and its inputs."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.network.measurements import Measurements, order_statistics
from knf_forecast.core.network.weighting import lagged, squash, weighted_mean

STEP_FEATURES = 16
WINDOW_FEATURES = 14
# The summary reads the hidden states of this many of the newest steps, so a window has no fewer.
NEWEST_STEPS = 3


@dataclass(frozen=True)
class Window:
    """Measured lookbacks, whose masks are 1 or 0."""

    measurements: Measurements
    past: Tensor  # (B, L): the data, with its median in the gaps
    values: Tensor  # (B, K, 1, L): the measurements of `past`
    observed: Tensor  # (B, 1, 1, L): marks the steps that have a value
    inside: Tensor  # (B, 1, 1, L): marks the steps from the first of those on
    non_negative: Tensor  # (B, 1)
    periods: tuple[int, int]  # a short and a long one, each 1 if there is none
    given_length: int  # L, before a very short window was padded

    @classmethod
    def of(
        cls,
        past: Tensor,
        non_negative: Tensor,
        periods: tuple[int, int],
        offsets: tuple[float, ...],
        dtype: torch.dtype,
    ) -> "Window":
        """Measure `past` (B, L), which has NaN for gaps and padding, in the layers' `dtype`."""
        length = past.shape[1]
        past = pad(past, (max(NEWEST_STEPS - length, 0), 0), value=torch.nan)
        measurements = Measurements.of(past, non_negative, offsets)
        observed = (~past.isnan()).to(dtype)[:, None, None]
        inside = observed.cumsum(-1).clamp(max=1)
        past = torch.where(past.isnan(), measurements.centre, past)
        values = measurements.measure(past).to(dtype).unsqueeze(2)
        return cls(measurements, past, values, observed, inside, non_negative, periods, length)

    @property
    def length(self) -> int:
        """Return L, the steps in the batch."""
        return self.values.shape[-1]

    @property
    def span(self) -> Tensor:
        """Return the steps (B, 1, 1, 1) from each window's first value to its origin."""
        return self.inside.sum(-1, keepdim=True).clamp(min=1)

    @property
    def age(self) -> Tensor:
        """Return each step's distance (L,) from the first step ahead."""
        return torch.arange(self.length, 0, -1, device=self.values.device).to(self.values.dtype)

    @property
    def trailing_gap(self) -> Tensor:
        """Return the steps (B, 1, 1, 1) between each window's last value and its origin."""
        after_last = self.observed.flip(-1).cumsum(-1).flip(-1) == 0
        return (self.inside * after_last).sum(-1, keepdim=True)

    def newest(self, values: Tensor) -> Tensor:
        """Return a mean (B, any, 1, 1) of `values` over about the last three observed steps."""
        weights = self.observed / ((self.age - self.trailing_gap).clamp(min=1) + 2) ** 4
        return weighted_mean(values, weights)

    def winsorised(self) -> Tensor:
        """Return the data (B, L), with the few values that lie far outside the others pulled in."""
        known = torch.where(self.observed[:, 0, 0] > 0, self.past, torch.nan)
        low, high = order_statistics(known, (0.03, 0.97)).split(1, 1)
        clipped = self.past.clamp(4 * low - 3 * high, 4 * high - 3 * low)
        return torch.where(high > low, clipped, self.past)

    def period(self, index: int) -> Tensor:
        """Return one of the periods (B, 1, 1, 1), or zero for a window that does not repeat it."""
        period = self.periods[index]
        return (self.span > period).to(self.values.dtype) * (period if period > 1 else 0)

    def paired(self, lag: int) -> Tensor:
        """Mark the steps (B, 1, 1, L) that have a value, and one `lag` steps before."""
        return self.observed * lagged(self.observed, lag)

    def differences(self, values: Tensor, *lags: int) -> Tensor:
        """Difference `values` at each of `lags` in turn, with zero wherever a gap is involved."""
        known = self.observed
        for lag in lags:
            values = values - lagged(values, lag)
            known = known * lagged(known, lag)
        return values * known

    def step_features(self) -> Tensor:
        """Return what the first reader sees of each step: (B, `STEP_FEATURES`, L)."""
        values = torch.cat([self.values[:, :1], self.values[:, -1:]], 1)
        spread = (self.measurements.spread / self.measurements.unit).to(values)[..., None, None]
        short, long = self.periods
        changes = [
            (values - self.newest(values)) / (spread + 1) * self.observed,
            self.differences(values, 1),
            self.differences(values, short) * (short > 1),
            self.differences(values, 1, short) * (short > 1),
            self.differences(values, 1, long) * (long > 1),
        ]
        age = self.age.expand_as(self.observed)
        on_floor = (self.past == self.measurements.floor)[:, None, None]
        places = [age.log() / 2 - 1, 1 / age, age <= self.period(0), age <= self.period(1)]
        marks = [one.to(values) for one in (self.observed, on_floor, *places)]
        return torch.cat([squash(torch.cat(changes, 1) / 1.5), *marks], 1)[:, :, 0]

    def window_features(self) -> Tensor:
        """Return what the first reader sees of the whole window: (B, `WINDOW_FEATURES`)."""
        scales = self.measurements
        span = self.span.flatten(1)
        periods = torch.cat([self.period(0), self.period(1)], 1).flatten(1)
        height = (self.past - scales.floor).clamp(min=0)[:, None, None]
        newest = self.newest(height).flatten(1) + 0.01 * scales.size
        ratios = [scales.size / scales.unit, scales.spread / scales.unit, newest / scales.size]
        features = [
            span.log() / 2 - 2,
            periods.log1p() / 2,
            (span / periods.clamp(min=1)).clamp(max=30).log() / 2,
            periods[:, :1] == 0,
            torch.cat(ratios, 1).log().clamp(-12, 12) / 2,
            self.non_negative,
            scales.spread == 0,
            weighted_mean(self.observed, self.inside).flatten(1),
            self.observed.sum(-1).flatten(1).log1p() / 2 - 2,
            self.trailing_gap.flatten(1).log1p() / 2,
        ]
        return torch.cat([one.to(span) for one in features], 1)
