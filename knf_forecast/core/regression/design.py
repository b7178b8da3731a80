"""Sample rows of the history for the forcing's regression, and evaluate bases at them."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.calendar import HALF_SECOND, months_in
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.statistics import mean_and_deviation
from knf_forecast.core.data.windows import Windows, tile_spans
from knf_forecast.core.model.forcing import (
    Basis,
    BasisValues,
    CovariateScales,
    Forcing,
    change_of_weekday,
)
from knf_forecast.core.model.special_days import SpecialDays
from knf_forecast.core.regression import holiday_rules
from knf_forecast.core.regression.sample_weights import SampleWeights, relative_to_mean
from knf_forecast.core.regression.terms import rest_bases
from knf_forecast.core.regression.wavelets import Rows

# Rows are sampled in stretches of this many steps, since the regression compares neighbours.
_STRETCH = 64
# A sample has at most this many rows and this many target values, but is never under the minimum.
_MAX_ROWS = 30_000
_MAX_TARGETS = 1_000_000
_MIN_ROWS = 16 * _STRETCH
# A row's weight and its chance of being sampled halve over this share of its series' length.
_RECENCY_HALF_LIFE = 0.5
# A covariate's value is rare if it lies this many deviations from the median.
_RARE_DEVIATIONS = 8
# Up to this share of the sample is reserved for stretches that hold a rare value, and as much for
# those that hold a likely holiday, if a stretch is shorter than so many days.
_RARE_SHARE = 0.25
_SHORT_STRETCH_DAYS = 7
# A flag that is missing is read as its mean, which gives a smaller rest share than this.
_LEAST_REST = 0.25
# The quantiles of a covariate at which its effect may bend.
_KNOT_QUANTILES = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
# A covariate is read up to this many times its range beyond the values seen, and is clipped there.
_EXTRAPOLATED_RANGES = 3


class Sample:
    """A sample of the rows that some windows read, in order of series and position.

    Bases may read the covariates up to `reach` steps before each row.
    """

    def __init__(self, weights: SampleWeights, scales: CovariateScales, reach: int) -> None:
        windows = weights.counted
        panel = windows.visible_panel
        self.scales = scales
        self.reach = reach
        self.step = panel.step
        self.spacing = panel.spacing
        series, origins = _sample_stretches(weights, scales)
        stretches = panel.gather(series, origins, max(reach, 1), _STRETCH, _STRETCH)
        assert stretches.target is not None
        sample_weight = weights.after(series, origins, _STRETCH)
        self._used = (sample_weight > 0).any(2)
        stretch, step = self._used.numpy().nonzero()

        self.series = series[stretch]
        self.position = origins[stretch] + step
        self.sample_weight = sample_weight[self._used]  # (rows, channels)
        # (rows, channels): the series, with NaN where the sample weight is zero.
        self.values = stretches.target[self._used].masked_fill(self.sample_weight == 0, torch.nan)
        # (rows,): a weight that is one at the end of a series, and less before it.
        self.recency = 0.5 ** torch.from_numpy(
            _age_in_half_lives(windows, self.series, self.position)
        )
        # Each row as a window of one step, so that no basis is evaluated where it is not needed.
        self._rows = Batch(
            past=self.values[:, None],
            future_covariates=self._at_rows(stretches.future_covariates),
            static=None if stretches.static is None else stretches.static[stretch],
            time=self._at_rows(stretches.time),
        )
        self._stretches = stretches
        self._lagged_bases = BasisValues(replace(stretches, time=None), scales)
        self._bases = BasisValues(self._rows, scales, months_in(panel.step))
        self._special_days: SpecialDays | None = None
        self._rest_flags: tuple[tuple[int, float], ...] = ()

        starts, stops = windows.spans
        from_end = self.position - stops[self.series]
        self.trend = torch.from_numpy(from_end / (stops - starts).max()).float()[:, None]
        # The date if there is one, and otherwise the distance from the series' end.
        self.moment = from_end
        if self._rows.time is not None and panel.step > 0:
            self.moment = self._rows.time[:, 0].numpy()

    def with_days_off(
        self, special_days: SpecialDays | None, rest_flags: tuple[tuple[int, float], ...]
    ) -> "Sample":
        """Return the same rows with these special days, on which the weekday may be a Sunday."""
        sample = copy(self)
        sample._special_days = special_days
        sample._rest_flags = rest_flags
        months = months_in(self.step)
        sample._bases = BasisValues(self._rows, self.scales, months, special_days, rest_flags)
        return sample

    @property
    def is_day_off_or_event(self) -> Tensor:
        """Return a mask (rows,) of the special days and flagged days off, for steps up to a day."""
        is_special = torch.zeros(len(self.values), dtype=torch.bool)
        if self._special_days is not None and self.spacing < 2:
            is_special = ~self._special_days.is_ordinary_at(torch.from_numpy(self.moment))
        for column, factor in self._rest_flags:
            is_special |= factor * self.values_of(Basis("linear", column))[:, 0] >= _LEAST_REST
        return is_special

    def values_of(self, basis: Basis) -> Tensor:
        """Return a basis at the rows: (rows, functions). A day off has a Sunday's indicators."""
        if basis.reads_lags:
            return self._lagged_bases[basis][:, -_STRETCH:][self._used]
        changes = rest_bases(basis, self._special_days, self._rest_flags)
        return sum((self._bases[change] for change in changes), self._bases[basis])[:, 0]

    def effect_of(self, forcing: Forcing) -> Tensor:
        """Return the effect (rows, channels) of a forcing that may be of other data."""
        return forcing.effect(self._stretches)[:, -_STRETCH:][self._used]

    def change_to_sunday(self, basis: Basis) -> Tensor:
        """Return how indicators of the weekday would change if every day were a Sunday."""
        return change_of_weekday(self.values_of(basis), basis)

    def known_values_of(self, column: int) -> Tensor:
        """Return a future covariate, standardised, at the rows that have it and some weight."""
        assert self._rows.future_covariates is not None
        known = ~self._rows.future_covariates[:, 0, column].isnan()
        return self.values_of(Basis("linear", column))[known & (self.sample_weight > 0).any(1), 0]

    def lags_of(self, column: int, longest: int) -> Tensor:
        """Return a standardised future covariate at the lags 0 to `longest`: (rows, lags)."""
        values = self._lagged_bases[Basis("linear", column)][:, -_STRETCH - longest :, 0]
        return values.unfold(1, longest + 1, 1)[self._used].flip(1)

    @cached_property
    def follows_previous_row(self) -> np.ndarray:
        """Return for each row whether the row before it is the same series' previous step."""
        return np.r_[False, (np.diff(self.series) == 0) & (np.diff(self.position) == 1)]

    def rows(self, inputs: Tensor, sample_weight: Tensor) -> Rows:
        """Return the rows of `inputs` whose `sample_weight` (rows,) is not zero."""
        used = sample_weight > 0
        relative_weight = torch.from_numpy(relative_to_mean(sample_weight[used].numpy()))
        return Rows(
            inputs=inputs if used.all() else inputs[used],
            series=self.series[used.numpy()],
            position=self.position[used.numpy()],
            moment=self.moment[used.numpy()],
            weight=(relative_weight * self.recency[used]).float(),
            count=relative_weight.clamp(max=1).float(),
        )

    def _at_rows(self, values: Tensor | None) -> Tensor | None:
        """Turn values (stretches, steps, ...) into (rows, 1, ...)."""
        return None if values is None else values[:, -_STRETCH:][self._used][:, None]


