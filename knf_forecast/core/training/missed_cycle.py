"""Warn of a lookback that is too short for a cycle which the fit has not supplied either."""

import warnings

import torch

from knf_forecast.core.data.lookback import cycles
from knf_forecast.core.data.scaling import divide, level_and_size
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork

_SCORED_ROWS = 128
_LEAST_ROWS = 12
_CLEARLY = 0.75  # repeating the cycle must leave under this share of the model's error


@torch.no_grad()
def warn_of_missed_cycle(network: KoopmanNetwork, windows: Windows) -> None:
    """A cycle is missed if merely repeating it beats the network on its own training windows."""
    config, panel = windows.config, windows.readable
    periods = [steps for steps in cycles(panel) if config.lookback < 2 * steps]
    if not periods or not len(windows):
        return
    series, origins = windows.spaced_places(max(_SCORED_ROWS // config.layout.channels, 16))
    batch = panel.gather(series, origins, config.lookback, config.reach, config.horizon)
    assert batch.target is not None
    forecast = network(batch.to(network.calibration.device), config.reach).median.cpu()
    for period in sorted(periods):
        earlier = panel.gather(series, origins, period, 0).past
        repeated = earlier[:, torch.arange(config.shift, config.reach) % period]
        errors = torch.stack([repeated, forecast[:, config.shift :]]) - batch.target
        errors = divide(errors.abs(), level_and_size(earlier)[1])
        known = ~errors.isnan().any(0)
        naive, own = (part[known].sum() for part in errors)
        if known.any(1).sum() >= _LEAST_ROWS and naive < _CLEARLY * own:
            warnings.warn(
                f"The data has a cycle of {period} steps, which a lookback of {config.lookback} is "
                f"too short to show and the fit did not supply. Use an `input_chunk_length` of "
                f"{2 * period} or more, or leave it out to have it picked.",
                stacklevel=2,
            )
            return
