"""Give synthetic series the effects of a calendar and of covariates, as a fit would know them.

A fit is seldom quite right. An effect may be weaker in this series than in the others, wear off,
be partly spurious or multiply where the fit adds; and a covariate may only now begin to matter.
"""

import numpy as np
import torch
from numpy.random import Generator

from knf_forecast.core.network.inputs import MOST_INPUTS, Inputs
from knf_forecast.pretraining.draws import (
    coin,
    log_uniform,
    noise,
    pattern,
    random_sign,
    smooth,
    whole_number,
)


def add_effects(
    rng: Generator, series: np.ndarray, origin: int, periods: tuple[int, int]
) -> tuple[np.ndarray, Inputs]:
    """Return `series` (count, length) with effects, and the inputs that the network is given."""
    count, length = series.shape
    step = np.abs(np.diff(series)).mean(1, keepdims=True) + 1e-9
    size = np.abs(series).mean(1, keepdims=True) + step
    non_negative = series.min(1, keepdims=True) >= 0
    multiplies = coin(rng, count, 0.65) & non_negative
    offset = float(rng.choice([0.01, 0.1]))

    has_calendar = periods[0] > 1 and rng.random() < 0.8
    covariates = whole_number(rng, 1, 12 if rng.random() < 0.15 else 3)
    covariates *= not has_calendar or rng.random() < 0.5
    drivers = [_calendar(rng, count, length, periods)] * has_calendar
    drivers += [draw_covariate(rng, count, length, periods[0]) for _ in range(covariates)]

    truth = np.zeros_like(series)
    effects, raw = [], []
    for index, driver in enumerate(drivers):
        is_calendar = has_calendar and not index
        deviation = driver.std(1, keepdims=True)
        strength = step / size * log_uniform(rng, count, 0.15, 10) / len(drivers) ** 0.5
        strength = strength.clip(max=0.9 / (deviation + 0.3))
        is_fitted = is_calendar or rng.random() < 0.8
        gain = _gain(rng, count, length, origin, is_fitted)
        if is_calendar:
            # The season takes another shape, which the fit knows nothing of.
            reshaped = np.arange(length) >= origin - log_uniform(
                rng, count, periods[0], origin + periods[0]
            )
            reshaped &= coin(rng, count, 0.08)
            shape = pattern(rng, np.full((count, 1), float(periods[0])), length)
            gain, truth = gain * ~reshaped, truth + reshaped * strength * deviation * shape
        bend = rng.normal(0, 0.4, (count, 1)) * coin(rng, count, 0.15 if is_fitted else 0.4)
        truth += (strength * gain * (driver + bend * (np.abs(driver) - 0.8))).clip(-4, 4)
        if is_fitted:
            spurious = smooth(rng, length, log_uniform(rng, count, 0.5, 60))
            spurious *= deviation * log_uniform(rng, count, 0.03, 0.6, chance=0.3)
            effects.append((strength * (driver + spurious)).clip(-4, 4))
        if not is_calendar:
            raw.append(driver / (deviation + 0.1))
            # The covariate begins to matter, whatever the fit found.
            onset = np.arange(length) >= origin - log_uniform(rng, count, 2, origin + 2)
            added = onset * strength * driver * rng.normal(size=(count, 1))
            truth += added * coin(rng, count, 0.1)

    changed = np.where(multiplies, series * np.exp(truth.clip(-5, 5)), series + truth * size)
    changed = np.where(non_negative, changed.clip(0), changed)
    doubt = _blank_out(rng, effects[-1], origin) if effects and covariates else 0 * series
    believed = (multiplies ^ coin(rng, count, 0.15)) & non_negative
    # A fit of the logarithm with an offset finds an effect that multiplies a little smaller.
    effects = [
        np.where(believed, np.log((np.exp(g) + offset) / (1 + offset)), g * size) for g in effects
    ]
    paths = np.stack([*effects, *raw][:MOST_INPUTS], 1)
    fitted = torch.arange(paths.shape[1]).expand(count, -1) < len(effects)
    doubt = torch.from_numpy(doubt * np.where(believed, 1, size))
    return changed, Inputs(
        torch.from_numpy(paths), fitted, torch.from_numpy(believed), offset, doubt
    )


