"""Fit the forcing to the whole history of every series, by regression."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.scaling import divide
from knf_forecast.core.data.seasonality import keeps_phase, long_period
from knf_forecast.core.data.statistics import mean_and_deviation
from knf_forecast.core.data.windows import Windows, stretches
from knf_forecast.core.model.calendar import YEAR
from knf_forecast.core.model.forcing import Basis, Forcing, Inputs, Scales, Term
from knf_forecast.core.training.regression import Rows, Wavelets, outlier_weights, regress
from knf_forecast.core.training.terms import calendar_terms, covariate_terms

_OFFSETS = (0.1, 1.0)  # of the logarithms tried, as shares of the mean
_STRETCH = 64  # rows are sampled in stretches this long
_MOST_ROWS = 30_000
_MOST_TARGETS = 1_000_000
_KNOTS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)
_HALF_LIFE = 0.5  # of a row's weight, as a share of its series' length
_CYCLE_HARMONICS = ((1, 1), (2, 4), (5, 32))


class ForcingProblem:
    """The regression of one set of windows' rows on their calendar and covariates."""

    def __init__(self, windows: Windows, covariates_only: bool = False) -> None:
        self.windows, self.panel, config = windows, windows.readable, windows.config
        self.memory = _memory(self.panel.step, config.lookback)
        self.scales = _scales(self.panel)
        self.terms = self._terms()
        if covariates_only:
            self.terms = [term for term in self.terms if not all(basis.is_time for basis in term)]

    def _terms(self) -> list[Term]:
        panel, config, terms, coarse = self.panel, self.windows.config, list[Term](), list[Basis]()
        starts, stops = self.windows.spans
        if config.architecture.calendar and panel.step:
            if panel.step > 0:
                terms, coarse = calendar_terms(
                    panel.spacing, panel.step * int((stops - starts).max())
                )
            (values,) = panel.longest()
            period = long_period(values, config.lookback // 2)
            if period and keeps_phase(values, period):
                terms += _cycle_terms(period, panel.step, terms)
        varying, static = (
            s.nonzero()[:, 0].tolist() for s in (self.scales.future[2], self.scales.static[1])
        )
        curved = [column for column in varying if not self.scales.knots[column].isnan().all()]
        return terms + covariate_terms(varying, curved, static, coarse, self.memory)

    @cached_property
    def _sample(self) -> tuple[Rows, Tensor, list[tuple[int, ...]]]:
        """The rows to regress on, their targets, and the shape of each term's weights."""
        starts, stops = self.windows.spans
        series, origins = stretches(starts, stops, _STRETCH)
        most = min(_MOST_ROWS, max(_MOST_TARGETS // self.panel.layout.channels, 16 * _STRETCH))
        chosen = self._choose(series, origins, int(most * len(series) / (stops - starts).sum()))
        series, origins = series[chosen], origins[chosen]
        batch = self.panel.gather(series, origins, self.memory, _STRETCH, _STRETCH)
        assert batch.target is not None
        weight = (~batch.target.isnan()).double().mean(2).square()
        weight = weight if batch.weight is None else weight * batch.weight.mean(2)
        used, position = weight > 0, origins[:, None] + np.arange(_STRETCH)
        series = np.broadcast_to(series[:, None], position.shape)[used.numpy()]
        position = position[used.numpy()]
        inputs, columns, shapes = Inputs(batch, self.scales), [], []
        for term in self.terms:
            each = [
                inputs[basis].expand(-1, self.memory + _STRETCH, -1)[:, self.memory :][used]
                for basis in term
            ]
            shapes.append(tuple(values.shape[1] for values in each))
            product = each[0] if len(each) == 1 else each[0].unsqueeze(2) * each[1].unsqueeze(1)
            columns.append(product.flatten(1))
        age = torch.from_numpy((stops[series] - position) / (stops - starts)[series])
        weight = (weight[used] * 0.5 ** (age / _HALF_LIFE)).float()
        moment = position - stops[series]
        if batch.time is not None and self.panel.step > 0:
            moment = batch.time[:, self.memory :][used].numpy()
        rows = Rows(torch.cat(columns, 1), series, position, moment, weight)
        return rows, _filled(batch.target[used]), shapes

    def _choose(self, series: np.ndarray, origins: np.ndarray, most: int) -> np.ndarray:
        """At most `most` stretches at random, those with a covariate's rare value first."""
        if len(series) <= most:
            return np.arange(len(series))
        starts, stops = self.windows.spans
        age = (stops[series] - origins) / (stops - starts)[series]
        rank = np.random.default_rng(0).exponential(size=len(series)) * 2 ** (age / _HALF_LIFE)
        if (rows := self.panel.flat("future")) is not None:
            owner, position = self.panel.places("future")
            _, median, deviation = self.scales.future[:3].numpy()
            rare = np.flatnonzero((abs(rows - median) > 8 * deviation).any(1))
            firsts = np.searchsorted(series, owner[rare])
            found = np.unique(firsts + (position[rare] - starts[owner[rare]]) // _STRETCH)
            rank[found[np.argsort(rank[found])[: most // 4]]] = 0
        return np.sort(np.argsort(rank)[:most])

    @cached_property
    def _wavelets(self) -> Wavelets:
        rows = self._sample[0]
        return Wavelets(rows, rows.weight)

    @property
    def solvable(self) -> bool:
        """Whether there are terms, and two rows of one series to compare."""
        return bool(self.terms) and bool((np.diff(self._sample[0].series) == 0).any())

    @property
    def offsets(self) -> tuple[float | None, ...]:
        """The scales worth trying: the plain one, and logarithms if no value is negative."""
        values = self.panel.flat("values")
        assert values is not None
        positive = self.windows.config.non_negative and not (values < 0).any()
        return (None, *_OFFSETS) if positive else (None,)

    def solve(self, offset: float | None, robust: bool) -> Forcing:
        """The forcing on one scale. If `robust`, a second round gives little weight to outliers."""
        rows, values, shapes = self._sample
        levels, sizes = (torch.from_numpy(part) for part in self.windows.levels_and_sizes)
        usual = sizes.nanmedian(0).values.nan_to_num()
        alike = torch.from_numpy(self.windows.alike)
        if offset is None:
            unit = torch.where(alike, usual, sizes[rows.series].nan_to_num())
            targets = divide((values - levels[rows.series]) * usual.sign(), unit)
        else:
            targets = (divide(values, levels[rows.series]) + offset).log()
        targets = targets.nan_to_num().float()
        counts = torch.tensor([int(np.prod(shape)) for shape in shapes])
        groups = torch.arange(len(counts)).repeat_interleave(counts)
        sparse = torch.tensor([term[0].kind in ("date", "monthday") for term in self.terms])[groups]
        weights, variance = regress(self._wavelets, targets, groups, sparse)
        used = variance.nonzero()[:, 0]
        if robust and len(used):
            trust = outlier_weights(targets - rows.inputs @ weights, rows.series)
            # One odd day can pass for its date's effect, so odd and even years get a weight each.
            dated = torch.tensor([term[0].kind == "date" for term in self.terms])[groups][used]
            odd = torch.from_numpy(rows.moment // YEAR % 2 == 1)[:, None]
            inputs, both = rows.inputs[:, used], torch.cat([used, used[dated]])
            inputs = torch.cat([inputs * ~(odd & dated), inputs[:, dated] * odd], 1)
            wavelets = Wavelets(replace(rows, inputs=inputs), rows.weight * trust)
            found = regress(wavelets, targets, groups[both], sparse[both], variance[both])[0]
            found, other = found.split([len(used), int(dated.sum())])
            found[dated] = _agreed(found[dated], other)
            weights = torch.zeros_like(weights).index_put((used,), found)
        parts = [
            w.view(*s, -1) for w, s in zip(weights.split(counts.tolist()), shapes, strict=True)
        ]
        least, most = (torch.where(alike, usual * factor, usual) for factor in (1 / 3, 3))
        forcing = Forcing(
            tuple(self.terms),
            tuple(parts),
            self.scales,
            offset,
            torch.stack([least, usual, most]),
            self.panel.step,
        )
        return forcing.only([float(part.any()) for part in parts])


def effect_at_rows(forcing: Forcing, windows: Windows) -> np.ndarray:
    """The forcing at every row of the windows' panel: (rows, channels)."""
    panel, memory = windows.panel, _memory(forcing.step, windows.config.lookback)
    length = int(min(np.median(panel.lengths), 16 * _STRETCH))
    series, origins = stretches(0 * panel.lengths, panel.lengths, length)
    parts, size = [], max(_MOST_ROWS // (length + memory), 1)
    for start in range(0, len(series), size):
        some, at = series[start : start + size], origins[start : start + size]
        effect = forcing.effect(windows.readable.gather(some, at, max(memory, 1), length))
        inside = at[:, None] + np.arange(length) < panel.lengths[some, None]
        parts.append(effect[:, -length:].numpy()[inside])
    return np.concatenate(parts)


def _agreed(one: Tensor, other: Tensor) -> Tensor:
    """The mean of two estimates, but at most twice the smaller, and zero if their signs differ."""
    size = ((one + other) / 2).abs().minimum(2 * one.abs().minimum(other.abs()))
    return size * one.sign() * (one * other > 0)


def _memory(step: float, lookback: int) -> int:
    """How many steps a covariate's effect may last: a day of intraday data, or else a week."""
    return min(round(1 / step) if 0 < step < 0.5 else 7, 48, lookback // 2)


def _cycle_terms(period: float, step: float, others: list[Term]) -> list[Term]:
    """Harmonics of a period in steps, unless it is a whole number of one of the calendar's."""
    days = period * abs(step)
    known = {basis.of if basis.kind == "harmonics" else 7 for term in others for basis in term}
    if any(abs(days / one - 1) < 0.03 for one in known):
        return []
    spans = [(first, min(last, int(period / 2))) for first, last in _CYCLE_HARMONICS]
    return [(Basis("harmonics", days, first, last),) for first, last in spans if first <= last]


def _scales(panel: Panel) -> Scales:
    future, static = (
        np.zeros((1, 0)) if rows is None else rows for rows in map(panel.flat, ("future", "static"))
    )
    mean, deviation = mean_and_deviation(future)
    table, knots = np.zeros((5, len(mean))), np.full((len(mean), len(_KNOTS)), np.nan)
    for column in np.flatnonzero(deviation):
        values = future[~np.isnan(future[:, column]), column]
        least, median, most, *inner = np.quantile(values, [0, 0.5, 1, *_KNOTS], method="lower")
        margin = (most - least) / 2
        table[:, column] = mean[column], median, deviation[column], least - margin, most + margin
        kept = np.setdiff1d(inner, [least, most])
        knots[column, : len(kept)] = (kept - median) / deviation[column]
    return Scales(*map(torch.from_numpy, (table, knots, mean_and_deviation(static))))


def _filled(values: Tensor) -> Tensor:
    """Rows (rows, channels) in which a missing channel repeats its last value."""
    index = torch.arange(len(values))[:, None] * ~values.isnan()
    return values.gather(0, index.cummax(0).values)
