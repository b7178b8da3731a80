"""Synthetic windows whose changes are known, on which the detector is taught.

A series is put together from parts, in units of its one-step noise, and each change acts on one
part. It counts only if it is large beside the window's own swings, since real series are full of
small ones that nobody would act on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from knf_forecast.core.network.detector import Kind
from knf_forecast.core.network.inputs import Inputs
from knf_forecast.pretraining import processes, synthetic
from knf_forecast.pretraining.draws import (
    autoregress,
    coin,
    log_uniform,
    pattern,
    raised,
    random_sign,
    smooth,
    whole_number,
)
from knf_forecast.pretraining.effects import draw_covariate

# The periods and the length of each kind of window, and its chance.
_SHAPES = {
    ((1, 1), 96): 0.3,
    ((7, 1), 96): 0.3,
    ((12, 1), 96): 0.19,
    ((4, 1), 96): 0.02,
    ((24, 1), 96): 0.03,
    ((52, 1), 208): 0.03,
    ((24, 168), 420): 0.05,
    (None, 96): 0.08,
}
# Families that have no change of their own, however restless they look.
_RESTLESS = (
    *(processes.metered, processes.metered, processes.resonance, processes.sinusoids),
    *(processes.irregular_cycle, processes.floods, processes.bulk_orders, processes.steady),
    *(synthetic.intermittent, synthetic.growth, synthetic.traffic, synthetic.motion),
)
# No change begins within so many steps of a window's start.
_FIRST_START = 8


@dataclass(frozen=True)
class ChangedWindows:
    """Windows as the network reads them, and the steps at which their changes began."""

    past: Tensor  # (batch, length)
    periods: tuple[int, int]
    inputs: Inputs | None
    began: Tensor  # (batch, length, kinds)


class _Changes:
    """Draws the starts of changes, and keeps those that count."""

    def __init__(self, rng: Generator, count: int, length: int) -> None:
        self.rng, self.count, self.time = rng, count, np.arange(length)
        self.began = np.zeros((count, length, len(Kind)), np.float32)

    def draw_ages(self, chance: float | np.ndarray) -> np.ndarray:
        """Draw the steps (count, length) since a change, from 1; all are zero if there is none."""
        # The newer steps are favoured, since that is where an alarm is decided.
        ages = len(self.time) * self.rng.random((self.count, 1)) ** 1.3
        start = self.time[-1] - ages.astype(int)
        happens = coin(self.rng, self.count, chance) & (start >= _FIRST_START)
        return (self.time - start + 1).clip(0) * happens

    def mark(self, kind: Kind, since: np.ndarray, counts: np.ndarray | bool = True) -> None:
        """Record the changes that began where `since` is 1."""
        self.began[..., list(Kind).index(kind)] += (since == 1) & counts

    def mark_first_sign(
        self, kind: Kind, since: np.ndarray, change: np.ndarray, least: np.ndarray
    ) -> None:
        """Record each `change` that swings by at least `least`, at the first step that it moves."""
        size = change.std(1, keepdims=True)
        shown = np.maximum.accumulate((since > 0) & (np.abs(change) > size / 2), 1)
        self.mark(kind, shown.cumsum(1), size > least)


def draw_changed_windows(rng: Generator, size: int) -> ChangedWindows:
    """Draw windows of one shape, with about `size` steps in all."""
    periods, length = list(_SHAPES)[rng.choice(len(_SHAPES), p=list(_SHAPES.values()))]
    if periods is None:
        periods = (whole_number(rng, 3, 90), 1)
        length = max(length, 4 * periods[0])
    if rng.random() < 0.25:
        length = whole_number(rng, 16, length)
    changes = _Changes(rng, max(size // (length + 16), 2), length)
    series, inputs = _built_series(rng, changes, periods)
    if inputs is None:
        rows = np.arange(len(series) // 5 + 1)
        family = _RESTLESS[rng.integers(len(_RESTLESS))]
        series[rows] = raised(rng, family(rng, len(rows), length, periods[0]))
        changes.began[rows] = 0
    series = _with_collapses(rng, changes, series)
    gaps = rng.random(series.shape) < log_uniform(rng, len(series), 0.01, 0.3, chance=0.08)
    gaps &= ~changes.began.any(2)
    past = torch.from_numpy(np.where(gaps, np.nan, series))
    return ChangedWindows(past, periods, inputs, torch.from_numpy(changes.began.clip(max=1)))


def _built_series(
    rng: Generator, changes: _Changes, periods: tuple[int, int]
) -> tuple[np.ndarray, Inputs | None]:
    """Draw series of a level, seasons, effects and noise, any of which may change."""
    count, length = changes.count, len(changes.time)
    is_count = coin(rng, count, 0.15)
    level, season = _level(rng, count, length), _season(rng, count, length, periods)
    covariates = [
        draw_covariate(rng, count, length, periods[0])
        for _ in range(rng.choice([0, 0, 0, 0, 0, 0, 1, 2, 3]))
    ]
    effects = [
        one * log_uniform(rng, count, 0.5, 8, 0.65) * random_sign(rng, count, 0.5)
        for one in covariates
    ]
    noise = _noise(rng, count, length)
    usual = level + season + sum(effects) + noise(1.0)
    # A change counts only from about this size on.
    least = 0.2 * usual.std(1, keepdims=True)

    since = changes.draw_ages(0.18 * ~is_count)
    factor = log_uniform(rng, count, 2.3, 8) ** random_sign(rng, count, 0.55)
    changes.mark(Kind.VARIANCE, since, factor.clip(1) > least)
    series = level + _changed_season(rng, changes, season, periods[0], least) + sum(effects)
    # A count has noise of its own, so that of its rate is smaller.
    quieter = np.where(is_count, log_uniform(rng, count, 0.1, 1), 1)
    series += noise(np.where(since > 0, factor, 1.0)) * quieter
    series += _changes_of_level(rng, changes, least)
    for covariate, effect in zip(covariates, effects, strict=True):
        since = changes.draw_ages(0.45 / len(covariates))
        new = covariate * log_uniform(rng, count, 1, 8) * random_sign(rng, count, 0.5)
        rescales = coin(rng, count, 0.6) & effect.any(1, keepdims=True)
        change = np.where(rescales, effect * rng.choice([-2, -1, -1, 1], (count, 1)), new)
        changes.mark_first_sign(Kind.EFFECT, since, change, least.clip(0.5))
        series += change * (since > 0)

    # The parts add, or multiply, or are the logarithm of the rate of a count.
    mean = log_uniform(rng, count, 0.3, 500)
    centred = series - usual.mean(1, keepdims=True)
    step = np.where(is_count, mean**-0.5, log_uniform(rng, count, 0.003, 0.3))
    step = np.minimum(step, 0.15 / least)
    multiplied = np.exp((step * centred).clip(-6, 6))
    # Few counts hide a small change, or any change if they are rare.
    changes.began *= (~is_count | (step * mean**0.5 > 0.4))[..., None]
    multiplies = is_count | coin(rng, count, 0.3)
    multiplied = np.where(is_count, rng.poisson(mean * multiplied), multiplied)
    series = np.where(multiplies, multiplied, raised(rng, series))

    fitted = [season + smooth(rng, length, np.full((count, 1), 2.0)) * 0.1] * (rng.random() < 0.12)
    fitted += effects * (rng.random() < 0.5)
    fitted = [one * np.where(multiplies, step, 1) for one in fitted]
    return series, _inputs(fitted, covariates, multiplies) if fitted or covariates else None


def _inputs(
    fitted: list[np.ndarray], covariates: list[np.ndarray], multiplies: np.ndarray
) -> Inputs:
    """Return the `fitted` effects and the standardised covariates, as the network reads them."""
    centred = [one - one.mean(1, keepdims=True) for one in covariates]
    raw = [one / (one.std(1, keepdims=True) + 0.1) for one in centred]
    paths = np.pad(np.stack([*fitted, *raw], 1), ((0, 0), (0, 0), (0, 1)), "edge")
    return Inputs(
        paths=torch.from_numpy(paths),
        fitted=torch.arange(paths.shape[1]).expand(len(paths), -1) < len(fitted),
        multiplies=torch.from_numpy(multiplies),
        offset=0.01,
        doubt=torch.from_numpy(0 * paths[:, 0]),
    )


def _noise(rng: Generator, count: int, length: int) -> Callable[[np.ndarray | float], np.ndarray]:
    """Draw an autoregression or a walk, and return it as a function of each step's deviation."""
    shocks = rng.standard_normal((2, count, length))
    shocks = np.where(coin(rng, count, 0.08), np.expm1(0.8 * shocks) - 0.38, shocks)
    shocks *= np.exp(rng.standard_normal(shocks.shape) * log_uniform(rng, count, 0.25, 0.9, 0.28))
    unrest = smooth(rng, length, log_uniform(rng, count, 3, 60))
    shocks *= np.exp(unrest * log_uniform(rng, count, 0.1, 0.5, chance=0.25))
    persistence = rng.uniform(-0.3, 0.95, (count, 1)) * coin(rng, count, 0.55)
    walks = log_uniform(rng, count, 0.05, 2, chance=0.32).clip(max=1)
    momentum = rng.uniform(0, 0.8, (count, 1)) * coin(rng, count, 0.3)

    def noise(deviation: np.ndarray | float) -> np.ndarray:
        stationary = autoregress(shocks[0] * deviation, persistence) * np.sqrt(1 - walks**2)
        return stationary + autoregress(shocks[1] * deviation, momentum).cumsum(1) * walks

    return noise


