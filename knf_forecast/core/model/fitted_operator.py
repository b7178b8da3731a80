"""A global Koopman operator fitted to the whole history: extended dynamic mode decomposition.

The state is the newest steps of the channels and past covariates. It is lifted through measurement
functions, a matrix maps that to the next steps, and these are lifted again, to any horizon.

Saved models hold the fields of `Coordinates`, `Lift` and `FittedOperator` by name.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.model.measurements import FUNCTIONS

# Trust falls from one to zero between these distances outside the range seen, as shares of it.
_FULL_TRUST_MARGIN = 0.1
_NO_TRUST_MARGIN = 0.4


@dataclass(frozen=True)
class Coordinates:
    """The normalisation that takes windows (batch, time, columns) to an operator's coordinates.

    The columns are the target's channels, and then any past covariates.
    """

    centre: Tensor | None  # (columns,) in the data's units; None centres on each last value
    unit: Tensor | None  # (columns,) in the data's units; None uses each window's deviation
    compressed: bool  # whether asinh compresses the tails
    # (columns, coordinates), orthonormal, so that many columns need few coordinates. With None,
    # each channel is advanced on its own, by the same operator.
    axes: Tensor | None

    @property
    def is_absolute(self) -> bool:
        """Return whether the coordinates are the data's own, and not relative to each window."""
        return self.centre is not None

    def centre_and_unit(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the centre and the unit to use for each of the `windows`, which have no gaps."""
        centre = windows[:, -1:] if self.centre is None else self.centre.to(windows)
        unit = window_mean_and_std(windows)[1] if self.unit is None else self.unit.to(windows)
        return centre, unit

    def standardise(self, values: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """Centre, scale and perhaps compress `values` (batch, time, columns)."""
        values = safe_divide(values - centre, unit)
        if not self.compressed:
            return values
        # This is asinh, written out because ONNX lacks it in double precision.
        return values.sign() * (values.abs() + (values.square() + 1).sqrt()).log()

    def encode(self, values: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """Map (batch, time, columns) to (rows, time, coordinates).

        Without axes, each channel of each window becomes a row with one coordinate.
        """
        values = self.standardise(values, centre, unit)
        if self.axes is None:
            return values.mT.flatten(0, 1).unsqueeze(-1)
        return values @ self.axes.to(values)

    def decode(self, path: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """Invert `encode`, as far as the axes span the columns."""
        if self.axes is None:
            values = path.reshape(-1, centre.shape[-1], path.shape[1]).mT
        else:
            values = path @ self.axes.to(path).T
        if self.compressed:
            values = (values.exp() - (-values).exp()) / 2
        return centre + unit * values


@dataclass(frozen=True)
class Lift:
    """G(x): the state itself, a constant and, unless `directions` is None, nonlinear functions."""

    # (state, leading + sines): the state's leading directions, and then one for each sine.
    directions: Tensor | None = None
    phases: Tensor | None = None  # (sines,); a phase makes each a mixture of a sine and a cosine
    # The functions of the leading directions. "x^2" stands for all of their products too.
    functions: tuple[str, ...] = ()

    def __call__(self, state: Tensor) -> Tensor:
        """Map (rows, state) to (rows, measurements)."""
        measurements = [state, torch.ones_like(state[:, :1])]
        if self.directions is not None and self.phases is not None:
            projections = state @ self.directions.to(state)
            leading_count = projections.shape[1] - len(self.phases)
            leading = projections[:, :leading_count]
            angles = projections[:, leading_count:] + self.phases.to(state)
            left, right = torch.triu_indices(leading_count, leading_count, device=state.device)
            products = leading[:, left] * leading[:, right]
            for name in self.functions:
                measurements.append(products if name == "x^2" else FUNCTIONS[name](leading))
            measurements.append(angles.sin())
        return torch.cat(measurements, 1)


class OperatorForecast(NamedTuple):
    """What a fitted operator forecasts: (batch, steps, channels) each."""

    point: Tensor
    trust: Tensor  # from zero to one: how far the operator is within what it was fitted on


@dataclass(frozen=True)
class FittedOperator:
    """x[t + 1 ... t + stride] = G(x[t - lags + 1 ... t], static) K, and how much of it to use."""

    frame: Coordinates
    lift: Lift
    lags: int
    matrix: Tensor  # K: (measurements, stride * coordinates)
    bounds: Tensor  # (2, coordinates): the lowest and the highest value seen in training
    by_step: Tensor  # (2, steps, channels): `share`, and then `error_ratio`

    @property
    def share(self) -> Tensor:
        """Return its share (steps, channels) of the forecast; the last row holds from then on."""
        return self.by_step[0]

    @property
    def error_ratio(self) -> Tensor:
        """Return the factor (steps, channels) by which that share changes the size of errors."""
        return self.by_step[1]

    def forecast(
        self, windows: Tensor, past: Tensor, static: Tensor | None, steps: int
    ) -> OperatorForecast:
        """Forecast `steps` from `windows` (batch, lookback, columns), which have no gaps.

        `past` is the same channels with their gaps. A channel gets no trust if it is flat, or has
        fewer observations than half of the lags.
        """
        channels = self.by_step.shape[2]
        if self.frame.axes is None:
            windows = windows[..., :channels]
            static = None
        centre, unit = self.frame.centre_and_unit(windows)
        state = self.frame.encode(windows[:, -self.lags :], centre, unit)
        path = self._roll_out(state, static, steps)
        point = self.frame.decode(path[:, self.lags :], centre, unit)[..., :channels]

        trust = self._trust_in_range(path)[:, self.lags :]
        if self.frame.axes is None:
            trust = trust.reshape(-1, channels, steps).mT
        targets = windows[..., :channels]
        varies = (targets != targets[:, -1:]).any(1, keepdim=True)
        well_observed = 2 * (~past.isnan()).sum(1, keepdim=True) >= self.lags
        return OperatorForecast(point, trust * varies * well_observed)

    def _roll_out(self, state: Tensor, static: Tensor | None, steps: int) -> Tensor:
        """Return the state and the `steps` that follow it: (rows, lags + steps, coordinates).

        Values are clipped where trust has ended, so that an unstable operator cannot overflow.
        """
        lowest, highest, width = self._range_seen(state)
        limits = (lowest - _NO_TRUST_MARGIN * width, highest + _NO_TRUST_MARGIN * width)
        matrix = self.matrix.to(state)
        stride = matrix.shape[1] // state.shape[2]
        path = [state]
        for _ in range(math.ceil(steps / stride)):
            following = self.lift(state_of(state.clamp(*limits), static)) @ matrix
            path.append(following.unflatten(1, (stride, -1)).clamp(*limits))
            state = torch.cat([state, path[-1]], 1)[:, -self.lags :]
        return torch.cat(path, 1)[:, : self.lags + steps]

    def _trust_in_range(self, path: Tensor) -> Tensor:
        """Return trust (rows, time, 1), which each step outside the range seen lowers for good."""
        lowest, highest, width = self._range_seen(path)
        outside = (torch.maximum(lowest - path, path - highest) / width).amax(2, keepdim=True)
        lost = (outside - _FULL_TRUST_MARGIN) / (_NO_TRUST_MARGIN - _FULL_TRUST_MARGIN)
        return (1 - lost.clamp(0, 1).cumsum(1)).clamp(min=0)

    def _range_seen(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each coordinate's lowest and highest training value, and their distance."""
        lowest, highest = self.bounds.to(like)
        return lowest, highest, (highest - lowest).clamp(min=1e-9)


def state_of(newest: Tensor, static: Tensor | None) -> Tensor:
    """Join delay coordinates (rows, lags, coordinates) and static covariates into (rows, state)."""
    state = newest.flatten(1)
    return state if static is None else torch.cat([state, static.to(state)], 1)


def by_step(table: Tensor, steps: int) -> Tensor:
    """Return the first `steps` rows of a table whose last row holds from then on."""
    return table[torch.arange(steps).clamp(max=len(table) - 1)]
