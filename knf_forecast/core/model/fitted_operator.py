"""A global Koopman operator fitted to the whole history: extended dynamic mode decomposition.

The state is the newest steps of the channels and past covariates. It is lifted through measurement
functions, a matrix maps that to the next steps, and these are lifted again, to any horizon.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.data.scaling import divide, level_and_size
from knf_forecast.core.model.measurements import FUNCTIONS

# The leading directions of the state that get powers, an exponential and products.
MOST_POLYNOMIAL = 6
_POWERS = ("x^3", "x^4", "exp")
# Trust falls from one to none between these distances outside the range seen, as shares of it.
_MARGINS = (0.1, 0.4)


@dataclass(frozen=True)
class Frame:
    """How windows (batch, time, columns) become the operator's coordinates, and forecasts return.

    Columns are the target's channels, then any past covariates.
    """

    centre: Tensor | None  # (columns,) in the data's units; None centres on each last value
    unit: Tensor | None  # (columns,) in the data's units; None uses each window's deviation
    compressed: bool  # whether asinh tames the tails
    # (columns, coordinates), orthonormal, so that many columns need few coordinates. With None,
    # each channel is advanced on its own, by the same operator.
    axes: Tensor | None

    def locate(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the unit of each window, which has no gaps."""
        centre = windows[:, -1:] if self.centre is None else self.centre.to(windows)
        return centre, level_and_size(windows)[1] if self.unit is None else self.unit.to(windows)

    def enter(self, values: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """(batch, time, columns) to (rows, time, coordinates)."""
        values = divide(values - centre, unit)
        if self.compressed:
            values = values.sign() * (values.abs() + (values.square() + 1).sqrt()).log()
        if self.axes is None:
            return values.mT.flatten(0, 1).unsqueeze(-1)
        return values @ self.axes.to(values)

    def leave(self, path: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """Invert `enter`."""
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

    directions: Tensor | None = None  # (state, polynomial and sines)
    phases: Tensor | None = None  # (sines,); a phase makes each a mixture of a sine and a cosine

    def __call__(self, state: Tensor) -> Tensor:
        """(rows, state) to (rows, measurements)."""
        measured = [state, torch.ones_like(state[:, :1])]
        if self.directions is not None and self.phases is not None:
            latent = state @ self.directions.to(state)
            leading, count = latent[:, : -len(self.phases)], len(self.phases)
            left, right = torch.triu_indices(*[leading.shape[1]] * 2, device=state.device)
            measured.append(leading[:, left] * leading[:, right])
            measured += [FUNCTIONS[name](leading) for name in _POWERS]
            measured.append(FUNCTIONS["sin"](latent[:, -count:] + self.phases.to(state)))
        return torch.cat(measured, 1)


@dataclass(frozen=True)
class FittedOperator:
    """x[t + 1 ... t + stride] = G(x[t - lags + 1 ... t], static) K, and how much of it to use."""

    frame: Frame
    lift: Lift
    lags: int
    matrix: Tensor  # K: (measurements, stride * coordinates)
    bounds: Tensor  # (2, coordinates): the least and greatest value seen
    # (2, steps, channels), the last step's holding from then on: its share of the forecast, and the
    # factor by which that share changes the size of the errors.
    by_step: Tensor

    def forecast(
        self, windows: Tensor, past: Tensor, static: Tensor | None, steps: int
    ) -> tuple[Tensor, Tensor]:
        """The forecast (batch, steps, channels) from `windows` without gaps, and the trust in it.

        Trust is one within the range seen in training, and ends once the state has left it. A
        channel whose `past` is flat, or is observed for under half of the lags, has none.
        """
        channels = self.by_step.shape[2]
        if self.frame.axes is None:
            windows, static = windows[..., :channels], None
        centre, unit = self.frame.locate(windows)
        state = self.frame.enter(windows[:, -self.lags :], centre, unit)
        least, most = self.bounds.to(state)
        width, matrix = (most - least).clamp(min=1e-9), self.matrix.to(state)
        limits = least - _MARGINS[1] * width, most + _MARGINS[1] * width
        path, stride = [state], matrix.shape[1] // state.shape[2]
        for _ in range(-(-steps // stride)):
            moved = self.lift(state_of(state.clamp(*limits), static)) @ matrix
            path.append(moved.unflatten(1, (stride, -1)).clamp(*limits))
            state = torch.cat([state, path[-1]], 1)[:, -self.lags :]
        whole = torch.cat(path, 1)[:, : self.lags + steps]
        outside = (torch.maximum(least - whole, whole - most) / width).amax(2, keepdim=True)
        doubt = ((outside - _MARGINS[0]) / (_MARGINS[1] - _MARGINS[0])).clamp(0, 1)
        trust = (1 - doubt.cumsum(1)[:, self.lags :]).clamp(min=0)
        if self.frame.axes is None:
            trust = trust.reshape(-1, windows.shape[2], steps).mT
        own = windows[..., :channels]
        trust = trust * (own != own[:, -1:]).any(1, keepdim=True)
        trust = trust * (2 * (~past.isnan()).sum(1, keepdim=True) >= self.lags)
        return self.frame.leave(whole[:, self.lags :], centre, unit)[..., :channels], trust


def state_of(newest: Tensor, static: Tensor | None) -> Tensor:
    """Delay coordinates (rows, lags, coordinates) and static covariates, as (rows, state)."""
    state = newest.flatten(1)
    return state if static is None else torch.cat([state, static.to(state)], 1)


def by_step(table: Tensor, steps: int) -> Tensor:
    """The first `steps` rows of a table whose last row holds from then on."""
    return table[torch.arange(steps).clamp(max=len(table) - 1)]
