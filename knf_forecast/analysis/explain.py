"""The estimators' `spectrum` and `shift_score` methods, written once for both frameworks."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from knf_forecast.analysis.effects import forcing_parts, with_operator_parts
from knf_forecast.analysis.heads import head_parts, with_removed_shocks
from knf_forecast.analysis.modes import Decomposition, Mode, delay_modes, segment_modes, to_numpy
from knf_forecast.analysis.netting import net_of_cancelling
from knf_forecast.analysis.shift import change_score
from knf_forecast.analysis.spectrum import Parts, Spectrum
from knf_forecast.analysis.subject import ExplainedSeries, first_few
from knf_forecast.analysis.units import in_series_units
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.scaling import fill_gaps
from knf_forecast.core.model import inference
from knf_forecast.core.model.blending import blend
from knf_forecast.core.model.delay import DelayDynamics
from knf_forecast.core.model.member import MemberInputs
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paper import SegmentDynamics
from knf_forecast.core.model.replay import Gains, faded

# A remainder of this share of the forecast gets a warning.
_LARGE_REMAINDER = 0.5


@torch.no_grad()
def explain_spectrum(subject: ExplainedSeries, component: Any, feedback: bool) -> Spectrum:
    """Split the last window of one component, and its forecast, into modes and other effects.

    The modes are those of the ensemble's first member; what the others add is in the remainder.
    """
    network = subject.network
    panel = subject.panel
    config = network.config
    channel = _channel_of(subject.columns, component)
    lengths = config.lookback, config.steps_ahead, config.shift
    batch = panel.context(np.array([0]), panel.lengths, *lengths)
    batch = batch.to(network.calibration.device)
    inputs = network.prepare(batch, adapted=True)
    decomposition = _neural_modes(network, inputs, channel, feedback)
    modes = _with_regression_parts(subject, batch, inputs, decomposition.modes, channel)
    modes = net_of_cancelling(modes)

    # The padding of a short series and the steps that an output shift skips are not shown.
    length = subject.length
    shown = min(length, config.lookback)
    past_parts = np.array([mode.lookback[-shown:] for mode in modes])
    past_level = decomposition.lookback_level[-shown:]
    past_values = panel.records[0].values[-shown:, channel].astype(float)
    future_parts = np.array([mode.forecast[config.shift :] for mode in modes])
    future_level = decomposition.forecast_level[config.shift :]
    forecast = inference.checked_forecast(network, batch, config.steps_ahead)
    point = to_numpy(inference.point_of(forecast, config.point)[0, config.shift :, channel])
    table = _ranked_table(modes, decomposition.step_length, past_parts, future_parts)

    def as_series(total: np.ndarray, level: np.ndarray, parts: np.ndarray, start: int) -> Parts:
        def wrap(values: np.ndarray) -> Any:
            return subject.wrap(values[:, None], start, [subject.columns[channel]])

        ranked = [wrap(part) for part in parts[table.index]]
        return Parts(wrap(total), wrap(level), ranked, wrap(total - level - parts.sum(0)))

    movement = np.linalg.norm(point - float(batch.past[0, :, channel].cpu().nanmean()))
    remainder = np.linalg.norm(point - future_level - future_parts.sum(0))
    remainder_share = float(remainder / movement) if movement else 0.0
    if feedback and remainder_share > _LARGE_REMAINDER:
        warnings.warn(
            f"The parts leave {remainder_share:.0%} of the forecast of {subject.description} "
            "unexplained. The remainder holds the other members of an ensemble, the clipping at a "
            "bound, the distance from the median to the mean, and the steps for which the network "
            "reads its own forecast.",
            stacklevel=4,
        )
    return Spectrum(
        lookback=as_series(past_values, past_level, past_parts, length - shown),
        forecast=as_series(point, future_level, future_parts, length + config.shift),
        remainder_share=remainder_share,
        global_operator=decomposition.operators.global_operator,
        local_operator=decomposition.operators.local_operator,
        feedback_operator=decomposition.operators.feedback_operator,
        step_length=decomposition.step_length,
        _frame=table.reset_index(drop=True).rename_axis("mode"),
    )


def explain_shift(subjects: Sequence[ExplainedSeries]) -> list[Any]:
    """Return each series' score of distribution shift, by channel, from a full lookback on.

    A shorter series gets NaN at its last step, so that it does not stop the rest of a panel.
    """
    network = subjects[0].network
    _koopman_dynamics(network)
    lookback = network.config.lookback
    short = [one for one in subjects if one.length < lookback]
    lengths = first_few([f"{one.description} has only {one.length}" for one in short])
    message = f"`shift_score` needs a full lookback of {lookback} steps, but {lengths}."
    if len(short) == len(subjects):
        raise ValueError(message)
    if short:
        warnings.warn(f"{message} Their score is NaN.", stacklevel=3)
    return [
        one.wrap(np.full((1, len(one.columns)), np.nan), one.length - 1, one.columns)
        if one.length < lookback
        else one.wrap(_shift_score(one), lookback - 1, one.columns)
        for one in subjects
    ]


@torch.no_grad()
def _shift_score(subject: ExplainedSeries) -> np.ndarray:
    """Return how far the newest one-step errors differ from earlier ones (time, channels)."""
    network = subject.network
    config = network.config
    length = subject.length
    errors = []
    scales = []
    batch_size = inference.batch_size(config, 1)
    for start in range(config.lookback, length + 1, batch_size):
        origins = np.arange(start, min(start + batch_size, length + 1))
        batch = subject.panel.gather(np.zeros_like(origins), origins, config.lookback, 1)
        # Outliers and level shifts are not removed, since they are what the score is to find.
        inputs = network.prepare(batch.to(network.calibration.device), masked=False)
        encoding = network.member(0).encode(inputs, 1)
        scale = encoding.window.scale
        missing = batch.past[:, -1].isnan().numpy()
        error = to_numpy(encoding.output.lookback_error[:, -1:] * scale).reshape(missing.shape)
        errors.append(np.where(missing, np.nan, error))
        scales.append(to_numpy(scale).reshape(missing.shape))
    return change_score(np.concatenate(errors), np.concatenate(scales), config.lookback)


def _neural_modes(
    network: KoopmanNetwork, inputs: MemberInputs, channel: int, feedback: bool
) -> Decomposition:
    """Return the first member's modes and the parts of its heads, in the series' units."""
    config = network.config
    dynamics = _koopman_dynamics(network)
    encoding = network.member(0).encode(inputs, config.bundle)
    if isinstance(dynamics, DelayDynamics):
        scaled = delay_modes(dynamics, encoding, channel, config.steps_ahead, feedback)
    else:
        scaled = segment_modes(dynamics, encoding, channel, config.steps_ahead, feedback)
    scaled = replace(scaled, modes=[*scaled.modes, *head_parts(encoding, channel, config)])
    unscaled = in_series_units(scaled, encoding.window, inputs.shifted_log, channel)
    return with_removed_shocks(unscaled, inputs, channel)


def _with_regression_parts(
    subject: ExplainedSeries, batch: Batch, inputs: MemberInputs, modes: list[Mode], channel: int
) -> list[Mode]:
    """Return `modes` and the parts of the replay, the fitted operators and the forcing."""
    network = subject.network
    config = network.config
    forecast = network.ensemble(inputs, config.steps_ahead)
    gains = Gains()
    if network.replays and (network.pretrained is not None or network.operators):
        _, gains = network.forecast_with_replay(inputs, config.steps_ahead)
    if network.pretrained is not None:
        untuned = network.run_member(network.pretrained, inputs, config.steps_ahead)
        tuned, forecast = forecast, faded(forecast, untuned, gains.fine_tuning)
        undone = to_numpy((forecast.point - tuned.point)[0, :, channel])
        if undone.any():
            modes = [
                *modes,
                Mode.without_eigenvalue("replay", "", np.zeros(config.lookback), undone),
            ]
    if network.operators:
        modes = with_operator_parts(
            modes, network, inputs, forecast, gains.operators, channel, subject.past_columns
        )
        forecast = faded(blend(forecast, inputs, network.operators), forecast, gains.operators)
    if network.forcing is not None and inputs.link is not None:
        residual = torch.cat([_residual_with_shocks(inputs), forecast.point], 1)
        modes = [*modes, *forcing_parts(network, batch, residual, channel, subject.future_columns)]
    if not config.parts.regression:
        return modes
    # A covariate for which the fit found no effect is listed too, with zeros.
    listed = {mode.name for mode in modes if mode.source == "covariate"}
    zeros = np.zeros(config.lookback), np.zeros(config.steps_ahead)
    covariates = map(str, (*subject.past_columns, *subject.future_columns))
    unused = [name for name in covariates if name not in listed]
    return modes + [Mode.without_eigenvalue("covariate", name, *zeros) for name in unused]


def _residual_with_shocks(inputs: MemberInputs) -> torch.Tensor:
    """Return the lookback without the forcing, as it was before the shock gate, without gaps."""
    restated = fill_gaps(inputs.past)
    if inputs.with_shocks is None:
        return restated
    return torch.where(inputs.with_shocks.isnan(), restated, inputs.with_shocks)


def _koopman_dynamics(network: KoopmanNetwork) -> DelayDynamics | SegmentDynamics:
    """Return the first member's dynamics, or raise an error if they have no operator."""
    dynamics = network.member(0).dynamics
    if not isinstance(dynamics, DelayDynamics | SegmentDynamics):
        raise ValueError("A network with dynamics='mlp' has no operator to explain.")
    return dynamics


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
    modes: list[Mode], step_length: int, past: np.ndarray, future: np.ndarray
) -> pd.DataFrame:
    """Return a row for each mode, largest share first, indexed by its position in `modes`.

    `past` and `future` (modes, time) are the stretches over which the shares are measured.
    """
    future_energy = (future**2).sum(1)
    energy = (past**2).sum(1) + future_energy
    eigenvalues = np.array([mode.eigenvalue for mode in modes])
    with np.errstate(divide="ignore"):
        columns = {
            "eigenvalue": eigenvalues,
            "period": 2 * np.pi / np.array([mode.angle for mode in modes]),
            "growth_rate": np.log(abs(eigenvalues)) / step_length,
            "share": energy / (energy.sum() or 1),
            "forecast_share": future_energy / (future_energy.sum() or 1),
            "source": [mode.source for mode in modes],
            "name": [mode.name for mode in modes],
        }
    return pd.DataFrame(columns).sort_values("share", ascending=False, kind="stable")
