"""The changes that are tested for, each with the mark that it would leave on the one-step errors.

A signature is an array (start, row) over the tested rows: what a change of size one that begins at
`start` adds to the baseline's error at `row`. It is zero before the start.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from knf_forecast.analysis.changes.baseline import Baseline
from knf_forecast.analysis.changes.covariances import NO_SEASON
from knf_forecast.analysis.changes.series import Kind

# A departure of up to this many rows is a spike, and a longer one is a change of level.
LONGEST_SPIKE = 3
# A spike is confirmed by this many ordinary rows after it, or by as many as it lasted.
_ROWS_AFTER_SPIKE = 2
# The rows over which a level may move to its new value. The last is a change of slope.
_RAMPS = (3, 6, 12)
SLOPE_DURATION = 1000
# A level must hold for half a cycle, up to this many rows, to be told from a new pattern.
_LONGEST_LEVEL_WAIT = 12
_LEAST_ROWS = 6  # for a change of a known pattern or of an effect
_PHASES = 4
# The errors of any new oscillation are correlated at one of these lags.
_SHORT_LAGS = (1, 2, 3, 5)
# The prior deviation of a change, in mean absolute errors; and that of an autocorrelation.
_USUAL_SIZE = 6.0
_USUAL_CORRELATION = 0.5


@dataclass(frozen=True)
class Hypothesis:
    """One way in which the series may have changed, at any start."""

    kind: Kind
    signature: np.ndarray | None  # None for a change of variance, which moves no error's mean
    least_rows: int  # how many rows from the start on must be seen before it is reported
    log_prior: float
    usual_size: float = _USUAL_SIZE
    duration: int = 1
    covariate: str | None = None
    # For so many rows from the start, the errors may be of any size and cannot be predicted.
    unpredictable_rows: int = 0
    # The errors (start, row) that the signature is to explain, if they are not the baseline's own.
    errors: np.ndarray | None = None


def hypotheses(baseline: Baseline, errors: np.ndarray) -> list[Hypothesis]:
    """Return all that is tested on the baseline's `errors` after the reference."""
    shapes = _Shapes(baseline)
    return [
        Hypothesis(Kind.VARIANCE, None, baseline.window.series.patience, log_prior=0.0),
        *_spikes(shapes, errors),
        *_levels(shapes, baseline),
        *_cycles(shapes, baseline),
        *_repetitions(shapes, baseline, errors),
        *_effects(shapes, baseline),
    ]


class _Shapes:
    """Turns the shape of a change in the series into its signature in the errors."""

    def __init__(self, baseline: Baseline) -> None:
        fitted = baseline.window.fitted
        # `pulses[start]` is the signature of adding one to that row alone.
        self.pulses = linalg.lapack.dtrtri(baseline.factor[fitted:, fitted:], lower=True)[0].T
        self.step = _sums_to_end(self.pulses)
        self.cycle = baseline.cycle()

    def from_start(self, values: np.ndarray) -> np.ndarray:
        """Return the signature of adding `values` (row,) to every row from the start on."""
        return _sums_to_end(values[:, None] * self.pulses)

    def ramp(self, duration: int) -> np.ndarray:
        """Return the signature of a rise by one each row, which levels off after `duration`."""
        slope = _sums_to_end(self.step)
        return slope - _started_later(slope, duration)


def _spikes(shapes: _Shapes, errors: np.ndarray) -> Iterator[Hypothesis]:
    """Yield spikes of each duration, in which every row has a height of its own.

    Each height is set to cancel its row's error, which takes the row's echo off the later errors.
    """
    remaining = np.triu(np.broadcast_to(errors, shapes.step.shape))
    for duration in range(1, LONGEST_SPIKE + 1):
        last_row = _started_later(shapes.pulses, duration - 1)
        heights = remaining.diagonal(duration - 1) / last_row.diagonal(duration - 1)
        remaining = remaining - np.pad(heights, (0, len(errors) - len(heights)))[:, None] * last_row
        yield Hypothesis(
            Kind.SPIKE,
            last_row,
            least_rows=duration + max(_ROWS_AFTER_SPIKE, duration),
            log_prior=-1.5 * (duration - 1),
            duration=duration,
            unpredictable_rows=duration,
            errors=remaining,
        )


