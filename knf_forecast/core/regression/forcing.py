"""Fit the forcing, which is the effect of the calendar and of future covariates, by regression.

A first fit uses the usual terms. Its errors show the holidays, the effects that come late, the
one-off shocks and the outliers. A second fit has terms for the first two, and is spared the others.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from knf_forecast.core.data.calendar import months_in
from knf_forecast.core.data.scaling import forward_fill, safe_divide
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Forcing
from knf_forecast.core.regression import terms as candidates
from knf_forecast.core.regression.delays import delayed_terms
from knf_forecast.core.regression.design import Sample, measure_covariates
from knf_forecast.core.regression.ridge import regress
from knf_forecast.core.regression.robust import outlier_weights
from knf_forecast.core.regression.sample_weights import SampleWeights, columns_with_equal_weights
from knf_forecast.core.regression.shocks import shocks_at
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


class ForcingRegression:
    """The regression of the rows that `windows` read on their calendar and future covariates.

    Each value counts by its own sample weight, and a missing one does not count. Channels whose
    weights are equal are fitted together. `span` is the length in days of the history that the
    terms are meant for, if these windows are only a part of it. `given_only` leaves out the
    calendar, but for the holidays that the user has named.
    """

    def __init__(
        self, windows: Windows, span: float | None = None, given_only: bool = False
    ) -> None:
        self._windows = windows
        self._given_only = given_only
        self._weights = SampleWeights.of(windows)
        counted = self._weights.counted
        self._scales = measure_covariates(counted.visible_panel)
        memory = candidates.covariate_memory(windows.panel.step, windows.config.memory)
        span = candidates.span_of(counted) if span is None else span
        self.terms = candidates.candidate_terms(counted, self._scales, memory, span)
        if given_only and windows.config.holidays is None:
            self.terms = [term for term in self.terms if not all(basis.is_time for basis in term)]

    @property
    def solvable(self) -> bool:
        """Return whether there are terms, and two values of one series and channel to compare."""
        has_terms = bool(self.terms) or self._windows.config.holidays is not None
        return has_terms and bool(channel_groups(self._sample))

    def offsets_for(self, history: Windows) -> tuple[float | None, ...]:
        """Return the values of `offset` worth trying, where None stands for effects that add.

        Effects can multiply only if no value that counts is negative in the whole `history`.
        """
        values = SampleWeights.of(history).counted.visible_panel.flat("values")
        assert values is not None
        if not history.config.non_negative or (values < 0).any():
            return (None,)
        levels = torch.from_numpy(self._weights.counted.means_and_stds[0])[self._sample.series]
        near_zero = (self._sample.values <= _LOG_OFFSET * levels).float().mean(0).max()
        return None, _LOG_OFFSET if near_zero > _NEAR_ZERO_SHARE else _SMALL_LOG_OFFSET

    def solve(self, offset: float | None) -> Forcing:
        """Return the forcing that adds if `offset` is None, and else the one that multiplies."""
        sample = self._sample
        # For the first fit, the channels share their weights, and the last value fills any gap.
        targets = self._targets(forward_fill(sample.values), offset)
        design = self._first_design
        first = TermFit(design, regress(self._first_wavelets, targets, design.groups).coefficients)
        errors = targets - first.fitted()
        # Shocks and holidays may have bent the trend and the year, so they are sought without them.
        with_year = targets - first.effect(lambda term: not candidates.is_yearly(term))

        holidays = self._find_holidays(first, with_year)
        sample = sample.with_days_off(holidays.days, holidays.flags)
        is_special = sample.is_day_off_or_event
        shocks = self._find_shocks(with_year, is_special)
        kept = list(first.weights)
        terms = [t for t in self.terms if t in kept or (shocks.any() and candidates.is_yearly(t))]
        terms += holidays.terms
        if len(self._watched_columns) <= _MAX_DELAYED_COVARIATES:
            terms += [term for term in delayed_terms(sample, errors, kept) if term not in terms]

        targets = self._targets(sample.values, offset) - shocks
        second = fit_robustly(Design(sample, terms), targets, errors - shocks, is_special)
        return self._forcing_of(second, offset, holidays)

    def _find_holidays(self, first: TermFit, errors: Tensor) -> Holidays:
        config = self._windows.config
        is_wanted = config.holidays is not None or not self._given_only
        if not (is_wanted and config.architecture.calendar and self._sample.step > 0):
            return Holidays()
        return find_holidays(self._sample, first, errors, config)

    def _find_shocks(self, errors: Tensor, is_special: Tensor) -> Tensor:
        """Return the part of the `errors` that would echo if it were taken for the year's."""
        sample = self._sample
        if not any(map(candidates.is_yearly, self.terms)):
            return torch.zeros_like(errors)
        weight = (sample.sample_weight * ~is_special[:, None]).numpy()
        shocks = shocks_at(sample.moment, errors.numpy(), weight, sample.step)
        return torch.from_numpy(shocks).float()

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
        series = self._sample.series
        levels, deviations = map(torch.from_numpy, self._weights.counted.means_and_stds)
        usual = self._usual_deviation
        unit = torch.where(self._same_scale, usual, deviations[series].nan_to_num())
        # A channel that is usually flat has no unit in which to apply an effect.
        return on_effect_scale(values, levels[series], unit * (usual > 0), offset)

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
