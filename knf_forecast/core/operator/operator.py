"""The global operator, which maps measurements of the newest steps to the next step.

Saved models hold the fields of `Lift` and `Operator` by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.dictionary import Measurement, formula, measure

# So many of a state's newest entries get powers, products and the user's own functions.
LEADING_ENTRIES = 8


class Frame(NamedTuple):
    """The centre and the unit (B or 1, 1, C) in which an operator reads each column."""

    centre: Tensor
    unit: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Frame":
        """Return the mean and the mean absolute step of `values` (B, L, C), leaving out NaN."""
        mean, deviation = window_mean_and_std(values)
        step = window_mean_and_std((values[:, 1:] - values[:, :-1]).abs())[0]
        return cls(mean, step + 0.01 * deviation)

    def scaled(self, values: Tensor) -> Tensor:
        """Return `values` in these units. A column that never varied is read as zero."""
        return safe_divide(values - self.centre, self.unit) * (self.unit > 0)


@dataclass(frozen=True)
class Lift:
    """The nonlinear measurements of a state, which hold only in the range that they were fit on."""

    bounds: Tensor  # (2, C): the lowest and the highest value seen
    directions: Tensor  # (entries + static covariates, sines)
    phases: Tensor  # (sines,): a phase makes each a mixture of a sine and a cosine
    # These may be the user's own, so a file holds them in the configuration and not here.
    functions: tuple[Measurement, ...] = field(default=(), metadata={"saved": False})

    def __call__(self, states: Tensor, frame: Frame, static: Tensor | None) -> Tensor:
        """Return the measurements (B, N, any) of `states` (B, N, lags, C).

        The user's functions read the data's own units, and all others a range of about -1 to 1.
        """
        low, high = self.bounds.to(states)
        entries = (2 * safe_divide(states - (low + high) / 2, high - low)).flatten(2)
        leading = entries[..., -LEADING_ENTRIES:]
        if static is not None:
            entries = torch.cat(
                [entries, static.to(states)[:, None].expand(-1, states.shape[1], -1)], 2
            )
        measured = [entries, (entries @ self.directions.to(states) + self.phases.to(states)).sin()]
        for function in self.functions:
            if function == "x^2":
                count = leading.shape[-1]
                left, right = torch.triu_indices(count, count, device=states.device)
                measured.append(leading[..., left] * leading[..., right])
            elif callable(function):
                values = frame.centre.unsqueeze(1) + frame.unit.unsqueeze(1) * states
                measured.append(function(values.flatten(2)[..., -LEADING_ENTRIES:]))
            else:
                measured.append(measure(function, leading))
        return torch.cat(measured, 2)

    def names(self, entries: list[str]) -> list[str]:
        """Return the name of each measurement, given those of the flattened state's entries."""
        leading = entries[-LEADING_ENTRIES:]
        names = [f"scaled {entry}" for entry in entries]
        names += [f"static {at}" for at in range(len(self.directions) - len(entries))]
        names += [f"sine {at}" for at in range(len(self.phases))]
        for function in self.functions:
            if function == "x^2":
                pairs = combinations_with_replacement(leading, 2)
                names += [f"{a}^2" if a == b else f"{a} * {b}" for a, b in pairs]
            else:
                names += [formula(function, entry) for entry in leading]
        return names


@dataclass(frozen=True)
class Operator:
    """Each column's next value is a constant, plus a few lagged values, plus any lifted ones.

    A link is all the terms that a column takes from one other column, which is its driver.
    """

    # Both are (C,), or None if each lookback gives its own, as for series of different sizes.
    centre: Tensor | None
    unit: Tensor | None
    lags: int  # the steps in a state
    terms: Tensor  # (C, terms): positions in the flattened state (lags, C), oldest step first
    weights: Tensor  # (C, terms, 1 + links): of the column's own terms, and of each link's
    constant: Tensor  # (C,)
    noise: Tensor  # (C,): the deviation of the one-step errors in the fit
    lift: Lift | None = None
    matrix: Tensor | None = None  # (measurements, C): the weights of what `lift` returns
    # What a trial on held-out rows found, as (3, leads, channels): the operator's share of the
    # forecast, its mean error, and the network's. Errors are over the deviation that the network
    # expected. The last lead holds from then on.
    trial: Tensor | None = None

    def frame(self, values: Tensor) -> Frame:
        """Return the units in which to read the lookbacks `values` (B, L, C)."""
        own = Frame.of(values)
        centre = own.centre if self.centre is None else self.centre.to(values).view(1, 1, -1)
        unit = own.unit if self.unit is None else self.unit.to(values).view(1, 1, -1)
        return Frame(centre, unit)

    def term_values(self, states: Tensor) -> Tensor:
        """Return the values (B, N, C, terms) that each column reads of `states` (B, N, lags, C)."""
        return states.flatten(2)[..., self.terms.to(states.device)]

    def lifted(self, states: Tensor, frame: Frame, static: Tensor | None) -> Tensor:
        """Return the nonlinear measurements (B, N, any) of `states`; a linear operator has none."""
        if self.lift is None:
            return states[..., 0, :0]
        return self.lift(states, frame, static).nan_to_num(0, 0, 0)

    def lifted_part(self, states: Tensor, frame: Frame, static: Tensor | None) -> Tensor | float:
        """Return what the nonlinear measurements add to the next step (B, N, C)."""
        if self.matrix is None:
            return 0.0
        return self.lifted(states, frame, static) @ self.matrix.to(states)


def lifted_functions(measurements: Sequence[Measurement]) -> tuple[Measurement, ...]:
    """Return those of the `measurements` that a lift applies to its leading entries."""
    return tuple(one for one in dict.fromkeys(measurements) if one not in ("x", "sin", "cos"))


def states_before(values: Tensor, lags: int, count: int) -> Tensor:
    """Return the states (B, count, lags, C) that end at each of the last `count` steps."""
    ends = torch.arange(values.shape[1] - count + 1, values.shape[1] + 1, device=values.device)
    return values[:, ends.unsqueeze(1) + torch.arange(-lags, 0, device=values.device)]
