"""`spectrum` and `shift_score`, written once for both estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from knf_forecast.analysis.inputs import forcing_parts, operator_parts, other_part
from knf_forecast.analysis.modes import Decomposition, Mode, delay_modes, segment_modes
from knf_forecast.analysis.parts import Parts
from knf_forecast.analysis.shift import change_score
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core.config import DESIGN
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.scaling import filled
from knf_forecast.core.data.screening import screen
from knf_forecast.core.model import inference
from knf_forecast.core.model.curve import Curve
from knf_forecast.core.model.default import DelayDynamics
from knf_forecast.core.model.member import Encoding, MemberInputs
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paper import SegmentDynamics

_NO_DISTANCE = 1e-4  # in deviations of the window


@dataclass
class ExplainedSeries:
    """One series to explain. `wrap(values, position, columns)` makes its framework's series."""

    network: KoopmanNetwork
    panel: Panel
    columns: Sequence[Any]
    wrap: Callable[[np.ndarray, int, Sequence[Any]], Any]
    future_columns: Sequence[Any] = ()
    past_columns: Sequence[Any] = ()

    def __post_init__(self) -> None:
        self.panel = inference.checked_panel(self.network, self.panel)


@torch.no_grad()
def explain_spectrum(subject: ExplainedSeries, component: Any, feedback: bool) -> Spectrum:
    """The first member's modes and the other parts; the remainder takes up the other members."""
    network, panel, config = subject.network, subject.panel, subject.network.config
    channel, length = _channel(subject.columns, component), int(panel.lengths[0])
    batch = panel.context(np.array([0]), panel.lengths, config.lookback, config.reach)
    batch, dynamics = batch.to(network.calibration.device), _operators(network)
    inputs = network.prepare(batch)
    encoding = network.member(0).encode(inputs, config.bundle)
    if isinstance(dynamics, DelayDynamics):
        found = delay_modes(dynamics, encoding, channel, config.reach, feedback)
    else:
        found = segment_modes(dynamics, encoding, channel, config.reach, feedback)
    modes, levels = _in_series_units(found, encoding, inputs.curve, channel)
    modes = _with_other_parts(subject, batch, inputs, modes, channel)
    shown = min(length, config.lookback)
    past = np.array([mode.lookback[-shown:] for mode in modes])
    future = np.array([mode.forecast[config.shift :] for mode in modes])
    frame = _tabulate(modes, found.step_length, past, future)

    def parts(total: np.ndarray, level: np.ndarray, modes: np.ndarray, position: int) -> Parts:
        def wrap(values: np.ndarray) -> Any:
            return subject.wrap(values[:, None], position, [subject.columns[channel]])

        ranked = [wrap(mode) for mode in modes[frame.index]]
        return Parts(wrap(total), wrap(level), ranked, wrap(total - level - modes.sum(0)))

    seen = panel.records[0].values[-shown:, channel].astype(float)
    point = inference.point_of(inference.run(network, batch, config.reach), config.point)
    forecast = point[0, config.shift :, channel].cpu().numpy()
    level = levels[1][config.shift :]
    movement = np.linalg.norm(forecast - float(batch.past[0, :, channel].nanmean()))
    missed = np.linalg.norm(forecast - level - future.sum(0))
    return Spectrum(
        parts(seen, levels[0][-shown:], past, length - shown),
        parts(forecast, level, future, length + config.shift),
        float(missed / movement) if movement else 0.0,
        *found.operators,
        found.step_length,
        frame.reset_index(drop=True).rename_axis("mode"),
    )


@torch.no_grad()
def explain_shift(subject: ExplainedSeries) -> Any:
    """The score at each step from the first full lookback on, with a column for each channel."""
    network, panel, config = subject.network, subject.panel, subject.network.config
    _operators(network)
    length = int(panel.lengths[0])
    if length < config.lookback:
        raise ValueError(f"`shift_score` needs a full lookback of {config.lookback}; got {length}.")
    errors, scales, size = [], [], inference.batch_size(config, 1)
    for start in range(config.lookback, length + 1, size):
        origins = np.arange(start, min(start + size, length + 1))
        batch = panel.gather(np.zeros_like(origins), origins, config.lookback, 1)
        # What a forecast is kept from seeing is the very thing to be scored.
        inputs = network.prepare(batch.to(network.calibration.device), screened=False)
        encoding = network.member(0).encode(inputs, 1)
        scale, missing = encoding.window.scale, batch.past[:, -1].isnan()
        error = (encoding.output.lookback_error[:, -1:] * scale).cpu().view_as(missing)
        errors.append(error.masked_fill(missing, float("nan")).numpy())
        scales.append(scale.cpu().view_as(missing).numpy())
    score = change_score(np.concatenate(errors), np.concatenate(scales), config.lookback)
    return subject.wrap(score, config.lookback - 1, subject.columns)


