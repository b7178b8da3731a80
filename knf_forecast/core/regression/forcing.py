"""Fit the forcing, which is the effect of the calendar and of future covariates, by regression.

A first fit uses the usual terms, and shows whether effects add or multiply. Its errors show the
holidays, the effects that come late, the one-off shocks and the outliers. A second fit has terms
for the first two, and is spared the others. Nothing is held out.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from knf_forecast.core.data.calendar import YEAR, months_in
from knf_forecast.core.data.scaling import forward_fill, safe_divide
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.regression import terms as candidates
from knf_forecast.core.regression.delays import delayed_terms
from knf_forecast.core.regression.design import Sample, measure_covariates
from knf_forecast.core.regression.ridge import regress
from knf_forecast.core.regression.robust import distance_from_neighbours, outlier_weights
from knf_forecast.core.regression.sample_weights import SampleWeights, columns_with_equal_weights
from knf_forecast.core.regression.shocks import repeats_each_year, shocks_at
from knf_forecast.core.regression.special_days import Holidays, find_holidays
from knf_forecast.core.regression.term_fit import Design, TermFit
from knf_forecast.core.regression.wavelets import Wavelets

# The offset c of the scale log(y / mean + c), on which an effect multiplies the series.
# It distorts the effect a little, so a smaller one is used unless this share of the values is near
# zero.
_LOG_OFFSET = 0.1
_SMALL_LOG_OFFSET = 0.01
_NEAR_ZERO_SHARE = 0.002
# Among series of one scale, an added effect keeps the data's units until a window's deviation is
# this many times larger or smaller than usual. From there on it follows that deviation.
_SAME_SCALE_FACTOR = 3
# Beyond this many covariates, none is searched for late effects.
_MAX_DELAYED_COVARIATES = 24


def fit_forcing(windows: Windows, earlier: Forcing | None = None) -> Forcing | None:
    """Return the forcing of `windows`, or the `earlier` one if that explains them about as well."""
    regression = ForcingRegression(windows)
    if not regression.solvable:
        return earlier
    forcing = regression.solve(regression.best_offset())
    if earlier is not None and not regression.prefers(forcing, earlier):
        return earlier
    return forcing if forcing.terms or forcing.watched_columns else None


class ForcingRegression:
    """The regression of the rows that `windows` read on their calendar and future covariates.

    Each value counts by its own sample weight, and a missing one does not count. Channels whose
    weights are equal are fitted together.
    """

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._weights = SampleWeights.of(windows)
        counted = self._weights.counted
        self._scales = measure_covariates(counted.visible_panel)
        memory = candidates.covariate_memory(windows.panel.step, windows.config.memory)
        self._span = candidates.span_of(counted)
        self.terms = candidates.candidate_terms(counted, self._scales, memory, self._span)
        self._first_fits: dict[float | None, tuple[Tensor, TermFit]] = {}

    @property
    def solvable(self) -> bool:
        """Return whether there are terms, and two values of one series and channel to compare."""
        has_terms = bool(self.terms) or self._windows.config.holidays is not None
        return has_terms and bool(channel_groups(self._sample))

    def best_offset(self) -> float | None:
        """Return None if the effects add, and else the offset with which they multiply."""
        sample = self._sample
        known = sample.sample_weight > 0
        # A few negative values are returns or corrections, in a series whose floor is zero.
        is_signed = ((sample.values < 0).sum(0) > 0.01 * known.sum(0) + 1).any()
        if is_signed or not self._windows.config.non_negative or (self._levels < 0).any():
            return None
        near_zero = (sample.values <= _LOG_OFFSET * self._levels).float().mean(0).max()
        offset = _LOG_OFFSET if near_zero > _NEAR_ZERO_SHARE else _SMALL_LOG_OFFSET
        errors = []
        for one in (None, offset):
            fit = self._first_fit(one)[1]
            errors.append(self._error(one, fit.fitted(), fit.weights.values()))
        adding, multiplying = errors
        # Effects that multiply keep their meaning when the level changes, so they win a near tie.
        return None if adding < 0.95 * multiplying else offset

    def prefers(self, forcing: Forcing, earlier: Forcing) -> bool:
        """Return whether `forcing`, which has seen these rows, would beat `earlier` on new ones."""
        errors = []
        for one, fitted_here in ((forcing, forcing.weights), (earlier, ())):
            effect = self._sample.effect_of(one)
            if one.offset is None:
                effect = effect * safe_divide(one.unit(self._deviations), self._units)
            errors.append(self._error(one.offset, effect, fitted_here))
        return errors[0] < errors[1]

    def solve(self, offset: float | None) -> Forcing:
        """Return the forcing that adds if `offset` is None, and else the one that multiplies."""
        sample = self._sample
        targets, first = self._first_fit(offset)
        errors = targets - first.fitted()
        # Shocks and holidays may have bent the trend and the year, so they are sought without them.
        with_year = targets - first.effect(lambda term: not candidates.is_yearly(term))

        holidays = Holidays()
        if self._windows.config.architecture.calendar and sample.step > 0:
            holidays = find_holidays(sample, first, with_year, self._windows.config)
        sample = sample.with_days_off(holidays.days, holidays.flags)
        is_special = sample.is_day_off_or_event
        shocks, year = self._shocks_and_year(first, with_year, is_special)
        kept = [term for term in first.weights if not candidates.is_yearly(term)]
        terms = [term for term in self.terms if term in kept or term in year]
        terms += holidays.terms
        if len(self._watched_columns) <= _MAX_DELAYED_COVARIATES:
            terms += [term for term in delayed_terms(sample, errors, kept) if term not in terms]

        targets = self._targets(sample.values, offset) - shocks
        second = fit_robustly(Design(sample, terms), targets, errors - shocks, is_special)
        return self._forcing_of(second, offset, holidays)

    def _first_fit(self, offset: float | None) -> tuple[Tensor, TermFit]:
        """Return the targets, with the last value in any gap, and the fit of the usual terms."""
        if offset not in self._first_fits:
            targets = self._targets(forward_fill(self._sample.values), offset)
            ridge = regress(self._first_wavelets, targets, self._first_design.groups)
            self._first_fits[offset] = targets, TermFit(self._first_design, ridge.coefficients)
        return self._first_fits[offset]

    def _error(self, offset: float | None, effect: Tensor, weights: Iterable[Tensor]) -> float:
        """Return the mean error of `effect` (rows, channels) around a level that is free to move.

        It is in each series' own deviations, whether the effect adds or multiplies, and has
        Akaike's allowance for the `weights` that were fitted to these rows.
        """
        sample = self._sample
        values = forward_fill(sample.values)
        errors = distance_from_neighbours(self._targets(values, offset) - effect)
        if offset is None:
            errors = errors.abs() * self._units
        else:
            errors = (-errors).clamp(max=8).expm1().abs() * (values + offset * self._levels).abs()
        errors = safe_divide(errors, self._deviations).nan_to_num().clamp(max=3)
        mean = (errors * sample.sample_weight * sample.recency[:, None]).mean()
        return float(mean * (1 + sum(one[..., 0].count_nonzero() for one in weights) / len(errors)))

    def _shocks_and_year(
        self, first: TermFit, errors: Tensor, is_special: Tensor
    ) -> tuple[Tensor, list[Term]]:
        """Return the part of `errors` that must not pass for the year, and the year's terms."""
        sample = self._sample
        year = [term for term in self.terms if candidates.is_yearly(term)]
        weight = (sample.sample_weight * ~is_special[:, None]).numpy()
        rows = sample.moment, errors.numpy(), weight, sample.step
        # Any curve is a line plus a year, until the history has shown the year about twice.
        if not year or (self._span < 1.85 * YEAR and not repeats_each_year(*rows, sample.series)):
            return torch.zeros_like(errors), []
        shocks = torch.from_numpy(shocks_at(*rows)).float()
        return shocks, [term for term in year if shocks.any() or term in first.weights]

    def _forcing_of(self, fit: TermFit, offset: float | None, holidays: Holidays) -> Forcing:
        weights = fit.weights
        for term, weight in fit.weights.items():
            for rest_term in candidates.rest_terms(term, holidays.days, holidays.flags):
                weights[rest_term] = weight.clone()
        usual = self._usual_deviation
        lowest = torch.where(self._same_scale, usual * (1 / _SAME_SCALE_FACTOR), usual)
        highest = torch.where(self._same_scale, usual * _SAME_SCALE_FACTOR, usual)
        return Forcing(
            terms=tuple(weights),
            weights=tuple(weights.values()),
            scales=self._scales,
            offset=offset,
            sizes=torch.stack([lowest, usual, highest]),
            step=self._windows.panel.step,
            months=months_in(self._windows.panel.step),
            watched_columns=self._watched_columns,
            special_days=holidays.days,
            rest_flags=holidays.flags,
        )

    def _targets(self, values: Tensor, offset: float | None) -> Tensor:
        """Put the sampled `values` (rows, channels) on the scale on which the effect adds."""
        return on_effect_scale(values, self._levels, self._units, offset)

    @cached_property
    def _levels(self) -> Tensor:
        """Return the mean (rows, channels) of each row's series."""
        return torch.from_numpy(self._weights.counted.means_and_stds[0])[self._sample.series]

    @cached_property
    def _deviations(self) -> Tensor:
        """Return the usual deviation (rows, channels) of a lookback of each row's series."""
        deviations = torch.from_numpy(self._weights.counted.means_and_stds[1])
        return deviations[self._sample.series].nan_to_num()

    @cached_property
    def _units(self) -> Tensor:
        """Return the unit (rows, channels) of an effect that adds, or zero in a flat channel."""
        usual = self._usual_deviation
        return torch.where(self._same_scale, usual, self._deviations) * (usual > 0)

    @cached_property
    def _sample(self) -> Sample:
        """Return the sampled rows, which every call of `solve` shares."""
        step, lookback = self._windows.panel.step, self._windows.config.memory
        reach = candidates.covariate_reach(step, lookback) if self._watched_columns else 0
        return Sample(self._weights, self._scales, reach)

    @cached_property
    def _first_design(self) -> Design:
        return Design(self._sample, self.terms)

    @cached_property
    def _first_wavelets(self) -> Wavelets:
        """Return the transformed inputs under the mean weight of all channels."""
        weight = self._sample.sample_weight.mean(1)
        return Wavelets(self._sample.rows(self._first_design.inputs, weight))

    @cached_property
    def _watched_columns(self) -> tuple[int, ...]:
        return tuple(self._scales.future_deviation.nonzero()[:, 0].tolist())

    @cached_property
    def _usual_deviation(self) -> Tensor:
        """Return the median over series of a lookback's deviation: (channels,)."""
        _, deviations = self._weights.counted.means_and_stds
        return torch.from_numpy(deviations).nanmedian(0).values.nan_to_num()

    @cached_property
    def _same_scale(self) -> Tensor:
        """Return, for each channel, whether its series may share their units."""
        return torch.from_numpy(self._weights.counted.same_scale)


