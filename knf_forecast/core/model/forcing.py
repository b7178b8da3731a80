"""The forcing: the effect of what is known in advance, such as the calendar and future covariates.

Each step's effect depends only on inputs that are known for that step, so it is defined at any
horizon.

Saved models hold the fields of `Basis`, `CovariateScales` and `Forcing` by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, embedding, pad

from knf_forecast.core.data import calendar
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.model.special_days import SpecialDays
from knf_forecast.core.signal import exporting, to_double

# This stands in for the time of padding, because NaN cannot be sorted.
_NO_TIME = -1e15
# An effect that multiplies is clipped at this logarithm, so that it cannot overflow.
_MAX_LOG_EFFECT = 8
# A static covariate is clipped at this many deviations from its mean.
_MAX_STATIC_DEVIATIONS = 5
_WEDNESDAY, _SUNDAY = 2, 6


@dataclass(frozen=True)
class Basis:
    """A few functions of one input. What `of`, `first` and `last` mean depends on the `kind`:

    - "harmonics": sines and cosines of the harmonics `first` to `last` of the period `of`.
    - "weekday", "monthday", "monthend", "date": an indicator for each value from `first` to `last`.
    - "events": the regressors `first` to `last` of the table of special days. `of` is the year.
    - "rest": how the days off in that table change the indicators of the weekdays `first` to
      `last`. Under a weekday term's weights, it replaces the day's own effect with a Sunday's,
      or that of a working weekend day with a Wednesday's.
    - "flagged_rest": the same for the days off that the future covariate in column `of` flags.
    - "linear": the future covariate in column `of`, averaged over the lags `first` to `last`.
    - "hinges": a hinge function of that same average at each of the covariate's knots.
    - "static": the static covariate in column `of`.
    """

    kind: str
    of: float = 0
    first: int = 0
    last: int = 0

    @property
    def column(self) -> int | None:
        """Return the column of the future covariate that this reads, if it reads one."""
        return int(self.of) if self.kind in ("linear", "hinges", "flagged_rest") else None

    @property
    def reads_lags(self) -> bool:
        """Return whether this reads a covariate at earlier steps."""
        return self.kind in ("linear", "hinges") and self.last > 0

    @property
    def is_time(self) -> bool:
        """Return whether this is a function of the time alone."""
        return self.column is None and self.kind != "static"


# A term is the functions of one basis, or all products of the functions of two.
Term = tuple[Basis, ...]


@dataclass(frozen=True)
class CovariateScales:
    """The statistics by which covariates are standardised."""

    # (7, columns): the mean, the median, the deviation, the range that is read, and the range seen.
    future: Tensor
    knots: Tensor  # (columns, knots), in deviations from the median; NaN where there are fewer
    static: Tensor  # (2, columns): the mean and the deviation

    @property
    def future_median(self) -> Tensor:
        """Return each future covariate's median, at which all of its bases are zero."""
        return self.future[1]

    @property
    def future_deviation(self) -> Tensor:
        """Return each future covariate's deviation, which is zero if it never varied."""
        return self.future[2]

    @property
    def static_deviation(self) -> Tensor:
        """Return each static covariate's deviation, which is zero if it never varied."""
        return self.static[1]

    def standardise_future(self, raw: Tensor, column: int) -> Tensor:
        """Return a future covariate in deviations from its median; NaN is read as its mean."""
        raw = to_double(raw)
        mean, median, deviation, lowest, highest = self.future[:5, column].to(raw)
        filled = torch.where(raw.isnan(), mean, raw)
        clipped = filled.maximum(lowest).minimum(highest)
        return safe_divide(clipped - median, deviation).float()

    def unseen_share(self, covariates: Tensor, columns: slice) -> Tensor:
        """Return the share of each value's distance from its median that the fit never saw."""
        raw = to_double(covariates[..., columns])
        lowest, highest = self.future[-2:, columns].to(raw)
        beyond = (raw - raw.maximum(lowest).minimum(highest)) * (lowest < highest)
        distance = (raw - self.future_median[columns].to(raw)).abs()
        return safe_divide(beyond.abs(), distance).nan_to_num().float()

    def standardise_static(self, raw: Tensor, column: int) -> Tensor:
        """Return a static covariate in deviations from its mean; NaN is read as the mean."""
        raw = to_double(raw)
        mean, deviation = self.static[:, column].to(raw)
        values = safe_divide(raw - mean, deviation).nan_to_num()
        return values.clamp(-_MAX_STATIC_DEVIATIONS, _MAX_STATIC_DEVIATIONS).float()


