"""Fit one global operator with given settings, by extended dynamic mode decomposition.

The state is the newest steps of a window. It is lifted through measurement functions, and a ridge
regression maps those to the steps that follow.
"""

import math
from collections.abc import Set
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import MEASUREMENT_NAMES
from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.fitted_operator import Coordinates, FittedOperator, Lift, state_of
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.regression.least_squares import (
    RidgePath,
    impute_light_targets,
)
from knf_forecast.core.regression.sample_weights import (
    SampleWeights,
    columns_with_equal_weights,
    without_negligible,
)
from knf_forecast.core.regression.transitions import sample_transitions

# More channels than this, or more past covariates, are read through as many principal components.
MAX_COMPONENTS = 8
# Those components are found from this many of the newest steps, thinned to this many rows.
_COMPONENT_STEPS = 16
_COMPONENT_ROWS = 1000
# Rounds of filling in the channels that have no weight from the components of the others.
_PROJECTION_ROUNDS = 10
# A regression needs this many rows, and is thinned to at most this many.
_MIN_ROWS = 10
_MAX_ROWS = 12_000
# A window counts for a channel only if this share of its targets have weight.
_MIN_WEIGHTED_TARGETS = 0.8
# How many leading directions of the state get powers, an exponential and products.
_POLYNOMIAL_DIRECTIONS = 6
# There is a sine for every two rows, within these limits.
_MIN_SINES = 16
_MAX_SINES = 400
# The sines' frequencies are spread log-normally about the bandwidth, with this deviation.
_FREQUENCY_SPREAD = 0.4
# How many decompositions are kept where channels differ in weight, which makes each much larger.
_MAX_CACHED_SPLIT_FITS = 8


@dataclass(frozen=True)
class OperatorSettings:
    """The hyperparameters of one fitted operator."""

    joint: bool  # whether the state spans all columns, or each channel is advanced alone
    absolute: bool  # whether it is in the data's own units, or relative to the last value
    lags: int  # how many steps the state holds
    stride: int  # how many steps one application of the operator forecasts
    bandwidth: float = 0.0  # of the random sines; zero for a linear operator
    compressed: bool = False  # whether asinh compresses the tails
    ridge: float = 1e-3

    @property
    def nonlinear(self) -> bool:
        """Return whether the state is lifted through nonlinear functions."""
        return self.bandwidth > 0


@dataclass(frozen=True)
class _Examples:
    """The rows of one regression, in the operator's coordinates."""

    newest: Tensor  # (rows, lags, coordinates)
    targets: Tensor  # (rows, stride, coordinates)
    weight: Tensor  # as the targets
    static: Tensor | None  # (rows, static covariates)


@dataclass(frozen=True)
class _Decomposition:
    """All of an operator's fit that does not depend on the ridge."""

    frame: Coordinates
    lift: Lift
    bounds: Tensor  # (2, coordinates): the lowest and the highest value seen
    # One regression for each set of coordinates whose weights are equal.
    paths: list[tuple[list[int], RidgePath]]

    def matrix(self, stride: int, ridge: float) -> Tensor:
        """Return the operator's matrix (measurements, stride * coordinates)."""
        measurements = len(self.paths[0][1].eigenvalues)
        matrix = self.bounds.new_zeros(measurements, stride, self.bounds.shape[1])
        for coordinates, path in self.paths:
            matrix[..., coordinates] = path.solve(ridge).unflatten(1, (stride, -1))
        return matrix.flatten(1)


