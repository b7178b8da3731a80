"""Train the shock gate, with supervision, on synthetic shocks whose true course is known.

Tensors are (rows, time), one series a row.
"""

from collections import deque

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from knf_forecast.core.data.moving import steps_between
from knf_forecast.core.data.scaling import typical_size
from knf_forecast.core.data.seasons import is_coarse
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.gate.network import ShockGate
from knf_forecast.core.model.gate.steps import LOG_FLOOR
from knf_forecast.pretraining.draws import coin
from knf_forecast.pretraining.shocks import ShockedSeries, add_shocks
from knf_forecast.pretraining.synthetic import draw_seasons, generate

_VALUES_PER_BATCH = 8000
# Drawing series is slow. So this many draws are kept, and one is replaced after as many steps.
_KEPT_DRAWS = 16
_BATCHES_PER_DRAW = 4  # a draw has the rows of this many batches
_SHOCKED_SHARE = 0.5
_PEAK_RATE = 7e-3
_WARM_UP_SHARE = 0.02  # the learning rate rises for this share of the steps, and then falls to zero
_MAX_GRADIENT_NORM = 0.3
_LAGS = (1, 4, 16)  # over each of these, a restated window should change as the true one does
_LABEL_WEIGHT = 5.0  # of the cross-entropies, beside the error of the restated windows
_TINY = 1e-12  # stands in for a size of zero, which could not be divided by


def train_gate(gate: ShockGate, steps: int, seed: int) -> None:
    """Train `gate` in place, from its present weights."""
    rng = np.random.default_rng([seed, steps])
    # The gate's weights are buffers, so that no fit trains them.
    weights = [weight.requires_grad_() for weight in gate.buffers()]
    optimiser = torch.optim.AdamW(weights, weight_decay=0.01, fused=True)
    draws: deque[tuple[np.ndarray, tuple[int, ...]]] = deque(maxlen=_KEPT_DRAWS)
    for step in range(steps):
        if step % _KEPT_DRAWS == 0 or len(draws) < _KEPT_DRAWS:
            draws.append(_draw_series(rng))
        series, seasons = draws[rng.integers(len(draws))]
        series = series[rng.permutation(len(series))[: len(series) // _BATCHES_PER_DRAW]]
        shocked = add_shocks(rng, series, series.shape[1], _SHOCKED_SHARE, is_coarse(seasons))

        progress = (step + 1) / steps
        optimiser.param_groups[0]["lr"] = _PEAK_RATE * min(progress / _WARM_UP_SHARE, 1 - progress)
        optimiser.zero_grad()
        gate_loss(gate, shocked, _draw_gaps(rng, *series.shape), seasons).backward()
        for classifier in (gate.outliers, gate.shifts):
            torch.nn.utils.clip_grad_norm_(
                classifier.buffers(), _MAX_GRADIENT_NORM, error_if_nonfinite=True
            )
        optimiser.step()
    optimiser.zero_grad()
    for weight in weights:
        weight.requires_grad_(False)


def gate_loss(
    gate: ShockGate, shocked: ShockedSeries, gaps: Tensor, seasons: tuple[int, ...]
) -> Tensor:
    """Return the cross-entropies of outliers and of shifts, plus the restated windows' error."""
    values = torch.from_numpy(shocked.values)
    gain = torch.from_numpy(shocked.gain).clamp(min=LOG_FLOOR)
    offset = torch.from_numpy(shocked.offset)
    outlier = torch.from_numpy(shocked.outlier)
    non_negative = (values >= 0).all(1, keepdim=True)
    output = gate(values.masked_fill(gaps, torch.nan), non_negative, TimeStructure(seasons=seasons))

    ordinary = (values - offset) / gain
    at_newest_level = ordinary * gain[:, -1:] + offset[:, -1:]
    scored = ~outlier & ~output.restated.isnan()
    unit = typical_size(steps_between(at_newest_level, scored))
    scored = scored & (unit > 0)

    outlier_loss = binary_cross_entropy_with_logits(
        output.outlier_logit, outlier.float(), weight=(~gaps).float()
    )
    shift_loss = _shift_loss(output.shift_logits, ordinary, gain, offset, scored)
    restating_loss = _restating_loss(output.restated, at_newest_level, unit, scored, non_negative)
    return _LABEL_WEIGHT * (outlier_loss + shift_loss) + restating_loss


def _restating_loss(
    restated: Tensor, truth: Tensor, unit: Tensor, scored: Tensor, non_negative: Tensor
) -> Tensor:
    """Return the error of the restated values and of their changes, in typical steps `unit`."""
    restated = torch.where(scored, restated, 0.0)
    truth = torch.where(scored, truth, 0.0)
    # Where zero is a bound the error is a log ratio, so a missed boom costs as much as a collapse.
    level = typical_size(truth).clamp(min=_TINY)
    log_ratio = (10 * restated / level).asinh() - (10 * truth / level).asinh()
    error = torch.where(non_negative, log_ratio * level, restated - truth)
    error = (error / unit.clamp(min=_TINY)).float()
    # The logarithm keeps one vast shock that was missed from outweighing all the others.
    loss = error.abs().log1p().mean() / 2
    for lag in _LAGS:
        change = (error[:, lag:] - error[:, :-lag]) * (scored[:, lag:] & scored[:, :-lag])
        loss = loss + change.abs().log1p().sum() / error.numel()
    return loss


def _shift_loss(
    logits: Tensor, ordinary: Tensor, gain: Tensor, offset: Tensor, scored: Tensor
) -> Tensor:
    """Return the cross-entropy of which steps are level shifts, and of whether they multiply.

    Without it, training stops at a gate that never acts, a local minimum of the restating loss.
    """
    noise = typical_size(steps_between(ordinary, scored)) * gain
    multiplied = (steps_between(gain, scored) * ordinary).abs()
    added = steps_between(offset, scored).abs()
    # A step is half a shift where the shock moves it by as much as a typical step does.
    signal_to_noise = ((multiplied + added) / noise.clamp(min=_TINY)).square()
    share = (signal_to_noise / (1 + signal_to_noise)).float()
    labels = torch.stack([share, (multiplied > added).float()], -1)
    weights = torch.stack([scored.float(), share], -1)
    return 2 * binary_cross_entropy_with_logits(logits, labels, weights)


def _draw_series(rng: Generator) -> tuple[np.ndarray, tuple[int, ...]]:
    """Draw series of one random length, and the seasons that a fit would know for them."""
    length = int(np.clip(np.exp(rng.normal(4.5, 0.8)), 10, 512))
    seasons = draw_seasons(rng, length)
    count = _BATCHES_PER_DRAW * _VALUES_PER_BATCH // length
    return generate(rng, count, length, seasons[0]), seasons


def _draw_gaps(rng: Generator, count: int, length: int) -> Tensor:
    """Mark missing values: padding at the start of some rows, and scattered gaps in others."""
    padding = length * rng.uniform(0, 0.8, (count, 1)) * coin(rng, count, 0.15)
    gap_chance = rng.uniform(0, 0.15, (count, 1)) * coin(rng, count, 0.1)
    scattered = rng.random((count, length)) < gap_chance
    return torch.from_numpy((np.arange(length) < padding) | scattered)