class BasisValues:
    """Evaluates bases at every step of a batch, each only once and in single precision.

    Windows overlap and series share their times, so a function of time is evaluated at the distinct
    times only. An exported graph cannot find those, and evaluates it at every step.
    The arguments after the batch are those of a `Forcing`.
    """

    def __init__(
        self,
        batch: Batch,
        scales: CovariateScales,
        months: int = 0,
        special_days: SpecialDays | None = None,
        rest_flags: tuple[tuple[int, float], ...] = (),
    ) -> None:
        self._batch = batch
        self._special_days = special_days
        self._rest_flags = rest_flags
        self._scales = scales
        self._cache: dict[Basis, Tensor] = {}
        self._cache_at_steps: dict[Basis, Tensor] = {}
        self._times = None if batch.time is None else calendar.period_start(batch.time, months)
        self._time_of_step = None
        if self._times is not None and not exporting():
            sortable = self._times.nan_to_num(_NO_TIME)
            self._times, self._time_of_step = sortable.unique(return_inverse=True)

    def __getitem__(self, basis: Basis) -> Tensor:
        """Return the basis as (batch, steps, functions); a static one has a single step."""
        if not basis.is_time:
            return self.compact(basis)
        if basis not in self._cache_at_steps:
            self._cache_at_steps[basis] = self.at_steps(self.compact(basis))
        return self._cache_at_steps[basis]

    def compact(self, basis: Basis) -> Tensor:
        """Return a basis of time at the distinct times, and any other basis at every step."""
        if basis not in self._cache:
            if basis.is_time:
                self._cache[basis] = self._of_time(basis)
            elif basis.kind == "static":
                self._cache[basis] = self._of_static_covariate(basis)
            elif basis.kind == "flagged_rest":
                self._cache[basis] = self._of_rest_flag(basis)
            else:
                self._cache[basis] = self._of_future_covariate(basis)
        return self._cache[basis]

    def at_steps(self, values: Tensor) -> Tensor:
        """Expand values at the distinct times to (batch, steps, functions)."""
        return values if self._time_of_step is None else embedding(self._time_of_step, values)

    def _of_time(self, basis: Basis) -> Tensor:
        """Evaluate harmonics or calendar indicators, which are zero in the padding."""
        time, known = self._known_times()
        if basis.kind == "harmonics":
            values = calendar.harmonics(time, basis.of, basis.first, basis.last)
        elif basis.kind == "events":
            assert self._special_days is not None
            values = self._special_days.indicators_at(time)[..., basis.first : basis.last + 1]
        elif basis.kind == "rest":
            assert self._special_days is not None
            shares = self._special_days.rest_shares_at(time).unsqueeze(-1)
            acts_as = torch.where(shares < 0, _WEDNESDAY, _SUNDAY)
            values = shares.abs() * change_of_weekday(
                self.compact(_weekdays_of(basis)), basis, acts_as
            )
        else:
            indicated = torch.arange(basis.first, basis.last + 1, device=time.device)
            values = (calendar.field(basis.kind, time).unsqueeze(-1) == indicated).float()
        return values * known.unsqueeze(-1)

    def _of_rest_flag(self, basis: Basis) -> Tensor:
        """Evaluate a flag's change to the weekday. A day of the table keeps its own rest share."""
        time, is_open = self._known_times()
        if self._special_days is not None:
            is_open = is_open & self._special_days.is_ordinary_at(time)
        working = self.at_steps(is_open.unsqueeze(-1).float())
        shares = {}
        for column, factor in self._rest_flags:
            shares[column] = working * (factor * self[Basis("linear", column)]).clamp(0, 1)
            working = working - shares[column]
        return shares[int(basis.of)] * change_of_weekday(self[_weekdays_of(basis)], basis)

    def _known_times(self) -> tuple[Tensor, Tensor]:
        """Return the distinct times with zero for the padding, and a mask of the real ones."""
        assert self._times is not None
        known = self._times > _NO_TIME
        return torch.where(known, self._times, 0.0), known

    def _of_static_covariate(self, basis: Basis) -> Tensor:
        """Evaluate a static covariate: (batch, 1, 1)."""
        assert self._batch.static is not None
        column = int(basis.of)
        return self._scales.standardise_static(
            self._batch.static[:, None, column : column + 1], column
        )

    def _of_future_covariate(self, basis: Basis) -> Tensor:
        """Evaluate a future covariate's mean over some lags, or the hinges of that mean."""
        assert self._batch.future_covariates is not None
        column = int(basis.of)
        if basis.kind == "linear" and not basis.last:
            raw = self._batch.future_covariates[..., column]
            return self._scales.standardise_future(raw, column).unsqueeze(-1)
        if basis.kind == "linear":
            # Before the first step, the covariate is taken to have had that step's value.
            lagged = pad(self[Basis("linear", column)].mT, (basis.last, 0), "replicate")
            lagged = lagged[..., : -basis.first or None]
            return avg_pool1d(lagged, basis.last - basis.first + 1, 1).mT
        values = self[replace(basis, kind="linear")]
        # Each hinge opens away from the median, so that all of them are zero there.
        knots = self._scales.knots[column].to(values)
        direction = torch.where(knots < 0, -1.0, 1.0).to(values)
        return ((values - knots.nan_to_num()) * (direction * ~knots.isnan())).relu()


