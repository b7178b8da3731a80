"""Sample the pairs that an operator is fitted to: a lookback, and the steps that followed it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from knf_forecast.core.data.scaling import forward_fill, window_mean_and_std
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.regression.sample_weights import SampleWeights

# A sample has at most this many windows and this many values, but is never under the minimum.
_MAX_WINDOWS = 6000
_MAX_VALUES = 6_000_000
_MIN_WINDOWS = 200
# If some values have no weight, the sample is drawn from this many times as many candidates.
_CANDIDATES_PER_WINDOW = 100


@dataclass(frozen=True)
class Transitions:
    """Windows without gaps and with the forcing taken off, on the CPU.

    The columns are the target's channels, and then the standardised past covariates.
    """

    before: Tensor  # (windows, lookback, columns), as a relative operator reads them
    before_as_observed: Tensor  # the same, as an absolute one does
    after: Tensor  # (windows, steps ahead, columns); a value of no weight repeats the one before
    weight: Tensor  # (windows, steps ahead, channels); zero where the value is missing
    static: Tensor | None  # (windows, static covariates)
    observed_steps: Tensor  # (windows,): how many steps of the lookback had any value

    def __len__(self) -> int:
        return len(self.before)


def sample_transitions(model: StagedModel, windows: Windows, weights: SampleWeights) -> Transitions:
    """Return evenly spaced transitions, prepared as `model` prepares a window to forecast from.

    The windows stay on the CPU, whichever device the model is on.
    """
    lookback, steps_ahead = windows.config.operator_steps, windows.config.steps_ahead
    series, origins = _sample_origins(windows, weights)
    # Each stretch runs on past its origin, so that the past covariates have targets too.
    batch = windows.visible_panel.gather(series, origins + steps_ahead, lookback + steps_ahead, 0)
    inputs = model.operator_inputs(replace(batch, past=batch.past[:, :lookback]))

    weight = weights.after(series, origins, steps_ahead)
    after = batch.past[:, lookback:].masked_fill(weight == 0, torch.nan)
    if inputs.link is not None:
        after = inputs.link.remove(after)
    if inputs.past_covariates is not None:
        after = torch.cat([after, inputs.past_covariates[:, lookback:]], 2)
        inputs = replace(inputs, past_covariates=inputs.past_covariates[:, :lookback])
    before = inputs.state(absolute=False)

    # A lookback that is flat in every channel says nothing of the dynamics.
    _, deviation = window_mean_and_std(inputs.residual)
    varies = (deviation > 0).any(2, keepdim=True)
    return Transitions(
        before=before,
        before_as_observed=inputs.state(absolute=True),
        after=forward_fill(torch.cat([before[:, -1:], after], 1))[:, 1:],
        weight=weight * varies,
        static=inputs.static,
        observed_steps=(~inputs.residual.isnan().all(2)).sum(1),
    )


def _sample_origins(windows: Windows, weights: SampleWeights) -> tuple[np.ndarray, np.ndarray]:
    """Return the series and origins, evenly spaced over all that have a row on either side."""
    config = windows.config
    columns = config.layout.channels + config.layout.past
    values_per_window = columns * (config.operator_steps + config.steps_ahead)
    count = min(_MAX_WINDOWS, max(_MAX_VALUES // values_per_window, _MIN_WINDOWS))
    starts, stops = windows.spans
    every_origin = Windows(windows.panel, config, starts + 1, stops - 1)
    if not weights.excludes_values:
        return every_origin.spaced_places(count)
    series, origins = every_origin.spaced_places(_CANDIDATES_PER_WINDOW * count)
    weighted = np.flatnonzero(weights.any_after(series, origins, 1))
    if not len(weighted):
        return every_origin.spaced_places(count)
    spaced = np.linspace(0, len(weighted) - 1, min(count, len(weighted))).round().astype(int)
    return series[weighted[spaced]], origins[weighted[spaced]]
