"""The network's input and output: a batch of windows, and their forecast."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from torch import Tensor

Nested = TypeVar("Nested")


def map_tensors(function: Callable[..., Tensor], value: Nested, *others: Nested) -> Nested:
    """Return a copy of `value` in which `function` has been applied to every tensor.

    `value` is a tensor, None, or a dataclass whose fields are again any of these. As with Python's
    `map`, `others` of the same structure supply further arguments to `function`.
    """
    given: Any = value
    if given is None:
        return value
    if isinstance(given, Tensor):
        mapped: Any = function(given, *others)
        return mapped
    contents = {}
    for field in fields(given):
        same_field = [getattr(one, field.name) for one in (given, *others)]
        contents[field.name] = map_tensors(function, *same_field)
    return type(given)(**contents)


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
    # (batch, lookback + steps ahead): each step's date in days, or its place in an integer index.
    time: Tensor | None = None
    negative: Tensor | None = None  # (batch, channels): whether the series was ever negative
    # (batch, channels): whether the series, from its first row to the origin, is a running total.
    running_total: Tensor | None = None


@dataclass
class Forecast:
    """A point forecast in the series' own units, and quantiles around it."""

    point: Tensor  # (batch, steps, channels)
    scale: Tensor  # (batch, 1, channels): the lookback's deviation, the unit of the losses
    offsets: Tensor  # (batch, steps, channels, levels): quantiles minus the point, over `scale`
    # (batch, 1, channels): the series' lower bound. `point` and `offsets` are not clipped to it.
    floor: Tensor | None = None
    # (batch, channels, 4): how errors are correlated over the steps, for sampling whole paths.
    autocorrelation: Tensor | None = None
    ceiling: float | None = None  # the upper bound of every series, which clips as `floor` does
    # (batch, 1, channels): whether a sampled path must never fall. None if that is true of none.
    running_total: Tensor | None = None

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