class OperatorRegression:
    """Fits operators to the rows that `windows` read, after the model's forcing is taken off.

    Each target counts by its own sample weight, and a missing one does not count. A lookback is
    read whatever its weights, as it is when forecasting. All of the work is done on the CPU.
    """

    def __init__(self, model: StagedModel, windows: Windows) -> None:
        self.config = windows.config
        # The names of the measurement functions that a nonlinear operator may use.
        self.functions = set(self.config.architecture.measurements or MEASUREMENT_NAMES)
        weights = SampleWeights.of(windows)
        self.transitions = sample_transitions(model, windows, weights)
        # The channels share an operator, so they decide these two by majority.
        self.same_scale = bool(weights.counted.same_scale.mean() > 0.5)
        self.levels_recur = bool(weights.counted.levels_recur.mean() > 0.5)
        equal_weights = len(columns_with_equal_weights(self.transitions.weight)) == 1
        cache_size = None if equal_weights else _MAX_CACHED_SPLIT_FITS
        self._cached_decomposition = lru_cache(cache_size)(self._decompose)

    def fit(self, settings: OperatorSettings) -> FittedOperator | None:
        """Return the operator, as yet with no share of the forecast; None if too few rows suit."""
        decomposition = self._cached_decomposition(replace(settings, ridge=0.0))
        if decomposition is None:
            return None
        return FittedOperator(
            frame=decomposition.frame,
            lift=decomposition.lift,
            lags=settings.lags,
            matrix=decomposition.matrix(settings.stride, settings.ridge),
            bounds=decomposition.bounds,
            by_step=torch.zeros(2, 1, self.config.layout.channels, dtype=torch.float32),
        )

    def _decompose(self, settings: OperatorSettings) -> _Decomposition | None:
        """Set up and diagonalise the normal equations; return None if too few rows suit."""
        weight = self._target_weights(settings)
        used = (weight > 0).flatten(1).any(1)
        if used.sum() < _MIN_ROWS:
            return None
        frame, examples = self._examples(settings, used, weight[used])
        seen = torch.cat([examples.newest, examples.targets], 1)
        bounds = torch.stack([seen.amin((0, 1)), seen.amax((0, 1))])

        thinned = slice(None, None, math.ceil(len(seen) / _MAX_ROWS))
        state = state_of(examples.newest, examples.static)[thinned]
        targets = examples.targets[thinned]
        weight = examples.weight[thinned]

        lift = Lift()
        if settings.nonlinear:
            lift = _random_lift(state, settings.bandwidth, self.functions)
        measurements = lift(state)

        paths = []
        for coordinates in columns_with_equal_weights(weight):
            own_weight = weight[..., coordinates[0]]
            if (own_weight > 0).any(1).sum() >= _MIN_ROWS:
                path = _fit_outputs(measurements, targets[..., coordinates], own_weight)
                paths.append((coordinates, path))
        return _Decomposition(frame, lift, bounds, paths) if paths else None

    def _target_weights(self, settings: OperatorSettings) -> Tensor:
        """Return the weights (windows, stride, channels); zero where a window does not suit."""
        weight = self.transitions.weight[:, : settings.stride]
        if not settings.joint and not bool((weight == weight[..., :1]).all()):
            # The channels' rows go into one regression, where a whole channel may be negligible.
            weight = torch.from_numpy(without_negligible(weight.numpy()))
        enough_targets = (weight > 0).double().mean(1, keepdim=True) >= _MIN_WEIGHTED_TARGETS
        # Padding in the state does a linear operator less harm than a nonlinear one.
        needed_steps = settings.lags if settings.nonlinear else settings.lags / 2
        enough_history = self.transitions.observed_steps >= needed_steps
        return weight * enough_targets * enough_history[:, None, None]

    def _examples(
        self, settings: OperatorSettings, used: Tensor, weight: Tensor
    ) -> tuple[Coordinates, _Examples]:
        """Choose coordinates for the `used` windows, and express the windows in them."""
        transitions = self.transitions
        columns = slice(None if settings.joint else self.config.layout.channels)
        before = transitions.before_as_observed if settings.absolute else transitions.before
        before = before[used][..., columns]
        after = transitions.after[used, : settings.stride, columns]
        frame = self._choose_coordinates(settings, before, weight)
        centre, unit = frame.centre_and_unit(before)
        newest = frame.encode(before[:, -settings.lags :], centre, unit)
        if frame.axes is None:
            # Each channel of each window is a row of its own.
            weight = weight.mT.flatten(0, 1).unsqueeze(-1)
            rows = (weight > 0).flatten(1).any(1)
            targets = frame.encode(after, centre, unit)
            return frame, _Examples(newest[rows], targets[rows], weight[rows], static=None)
        targets = _project(frame.standardise(after, centre, unit), frame.axes, weight)
        static = None if transitions.static is None else transitions.static[used]
        weight = _coordinate_weights(weight, coordinates=targets.shape[2])
        return frame, _Examples(newest, targets, weight, static)

    def _choose_coordinates(
        self, settings: OperatorSettings, before: Tensor, weight: Tensor
    ) -> Coordinates:
        """Return each column's centre and unit and, for a joint operator, the principal axes."""
        channels = self.config.layout.channels
        weightless = torch.zeros_like(before[:, 0], dtype=torch.bool)
        weightless[:, :channels] = ~(weight > 0).any(1)
        # A channel is measured on the windows that count for it, or on all if none does.
        ignored = weightless & ~weightless.all(0)

        centre = unit = None
        if settings.absolute:
            last_values = before[:, -1].masked_fill(ignored, torch.nan)
            centre, unit = _centre_and_spread(last_values, robust=settings.compressed)
        elif self.same_scale:
            _, deviation = window_mean_and_std(before)
            unit = deviation[:, 0].masked_fill(ignored, torch.nan).nanmean(0)
        frame = Coordinates(centre, unit, settings.compressed, axes=None)
        if not settings.joint:
            return frame

        window_centre, window_unit = frame.centre_and_unit(before)
        values = safe_divide(before[:, -_COMPONENT_STEPS:] - window_centre, window_unit)
        values = values.masked_fill(weightless.unsqueeze(1), 0.0).flatten(0, 1)
        channel_axes = _principal_axes(values[:, :channels])
        covariate_axes = _principal_axes(values[:, channels:])
        return replace(frame, axes=torch.block_diag(channel_axes, covariate_axes))