def _levels(shapes: _Shapes, baseline: Baseline) -> Iterator[Hypothesis]:
    """Yield steps that add or multiply, ramps, and a change of slope."""
    window = baseline.window
    half_cycle = min(window.series.seasons, default=0) // 2
    least_rows = max(LONGEST_SPIKE + 2, min(half_cycle, _LONGEST_LEVEL_WAIT))
    yield Hypothesis(Kind.LEVEL, shapes.step, least_rows, log_prior=0.0)
    if shapes.cycle.any():
        recent = baseline.scaled.values[: window.fitted][-window.series.warm_up :]
        for response in baseline.scaled.level_responses(recent.mean() + shapes.cycle):
            yield Hypothesis(Kind.LEVEL, shapes.from_start(response), least_rows, log_prior=-1.0)
    for duration in _RAMPS:
        signature = shapes.ramp(duration) / duration
        yield Hypothesis(Kind.LEVEL, signature, duration + least_rows, -2.5, duration=duration)
    patience = window.series.patience
    signature = shapes.ramp(SLOPE_DURATION) / patience
    yield Hypothesis(Kind.LEVEL, signature, patience, log_prior=-2.5, duration=SLOPE_DURATION)


def _cycles(shapes: _Shapes, baseline: Baseline) -> Iterator[Hypothesis]:
    """Yield a change in the size of the known cycle, and a new sinusoid at each season's period."""
    window = baseline.window
    steps = window.steps[window.fitted :]
    seasons = baseline.structure.seasons
    if shapes.cycle.any():
        period = min(period for period, season in seasons.items() if season != NO_SEASON)
        least_rows = min(max(period, _LEAST_ROWS), window.series.patience)
        signature = shapes.from_start(shapes.cycle / baseline.typical_error)
        yield Hypothesis(Kind.PATTERN, signature, least_rows, log_prior=-1.0, usual_size=1.0)
    for period in window.series.seasons:
        least_rows = min(max(period, _LEAST_ROWS), window.series.patience)
        for phase in np.pi * np.arange(_PHASES) / _PHASES:
            signature = shapes.from_start(np.cos(2 * np.pi * steps / period + phase))
            yield Hypothesis(Kind.PATTERN, signature, least_rows, log_prior=-3.0)


def _repetitions(shapes: _Shapes, baseline: Baseline, errors: np.ndarray) -> Iterator[Hypothesis]:
    """Yield that the errors now repeat themselves, beside the known cycle or in its place."""
    series = baseline.window.series
    steps = baseline.window.steps[baseline.window.fitted :]
    periods = (period for period in baseline.structure.seasons if period < series.patience)
    beside = np.triu(np.broadcast_to(errors, shapes.step.shape))
    cases = [(beside, lag) for lag in sorted({*_SHORT_LAGS, *periods})]
    if shapes.cycle.any():
        in_its_place = beside + shapes.from_start(shapes.cycle / baseline.typical_error)
        cases += [(in_its_place, lag) for lag in _SHORT_LAGS]
    for by_start, lag in cases:
        yield Hypothesis(
            Kind.PATTERN,
            _earlier_errors(by_start, steps, lag),
            least_rows=series.patience,
            log_prior=-1.0 if lag in series.seasons else -3.0,
            usual_size=_USUAL_CORRELATION,
            unpredictable_rows=lag,
            errors=by_start,
        )


def _earlier_errors(errors: np.ndarray, steps: np.ndarray, lag: int) -> np.ndarray:
    """Return the error (start, row) of `lag` steps before, or zero if it came before the start.

    The mean since the start is taken off it, or a new level would count as a repetition too.
    """
    rows = np.arange(len(steps))
    starts = rows[:, None]
    means = (errors.cumsum(1) - errors) / (rows - starts).clip(min=1)
    earlier = np.searchsorted(steps, steps - lag)
    known = (steps[earlier] == steps - lag) & (earlier >= starts)
    return known * (errors[:, earlier] - means)


def _effects(shapes: _Shapes, baseline: Baseline) -> Iterator[Hypothesis]:
    """Yield a change in each covariate's coefficient, about its median and about its zero."""
    window = baseline.window
    columns = [column for column in window.columns if column.covariate is not None]
    for column in columns:
        for pivot in {0.0, column.zero}:
            values = (column.values[window.fitted :] - pivot) / np.hypot(1, pivot)
            # A change begins at a row on which the covariate acts.
            signature = shapes.from_start(values) * (values != 0)[:, None]
            log_prior = -np.log(len(columns)) - (2.0 if pivot else 0.0)
            yield Hypothesis(
                Kind.EFFECT, signature, _LEAST_ROWS, log_prior, covariate=column.covariate
            )


def _sums_to_end(signature: np.ndarray) -> np.ndarray:
    """Return, for each start, the sum of the signatures of that start and all later ones."""
    return signature[::-1].cumsum(0)[::-1]


def _started_later(signature: np.ndarray, rows: int) -> np.ndarray:
    """Return, for each start, the signature of the start that is so many `rows` later."""
    later = np.zeros_like(signature)
    later[: max(len(signature) - rows, 0)] = signature[rows:]
    return later