def _level(rng: Generator, count: int, length: int) -> np.ndarray:
    """Draw a line, a smooth curve, both or neither."""
    slope = log_uniform(rng, count, 0.005, 3, chance=0.45) * random_sign(rng, count, 0.65)
    memory = log_uniform(rng, count, 8, 150)
    curve = smooth(rng, length, memory) * memory * log_uniform(rng, count, 0.02, 1.5, chance=0.15)
    wave = np.sin(np.arange(length) / log_uniform(rng, count, 25, 120) + 7 * rng.random((count, 1)))
    return slope * np.arange(length) + curve + wave * log_uniform(rng, count, 2, 30, chance=0.15)


def _season(rng: Generator, count: int, length: int, periods: tuple[int, int]) -> np.ndarray:
    """Draw the seasons of `periods`, or a cycle whose period is not quite known. Some swell."""
    short, long = (
        pattern(rng, np.full((count, 1), float(one)), length) * (one > 1) for one in periods
    )
    near = np.where(
        periods[0] > 3,
        periods[0] + rng.uniform(-0.5, 0.5, (count, 1)),
        log_uniform(rng, count, 3, 40),
    )
    odd = np.where(
        coin(rng, count, 0.6),
        1.4 * np.sin(2 * np.pi * np.arange(length) / near + 7 * rng.random((count, 1))),
        pattern(rng, near, length),
    )
    season = np.where(coin(rng, count, 0.03 if periods[0] in (7, 12, 24) else 0.2), odd, short)
    season = season + long * log_uniform(rng, count, 0.1, 1, chance=0.7)
    swell = smooth(rng, length, periods[0] * log_uniform(rng, count, 2, 20))
    swell *= log_uniform(rng, count, 0.02, 0.2, chance=0.3)
    return season * np.exp(swell) * log_uniform(rng, count, 0.7, 25, chance=0.8)


