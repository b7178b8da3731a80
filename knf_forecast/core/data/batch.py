"""What goes into the network and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move a tensor; Apple's GPUs have no double precision."""
    narrow = device.type == "mps" and values.dtype == torch.float64
    return (values.float() if narrow else values).to(device)


@dataclass
class Batch:
    """Windows in the series' own units, as (batch, time, columns). NaN marks what is unknown."""

    past: Tensor  # the lookback
    past_covariates: Tensor | None = None  # the lookback
    future_covariates: Tensor | None = None  # the lookback and every step ahead
    static: Tensor | None = None  # (batch, columns)
    target: Tensor | None = None  # the output chunk, after any shift
    weight: Tensor | None = None  # as the target, with one column or one a channel
    time: Tensor | None = None  # (batch, time): the lookback and every step ahead; see `Panel`
    effect: Tensor | None = None  # the forcing over the same steps, where it is known already
    negative: Tensor | None = None  # (batch, channels): whether the series has ever been so
    described: dict[str, Tensor] | None = None  # from `KoopmanNetwork.describe`, to save time

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        """Apply `function` to every tensor."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        described = values.pop("described")
        mapped: dict[str, Any] = {name: function(v) for name, v in values.items() if v is not None}
        batch = Batch(**mapped)
        batch.described = described and {name: function(v) for name, v in described.items()}
        return batch

    def to(self, device: torch.device) -> "Batch":
        """The same windows on `device`."""
        return self.map(lambda values: to_device(values, device))

    def rows(self, index: slice) -> "Batch":
        """Some of the windows."""
        return self.map(lambda values: values[index])


@dataclass
class Forecast:
    """A forecast in the series' own units."""

    point: Tensor  # (batch, steps, channels)
    scale: Tensor  # (batch, 1, channels): the unit in which errors are weighed
    offsets: Tensor  # (batch, steps, channels, levels): quantiles less the point, in that unit
    penalty: Tensor | float = 0.0
    floor: Tensor | None = None  # (batch, 1, channels); `point` and `offsets` take no heed of it
    persistence: Tensor | None = None  # (batch, channels, 4), if errors last; see `model/paths.py`

    def bounded(self, values: Tensor) -> Tensor:
        """`values` (batch, steps, channels, any) raised to the floor."""
        return values if self.floor is None else values.maximum(self.floor.unsqueeze(-1).to(values))

    @property
    def median(self) -> Tensor:
        """The point forecast, raised to the floor."""
        return self.bounded(self.point.unsqueeze(-1)).squeeze(-1)

    def spread(self) -> Tensor:
        """The offsets in the series' units."""
        return self.offsets.to(self.scale.dtype) * self.scale.unsqueeze(-1)
