"""Explain the third stage: what the fitted operators make of the network's forecast."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.model.blending import OperatorInputs
from knf_forecast.core.model.explanation import (
    Explanation,
    Label,
    Mode,
    net_of_cycles,
    summed_by_label,
    to_numpy,
)


def with_operator_parts(
    network: Explanation,
    blend: Callable[[Forecast, OperatorInputs], Forecast],
    inputs: OperatorInputs,
    effects_on: Callable[[np.ndarray], list[Mode]],
    channel: int,
    steps: int,
    first_past_column: int,
) -> Explanation:
    """Return the `network`'s parts at the weight that the blend leaves them, and the operators'.

    Those are the forcing's effects, which `effects_on` gives for a forecast of the residual; each
    past covariate's, which is what the blend loses if it stays at its mean; and the "history".
    """

    def blended(point: float, given: OperatorInputs) -> np.ndarray:
        points = inputs.residual.new_full((1, steps, inputs.residual.shape[2]), point)
        flat = Forecast(points, points[:, :1], points.unsqueeze(-1), levels=(0.5,))
        return to_numpy(blend(flat, given).point[0, :, channel])

    # The blend is linear in the network's forecast, so two points give the operators' share.
    own = blended(0.0, inputs)
    nudge = abs(own).max() or 1.0
    share = 1 - (blended(nudge, inputs) - own) / nudge
    residual = blended(0.0, replace(inputs, link=None)) / share.clip(min=1e-9)
    parts = [Mode(label, share * path) for label, path in effects_on(residual)]
    if inputs.past_covariates is not None:
        for column in range(inputs.past_covariates.shape[2]):
            at_mean = inputs.past_covariates.clone()
            at_mean[..., column] = 0
            effect = own - blended(0.0, replace(inputs, past_covariates=at_mean))
            parts.append(Mode(Label("covariate", column=first_past_column + column), effect))
    history = own - share * network.level[-steps:] - sum(part.path for part in parts)
    # If the series has lost one of the calendar's cycles, the operators forecast its opposite.
    cycles = [part for part in parts if part.label.period <= steps]
    parts += net_of_cycles(Mode(Label("history"), history), cycles, steps)

    lookback = (len(network.level) - steps, 0)
    modes = [Mode(label, (1 - np.pad(share, lookback)) * path) for label, path in network.modes]
    modes += [Mode(label, np.pad(path, lookback)) for label, path in parts]
    return replace(network, modes=summed_by_label(modes))