@dataclass(frozen=True)
class Forcing:
    """g(u): a weighted sum of terms in the known inputs u, which adds to a series or multiplies it.

    With `offset` c, y + c m = (residual + c m) exp(g), where m is the window's mean. With None,
    y = residual + unit * g. The unit is the usual deviation of a training window, and follows the
    window's own deviation as far as that lies outside the range in `sizes`.
    """

    terms: tuple[Term, ...]
    # For each term (functions, channels), or for a product (functions, functions, channels).
    weights: tuple[Tensor, ...]
    scales: CovariateScales
    offset: float | None
    sizes: Tensor  # (3, channels): the low end of that range, the usual deviation, and the high end
    step: float  # between the training data's times, in days; negative for an integer index
    # For monthly or coarser data, the months in a step; a time is then read as its period's start.
    months: int = 0
    # The covariates that varied in training. The network may give them an effect of its own.
    watched_columns: tuple[int, ...] = ()
    special_days: SpecialDays | None = None
    # For each covariate that flags days off: its column, and its rest share per standardised unit.
    rest_flags: tuple[tuple[int, float], ...] = ()

    @property
    def reads_time(self) -> bool:
        """Return whether any term needs the times."""
        return any(_reads_time(term) for term in self.terms)

    def acts_on(self, batch: Batch) -> bool:
        """Return whether `batch` holds anything that is known in advance."""
        return batch.time is not None or batch.future_covariates is not None

    def effect(self, batch: Batch) -> Tensor:
        """Return g at every step of the lookback and after it: (batch, steps, channels).

        If the batch has no times, the terms that need them are left out.
        """
        effects = self.effects_by_group(batch, [0] * len(self.terms))
        return sum(effects.values(), self.no_effect(batch))

    def no_effect(self, batch: Batch) -> Tensor:
        """Return zeros in the shape of `effect`."""
        known_inputs = batch.future_covariates if batch.time is None else batch.time
        assert known_inputs is not None
        zero = torch.zeros_like(batch.past[:, :1], dtype=torch.float32)
        return zero.expand(-1, known_inputs.shape[1], -1)

    def effects_by_group(self, batch: Batch, groups: Sequence[int]) -> dict[int, Tensor]:
        """Return the effect of each group of terms, given the number of each term's group."""
        bases = BasisValues(batch, self.scales, self.months, self.special_days, self.rest_flags)
        at_distinct_times: dict[int, list[Tensor]] = {}
        of_covariates: dict[tuple[int, int], list[Tensor]] = {}
        for term, weight, group in zip(self.terms, self.weights, groups, strict=True):
            if batch.time is None and _reads_time(term):
                continue
            if all(basis.is_time for basis in term):
                effect = _weighted_sum([bases.compact(basis) for basis in term], weight)
                at_distinct_times.setdefault(group, []).append(effect)
            else:
                effect = _weighted_sum([bases[basis] for basis in term], weight)
                column = next(basis.column for basis in term if basis.column is not None)
                of_covariates.setdefault((group, column), []).append(effect)
        at_steps: dict[int, list[Tensor]] = {}
        for (group, column), effects in of_covariates.items():
            effect = self._extrapolated(sum(effects[1:], effects[0]), batch, column)
            at_steps.setdefault(group, []).append(effect)
        for group, effects in at_distinct_times.items():
            at_steps.setdefault(group, []).append(bases.at_steps(sum(effects[1:], effects[0])))
        return {group: sum(effects[1:], effects[0]) for group, effects in at_steps.items()}

    def _extrapolated(self, effect: Tensor, batch: Batch, column: int) -> Tensor:
        """Let an effect that multiplies rise linearly beyond the covariate's seen range."""
        if self.offset is None:
            return effect
        assert batch.future_covariates is not None
        share = self.scales.unseen_share(batch.future_covariates, slice(column, column + 1))
        unseen = (effect * share).relu()
        return effect - unseen + unseen.log1p()

    def scaled_by(self, shares: list[float]) -> "Forcing":
        """Return a copy with each term scaled by its share, and dropped if that is zero."""
        kept = [index for index, share in enumerate(shares) if share]
        weights = tuple(self.weights[index] * shares[index] for index in kept)
        return replace(self, terms=tuple(self.terms[index] for index in kept), weights=weights)

    def without_time_terms(self) -> "Forcing":
        """Return a copy without the terms that need the times."""
        return self.scaled_by([not _reads_time(term) for term in self.terms])

    def link(self, past: Tensor, effect: Tensor) -> "Link":
        """Return how `effect` acts on windows `past` (batch, lookback, channels) and after them."""
        mean, deviation = window_mean_and_std(past)
        effect = effect.to(past)
        if self.offset is None:
            return Link(shift=self.unit(deviation) * effect, gain=torch.ones_like(effect))
        gain = effect.clamp(-_MAX_LOG_EFFECT, _MAX_LOG_EFFECT).exp()
        return Link(shift=self.offset * mean * (gain - 1), gain=gain)

    def unit(self, deviation: Tensor) -> Tensor:
        """Return the unit of an effect that adds, for windows with this deviation."""
        lowest, usual, highest = self.sizes.to(deviation)
        return usual * safe_divide(deviation, deviation.maximum(lowest).minimum(highest))


