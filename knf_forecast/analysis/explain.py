"""The estimators' `spectrum` and `shift_score` methods, written once for both frameworks."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from knf_forecast.analysis.shift import change_score
from knf_forecast.analysis.spectrum import Parts, Spectrum
from knf_forecast.analysis.subject import ExplainedSeries, first_few
from knf_forecast.core.model import inference
from knf_forecast.core.model.explanation import Label, Mode, summed_by_label, to_numpy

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

    # A covariate that has no effect is listed too, with zeros.
    covariates = [*subject.future_columns, *subject.past_columns]
    zeros = np.zeros_like(explanation.level)
    idle = [Mode(Label("covariate", column=column), zeros) for column in range(len(covariates))]
    modes = summed_by_label([*explanation.modes, *idle])
    paths = np.array([mode.path for mode in modes])
    # The padding of a short series and the steps that an output shift skips are not shown.
    shown = min(subject.length, config.lookback, len(zeros) - steps)
    past, future = slice(-steps - shown, -steps), slice(-config.horizon, None)
    names = {"covariate": covariates, "column": subject.columns}
    table = _ranked_table(modes, names, explanation.step_length, past, future)

    def as_parts(total: np.ndarray, stretch: slice, start: int) -> Parts:
        def wrap(values: np.ndarray) -> Any:
            return subject.wrap(values[:, None], start, [subject.columns[channel]])

        level, parts = explanation.level[stretch], paths[table.index, stretch]
        remainder = total - level - parts.sum(0)
        return Parts(wrap(total), wrap(level), list(map(wrap, parts)), wrap(remainder))

    movement = np.linalg.norm(point - np.nanmean(to_numpy(batch.past[0, :, channel])))
    remainder = np.linalg.norm(point - (explanation.level + paths.sum(0))[future])
    remainder_share = float(remainder / movement) if movement else 0.0
    if feedback and remainder_share > _LARGE_REMAINDER:
        warnings.warn(
            f"The parts leave {remainder_share:.0%} of the forecast of {subject.description} "
            "unexplained. The remainder holds the other members of an ensemble, the clipping at a "
            "bound, the distance from the median to the mean, and the steps for which the paper's "
            "network reads its own forecast.",
            stacklevel=4,
        )
    values = subject.panel.records[0].values[-shown:, channel].astype(float)
    ends = subject.length - 1 - explanation.step_length * np.arange(len(explanation.lifted))[::-1]
    entries = [name.format(*subject.columns, *covariates) for name in explanation.state_names]
    inside = ends >= subject.length - shown
    return Spectrum(
        lifted_state=pd.DataFrame(
            explanation.lifted[inside], subject.times_at(ends[inside]), entries
        ),
        lookback=as_parts(values, past, subject.length - shown),
        forecast=as_parts(point, future, subject.length + config.shift),
        remainder_share=remainder_share,
        **explanation.operators._asdict(),
        step_length=explanation.step_length,
        _frame=table.reset_index(drop=True).rename_axis("mode"),
    )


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


def _ranked_table(
    modes: list[Mode],
    names: Mapping[str, Sequence[Any]],
    step_length: int,
    past: slice,
    future: slice,
) -> pd.DataFrame:
    """Return a row for each mode, largest share first, indexed by its position in `modes`.

    `past` and `future` are the stretches of the paths over which the shares are measured.
    """
    labels = [mode.label for mode in modes]
    squares = np.square([mode.path for mode in modes])
    future_energy = squares[:, future].sum(1)
    energy = squares[:, past].sum(1) + future_energy
    eigenvalues = np.array([label.eigenvalue for label in labels])
    with np.errstate(divide="ignore"):
        growth_rates = np.log(abs(eigenvalues)) / step_length
    columns = {
        "eigenvalue": eigenvalues,
        "period": [float(label.period) for label in labels],
        "growth_rate": growth_rates,
        "share": energy / (energy.sum() or 1),
        "forecast_share": future_energy / (future_energy.sum() or 1),
        "source": [label.source for label in labels],
        "name": [
            one.name if one.column is None else str(names[one.source][one.column]) for one in labels
        ],
    }
    return pd.DataFrame(columns).sort_values("share", ascending=False, kind="stable")
