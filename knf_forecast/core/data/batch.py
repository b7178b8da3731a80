"""A model's input and output: a batch of windows, and their forecast."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Nested = TypeVar("Nested")


def map_tensors(function: Callable[..., Tensor], value: Nested, *others: Nested) -> Nested:
    """Return a copy of `value` in which `function` has been applied to every tensor.

    `value` is a tensor, a plain value, or a dataclass whose fields are such. As with Python's
    `map`, `others` of the same structure supply further arguments to `function`.
    """
    given: Any = value
    if isinstance(given, Tensor):
        mapped: Any = function(given, *others)
        return mapped
    if not is_dataclass(type(given)):
        return value
    contents = {}
    for field in fields(given):
        same_field = [getattr(one, field.name) for one in (given, *others)]
        contents[field.name] = map_tensors(function, *same_field)
    return type(given)(**contents)


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to `device`, narrowing float64 on Apple's GPUs, which do not support it."""
    if device.type == "mps" and values.dtype == torch.float64:
        values = values.float()
    return values.to(device)


def capped(values: Tensor, ceiling: float | None) -> Tensor:
    """Return `values` lowered to the `ceiling`, if there is one."""
    return values if ceiling is None else values.minimum(values.new_tensor(ceiling))


@dataclass
class Batch:
    """Windows in the series' own units, with NaN for padding and for missing values.

    A window is a lookback, which ends at the forecast origin, and the steps ahead of that origin.
    """

    past: Tensor  # (batch, lookback, channels): the series to forecast
    past_covariates: Tensor | None = None  # (batch, lookback, columns)
    future_covariates: Tensor | None = None  # (batch, lookback + steps ahead, columns)
    static: Tensor | None = None  # (batch, columns): the static covariates
    target: Tensor | None = None  # (batch, horizon, channels): the true values, after any shift
    weight: Tensor | None = None  # (batch, horizon, 1 or channels): the weights of the loss
    # (batch, lookback + steps ahead): each step's date in days, or its place in an integer index.
    time: Tensor | None = None
    negative: Tensor | None = None  # (batch, channels): whether the series was ever negative
    # (batch, channels): whether the series, from its first row to the origin, is a running total.
    running_total: Tensor | None = None
    # As `future_covariates`: marks the values that were missing, and have been estimated.
    estimated: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """Return the batch with `function` applied to every tensor."""
        return map_tensors(function, self)

    def to(self, device: torch.device) -> "Batch":
        """Return the same windows on `device`."""
        return self.map(lambda values: to_device(values, device))

    def newest(self, lookback: int) -> "Batch":
        """Return the windows without all that comes before their last `lookback` steps.

        A channel that would have no value left keeps its last one, at the first of those steps.
        """
        cut = self.past.shape[1] - lookback
        if cut <= 0:
            return self
        known = ~self.past.isnan()
        is_last = known & (known.float().flip(1).cumsum(1).flip(1) == 1)
        last = torch.where(is_last, self.past, 0.0).sum(1, keepdim=True)
        is_cut = is_last[:, :cut].any(1, keepdim=True)
        first = torch.where(is_cut, last, self.past[:, cut : cut + 1])
        timed = ("past_covariates", "future_covariates", "time", "estimated")
        rest = {name: one[:, cut:] for name in timed if (one := getattr(self, name)) is not None}
        return replace(self, past=torch.cat([first, self.past[:, cut + 1 :]], 1), **rest)

    def rows(self, index: slice) -> "Batch":
        """Return the windows that `index` selects."""
        return self.map(lambda values: values[index])


@dataclass
class Forecast:
    """A point forecast in the series' own units, and quantiles around it."""

    point: Tensor  # (batch, steps, channels)
    scale: Tensor  # (batch, 1, channels): about the lookback's deviation, the unit of the losses
    offsets: Tensor  # (batch, steps, channels, levels): quantiles minus the point, over `scale`
    levels: tuple[float, ...]  # the quantiles' probabilities, which are symmetric about the median
    penalty: Tensor | float = 0.0  # auxiliary losses, which training adds to the forecast's
    # (batch, 1, channels): the series' lower bound. `point` and `offsets` are not clipped to it.
    floor: Tensor | None = None
    # (batch, channels, 4): how errors are correlated over the steps, for sampling whole paths.
    autocorrelation: Tensor | None = None
    ceiling: float | None = None  # the upper bound of every series, which clips as `floor` does
    # (batch, 1, channels): whether a sampled path must never fall. None if that is true of none.
    running_total: Tensor | None = None
    # (batch, channels, any): the newest one-step errors, in any unit and zero where unknown. Paths
    # of different channels and series are correlated as these are.
    residuals: Tensor | None = None

    @classmethod
    def of_quantiles(
        cls, quantiles: Tensor, scale: Tensor, levels: tuple[float, ...], **others: Any
    ) -> "Forecast":
        """Return the forecast that has these `quantiles` (batch, steps, channels, levels)."""
        point = quantiles[..., len(levels) // 2]
        unit = torch.where(scale > 0, scale, 1.0).unsqueeze(-1)
        return cls(point, scale, (quantiles - point.unsqueeze(-1)) / unit, levels, **others)

    def bounded(self, values: Tensor) -> Tensor:
        """Return `values` (batch, steps, channels, any) clipped at the bounds."""
        if self.floor is not None:
            values = values.maximum(self.floor.unsqueeze(-1).to(values))
        return capped(values, self.ceiling)

    @property
    def median(self) -> Tensor:
        """Return the point forecast, clipped at the bounds."""
        return self.bounded(self.point.unsqueeze(-1)).squeeze(-1)

    def spread(self) -> Tensor:
        """Return the quantiles minus the point forecast, in the series' units."""
        return self.offsets.to(self.scale.dtype) * self.scale.unsqueeze(-1)
