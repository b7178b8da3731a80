"""One column of one series, and the windows in which the network reads it.

The fitted model supplies the seasons, the effects and the links. The network is always the
pretrained one, since the detector was taught on its state, so every kind of model finds changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.analysis.subject import ExplainedSeries
from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.seasons import CALENDAR_PERIODS, short_and_long_period
from knf_forecast.core.model.effects import fitted_effects
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.network.inputs import MOST_INPUTS, Inputs
from knf_forecast.core.network.weighting import weighted_mean

# This admits a week of half hours, and leaves a year of days to the fitted calendar.
_LONGEST_PERIOD = 340
_LONGEST_LAG = 48


@dataclass(frozen=True)
class Driver:
    """A covariate or another column, with a value or NaN for each step."""

    name: str
    values: Tensor
    may_lag: bool = False  # whether it may act late, by a lag that each window estimates
    effect: Tensor | None = None  # what the fit found that it does


@dataclass(frozen=True)
class Watched:
    """A column (steps,), with NaN where it is missing, and all that may explain it."""

    values: Tensor
    periods: tuple[int, int]
    may_be_non_negative: bool
    drivers: list[Driver] = field(default_factory=list)
    calendar: Tensor | None = None  # the fitted effect of the dates
    offset: float | None = None  # of effects that multiply, as in `Forcing`

    @property
    def lookback(self) -> int:
        """Return the steps in a window."""
        return max(96, 4 * self.periods[0], int(2.5 * self.periods[1]))

    @property
    def warm_up(self) -> int:
        """Return how many values must show what is normal before a change can begin."""
        return max(10, self.periods[0] + 3)

    def windows(self, origins: Tensor, ahead: int = 1) -> tuple[Tensor, Tensor, Inputs | None]:
        """Return the lookbacks before `origins`, whether each has a floor at zero, and the inputs."""
        length = min(self.lookback, int(origins.max()))
        past = self._cut(self.values, origins, -length, 0)
        non_negative = ~(past < 0).any(1, keepdim=True) & self.may_be_non_negative
        inside = ((~past.isnan()).cumsum(1) > 0).double()
        effects = [self.calendar, *(driver.effect for driver in self.drivers)]
        fitted = [self._cut(one, origins, -length, ahead) for one in effects if one is not None]
        raw = []
        for values in self.driver_paths(origins, ahead):
            known = inside * ~values[:, :length].isnan()
            centred = (values - weighted_mean(values[:, :length].nan_to_num(), known)).nan_to_num()
            deviation = weighted_mean(centred[:, :length].square(), known).sqrt()
            raw.append(torch.where(deviation > 0, centred / deviation, 0.0))
        if not fitted and not raw:
            return past, non_negative, None
        paths = torch.stack([*fitted[: max(MOST_INPUTS - len(raw), 1)], *raw], 1).nan_to_num()
        is_fitted = torch.arange(paths.shape[1]) < paths.shape[1] - len(raw)
        multiplies = torch.full_like(non_negative, self.offset is not None)
        inputs = Inputs(
            paths, is_fitted.expand(len(past), -1), multiplies, self.offset or 0.0, 0 * paths[:, 0]
        )
        return past, non_negative, inputs

    def driver_paths(self, origins: Tensor, ahead: int) -> Iterator[Tensor]:
        """Yield each driver over the lookback and `ahead`, at the lag at which it acts."""
        length = min(self.lookback, int(origins.max()))
        for driver in self.drivers:
            lags = self._best_lags(driver, origins) if driver.may_lag else 0
            yield self._cut(driver.values, origins - lags, -length, ahead)

    def _best_lags(self, driver: Driver, origins: Tensor) -> Tensor:
        """Return the lag at which a driver's steps go best with the series', early or late in each window."""
        length = self.lookback
        steps = self._cut(self.values, origins, -length - 1, 0).diff().nan_to_num()
        moves = self._cut(driver.values, origins, -length - 1 - _LONGEST_LAG, 0).diff().nan_to_num()
        products = moves.unfold(1, length, 1).flip(1) * steps.unsqueeze(1)
        # A link that has changed its sign would cancel out over the whole window.
        return sum(part.sum(2).square() for part in products.chunk(4, 2)).argmax(1)  # type: ignore[union-attr]

    @staticmethod
    def _cut(values: Tensor, origins: Tensor, start: int, stop: int) -> Tensor:
        """Return the steps (origins, stop - start) around each origin, with NaN beyond the ends."""
        places = (origins.unsqueeze(1) + torch.arange(start, stop)).clamp(-1, len(values))
        return pad(values, (1, 1), value=torch.nan)[places + 1]


def watched_columns(subject: ExplainedSeries) -> Iterator[Watched]:
    """Yield each column of the series, with gaps at the steps that lack a future covariate."""
    model, forcing = subject.network, subject.network.forcing
    batch = subject.panel.gather(np.array([0]), subject.panel.lengths, subject.length, 0)
    columns = batch.past[0].double().T
    effects = fitted_effects(forcing, batch) if forcing and forcing.acts_on(batch) else {}
    future, past = (
        torch.zeros(0, subject.length) if one is None else one[0].double().T
        for one in (batch.future_covariates, batch.past_covariates)
    )
    for channel, values in enumerate(columns):
        unit = 1.0 if forcing is None or forcing.offset is not None else forcing.sizes[1, channel]
        paths = {cause: effect[0, :, channel].double() * unit for cause, effect in effects.items()}
        drivers = [
            Driver(str(name), future[column], effect=paths.pop(column, None))
            for column, name in enumerate(subject.future_columns)
        ]
        drivers += [
            Driver(str(name), one, True)
            for name, one in zip(subject.past_columns, past, strict=True)
        ]
        linked = _linked_channels(subject, channel)
        drivers += [Driver(str(subject.columns[one]), columns[one], True) for one in linked]
        yield Watched(
            values.masked_fill(future.isnan().any(0), torch.nan),
            _periods(subject),
            model.config.non_negative,
            drivers,
            sum(paths.values()) if paths else None,  # type: ignore[arg-type]
            forcing.offset if forcing else None,
        )


def _linked_channels(subject: ExplainedSeries, channel: int) -> list[int]:
    """Return the other channels that the fitted operator reads for this one."""
    model = subject.network
    if not isinstance(model, StagedModel) or model.operator is None:
        return []
    columns = (model.operator.terms[channel] % len(model.operator.terms)).unique().tolist()
    return [column for column in columns if channel != column < len(subject.columns)]


def _periods(subject: ExplainedSeries) -> tuple[int, int]:
    """Return the periods of the calendar, or else those that the model found."""
    panel, times = subject.panel, subject.network.times
    periods = [panel.steps_in(days) for days in CALENDAR_PERIODS] if panel.step > 0 else []
    periods += times.seasons if same_step(panel.step, times.step) else ()
    return short_and_long_period([one for one in periods if 2 <= one <= _LONGEST_PERIOD])
