"""One column of one series, and the windows in which the network reads it.

The fitted model supplies the seasons, the effects and the links. The network is always the
pretrained one, since the detector was taught on its state, so every kind of model finds changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.analysis.subject import ExplainedSeries
from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.data.seasons import CALENDAR_PERIODS, short_and_long_period
from knf_forecast.core.model.forcing import Forcing
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.network.inputs import MOST_INPUTS, Inputs

# This admits a week of half hours, and leaves a year of days to the fitted calendar.
_LONGEST_PERIOD = 340
_LONGEST_LAG = 48


@dataclass(frozen=True)
class Driver:
    """A covariate or another column, with a value or NaN for each step."""

    name: str
    values: Tensor
    may_lag: bool  # whether it may act late, by a lag that each window estimates


@dataclass(frozen=True)
class WatchedColumn:
    """A column (steps,), with NaN where it is missing, and all that may explain it."""

    values: Tensor
    periods: tuple[int, int]
    may_be_non_negative: bool
    drivers: list[Driver]
    # The model's forcing, this column's place among its channels, and its effect (steps,) on it.
    fitted: tuple[Forcing, int, Tensor] | None

    @property
    def lookback(self) -> int:
        """Return the steps in a window."""
        return max(96, 4 * self.periods[0], int(2.5 * self.periods[1]))

    @property
    def warm_up(self) -> int:
        """Return how many values must show what is normal before a change can begin."""
        return max(10, self.periods[0] + 3)

    def windows(self, origins: Tensor, ahead: int = 1) -> tuple[Tensor, Tensor, Inputs | None]:
        """Return the lookbacks before `origins`, marks of a floor at zero, and the inputs."""
        past = _cut(self.values, origins, -self.lookback, 0)
        non_negative = ~(past < 0).any(1, keepdim=True) & self.may_be_non_negative
        paths, offset = [], None
        if self.fitted is not None:
            forcing, channel, effect = self.fitted
            offset, deviation = forcing.offset, window_mean_and_std(past.unsqueeze(2))[1]
            unit = forcing.unit(deviation)[..., channel] if offset is None else 1.0
            paths.append(unit * _cut(effect, origins, -self.lookback, ahead))
        for values in self.driver_paths(origins, ahead):
            mean, deviation = window_mean_and_std(values[:, : self.lookback, None])
            paths.append(safe_divide(values - mean[:, 0], deviation[:, 0]) * (deviation[:, 0] > 0))
        if not paths:
            return past, non_negative, None
        inputs = Inputs(
            paths=torch.stack(paths, 1).nan_to_num(),
            fitted=torch.arange(len(paths)).expand(len(past), -1) < len(paths) - len(self.drivers),
            multiplies=torch.full_like(non_negative, offset is not None),
            offset=offset or 0.0,
            doubt=torch.zeros_like(paths[0]),
        )
        return past, non_negative, inputs

    def with_lags_of(self, origin: int) -> "WatchedColumn":
        """Return the column with each driver delayed by its lag in the window before `origin`."""
        drivers = []
        for driver in self.drivers:
            lag = self._best_lags(driver, torch.tensor([origin]))
            drivers.append(
                Driver(driver.name, _cut(driver.values, -lag, 0, len(self.values))[0], False)
            )
        return replace(self, drivers=drivers)

    def driver_paths(self, origins: Tensor, ahead: int) -> Iterator[Tensor]:
        """Yield each driver over the lookback and `ahead`, at the lag at which it acts."""
        for driver in self.drivers:
            lags = self._best_lags(driver, origins)
            yield _cut(driver.values, origins - lags, -self.lookback, ahead)

    def _best_lags(self, driver: Driver, origins: Tensor) -> Tensor:
        """Return for each window the lag at which a driver's steps go best with the series'."""
        if not driver.may_lag:
            return torch.zeros_like(origins)
        start = -self.lookback - 1
        steps = _cut(self.values, origins, start, 0).diff().nan_to_num()
        moves = _cut(driver.values, origins, start - _LONGEST_LAG, 0).diff().nan_to_num()
        products = moves.unfold(1, self.lookback, 1).flip(1) * steps.unsqueeze(1)
        # A link that has changed its sign would cancel out over the whole window.
        return torch.stack([part.sum(2) for part in products.chunk(4, 2)]).square().sum(0).argmax(1)


def watched_columns(subject: ExplainedSeries) -> Iterator[WatchedColumn]:
    """Yield each column of the series, with gaps at the steps that lack a future covariate."""
    forcing = subject.network.forcing
    batch = subject.panel.gather(np.array([0]), subject.panel.lengths, subject.length, 0)
    columns, future, past = (
        torch.zeros(0, subject.length) if one is None else one[0].double().T
        for one in (batch.past, batch.future_covariates, batch.past_covariates)
    )
    effect = None
    if forcing is not None and forcing.terms and forcing.acts_on(batch):
        effect = forcing.effect(batch)[0].double().T
    named = [
        *(
            Driver(str(n), one, False)
            for n, one in zip(subject.future_columns, future, strict=True)
        ),
        *(Driver(str(n), one, True) for n, one in zip(subject.past_columns, past, strict=True)),
        *(Driver(str(n), one, True) for n, one in zip(subject.columns, columns, strict=True)),
    ]
    for channel, values in enumerate(columns):
        yield WatchedColumn(
            values.masked_fill(future.isnan().any(0), torch.nan),
            _periods(subject),
            subject.network.config.non_negative,
            [named[place] for place in _driver_places(subject, channel)],
            None if forcing is None or effect is None else (forcing, channel, effect[channel]),
        )


def _driver_places(subject: ExplainedSeries, channel: int) -> list[int]:
    """Return places among the future covariates, the past ones and the channels, in that order.

    Those that the fit found to act come first, since the network reads only so many inputs.
    Another channel counts only if the fit found it to act.
    """
    model = subject.network
    layout = model.config.layout
    terms = model.forcing.terms if model.forcing else ()
    acting = [basis.column for term in terms for basis in term if basis.column is not None]
    if isinstance(model, StagedModel) and model.operator is not None:
        # The operator has the channels before the past covariates.
        columns = layout.channels + layout.past
        linked = set((model.operator.terms[channel] % columns).tolist()) - {channel}
        acting += [layout.future + (column + layout.past) % columns for column in sorted(linked)]
    return list(dict.fromkeys([*acting, *range(layout.future + layout.past)]))[: MOST_INPUTS - 1]


def _periods(subject: ExplainedSeries) -> tuple[int, int]:
    """Return a short and a long period, of the calendar's and those that the model found."""
    panel, times = subject.panel, subject.network.times
    periods = [panel.steps_in(days) for days in CALENDAR_PERIODS] if panel.step > 0 else []
    periods += times.seasons if same_step(panel.step, times.step) else ()
    return short_and_long_period([one for one in periods if 2 <= one <= _LONGEST_PERIOD])


def _cut(values: Tensor, origins: Tensor, start: int, stop: int) -> Tensor:
    """Return the steps (origins, stop - start) around each origin, with NaN beyond the ends."""
    places = (origins.unsqueeze(1) + torch.arange(start, stop)).clamp(-1, len(values))
    return pad(values, (1, 1), value=torch.nan)[places + 1]