def _fit_outputs(measurements: Tensor, targets: Tensor, weight: Tensor) -> RidgePath:
    """Regress `targets` (rows, stride, coordinates), which share one `weight` (rows, stride).

    A step of no weight holds the value before it, and lowers the weight of its row.
    """
    has_weight = weight > 0
    rows = has_weight.any(1)
    if not rows.all():
        measurements, targets = measurements[rows], targets[rows]
        weight, has_weight = weight[rows], has_weight[rows]
    heaviest = weight.amax(1)
    row_weight = heaviest * has_weight.double().mean(1)
    share = torch.where(has_weight, weight / heaviest[:, None], 1.0)
    outputs = targets.flatten(1)
    if (share < 1).any():
        share = share.repeat_interleave(targets.shape[2], 1)
        outputs = impute_light_targets(measurements, outputs, row_weight, share)
    return RidgePath.of(measurements, outputs, row_weight)


def _centre_and_spread(values: Tensor, robust: bool) -> tuple[Tensor, Tensor]:
    """Return each column's mean and deviation, or its median and mean distance from that."""
    if robust:
        median = values.nanmedian(0).values
        return median, (values - median).abs().nanmean(0)
    mean = values.nanmean(0)
    count = (~values.isnan()).sum(0)
    return mean, ((values - mean).square().nansum(0) / (count - 1).clamp(min=1)).sqrt()


def _principal_axes(values: Tensor) -> Tensor:
    """Return the identity for a few columns, and otherwise their leading principal directions."""
    if values.shape[1] <= MAX_COMPONENTS:
        return torch.eye(values.shape[1], dtype=values.dtype)
    rows = values[:: math.ceil(len(values) / _COMPONENT_ROWS)]
    return torch.linalg.svd(rows, full_matrices=False).Vh[:MAX_COMPONENTS].T


def _project(values: Tensor, axes: Tensor, weight: Tensor) -> Tensor:
    """Project `values` (windows, steps, columns) on `axes`, with each channel at its `weight`.

    As far as a channel is lighter than the heaviest, its value is replaced by what the principal
    components give for it. Repeating that converges to the weighted least-squares projection.
    """
    channels = weight.shape[2]
    coordinates = values @ axes
    if channels <= MAX_COMPONENTS or bool((weight == weight[..., :1]).all()):
        return coordinates
    heaviest = weight.amax(2, keepdim=True)
    share = torch.ones_like(values)
    share[..., :channels] = torch.where(heaviest > 0, weight / heaviest, 1.0)
    for _ in range(_PROJECTION_ROUNDS):
        coordinates = torch.lerp(coordinates @ axes.T, values, share) @ axes
    return coordinates


def _coordinate_weights(weight: Tensor, coordinates: int) -> Tensor:
    """Turn the channels' weights (windows, steps, channels) into those of a joint state's.

    A coordinate that is one channel has that channel's weights. A principal component or a past
    covariate belongs to no one channel, so each window counts for it by the mean of all channels.
    """
    heaviest = weight.amax(2, keepdim=True)
    coverage = (weight / heaviest).nanmean((1, 2), keepdim=True)
    result = (heaviest * coverage).repeat(1, 1, coordinates)
    if weight.shape[2] <= MAX_COMPONENTS:
        result[..., : weight.shape[2]] = weight
    return result


def _random_lift(state: Tensor, bandwidth: float, functions: Set[object]) -> Lift:
    """Return polynomial and random Fourier features, scaled to the states (rows, state).

    The draws are seeded, so the same data always get the same features.
    """
    variances, axes = torch.linalg.eigh(state.T @ state / len(state))
    radius = float(variances.sum().sqrt()) or 1.0
    leading = axes.flip(1)[:, :_POLYNOMIAL_DIRECTIONS]
    # An eigenvector's sign is arbitrary, so it is fixed by its last entry.
    leading = leading * leading[-1].sign() / (2 * radius)

    rng = np.random.default_rng(0)
    sines = min(_MAX_SINES, max(len(state) // 2, _MIN_SINES)) if functions & {"sin", "cos"} else 0
    frequencies = bandwidth * np.exp(_FREQUENCY_SPREAD * rng.standard_normal(sines)) / radius
    directions = torch.from_numpy(rng.standard_normal((state.shape[1], sines)) * frequencies)
    phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, sines))
    of_leading = tuple(name for name in ("x^2", "x^3", "x^4", "exp") if name in functions)
    return Lift(torch.cat([leading, directions], 1), phases, of_leading)