def draw_covariate(rng: Generator, count: int, length: int, period: int) -> np.ndarray:
    """Draw weather, or the flags of promotions and closures, at about unit size."""
    pace = max(period / 8, 1) if period != 52 else 1
    weather = smooth(rng, length, log_uniform(rng, count, 0.7, 12) * pace)
    weather += noise(rng, count, length) * log_uniform(rng, count, 0.02, 2)
    cycle = pattern(rng, np.full((count, 1), float(period)), length) * (period > 1)
    weather += cycle * log_uniform(rng, count, 0.2, 3, chance=0.5)
    return np.where(coin(rng, count, 0.45), _flags(rng, count, length, period, 0.35), weather)


def _flags(rng: Generator, count: int, length: int, period: int, most: float) -> np.ndarray:
    """Draw events of a day or a few steps, which fill up to the share `most` of the time."""
    run = period if period in (24, 48, 96) else int(rng.choice([1, 1, 1, 2, 3, 7]))
    shape = (count, length // run + 1)
    sizes = 1 + rng.normal(0, 0.4, shape) * coin(rng, count, 0.5)
    flags = (rng.random(shape) < log_uniform(rng, count, 0.01, most)) * sizes
    return 2.5 * flags.repeat(run, 1)[:, :length] * random_sign(rng, count, 0.5)


def _calendar(rng: Generator, count: int, length: int, periods: tuple[int, int]) -> np.ndarray:
    """Draw patterns of the two periods, a cycle that may outlast the window, and holidays."""
    short, long = (pattern(rng, np.full((count, 1), float(one)), length) for one in periods)
    calendar = short * log_uniform(rng, count, 0.3, 3, chance=0.9)
    calendar += long * log_uniform(rng, count, 0.1, 1.5, chance=0.6 * (periods[1] > 1))
    year = 365.25 if periods[0] == 7 else periods[0] * log_uniform(rng, count, 2, 300)
    phase = 2 * np.pi * (np.arange(length) / year + rng.random((count, 1)))
    calendar += np.sin(phase) * log_uniform(rng, count, 0.3, 4, chance=0.6 * (periods[0] != 12))
    holidays = _flags(rng, count, length, periods[0], 0.05)
    return calendar + holidays * log_uniform(rng, count, 0.3, 2, chance=0.6)


def _gain(rng: Generator, count: int, length: int, origin: int, is_fitted: bool) -> np.ndarray:
    """Draw the true size of an effect at each step, in units of what was fitted, if anything."""
    if is_fitted:
        far = np.exp(rng.normal(-0.15, 0.6, (count, 1))) * random_sign(rng, count, 0.95)
        gain = np.where(coin(rng, count, 0.25), far, rng.normal(0.98, 0.07, (count, 1)))
        gain *= coin(rng, count, 0.94)
    else:
        gain = random_sign(rng, count, 0.5) * coin(rng, count, 0.4)
    since = np.arange(length) >= origin - log_uniform(rng, count, 2, origin + 2)
    changed = np.where(since & coin(rng, count, 0.2), rng.uniform(-0.5, 2, (count, 1)).clip(0), 1)
    wobble = smooth(rng, length, log_uniform(rng, count, 2, 60))
    return gain * changed * (1 + wobble * log_uniform(rng, count, 0.03, 0.4, chance=0.5))


def _blank_out(rng: Generator, effect: np.ndarray, origin: int) -> np.ndarray:
    """Put an effect's mean where its covariate is to be unknown, and return its deviation there."""
    count, length = effect.shape
    time = np.arange(length)
    blank = rng.random(effect.shape) < log_uniform(rng, count, 0.01, 0.3, chance=0.05)
    blank |= (time < origin) & (time >= origin - log_uniform(rng, count, 1, 12, chance=0.06))
    blank |= time < origin * rng.random((count, 1)) * coin(rng, count, 0.05)
    blank |= (time >= rng.uniform(origin - 1, length, (count, 1))) & coin(rng, count, 0.1)
    doubt = blank * effect.std(1, keepdims=True)
    np.copyto(effect, effect.mean(1, keepdims=True), where=blank)
    return doubt
