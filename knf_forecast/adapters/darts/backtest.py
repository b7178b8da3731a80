"""Where each series' backtest begins. darts has one rule for a whole list, and we pad."""

from collections.abc import Callable
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.utils.historical_forecasts.utils import (
    _apply_data_transformers,
    _apply_inverse_data_transformers,
    _convert_data_transformers,
)
from darts.utils.ts_utils import series2seq

from knf_forecast.core.config import MIN_OBSERVATIONS
from knf_forecast.core.data.windows import first_origin

_ONE_EACH = ("series", "past_covariates", "future_covariates", "sample_weight")


def backtest(model: Any, run: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call `run(least_history, **arguments)` for each group of series that begin alike."""
    lookback, series = model.input_chunk_length, series2seq(arguments["series"])
    if arguments.get("start") is not None:
        return run(min(lookback, MIN_OBSERVATIONS), **arguments)
    reach = max(arguments.get("forecast_horizon", 1), model.output_chunk_length)
    room = 2 * reach + model.output_chunk_shift
    origins = np.array([first_origin(one.values(copy=False), lookback, room) for one in series])
    # Applied globally, darts cuts all series to one shared time span.
    if len(set(origins)) == 1 or arguments.get("apply_globally"):
        return run(int(origins.max()), **arguments)

    # Fitted transformers know each series by its place in the whole list.
    fitted = {}
    if not arguments.get("retrain", True):
        fitted = _convert_data_transformers(arguments.pop("data_transformers", None), copy=True)
    each = {name: arguments[name] for name in _ONE_EACH if name in arguments}
    each = {name: series2seq(v) for name, v in each.items() if not isinstance(v, str | None)}
    for name, given in each.items():
        if len(given) != len(series):
            raise ValueError(f"Got {len(given)} `{name}` for {len(series)} series.")
    if fitted:
        target, past, future = (each.get(name) for name in _ONE_EACH[:3])
        target, _, past, future = _apply_data_transformers(
            target, None, past, future, fitted, model.extreme_lags[5], fit_transformers=False
        )
        each |= {n: v for n, v in zip(_ONE_EACH, (target, past, future), strict=False) if v}

    found: dict[int, TimeSeries | list[TimeSeries]] = {}
    for origin in np.unique(origins).tolist():
        places = np.flatnonzero(origins == origin).tolist()
        chosen = {name: [given[place] for place in places] for name, given in each.items()}
        try:
            found |= zip(places, run(origin, **arguments | chosen), strict=True)
        except ValueError as error:
            error.add_note(f"That index counts among the series at the places {places[:20]}.")
            raise
    forecasts = [found[place] for place in range(len(series))]
    return _apply_inverse_data_transformers(each["series"], forecasts, fitted)