def measure_covariates(panel: Panel) -> CovariateScales:
    """Return the centre, scale, range and knots of each future and static covariate."""
    future, static = (
        np.zeros((1, 0)) if rows is None else rows
        for rows in (panel.flat("future"), panel.flat("static"))
    )
    means, deviations = mean_and_deviation(future)
    # A column that never varies keeps a deviation of zero, and gets no term.
    table = np.zeros((7, len(means)))
    knots = np.full((len(means), len(_KNOT_QUANTILES)), np.nan)
    for column in np.flatnonzero(deviations):
        values = future[~np.isnan(future[:, column]), column]
        levels = [0, 0.5, 1, *_KNOT_QUANTILES]
        lowest, median, highest, *candidates = np.quantile(values, levels, method="lower")
        margin = _EXTRAPOLATED_RANGES * (highest - lowest)
        deviation = deviations[column]
        table[:3, column] = means[column], median, deviation
        table[3:, column] = lowest - margin, highest + margin, lowest, highest
        inner_knots = np.setdiff1d(candidates, [lowest, highest])
        knots[column, : len(inner_knots)] = (inner_knots - median) / deviation
    return CovariateScales(
        future=torch.from_numpy(table),
        knots=torch.from_numpy(knots),
        static=torch.from_numpy(mean_and_deviation(static)),
    )