def _changed_season(
    rng: Generator, changes: _Changes, season: np.ndarray, period: int, least: np.ndarray
) -> np.ndarray:
    """Let a season vanish, grow, run late, take another shape or period, or lose one step."""
    count, length = season.shape
    size = np.maximum(season.std(1, keepdims=True), log_uniform(rng, count, 1.5, 6))
    shape = pattern(rng, np.full((count, 1), float(period)), length) * size * (period > 1)
    other = 1.4 * size * np.sin(2 * np.pi * changes.time / log_uniform(rng, count, 3, 24))
    closed = (changes.time + rng.integers(period, size=(count, 1))) % period == 0
    grown = season * log_uniform(rng, count, 1.6, 3)
    late = np.roll(season[:, :period], rng.integers(1, period + 1), 1) * (period > 1)
    late = late[:, changes.time % min(period, length)]
    with_closure = season - closed * (period > 1) * size * log_uniform(rng, count, 2, 20)
    options = [0 * season, grown, season + shape, shape, other, late, with_closure]
    new = np.stack(options)[rng.integers(len(options), size=count), np.arange(count)]
    since = changes.draw_ages(0.25 if period > 1 else 0.08)
    changes.mark_first_sign(Kind.PATTERN, since, new - season, least.clip(0.8))
    return np.where(since > 0, new, season)