def _in_series_units(
    found: Decomposition, encoding: Encoding, curve: Curve | None, channel: int
) -> tuple[list[Mode], list[np.ndarray]]:
    """The modes and the correction, and the level under the lookback and under the forecast.

    On a bent scale, the other modes share the distance from the trend in their own proportions.
    """
    window, modes = encoding.window, found.modes
    correction = encoding.output.parts.get("correction")
    if correction is not None and correction.any():
        values = correction[channel].double().cpu().numpy()
        values = np.pad(values, (0, len(found.levels[1]) - len(values)))
        modes = [*modes, other_part("correction", "", 0 * found.levels[0], values)]

    def restored(scaled: np.ndarray) -> np.ndarray:
        values = window.centre[channel] + window.scale[channel] * window.scale.new_tensor(scaled)
        if curve is not None:
            values = curve.invert(values.view(1, -1, 1, 1))[0, :, channel, 0]
        return values.cpu().numpy()

    stretches = []
    for level, name in zip(found.levels, ("lookback", "forecast"), strict=True):
        parts = np.array([getattr(mode, name) for mode in modes])
        is_trend = np.array([mode.source == "trend" for mode in modes])
        for group in (is_trend, ~is_trend):
            total = parts[group].sum(0)
            step = np.where(np.abs(total) < _NO_DISTANCE, _NO_DISTANCE, total)
            parts[group] *= (restored(level + step) - restored(level)) / step
            level = level + total
        stretches.append(parts)
    pairs = zip(modes, *stretches, strict=True)
    modes = [replace(mode, lookback=past, forecast=future) for mode, past, future in pairs]
    return modes, [restored(level) for level in found.levels]


def _with_other_parts(
    subject: ExplainedSeries, batch: Batch, inputs: MemberInputs, modes: list[Mode], channel: int
) -> list[Mode]:
    """The modes beside the fitted operators and the forcing."""
    network, config = subject.network, subject.network.config
    forecast, blank = network.ensemble(inputs, config.reach), np.zeros(config.lookback)
    if network.operators:
        left, change, parts = operator_parts(
            network, inputs, forecast, channel, subject.past_columns
        )
        replaced = (1 - left) * sum(mode.forecast for mode in modes)
        own = change + replaced - sum(part.forecast for part in parts)
        modes = [replace(mode, forecast=left * mode.forecast) for mode in modes]
        modes += [other_part("history", "", blank, own), *parts]
        forecast = network.blend(forecast, inputs)
    if network.forcing is not None and inputs.link is not None:
        rest = torch.cat([filled(inputs.past), forecast.point], 1)
        if config.screens:
            batch = replace(batch, past=screen(batch.past, network.times.seasons, config.reach))
        modes += forcing_parts(network.forcing, batch, rest, channel, subject.future_columns)
    # A covariate in which the fit found nothing is shown too, as zero.
    named = {mode.name for mode in modes if mode.source == "covariate"}
    idle = [str(n) for n in (*subject.past_columns, *subject.future_columns) if str(n) not in named]
    unused = idle if config.design == DESIGN else []
    return modes + [other_part("covariate", n, blank, np.zeros(config.reach)) for n in unused]


def _operators(network: KoopmanNetwork) -> DelayDynamics | SegmentDynamics:
    dynamics = network.member(0).dynamics
    if not isinstance(dynamics, DelayDynamics | SegmentDynamics):
        raise ValueError("A network with dynamics='mlp' has no operator to explain.")
    return dynamics


def _channel(columns: Sequence[Any], component: Any) -> int:
    if component is None:
        return 0
    if component in columns:
        return list(columns).index(component)
    if isinstance(component, int) and 0 <= component < len(columns):
        return component
    raise ValueError(
        f"`component` must be one of {list(columns)} or its position; got {component!r}."
    )


def _tabulate(
    modes: list[Mode], step_length: int, past: np.ndarray, future: np.ndarray
) -> pd.DataFrame:
    """The modes, ranked, under their unranked positions."""
    ahead = (future**2).sum(1)
    energy = (past**2).sum(1) + ahead
    roots = np.array([mode.eigenvalue for mode in modes])
    with np.errstate(divide="ignore"):
        table = {
            "eigenvalue": roots,
            "period": 2 * np.pi / np.array([mode.angle for mode in modes]),
            "growth_rate": np.log(abs(roots)) / step_length,
            "share": energy / (energy.sum() or 1),
            "forecast_share": ahead / (ahead.sum() or 1),
            "source": [mode.source for mode in modes],
            "name": [mode.name for mode in modes],
        }
    return pd.DataFrame(table).sort_values("share", ascending=False, kind="stable")
