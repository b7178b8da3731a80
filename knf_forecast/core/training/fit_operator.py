"""Fit global operators to the whole history by ridge regression, and search their settings."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.scaling import divide, level_and_size
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.fitted_operator import (
    MOST_POLYNOMIAL,
    FittedOperator,
    Frame,
    Lift,
    state_of,
)
from knf_forecast.core.model.network import KoopmanNetwork, state_columns
from knf_forecast.core.training.regression import gram

Score = Callable[[FittedOperator], float]

# Channels, and past covariates, beyond this many are read through as many principal components.
_MOST_AXES = 8
_MOST_ROWS = 6000
_LEAST_ROWS = 200
_FEW_ROWS = 2500
_MOST_VALUES = 6_000_000
_MOST_LAGS = 512
_MOST_STATE = 256
_SINES = 400
_LAGS = (1, 2, 4, 8, 16, 32)
_BANDWIDTHS = (0.35, 0.7, 1.4, 2.8, 5.6)
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_PILOT_RIDGE = 1e-2
_STATE_GAIN = 10.0  # beside nonlinear measurements, the state itself is shrunk this much less
_PROMISING = 0.95  # the nonlinear search goes on only if a probe has this share of the best error


@dataclass(frozen=True)
class Settings:
    """What the search chooses."""

    joint: bool  # whether the state spans all columns, or each channel is advanced alone
    absolute: bool  # whether it is in the data's own units, or relative to the last value
    lags: int
    stride: int
    bandwidth: float = 0.0  # of the sines; zero for a linear operator
    compressed: bool = False
    ridge: float = 1e-3


class OperatorProblem:
    """Pairs of a state and what followed it, from windows whose forcing has been taken off."""

    def __init__(self, network: KoopmanNetwork, windows: Windows) -> None:
        self.config = config = windows.config
        self.channels, lookback = config.layout.channels, config.lookback
        self.alike, self.reach = bool(windows.alike.mean() > 0.5), config.reach
        self.recurring = bool(windows.recurring.mean() > 0.5)
        columns = self.channels + config.layout.past
        count = min(_MOST_ROWS, max(_MOST_VALUES // (columns * (lookback + self.reach)), 200))
        batch = _transitions(windows, count)
        inputs = network.prepare(replace(batch, past=batch.past[:, :lookback]), bent=False)
        rest = batch.past[:, lookback:]
        rest = inputs.link.remove(rest) if inputs.link else rest
        if inputs.past_covariates is not None:
            rest = torch.cat([rest, inputs.past_covariates[:, lookback:]], 2)
            inputs.past_covariates = inputs.past_covariates[:, :lookback]
        self.windows, self.static = state_columns(inputs), inputs.static
        self.ahead = _carried(torch.cat([self.windows[:, -1:], rest], 1))[:, 1:]
        self.history = (~inputs.past.isnan().all(2)).sum(1)
        assert batch.weight is not None
        self.weight = batch.weight.mean(2) * (level_and_size(inputs.past)[1] > 0).any(2)
        self._solver = cache(self._decompose)

    def fit(self, settings: Settings) -> FittedOperator | None:
        """The operator with these settings, or None if too few rows suit them."""
        if (solved := self._solver(replace(settings, ridge=0.0))) is None:
            return None
        frame, lift, bounds, values, vectors, moment = solved
        matrix = vectors @ (moment / (values + settings.ridge)[:, None])
        shares = torch.zeros(2, 1, self.channels)
        return FittedOperator(frame, lift, settings.lags, matrix, bounds, shares)

    def _decompose(
        self, settings: Settings
    ) -> tuple[Frame, Lift, Tensor, Tensor, Tensor, Tensor] | None:
        """All that does not depend on the ridge: the normal equations, diagonalised."""
        weight = self.weight[:, : settings.stride]
        used = (weight > 0).double().mean(1).ge(0.8) & (2 * self.history >= settings.lags)
        if settings.bandwidth:
            used &= self.history >= settings.lags
        if used.sum() < 10:
            return None
        columns = slice(None if settings.joint else self.channels)
        windows, ahead = (
            self.windows[used][..., columns],
            self.ahead[used, : settings.stride, columns],
        )
        frame = self._frame(settings, windows)
        place = frame.locate(windows)
        newest, targets = (frame.enter(v, *place) for v in (windows[:, -settings.lags :], ahead))
        weight = weight[used].mean(1).repeat_interleave(len(newest) // len(windows))
        static = self.static[used] if settings.joint and self.static is not None else None
        state, seen = state_of(newest, static), torch.cat([newest, targets], 1)
        bounds = torch.stack([seen.amin((0, 1)), seen.amax((0, 1))])
        # A few wild windows must not decide a least-squares fit.
        size = seen.square().mean((1, 2))
        weight = weight / (size / size.quantile(0.9).clamp(min=1e-12)).clamp(min=1)
        kept = slice(None, None, -(-len(state) // (2 * _MOST_ROWS)))
        lift = _lift(state[kept], settings.bandwidth)
        lifted, targets, weight = lift(state[kept]), targets[kept].flatten(1), weight[kept]
        gain = torch.ones(lifted.shape[1], dtype=lifted.dtype)
        gain[: state.shape[1] + 1] = _STATE_GAIN if settings.bandwidth else 1
        lifted = lifted * gain
        if not settings.bandwidth:
            weight = weight * _absolute_weights(lifted, targets, weight)
        normal, moment = _normal_equations(lifted, targets, weight)
        values, vectors = torch.linalg.eigh(normal)
        return frame, lift, bounds, values.clamp(min=0), gain[:, None] * vectors, vectors.T @ moment

    def _frame(self, settings: Settings, windows: Tensor) -> Frame:
        newest = windows[:, -1]
        if settings.absolute:
            centre, unit = newest.mean(0), newest.std(0)
            if settings.compressed:
                centre = newest.median(0).values
                unit = (newest - centre).abs().mean(0)
            frame = Frame(centre, unit, settings.compressed, None)
        else:
            size = level_and_size(windows)[1].mean((0, 1)) if self.alike else None
            frame = Frame(None, size, settings.compressed, None)
        if not settings.joint:
            return frame
        centre, unit = frame.locate(windows)
        values = divide(windows[:, -16:] - centre, unit).flatten(0, 1)
        groups = values[:, : self.channels], values[:, self.channels :]
        return replace(frame, axes=torch.block_diag(*(_axes(group) for group in groups)))


def wants_operators(config: Config) -> bool:
    """Whether there is anything to search. The paper preset has one only for past covariates."""
    return _learns_dynamics(config) or config.layout.past > 0


def _learns_dynamics(config: Config) -> bool:
    return config.architecture.dynamics == "delay" and config.architecture.global_operator


def search(problem: OperatorProblem, score: Score, rival: float) -> list[Settings]:
    """The best settings of each kind of operator, best first. `rival` is the network's score."""
    config = problem.config
    switches, layout = config.architecture, config.layout

    @cache
    def scored(settings: Settings) -> float:
        operator = problem.fit(settings)
        value = math.inf if operator is None else score(operator)
        return math.inf if math.isnan(value) else value

    def climb(settings: Settings, **options: tuple[Any, ...]) -> Settings:
        """Step each setting along its options for as long as that helps."""
        for name, values in options.items():
            for direction in (1, -1):
                while (
                    0 <= (index := values.index(getattr(settings, name)) + direction) < len(values)
                ):
                    other = replace(settings, **{name: values[index]})
                    if scored(other) >= scored(settings):
                        break
                    settings = other
        return settings

    def best(candidates: Iterable[Settings]) -> Settings:
        return min((climb(one, ridge=_RIDGES) for one in candidates), key=scored)

    frames = [{"absolute": False}] + [{"absolute": True}] * problem.recurring
    frames += [{"absolute": True, "compressed": True}] * (problem.recurring and problem.alike)
    own = _learns_dynamics(config)
    crossing = switches.cross_channel and layout.channels > 1 and own
    # A short history has nothing to tell of its own dynamics that the prior does not know.
    own = own and len(problem.windows) * layout.channels >= _LEAST_ROWS
    joint = crossing or layout.past > 0
    width = min(layout.channels, _MOST_AXES) + min(layout.past, _MOST_AXES) if joint else 1
    most, found = min(config.lookback, max(_MOST_STATE // width, 1)), []
    if own:
        lags = min(config.lookback, _MOST_LAGS)
        each = [Settings(False, lags=lags, stride=config.reach, **frame) for frame in frames]
        found += [best(kind) for kind in (each[:1], each[1:]) if kind]
    if joint:
        counts = {min(count, most) for count in (max(config.reach, 4), max(2 * config.reach, 16))}
        found.append(
            best(
                Settings(True, lags=n, stride=config.reach, **f) for f in frames[:2] for n in counts
            )
        )
    if own and problem.alike:
        rival, allowed = min(rival, *map(scored, found)), tuple(n for n in _LAGS if n <= most)
        for stride in sorted({1, config.reach}):
            # Errors are far from smooth in the lags, so where fits are cheap all of them are tried.
            cheap = len(problem.windows) <= _FEW_ROWS and stride == 1
            counts = {min(count, allowed[-1]) for count in (_LAGS[1:] if cheap else (2, 8))}
            probe = best(Settings(joint, True, n, stride, 0.7, ridge=1e-4) for n in counts)
            if scored(probe) < _PROMISING * rival:
                for _ in range(2):
                    probe = climb(probe, lags=allowed, bandwidth=_BANDWIDTHS, ridge=_RIDGES)
                rival = min(rival, scored(probe))
            found.append(probe)
    # An operator has its share beside those before it, so a larger one must add to a plainer one.
    usable = [one for one in found if scored(one) < math.inf]
    return sorted(
        usable, key=lambda one: scored(one) / _PROMISING ** (one.joint or one.bandwidth > 0)
    )


def _normal_equations(inputs: Tensor, targets: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    root = (weight / weight.sum()).sqrt()[:, None]
    inputs = inputs * root
    return torch.from_numpy(gram(inputs.numpy())), inputs.T @ (targets * root)


def _absolute_weights(inputs: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """Weights for the rows that take least squares a step towards least absolute errors."""
    normal, moment = _normal_equations(inputs, targets, weight)
    normal.diagonal().add_(_PILOT_RIDGE)
    size = (inputs @ torch.linalg.solve(normal, moment) - targets).abs().mean(1)
    return 1 / (size + 0.5 * size.mean() + 1e-12)


def _transitions(windows: Windows, most: int) -> Batch:
    """Evenly spaced stretches of a lookback and its reach, from nearly every readable origin.

    The target and the past covariates both run on past the origin; `weight` is that of the steps
    after it, and zero where they are unknown.
    """
    config, (starts, stops) = windows.config, windows.spans
    every = Windows(windows.panel, config, starts + 1, stops - 1)
    series, origins = every.spaced_places(most)
    length = config.lookback + config.reach
    batch = windows.readable.gather(series, origins + config.reach, length, 0)
    after = windows.readable.gather(series, origins, 1, config.reach, config.reach)
    assert after.target is not None
    known = ~after.target.isnan()
    return replace(batch, weight=known.double() if after.weight is None else known * after.weight)


def _carried(values: Tensor) -> Tensor:
    """(rows, time, columns) with each gap filled by the value before it."""
    index = torch.arange(values.shape[1])[:, None] * ~values.isnan()
    return values.gather(1, index.cummax(1).values)


def _axes(values: Tensor) -> Tensor:
    """The columns themselves if they are few, or else their leading principal directions."""
    if values.shape[1] <= _MOST_AXES:
        return torch.eye(values.shape[1], dtype=values.dtype)
    rows = values[:: -(-len(values) // 1000)]
    return torch.linalg.svd(rows, full_matrices=False).Vh[:_MOST_AXES].T


def _lift(state: Tensor, bandwidth: float) -> Lift:
    """Measurements sized to the states (rows, state): the same for the same data."""
    if not bandwidth:
        return Lift()
    rng, count = np.random.default_rng(0), min(_SINES, max(len(state) // 2, 16))
    energy, axes = torch.linalg.eigh(state.T @ state / len(state))
    size = float(energy.sum().sqrt()) or 1.0
    leading = axes.flip(1)[:, :MOST_POLYNOMIAL]
    leading = leading * leading[-1].sign() / (2 * size)
    spread = bandwidth * np.exp(0.4 * rng.standard_normal(count)) / size
    sines = torch.from_numpy(rng.standard_normal((state.shape[1], count)) * spread)
    return Lift(torch.cat([leading, sines], 1), torch.from_numpy(rng.uniform(0, 2 * np.pi, count)))