def _changes_of_level(rng: Generator, changes: _Changes, least: np.ndarray) -> np.ndarray:
    """Draw spikes, steps, ramps and new slopes."""
    count, total = changes.count, np.zeros_like(changes.began[..., 0], float)
    for chance in (0.22, 0.05):
        since = changes.draw_ages(chance)
        size = log_uniform(rng, count, 6, 30)
        size *= np.where(coin(rng, count, 0.15), log_uniform(rng, count, 1, 1e5), 1)
        changes.mark(Kind.SPIKE, since, size > 2 * least)
        lasts = (since > 0) & (since <= rng.choice([1, 1, 1, 2, 2, 3], (count, 1)))
        total += lasts * size * random_sign(rng, count, 0.6) * rng.uniform(0.7, 1.2, total.shape)

        since, size = changes.draw_ages(chance), log_uniform(rng, count, 1.4, 30)
        ramp = np.where(coin(rng, count, 0.65), 1, log_uniform(rng, count, 1.5, 12))
        changes.mark(Kind.LEVEL, since, size > 2 * least)
        total += (since / ramp).clip(max=1) * size * random_sign(rng, count, 0.5)
    since, slope = changes.draw_ages(0.2), log_uniform(rng, count, 0.12, 5)
    changes.mark(Kind.LEVEL, since, 10 * slope > least)
    return total + since * slope * random_sign(rng, count, 0.5)


def _with_collapses(rng: Generator, changes: _Changes, series: np.ndarray) -> np.ndarray:
    """Multiply some series by a collapse or a boom, which stays, ends at once or fades raggedly."""
    count, length = series.shape
    is_clear = series.min(1, keepdims=True) > 0.5 * np.abs(np.diff(series)).mean(1, keepdims=True)
    since = changes.draw_ages(0.17 * is_clear)
    ramp = np.where(coin(rng, count, 0.5), 1, log_uniform(rng, count, 1.5, 12))
    course = (since / ramp).clip(max=1)
    after_end = (since - whole_number(rng, 5, 40)).clip(0) * ((ramp == 1) & coin(rng, count, 0.4))
    unrest = smooth(rng, length, log_uniform(rng, count, 0.5, 4))
    unrest *= log_uniform(rng, count, 0.03, 0.25)
    ragged = np.exp(unrest - (since - ramp).clip(0) / log_uniform(rng, count, 5, 150))
    is_clean = after_end.any(1, keepdims=True) | coin(rng, count, 0.5)
    course *= np.where(is_clean, after_end == 0, ragged)
    depth = log_uniform(rng, count, 0.4, 4) * random_sign(rng, count, 0.3)
    changed = series * np.exp(depth.clip(max=1.5) * course)
    # What came after the fall began is hard to tell from the fall itself.
    changes.began *= ~((since > 0) & (depth < -1.5))[..., None]
    size = np.abs(np.expm1(depth)) * series.mean(1, keepdims=True)
    counts = size > series.std(1, keepdims=True) / 2
    changes.mark(Kind.LEVEL, since, counts)
    changes.mark(Kind.LEVEL, after_end, counts)
    return changed
