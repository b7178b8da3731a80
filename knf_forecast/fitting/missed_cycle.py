"""Warn of a lookback that is too short for a cycle which the fit has not supplied either."""

import warnings

import torch

from knf_forecast.core.data.scaling import safe_divide, window_mean_and_std
from knf_forecast.core.data.seasons import periods_beyond_lookback
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.model import Model

# These count rows, each of which is one channel of one window.
_SCORED_ROWS = 48
_FEWEST_ROWS = 12
# The seasonal naive forecast must have under this share of the model's error.
_ERROR_SHARE = 0.75


@torch.no_grad()
def warn_of_missed_cycle(model: Model, windows: Windows) -> None:
    """Warn if a seasonal naive forecast clearly beats the model on its own training windows."""
    config = windows.config
    panel = windows.visible_panel
    beyond = periods_beyond_lookback(panel, config.lookback)
    periods = [period for period in beyond if period < panel.lengths.max()]
    if not periods or not len(windows):
        return
    series, origins = windows.spaced_places(max(_SCORED_ROWS // config.layout.channels, 16))
    batch = panel.gather(series, origins, config.lookback, config.steps_ahead, config.horizon)
    assert batch.target is not None
    forecast = model(batch.to(model.device), config.steps_ahead).median.cpu()
    for period in periods:
        last_cycle = panel.gather(series, origins, period, 0).past
        seasonal_naive = last_cycle[:, torch.arange(config.shift, config.steps_ahead) % period]
        errors = torch.stack([seasonal_naive, forecast[:, config.shift :]]) - batch.target
        errors = safe_divide(errors.abs(), window_mean_and_std(last_cycle)[1])
        known = ~errors.isnan().any(0)
        naive_error, model_error = (one[known].sum() for one in errors)
        if known.any(1).sum() >= _FEWEST_ROWS and naive_error < _ERROR_SHARE * model_error:
            warnings.warn(
                f"The data has a cycle of {period} steps, which a lookback of {config.lookback} is "
                f"too short to show and the fit did not supply. Use an `input_chunk_length` of "
                f"{2 * period} or more, or leave it out to have it picked.",
                stacklevel=2,
            )
            return
