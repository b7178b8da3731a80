"""Fit the global operator by least squares: extended dynamic mode decomposition."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.core.data.outliers import mask_extremes
from knf_forecast.core.data.scaling import fill_gaps
from knf_forecast.core.dictionary import Measurement, name_of
from knf_forecast.core.operator.operator import Frame, Lift, Operator, lifted_functions
from knf_forecast.core.regression.links import Term, find_links
from knf_forecast.core.regression.sample_weights import columns_with_equal_weights

# The size of the steps over so many rows sets the weight of the row after them.
_RECENT_STEPS = 8
# The search for links reads at most this many values, in at most 4,000 rows.
_MOST_CANDIDATE_VALUES = 10_000_000


@dataclass(frozen=True)
class Stretches:
    """The newest rows of some series, with the effects taken off: (series, time, columns) each."""

    values: Tensor  # NaN where unknown
    weights: Tensor  # of each value as a target
    static: Tensor | None  # (series, static covariates)

    def shared_frame(self) -> Frame:
        """Return the centre and the unit of all the values that have weight, together."""
        counted = self.values.masked_fill(self.weights == 0, torch.nan)
        counted = torch.where(counted.isnan().all(1, keepdim=True), self.values, counted)
        return Frame.of(pad(counted, (0, 0, 0, 1), value=torch.nan).flatten(0, 1).unsqueeze(0))


class LinearFit:
    """Fits linear operators, in which each column reads its own lags and its links."""

    def __init__(self, data: Stretches, same_unit: bool, same_centre: bool = False) -> None:
        """Read all series in one unit and about one centre, or else each in its own."""
        data = Stretches(mask_extremes(data.values, widths=3), data.weights, None)
        shared = data.shared_frame()
        own = Frame.of(data.values.masked_fill(data.weights == 0, torch.nan))
        self.centre = shared.centre[0, 0] if same_centre else None
        self.unit = shared.unit[0, 0] if same_unit else None
        frame = Frame((shared if same_centre else own).centre, (shared if same_unit else own).unit)
        observed = frame.scaled(data.values)
        self.known, self.values = (~observed.isnan()).double(), fill_gaps(observed)

        # Wild stretches count less, so that neither growth nor a shock decides the fit.
        steps = pad(self.values.diff(dim=1).abs(), (0, 0, _RECENT_STEPS + 1, 0))
        sizes = steps.unfold(1, _RECENT_STEPS + 1, 1).mean(3)
        counted = sizes.masked_fill(data.weights * self.known == 0, torch.nan).flatten(0, 1)
        usual = (counted.nanmedian(0).values.maximum(0.3 * counted.nanmean(0))).nan_to_num() + 1e-9
        self.weights = data.weights * self.known / (sizes / (2 * usual)).clamp(min=1).square()

    def links(self, lags: int, own_lags: int, allowed: Tensor) -> list[list[Term]]:
        """Return each column's terms from the `allowed` columns, at up to `lags` steps back."""
        weights = self.weights * pad(self.known, (0, 0, 1, -1))
        series, time = weights.any(2).nonzero().T
        most = min(_MOST_CANDIDATE_VALUES // (lags * len(allowed)), 4000)
        series, time = (one[:: math.ceil(len(one) / most) or 1] for one in (series, time))
        at = time.unsqueeze(1) + torch.arange(-lags, 0)
        states = self.values[series.unsqueeze(1), at.clamp(min=0)]
        weights = weights[series, time] * (time >= own_lags).unsqueeze(1)
        return find_links(states, self.values[series, time], weights, allowed, own_lags)

    def operator(self, own_lags: int, links: list[list[Term]], rows: Tensor) -> Operator:
        """Return the operator with these terms, fitted on the targets in `rows` (series, time)."""
        own = [[Term(column, lag + 1) for lag in range(own_lags)] for column in range(len(links))]
        lags = max(term.lag + term.is_step for terms in (*own, *links) for term in terms)
        # Row t of these holds the state before step t. Steps before the start are unknown.
        states, known = (
            pad(one, (0, 0, lags, -1)).unfold(1, lags, 1).mT[rows]
            for one in (self.values, self.known)
        )
        width = own_lags + 2 * max(map(len, links))
        columns = len(links)
        drivers = [list(dict.fromkeys(term.driver for term in terms)) for terms in links]
        places = torch.arange(columns).unsqueeze(1).repeat(1, width) + (lags - 1) * columns
        weights = torch.zeros(columns, width, 1 + max(1, *map(len, drivers)), dtype=torch.float64)
        constant, noise = torch.zeros(2, columns, dtype=torch.float64)
        for column in range(columns):
            terms = own[column] + links[column]
            design = torch.stack([term.of(states) for term in terms], 1)
            # A row counts little if much of what it reads was filled in.
            complete = torch.stack([known[:, -one.lag, one.driver] for one in terms], 1).mean(1)
            weight = self.weights[..., column][rows] * complete**16
            # The step is regressed, so that the ridge shrinks towards a random walk.
            step = self.values[..., column][rows] - design[:, 0]
            design = pad(design, (0, 1), value=1.0)
            solution = ridge_path(design, step.unsqueeze(1), weight)(1e-9)[:, 0]
            squares = (step - design @ solution).square()
            noise[column] = (weight @ squares / (weight.sum() + 1e-30)).sqrt()
            solution[0] += 1
            constant[column] = solution[-1]
            entries = [
                (term.driver, term.lag + back, (1 - 2 * back) * value)
                for term, value in zip(terms, solution.tolist(), strict=False)
                for back in range(1 + term.is_step)
            ]
            for slot, (driver, lag, value) in enumerate(entries):
                places[column, slot] = (lags - lag) * columns + driver
                weights[column, slot, [column, *drivers[column]].index(driver)] = value
        return Operator(self.centre, self.unit, lags, places, weights, constant, noise)


class NonlinearFit:
    """Fits operators on powers, products and random sines of the state, in the data's own units."""

    def __init__(self, data: Stretches, measurements: Sequence[Measurement]) -> None:
        self.data = data
        self.functions = lifted_functions(measurements)
        self.has_sines = "sin" in measurements or "cos" in measurements
        self.frame = data.shared_frame()
        self.observed = self.frame.scaled(data.values)
        counted = self.observed.masked_fill(data.weights == 0, torch.nan).nan_to_num()
        self.bounds = torch.stack([counted.amin((0, 1)), counted.amax((0, 1))])

    def operator(self, lags: int, bandwidth: float, ridge: float, rows: Tensor) -> Operator:
        """Return the operator with these settings, fitted on the targets in `rows`."""
        return self.operators(lags, bandwidth, rows)(ridge)

    def operators(self, lags: int, bandwidth: float, rows: Tensor) -> Callable[[float], Operator]:
        """Return the operator for each strength of the ridge, fitted on the targets in `rows`."""
        columns = self.observed.shape[2]
        states = pad(self.observed, (0, 0, lags, -1), value=torch.nan).unfold(1, lags, 1).mT
        rows = rows & ~states.isnan().flatten(2).any(2) & self.data.weights.any(2)
        states = states[rows].unsqueeze(1)
        static = None if self.data.static is None else self.data.static[rows.nonzero()[:, 0]]
        entries = lags * columns + (0 if static is None else static.shape[1])
        # The draws are seeded, so the same data always get the same measurements.
        rng = np.random.default_rng(0)
        sines = min(max(int(self.data.weights.any(2).sum()) // 3, 16), 400) * self.has_sines
        frequencies = 2 * bandwidth * np.exp(0.4 * rng.standard_normal(sines))
        # The newer a step of the state is, the more it counts.
        sizes = np.exp(2 * np.arange(1 - lags, 1) / lags).repeat(columns)
        sizes = np.pad(sizes, (0, entries - len(sizes)), constant_values=1)
        directions = rng.standard_normal((entries, sines)) * np.outer(sizes, frequencies)
        directions /= np.linalg.norm(sizes)
        phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, sines))
        lift = Lift(self.bounds, torch.from_numpy(directions), phases, self.functions)
        design = pad(lift(states, self.frame, static)[:, 0], (0, 1), value=1.0)
        if not design.isfinite().all():
            own = [name_of(function) for function in self.functions if callable(function)]
            raise ValueError(f"One of the `measurements` {own} is not finite on this data.")

        steps = (self.observed[rows] - states[:, 0, -1]).nan_to_num()
        weights = self.data.weights[rows]
        groups = columns_with_equal_weights(weights)
        paths = [ridge_path(design, steps[:, group], weights[:, group[0]]) for group in groups]
        newest = torch.arange(columns).unsqueeze(1) + (lags - 1) * columns
        persistence = design.new_tensor([1.0, 0.0]).repeat(columns, 1, 1)
        centre, unit = (one[0, 0] for one in self.frame)

        def operator(ridge: float) -> Operator:
            matrix = design.new_zeros(design.shape[1], columns)
            for group, path in zip(groups, paths, strict=True):
                matrix[:, group] = path(ridge)
            squares = weights * (steps - design @ matrix).square()
            noise = (squares.sum(0) / (weights.sum(0) + 1e-30)).sqrt()
            return Operator(
                centre, unit, lags, newest, persistence, matrix[-1], noise, lift, matrix[:-1]
            )

        return operator


def ridge_path(design: Tensor, targets: Tensor, weights: Tensor) -> Callable[[float], Tensor]:
    """Return the weighted least-squares coefficients for each strength of the ridge.

    One decomposition serves all strengths. The penalty is on columns of unit size.
    """
    weighted = design * (weights / (weights.sum() + 1e-30)).unsqueeze(1)
    gram = weighted.T @ design
    sizes = gram.diagonal().sqrt().unsqueeze(1) + 1e-30
    values, vectors = torch.linalg.eigh(gram / sizes / sizes.T)
    moments = vectors.T @ (weighted.T @ targets / sizes)
    return lambda ridge: vectors @ (moments / (values.clamp(min=0) + ridge).unsqueeze(1)) / sizes
