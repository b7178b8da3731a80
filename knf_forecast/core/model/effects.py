"""The first stage of the default model: the forcing, as one path for each cause.

The network gives each path a gain of its own, so that one effect can fade while the others hold.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.batch import Batch, map_tensors
from knf_forecast.core.data.scaling import window_mean_and_std
from knf_forecast.core.model.explanation import Label, Mode, forcing_by_label, to_numpy
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.network.inputs import MOST_INPUTS, Inputs, measure_inputs
from knf_forecast.core.network.network import NetworkForecast
from knf_forecast.core.signal import newest

# The causes are these two, and the columns of the future covariates.
CALENDAR = -1
ALL_COVARIATES = -2


def cause_of(forcing: Forcing, term: Term) -> int:
    """Return the cause whose path a term belongs to: the first covariate it reads, if any."""
    column = next((basis.column for basis in term if basis.column is not None), None)
    if column is None:
        return CALENDAR
    return column if len(forcing.watched_columns) < MOST_INPUTS else ALL_COVARIATES


def network_inputs(forcing: Forcing, batch: Batch, usual: Tensor, start: int) -> Inputs | None:
    """Return the inputs from step `start` of the batch on, with a row for each channel.

    They are the fitted effects and then the covariates of `raw_columns`. `usual` holds the values
    that set the size of an effect that adds.
    """
    effects = fitted_effects(forcing, batch)
    raw = []
    for column in raw_columns(forcing, batch, list(effects)):
        assert batch.future_covariates is not None
        raw.append(forcing.scales.standardise_future(batch.future_covariates[..., column], column))
    if not effects and not raw:
        return None
    zero = forcing.no_effect(batch).to(usual)
    multiplies = forcing.offset is not None
    unit = _unit(forcing, usual)
    paths = [zero + unit * effect.to(usual) for effect in effects.values()]
    paths += [zero + covariate.unsqueeze(-1).to(usual) for covariate in raw]
    rows = torch.stack(paths, 1).permute(0, 3, 1, 2).flatten(0, 1)[..., start:]
    doubt = zero + unit * _doubt(forcing, effects, batch).to(usual)
    is_effect = torch.arange(len(paths), device=rows.device) < len(effects)
    return Inputs(
        paths=rows,
        fitted=is_effect.expand(rows.shape[0], -1),
        multiplies=torch.full_like(rows[:, 0, :1], multiplies, dtype=torch.bool),
        offset=forcing.offset or 0.0,
        doubt=doubt.mT.flatten(0, 1)[:, start:],
    )


def fitted_effects(forcing: Forcing, batch: Batch) -> dict[int, Tensor]:
    """Return the effect (batch, steps, channels) of each cause that has one, in a fixed order."""
    causes = [cause_of(forcing, term) for term in forcing.terms]
    return dict(sorted(forcing.effects_by_group(batch, causes).items()))


def raw_columns(forcing: Forcing, batch: Batch, causes: list[int]) -> list[int]:
    """Return the covariates whose own values are inputs too, since they may begin to matter.

    They fill the room that the effects of `causes` leave. Those without an effect come first.
    """
    if batch.future_covariates is None or len(forcing.watched_columns) >= MOST_INPUTS:
        return []
    columns = sorted(forcing.watched_columns, key=lambda column: column in causes)
    return columns[: MOST_INPUTS - len(causes)]


def input_causes(
    forcing: Forcing, batch: Batch, usual: Tensor, result: NetworkForecast, channel: int
) -> list[Mode]:
    """Return what each cycle and covariate adds to the measured inputs: paths (K, inputs, time).

    `result` is that of `channel` alone. The network centres its inputs, but these paths are zero
    where a covariate is at its median.
    """
    window = result.window
    inputs = network_inputs(forcing, batch, usual, batch.past.shape[1] - window.given_length)
    if inputs is None:
        return []
    inputs = map_tensors(lambda values: values[channel, None], inputs)
    # The doubt is measured as an effect is, but not centred. So one unit of it gives the slopes.
    unit = _unit(forcing, usual)[..., channel].expand_as(inputs.doubt)
    ahead = torch.arange(1, result.scaled.shape[1] + 1, device=usual.device)
    slopes = measure_inputs(window, replace(inputs, doubt=unit), ahead).doubt[0]
    time = slopes.shape[-1]
    one_input = np.eye(inputs.paths.shape[1])[:, :, None]
    fitted = list(fitted_effects(forcing, batch))
    causes = []
    for label, alone in forcing_by_label(forcing).items():
        for cause, effect in fitted_effects(alone, batch).items():
            path = to_numpy(slopes * newest(effect[0, :, channel], time))
            causes.append(Mode(label, one_input[fitted.index(cause)] * path))
    for index, column in enumerate(raw_columns(forcing, batch, fitted), len(fitted)):
        path = to_numpy(newest(inputs.paths[0, index], time).expand_as(slopes))
        causes.append(Mode(Label("covariate", column=column), one_input[index] * path))
    return causes


def _unit(forcing: Forcing, usual: Tensor) -> Tensor:
    """Return the unit (batch, 1, channels) of the effects, which is 1 if they multiply."""
    deviation = window_mean_and_std(usual)[1]
    return forcing.unit(deviation) if forcing.offset is None else torch.ones_like(deviation)


def _doubt(forcing: Forcing, effects: dict[int, Tensor], batch: Batch) -> Tensor:
    """Return the deviation (batch, steps, channels) of the effects of unknown covariates.

    A blank was read as the covariate's mean, and so misses by the deviation of its effect. A value
    that was estimated from the recent ones misses by about the effect's change over a few steps.
    The part of an effect that lies beyond what the fit saw may be off by half, and by less the more
    such steps the lookback shows.
    """
    variance = torch.zeros_like(batch.past[:, :1], dtype=torch.float32)
    if batch.future_covariates is None:
        return variance
    lookback = batch.past.shape[1]
    blanks = batch.future_covariates.isnan()
    estimates = torch.zeros_like(blanks) if batch.estimated is None else batch.estimated
    observed = ~batch.past.isnan()
    for cause, effect in effects.items():
        if cause == CALENDAR:
            continue
        columns = slice(None) if cause == ALL_COVARIATES else slice(cause, cause + 1)
        blank = blanks[..., columns].float().mean(2, keepdim=True)
        estimated = estimates[..., columns].float().mean(2, keepdim=True)
        known = torch.where(
            observed & ((blank + estimated)[:, :lookback] < 1), effect[:, :lookback], torch.nan
        )
        change = known[:, 4:] - known[:, :-4]
        variance = variance + blank * window_mean_and_std(known)[1].square()
        variance = variance + estimated * window_mean_and_std(change)[1].square() / 2
        unseen = forcing.scales.unseen_share(batch.future_covariates, columns).mean(2, keepdim=True)
        sightings = (observed & (unseen[:, :lookback] > 0)).sum(1, keepdim=True)
        variance = variance + (unseen * effect / 2).square() / (1 + sightings)
    return variance.sqrt()