def on_effect_scale(values: Tensor, level: Tensor, unit: Tensor, offset: float | None) -> Tensor:
    """Return `values` in their `unit`, or with an `offset` as logarithms; zero where unknown."""
    if offset is None:
        return (safe_divide(values - level, unit) * (unit > 0)).nan_to_num().float()
    return (safe_divide(values, level).clamp(min=0) + offset).log().nan_to_num().float()


def fit_robustly(design: Design, targets: Tensor, errors: Tensor, is_exempt: Tensor) -> TermFit:
    """Fit `targets` (rows, channels), with little weight where an earlier fit's `errors` are large.

    The rows that `is_exempt` marks keep their weight. A channel with no rows gets zeros.
    """
    sample = design.sample
    coefficients = targets.new_zeros(design.inputs.shape[1], targets.shape[1])
    for channels in channel_groups(sample) if design.terms else ():
        sample_weight = sample.sample_weight[:, channels[0]]
        used = sample_weight > 0
        rows = sample.rows(design.inputs, sample_weight)
        weight = outlier_weights(errors[used][:, channels], rows.series, rows.count)
        rows = replace(rows, weight=rows.weight * weight.masked_fill(is_exempt[used], 1))
        fit = regress(Wavelets(rows), targets[used][:, channels], design.groups)
        coefficients[:, channels] = fit.coefficients
    return TermFit(design, coefficients)


def channel_groups(sample: Sample) -> list[list[int]]:
    """Return the sets of channels with equal weights, but for those with nothing to compare."""
    return [
        channels
        for channels in columns_with_equal_weights(sample.sample_weight)
        if sample.rows(sample.trend, sample.sample_weight[:, channels[0]]).has_pairs
    ]
