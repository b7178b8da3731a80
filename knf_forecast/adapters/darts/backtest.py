"""Begin each series' backtest where it would begin alone.

darts asks a model for one least history, and applies it to every series of a list. KNF pads short
series and skips leading NaN, so the right first origin differs from one series to the next. The
list is therefore split into groups with the same first origin, and darts backtests each group.
"""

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

from knf_forecast.adapters.darts.lengths import Backtest, LengthHooks
from knf_forecast.adapters.darts.series import Many
from knf_forecast.core.config import MIN_OBSERVATIONS
from knf_forecast.core.data.windows import first_origin

# The arguments of `historical_forecasts` that hold one series for each target series.
_TRANSFORMED = ("series", "past_covariates", "future_covariates")
_PER_SERIES = (*_TRANSFORMED, "sample_weight")


def backtest(model: LengthHooks, darts_method: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Return what darts' `historical_forecasts` gives for the arguments `given`, by their names."""
    horizon = given.get("forecast_horizon", 1)

    def run(least_history: int, arguments: dict[str, Any]) -> Any:
        with model._backtesting(Backtest(least_history, horizon)):
            return darts_method(**arguments)

    lookback = model.input_chunk_length
    if given.get("start") is not None:
        return run(min(lookback, MIN_OBSERVATIONS), given)
    # A series begins at its middle unless two forecasts fit after its first lookback.
    room = 2 * max(horizon, model.output_chunk_length or 1) + model.output_chunk_shift
    series = series2seq(given["series"])
    origins = np.array([first_origin(one.values(copy=False), lookback, room) for one in series])
    # With `apply_globally`, darts cuts all series to one shared time span.
    if len(set(origins)) == 1 or given.get("apply_globally"):
        return run(int(origins.max()), given)
    return _run_in_groups(run, origins, given, model.extreme_lags[5])


def _run_in_groups(
    run: Callable[[int, dict[str, Any]], Any],
    origins: np.ndarray,
    given: dict[str, Any],
    last_future_lag: int,
) -> Any:
    """Backtest the series that share a first origin together, and return all in the given order."""
    arguments = dict(given)
    lists = _per_series_lists(arguments, len(origins))
    # Without retraining, darts takes transformers that are fitted already. They know each series
    # by its position in the whole list, so they are applied before that list is split.
    transformers = {}
    if not arguments.get("retrain", True):
        transformers = _convert_data_transformers(arguments.pop("data_transformers", None), True)
    if transformers:
        lists |= _transformed(lists, transformers, last_future_lag)

    forecasts: dict[int, TimeSeries | list[TimeSeries]] = {}
    for origin in np.unique(origins).tolist():
        positions = np.flatnonzero(origins == origin).tolist()
        group = {name: [whole[at] for at in positions] for name, whole in lists.items()}
        try:
            forecasts |= zip(positions, run(origin, arguments | group), strict=True)
        except ValueError as error:
            error.add_note(f"That index counts among the series at the places {positions[:20]}.")
            raise
    in_order = [forecasts[position] for position in range(len(origins))]
    return _apply_inverse_data_transformers(lists["series"], in_order, transformers)


def _per_series_lists(arguments: dict[str, Any], count: int) -> dict[str, Many]:
    """Return the arguments that hold a series for each of the `count` targets, as lists."""
    lists = {}
    for name in _PER_SERIES:
        # `sample_weight` may also be the name of a weighting, which holds for every group.
        if not isinstance(arguments.get(name), str | None):
            lists[name] = series2seq(arguments[name])
            if len(lists[name]) != count:
                raise ValueError(f"Got {len(lists[name])} `{name}` for {count} series.")
    return lists


def _transformed(
    lists: dict[str, Many], transformers: dict[str, Any], last_future_lag: int
) -> dict[str, Many]:
    """Return the targets and the covariates among `lists` after darts' fitted transformers."""
    series, past, future = (lists.get(name) for name in _TRANSFORMED)
    series, _, past, future = _apply_data_transformers(
        series, None, past, future, transformers, last_future_lag, fit_transformers=False
    )
    results = zip(_TRANSFORMED, (series, past, future), strict=True)
    return {name: result for name, result in results if result is not None}
