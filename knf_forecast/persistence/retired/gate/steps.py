"""Split each step of a window into what its season explains and a surprise.

A step is the change from one value to the next, so the first of each row is unknown. A row is one
channel of one window. A shock may add to a series or multiply it, so most tensors have a leading
axis of two: the plain values come first, and then their logarithms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.persistence.retired.scaling import (
    geometric_mean,
    safe_divide,
    signed_log,
    typical_size,
)
from knf_forecast.persistence.retired.seasons import window_periods

# Values are raised to this share of the typical level before the logarithm, so that zero has one.
LOG_FLOOR = 0.03
# Steps are clipped at this many typical ones, which keeps their sums within single precision.
_STEP_LIMIT = 1e6
# The seasonal step is expected in full from this autocorrelation on, and in part below it.
_FULL_SEASON_AUTOCORRELATION = 0.4
# The typical surprise is at least this share of the typical step.
_LEAST_NOISE = 1e-2
# The four cycles that a step is compared with, counted from its own. Each is paired with the one on
# the other side that stands in for it near an end of the window.
_NEIGHBOURING_CYCLES = ((-2, 3), (-1, 4), (1, -4), (2, -3))


@dataclass
class Steps:
    """The steps of some rows, on the plain scale and on the logarithmic one."""

    known: Tensor  # (rows, time): whether both ends of the step were observed
    unit: Tensor  # (2, rows, 1): the typical step
    sizes: Tensor  # (2, rows, time): the steps in that unit, and zero where they are unknown
    surprise: Tensor  # (2, rows, time): the part of `sizes` that the season does not explain
    noise: Tensor  # (2, rows, 1): the typical surprise
    adjusted: Tensor  # (2, rows, time): the seasonally adjusted values, with NaN for gaps
    period: Tensor  # (rows, 1)
    autocorrelation: Tensor  # (rows, 1): of the steps, at the period
    other_cycles: Tensor  # (rows, time): how many other cycles show the step's phase, up to four


def measure_steps(
    raw: Tensor, non_negative: Tensor, seasons: Sequence[int], dtype: torch.dtype
) -> Steps:
    """Measure the steps of `raw` (rows, time), with all that has no units in `dtype`.

    Only the rows that are `non_negative` (rows, 1) have a logarithm; the others get zeros.
    """
    level = geometric_mean(raw.nan_to_num().clamp(min=0))
    logarithm = safe_divide(raw, level).clamp(min=LOG_FLOOR).log() * non_negative
    values = torch.stack([raw, logarithm])
    steps = pad(values[..., 1:] - values[..., :-1], (1, 0), value=torch.nan)
    known = ~steps[0].isnan()
    steps = steps.nan_to_num()
    unit = typical_size(steps)
    sizes = safe_divide(steps, unit).clamp(-_STEP_LIMIT, _STEP_LIMIT).to(dtype)

    period, autocorrelation = window_periods(signed_log(sizes[0]), known, seasons)
    seasonal, other_cycles = seasonal_steps(sizes, known, period)
    expected = seasonal * (autocorrelation / _FULL_SEASON_AUTOCORRELATION).clamp(0, 1)
    surprise = (sizes - expected) * known
    return Steps(
        known=known,
        unit=unit,
        sizes=sizes,
        surprise=surprise,
        noise=typical_size(surprise).clamp(min=_LEAST_NOISE),
        adjusted=values - unit * expected.cumsum(-1),
        period=period,
        autocorrelation=autocorrelation,
        other_cycles=other_cycles,
    )


def seasonal_steps(steps: Tensor, known: Tensor, period: Tensor) -> tuple[Tensor, Tensor]:
    """Return the median step at the same phase of four other cycles, and how many were known.

    A step has no part in its own estimate, so a shock cannot explain itself.
    """
    length = steps.shape[-1]
    time = torch.arange(length, device=steps.device)
    others = []
    seen = []
    for cycles, stand_in in _NEIGHBOURING_CYCLES:
        nearby = time + cycles * period
        index = torch.where((nearby > 0) & (nearby < length), nearby, time + stand_in * period)
        # What still lies outside the window reads its first step, which is never known.
        index = index * ((index > 0) & (index < length))
        others.append(steps.gather(-1, index.expand_as(steps)))
        seen.append(known.gather(-1, index))
    count = torch.stack(seen).to(steps.dtype).sum(0)

    a, b, c, d = others
    larger_minimum = a.minimum(b).maximum(c.minimum(d))
    smaller_maximum = a.maximum(b).minimum(c.maximum(d))
    median = (larger_minimum + smaller_maximum) / 2
    # Unknown steps are zeros, which halve the median of two known ones and hide a single one.
    of_few = torch.where(count > 1, 2 * median, a + b + c + d)
    return torch.where(count > 2, median, of_few), count
