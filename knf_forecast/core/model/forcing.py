"""The effect of what is known in advance: the calendar, long cycles and future covariates.

It is taken off the lookback, the rest is forecast, and it is put back on the forecast. Each step's
effect depends on that step's inputs alone, so it is defined at any horizon.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.scaling import divide, level_and_size, widen
from knf_forecast.core.model import calendar
from knf_forecast.core.signal import exporting

_NO_TIME = -1e15  # stands in for NaN, which cannot be sorted
_LOG_LIMIT = 8


@dataclass(frozen=True)
class Basis:
    """A few functions of one input.

    "harmonics" are those from `first` to `last` of the period `of`. A calendar field has an
    indicator for each of its values from `first` to `last`. "linear" and "hinges" read the future
    covariate in column `of`, averaged over the lags `first` to `last`; "static" reads a static one.
    """

    kind: str
    of: float = 0
    first: int = 0
    last: int = 0

    @property
    def column(self) -> int | None:
        """The future covariate that it reads, if any."""
        return int(self.of) if self.kind in ("linear", "hinges") else None

    @property
    def is_time(self) -> bool:
        """Whether it is a function of the time alone."""
        return self.column is None and self.kind != "static"


Term = tuple[Basis, ...]  # one basis, or all products of two


@dataclass(frozen=True)
class Scales:
    """How covariates are read. Each basis of a covariate is zero at its median."""

    future: Tensor  # (5, columns): mean, median, deviation, and the least and most that is read
    knots: Tensor  # (columns, knots), in deviations from the median; NaN where there are fewer
    static: Tensor  # (2, columns): mean and deviation


class Inputs:
    """The bases at every step of some windows, each computed once."""

    def __init__(self, batch: Batch, scales: Scales) -> None:
        self.batch, self.scales, self._found = batch, scales, dict[Basis, Tensor]()
        self.time, self.spread = batch.time, None
        if batch.time is not None and not exporting():
            # Windows overlap, and a panel's series share their times.
            self.time, self.spread = batch.time.nan_to_num(_NO_TIME).unique(return_inverse=True)

    def compact(self, basis: Basis) -> Tensor:
        """(batch, steps, functions), or for a function of time perhaps (times, functions)."""
        if basis not in self._found:
            self._found[basis] = self._of_time(basis) if basis.is_time else self._of_input(basis)
        return self._found[basis]

    def at_steps(self, values: Tensor) -> Tensor:
        """Functions of the distinct times, as (batch, steps, functions)."""
        return values if self.spread is None else values[self.spread]

    def __getitem__(self, basis: Basis) -> Tensor:
        return self.at_steps(self.compact(basis)) if basis.is_time else self.compact(basis)

    def _of_time(self, basis: Basis) -> Tensor:
        assert self.time is not None
        known = self.time > _NO_TIME
        time = torch.where(known, self.time, 0.0)
        if basis.kind == "harmonics":
            values = calendar.harmonics(time, basis.of, basis.first, basis.last)
        else:
            each = torch.arange(basis.first, basis.last + 1, device=time.device)
            values = (calendar.field(basis.kind, time).unsqueeze(-1) == each).float()
        return values * known.unsqueeze(-1)

    def _of_input(self, basis: Basis) -> Tensor:
        column = int(basis.of)
        if basis.kind == "static":
            assert self.batch.static is not None
            raw = widen(self.batch.static[:, None, column : column + 1])
            mean, deviation = self.scales.static[:, column].to(raw)
            return divide(raw - mean, deviation).nan_to_num().clamp(-5, 5).float()
        assert self.batch.future_covariates is not None
        raw = widen(self.batch.future_covariates[..., column])
        mean, median, deviation, least, most = self.scales.future[:, column].to(raw)
        raw = torch.minimum(torch.maximum(torch.where(raw.isnan(), mean, raw), least), most)
        values = divide(raw - median, deviation).float().unsqueeze(1)
        if basis.last:
            lagged = pad(values, (basis.last, 0), "replicate")[..., : -basis.first or None]
            values = avg_pool1d(lagged, basis.last - basis.first + 1, 1)
        values = values.mT
        if basis.kind == "linear":
            return values
        knots = self.scales.knots[column].to(values)
        side = torch.where(knots < 0, -1.0, 1.0)
        return (side * (values - knots)).nan_to_num().relu()


@dataclass(frozen=True)
class Forcing:
    """g(u): a sum of terms in the known inputs u, on a plain or a logarithmic scale.

    With `offset` c, y + c m = (rest + c m) exp(g), where m is the window's mean. Without, y is
    rest + g, in a unit that follows the window's deviation once that leaves the range `sizes`.
    """

    terms: tuple[Term, ...]
    weights: tuple[Tensor, ...]  # for each term (functions, channels), or (f1, f2, channels)
    scales: Scales
    offset: float | None
    sizes: Tensor  # (3, channels): the least, usual and greatest deviation of a training window
    step: float  # of the training data's times; see `Panel.step`

    @property
    def reads_time(self) -> bool:
        """Whether any term needs the times."""
        return any(basis.is_time for term in self.terms for basis in term)

    def acts_on(self, batch: Batch) -> bool:
        """Whether `batch` holds anything that is known in advance."""
        return batch.time is not None or batch.future_covariates is not None

    def effect(self, batch: Batch) -> Tensor:
        """g at every step of the lookback and after it: (batch, steps, channels)."""
        inputs, of_time, others = Inputs(batch, self.scales), list[Tensor](), list[Tensor]()
        for term, weight in zip(self.terms, self.weights, strict=True):
            timed = [basis.is_time for basis in term]
            if any(timed) and batch.time is None:
                continue
            values = [inputs.compact(basis) if all(timed) else inputs[basis] for basis in term]
            part = values[0] @ weight.flatten(1).to(values[0])
            if len(term) == 2:
                part = (part.unflatten(-1, weight.shape[1:]) * values[1].unsqueeze(-1)).sum(-2)
            (of_time if all(timed) else others).append(part)
        if of_time:
            others.append(inputs.at_steps(sum(of_time[1:], of_time[0])))
        known = batch.future_covariates if batch.time is None else batch.time
        assert known is not None
        blank = torch.zeros_like(batch.past[:, :1], dtype=torch.float32)
        return sum(others, blank.expand(-1, known.shape[1], -1))

    def only(self, shares: list[float]) -> "Forcing":
        """With each term scaled by its share, and without those whose share is zero."""
        kept = [index for index, share in enumerate(shares) if share]
        weights = tuple(self.weights[index] * shares[index] for index in kept)
        return replace(self, terms=tuple(self.terms[index] for index in kept), weights=weights)

    def timeless(self) -> "Forcing":
        """Without the terms that need the times."""
        return self.only([not any(basis.is_time for basis in term) for term in self.terms])

    def link(self, past: Tensor, effect: Tensor) -> "Link":
        """How `effect` acts on the windows `past` (batch, lookback, channels) and after them."""
        level, size = level_and_size(past)
        effect = effect.to(past)
        if self.offset is None:
            least, usual, most = self.sizes.to(past)
            unit = usual * divide(size, torch.minimum(torch.maximum(size, least), most))
            return Link(unit * effect, torch.ones_like(effect))
        gain = effect.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        # A window below zero has no level to multiply, and is left alone.
        gain = torch.where((past < 0).any(1, keepdim=True), 1.0, gain)
        return Link(self.offset * level * (gain - 1), gain)


@dataclass
class Link:
    """y = shift + gain * rest, each (batch, steps, channels)."""

    shift: Tensor
    gain: Tensor

    def after(self, steps: int) -> "Link":
        """Without its first `steps`."""
        return Link(self.shift[:, steps:], self.gain[:, steps:])

    def remove(self, values: Tensor) -> Tensor:
        """The rest of `values`, which begin where the link does."""
        steps = values.shape[1]
        return (values - self.shift[:, :steps]) / self.gain[:, :steps]

    def restore(self, rest: Forecast) -> Forecast:
        """The forecast of y, from that of the rest."""
        shift, gain = (part[:, : rest.point.shape[1]] for part in (self.shift, self.gain))
        offsets = rest.offsets * gain.unsqueeze(-1).to(rest.offsets.dtype)
        return replace(rest, point=shift + gain * rest.point, offsets=offsets)
