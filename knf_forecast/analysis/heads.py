"""The parts of a forecast that come from the network's heads and from its shock gate.

They are listed beside the operator's modes. Every encoding here is of a single window.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from knf_forecast.analysis.modes import Decomposition, Mode, to_numpy
from knf_forecast.core.config import Config
from knf_forecast.core.data.scaling import fill_gaps
from knf_forecast.core.model.delay import DelayOutput
from knf_forecast.core.model.member import Encoding, MemberInputs


def head_parts(encoding: Encoding, channel: int, config: Config) -> list[Mode]:
    """Return the seasonal profile, the recovery and the correction, in the scaled window's units.

    The heads act on the forecast alone. One that adds nothing to it is left out.
    """
    no_lookback = np.zeros(config.lookback)

    def over_chunk(values: Tensor) -> np.ndarray:
        """Return the channel's values, with zeros where the chunk is longer than one encoding."""
        return np.pad(to_numpy(values[channel]), (0, config.steps_ahead - values.shape[1]))

    parts = []
    output = encoding.output
    features = encoding.features.delay
    if isinstance(output, DelayOutput) and features is not None:
        if output.profile is not None and features.profile is not None:
            angle = 2 * np.pi / int(features.profile.period[channel])
            profile = over_chunk(output.profile)
            parts.append(Mode(np.exp(1j * angle), angle, "profile", no_lookback, profile))
        if output.recovery is not None:
            recovery = over_chunk(output.recovery)
            parts.append(Mode.without_eigenvalue("shock", "", no_lookback, recovery))
    if encoding.correction is not None:
        correction = over_chunk(encoding.correction)
        parts.append(Mode.without_eigenvalue("correction", "", no_lookback, correction))
    return [part for part in parts if part.forecast.any()]


def with_removed_shocks(parts: Decomposition, inputs: MemberInputs, channel: int) -> Decomposition:
    """Return `parts`, in the series' units, with what the gate removed as the shock's lookback.

    The shock's part then runs from the outliers and old levels of the lookback into the recovery.
    """
    if inputs.with_shocks is None:
        return parts
    changed = inputs.with_shocks != inputs.past
    removed = ((inputs.with_shocks - fill_gaps(inputs.past)) * changed).nan_to_num()
    lookback = to_numpy(removed[0, :, channel])
    if not lookback.any():
        return parts
    others = [mode for mode in parts.modes if mode.source != "shock"]
    recoveries = [mode.forecast for mode in parts.modes if mode.source == "shock"]
    recovery = sum(recoveries, np.zeros_like(parts.forecast_level))
    return replace(parts, modes=[*others, Mode.without_eigenvalue("shock", "", lookback, recovery)])