@dataclass
class Link:
    """The map y = shift + gain * residual, with one value for each (batch, step, channel)."""

    shift: Tensor
    gain: Tensor

    def after(self, steps: int) -> "Link":
        """Return the link without its first `steps`."""
        return Link(self.shift[:, steps:], self.gain[:, steps:])

    def remove(self, values: Tensor) -> Tensor:
        """Return the residual of `values`, which begin where the link does."""
        steps = values.shape[1]
        return (values - self.shift[:, :steps]) / self.gain[:, :steps]

    def restore(self, residual: Tensor) -> Tensor:
        """Invert `remove`."""
        steps = residual.shape[1]
        return self.shift[:, :steps] + self.gain[:, :steps] * residual


def change_of_weekday(weekdays: Tensor, basis: Basis, to: Tensor | int = _SUNDAY) -> Tensor:
    """Return the indicators of the weekday `to` less `weekdays`, from `first` to `last`."""
    indicated = torch.arange(basis.first, basis.last + 1, device=weekdays.device)
    return (indicated == to).float() - weekdays


def _weekdays_of(basis: Basis) -> Basis:
    """Return the indicators of the weekdays that a basis of days off changes."""
    return Basis("weekday", 0, basis.first, basis.last)


def _reads_time(term: Term) -> bool:
    """Return whether any basis of the term needs the times."""
    return any(basis.is_time or basis.kind == "flagged_rest" for basis in term)


def _weighted_sum(factors: list[Tensor], weight: Tensor) -> Tensor:
    """Return one term's effect (..., channels), from the values (..., functions) of its bases."""
    effect = factors[0] @ weight.flatten(1).to(factors[0])
    if len(factors) == 1:
        return effect
    # Applying the weights between the two factors avoids forming all of their products.
    return (effect.unflatten(-1, weight.shape[1:]) * factors[1].unsqueeze(-1)).sum(-2)
