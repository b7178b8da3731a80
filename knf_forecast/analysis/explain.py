"""The estimators' `spectrum` and `shift_score` methods, written once for both frameworks."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag

from knf_forecast.analysis.components import components_of
from knf_forecast.analysis.rows import listed, rows_of, table_of
from knf_forecast.analysis.shift import change_score
from knf_forecast.analysis.spectrum import Parts, Spectrum
from knf_forecast.analysis.subject import ExplainedSeries, first_few
from knf_forecast.core.model import inference
from knf_forecast.core.model.explanation import Explanation, Label, Mode, to_numpy

# A remainder of this share of the forecast gets a warning.
_LARGE_REMAINDER = 0.5


@torch.no_grad()
def explain_spectrum(subject: ExplainedSeries, component: Any, feedback: bool) -> Spectrum:
    """Split the last window of one component, and its forecast, into modes and other effects."""
    model = subject.network
    config = model.config
    channel = _channel_of(subject.columns, component)
    steps = config.steps_ahead
    origin = subject.panel.lengths
    batch = subject.panel.context(np.array([0]), origin, config.lookback, steps, config.shift)
    batch = batch.to(model.device)
    explanation = model.explain(batch, channel, feedback)
    forecast = inference.checked_forecast(model, batch, steps)
    point = to_numpy(inference.point_of(forecast, config.point)[0, config.shift :, channel])

    # The padding of a short series and the steps that an output shift skips are not shown.
    length = min(subject.length, config.lookback, len(explanation.level) - steps)
    shown = np.r_[-steps - length : -steps, -config.horizon : 0]
    level = explanation.level[shown]
    modes = [Mode(label, path[shown]) for label, path in _named_modes(subject, explanation)]
    rows = listed(rows_of(modes, config.horizon), config.horizon)
    paths = np.array([row.path for row in rows]).reshape(-1, len(shown))
    total = np.r_[subject.panel.records[0].values[-length:, channel], point]
    remainder = total - level - paths.sum(0)

    def as_parts(stretch: slice, start: int) -> Parts:
        def wrap(values: np.ndarray) -> Any:
            return subject.wrap(values[stretch, None], start, [subject.columns[channel]])

        return Parts(wrap(total), wrap(level), list(map(wrap, paths)), wrap(remainder))

    movement = np.linalg.norm(point - np.nanmean(to_numpy(batch.past[0, :, channel])))
    remainder_share = float(np.linalg.norm(remainder[length:]) / movement) if movement else 0.0
    if feedback and remainder_share > _LARGE_REMAINDER:
        warnings.warn(
            f"The parts leave {remainder_share:.0%} of the forecast of {subject.description} "
            "unexplained. The remainder holds the distance from the median to the mean, and the "
            "steps for which the paper's network reads its own forecast.",
            stacklevel=4,
        )
    operators = [block_diag(*(one.operators[at] for one in explanation.blocks)) for at in range(3)]
    return Spectrum(
        as_parts(slice(length), subject.length - length),
        as_parts(slice(length, None), subject.length + config.shift),
        remainder_share,
        global_operator=operators[0],
        local_operator=operators[1],
        feedback_operator=operators[2],
        lifted_state=_lifted_state(subject, explanation, length),
        step_length=explanation.step_length,
        _frame=table_of(rows, config.horizon, explanation.step_length),
        _components=components_of(total, level, modes, config.horizon, model.times),
    )


def _named_modes(subject: ExplainedSeries, explanation: Explanation) -> list[Mode]:
    """Return the modes under their columns' names, with zeros for a covariate with no effect."""
    covariates = [*subject.future_columns, *subject.past_columns]
    zeros = np.zeros_like(explanation.level)
    idle = [Mode(Label("covariate", column=column), zeros) for column in range(len(covariates))]
    modes = []
    for label, path in [*explanation.modes, *idle]:
        if label.column is not None:
            names = subject.columns if label.source == "column" else covariates
            label = label._replace(name=str(names[label.column]))
        modes.append(Mode(label, path))
    return modes


def _lifted_state(subject: ExplainedSeries, explanation: Explanation, length: int) -> pd.DataFrame:
    """Return the state of all blocks, at each step of the operator in the last `length`."""
    ends = np.arange(subject.length)[-length:][:: -explanation.step_length][::-1]
    lifted = np.hstack([block.lifted[-len(ends) :] for block in explanation.blocks])
    columns = [*subject.columns, *subject.future_columns, *subject.past_columns]
    names = [name.format(*columns) for block in explanation.blocks for name in block.names]
    return pd.DataFrame(lifted, subject.times_at(ends), names)


def explain_shift(subjects: Sequence[ExplainedSeries]) -> list[Any]:
    """Return each series' score of distribution shift, by channel, from a full memory on.

    A shorter series gets NaN at its last step, so that it does not stop the rest of a panel.
    """
    memory = subjects[0].network.config.memory
    short = [one for one in subjects if one.length < memory]
    lengths = first_few([f"{one.description} has only {one.length}" for one in short])
    message = f"`shift_score` needs a full lookback of {memory} steps, but {lengths}."
    if len(short) == len(subjects):
        raise ValueError(message)
    if short:
        warnings.warn(f"{message} Their score is NaN.", stacklevel=3)
    return [
        one.wrap(np.full((1, len(one.columns)), np.nan), one.length - 1, one.columns)
        if one.length < memory
        else one.wrap(_shift_score(one), memory - 1, one.columns)
        for one in subjects
    ]


@torch.no_grad()
def _shift_score(subject: ExplainedSeries) -> np.ndarray:
    """Return how far the newest one-step errors differ from earlier ones (time, channels)."""
    model = subject.network
    # A forecast's cost is in proportion to its lookback, and there is one for every step.
    memory = model.config.memory
    size = inference.batch_size(replace(model.config, lookback=memory), 1)
    errors, scales = [], []
    for start in range(memory - 1, subject.length, size):
        origins = np.arange(start, min(start + size, subject.length))
        batch = subject.panel.gather(np.zeros_like(origins), origins, memory, 1)
        forecast = model.network_forecast(batch.to(model.device), 1)
        error = subject.panel.records[0].values[origins] - to_numpy(forecast.median[:, 0])
        errors.append(np.where(batch.past.isnan().all(1).numpy(), np.nan, error))
        scales.append(to_numpy(forecast.scale[:, 0]))
    return change_score(np.concatenate(errors), np.concatenate(scales), memory)


def _channel_of(columns: Sequence[Any], component: Any) -> int:
    """Return the position of a component that is given by name or by position; None is 0."""
    if component is None:
        return 0
    if component in columns:
        return list(columns).index(component)
    if isinstance(component, Integral) and 0 <= int(component) < len(columns):
        return int(component)
    raise ValueError(
        f"`component` must be one of {list(columns)} or its position; got {component!r}."
    )