def _sample_stretches(
    weights: SampleWeights, scales: CovariateScales
) -> tuple[np.ndarray, np.ndarray]:
    """Return the series and first position of all stretches, or of a sample if there are many."""
    windows = weights.counted
    starts, stops = windows.spans
    series, origins = tile_spans(starts, stops, _STRETCH)
    max_rows = min(_MAX_ROWS, max(_MAX_TARGETS // windows.panel.layout.channels, _MIN_ROWS))
    sample_size = int(max_rows * len(series) / (stops - starts).sum())
    if len(series) <= sample_size:
        return series, origins

    # The smallest of exponential draws over weights are a weighted sample without replacement.
    rank = np.random.default_rng(0).exponential(size=len(series))
    rank *= 2 ** _age_in_half_lives(windows, series, origins)
    if weights.excludes_values:
        rank[~weights.any_after(series, origins, _STRETCH)] = np.inf
    for rare in (
        _stretches_with_rare_values(windows, scales, series),
        _stretches_with_likely_holidays(windows, series, origins),
    ):
        reserved = rare[np.argsort(rank[rare])[: int(_RARE_SHARE * sample_size)]]
        rank[reserved[np.isfinite(rank[reserved])]] = 0
    chosen = np.sort(np.argsort(rank)[:sample_size])
    return series[chosen], origins[chosen]


def _stretches_with_rare_values(
    windows: Windows, scales: CovariateScales, series_of_stretch: np.ndarray
) -> np.ndarray:
    """Return the numbers of the stretches in which a future covariate has a rare value."""
    covariates = windows.visible_panel.flat("future")
    if covariates is None:
        return np.zeros(0, int)
    distance = abs(covariates - scales.future_median.numpy())
    is_rare = (distance > _RARE_DEVIATIONS * scales.future_deviation.numpy()).any(1)
    series, position = (part[is_rare] for part in windows.visible_panel.places("future"))
    starts, _ = windows.spans
    first_stretch = np.searchsorted(series_of_stretch, series)
    return np.unique(first_stretch + (position - starts[series]) // _STRETCH)


def _stretches_with_likely_holidays(
    windows: Windows, series: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """Return the numbers of the short stretches that touch a public or a widely kept holiday."""
    days_in_stretch = _STRETCH * windows.panel.step
    if not (windows.config.architecture.calendar and 0 < days_in_stretch < _SHORT_STRETCH_DAYS):
        return np.zeros(0, int)
    panel = windows.panel.without("past", "future", "static", "weight")
    time = panel.gather(series, origins + 1, 1, 0).time
    assert time is not None
    starts = time[:, 0].numpy() + HALF_SECOND
    years = holiday_rules.years_around(starts.min(), starts.max())
    rules = holiday_rules.yearly_rules(years)
    code = windows.config.holidays
    public = holiday_rules.public_calendar(code, years).holidays if code else ()
    days = np.unique(np.concatenate([rules.days[rules.is_common].ravel(), *public]))
    stops = starts + days_in_stretch
    return np.flatnonzero(days.searchsorted(stops) > days.searchsorted(starts - 1))


def _age_in_half_lives(windows: Windows, series: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return how far each position lies before the end of its series, in half-lives of recency."""
    starts, stops = windows.spans
    return (stops[series] - position) / (stops - starts)[series] / _RECENCY_HALF_LIFE
