"""Choose the `start` of a backtest that was given none.

darts would begin at the least history that KNF can forecast from, which is three steps. A backtest
should have a whole lookback, as those of darts' own models do. darts takes one `start` for a whole
list, so series that should begin at different positions are backtested in separate groups.
"""

from collections.abc import Callable
from typing import Any

from darts.utils.historical_forecasts.utils import (
    _apply_data_transformers,
    _apply_inverse_data_transformers,
    _convert_data_transformers,
    _slice_intersect_series,
)
from darts.utils.ts_utils import series2seq

from knf_forecast.adapters.darts.base import KNFBase
from knf_forecast.adapters.darts.series import Many, start_position
from knf_forecast.core.data.windows import first_origin

_COVARIATES = ("past_covariates", "future_covariates")
_INPUTS = ("series", *_COVARIATES)


def backtest_without_start(model: KNFBase, run: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Return what darts' `historical_forecasts`, which is `run`, gives from each default start.

    `given` holds all of its arguments, by name.
    """
    given = given | {"start_format": "position"}
    lists = _per_series_lists(given)
    starts = _default_starts(model, lists, given)
    if len(set(starts)) == 1 or given["apply_globally"]:
        return run(**given | {"start": max(starts)})

    # Without retraining, darts takes transformers that are fitted already. They know each series
    # by its position in the whole list, so they are applied before that list is split.
    transformers = {}
    if not given["retrain"]:
        transformers = _convert_data_transformers(given.pop("data_transformers"), copy=True)
        series, past, future = (lists.get(name) for name in _INPUTS)
        series, _, past, future = _apply_data_transformers(
            series, None, past, future, transformers, model.extreme_lags[5], fit_transformers=False
        )
        transformed = zip(_INPUTS, (series, past, future), strict=True)
        lists |= {name: one for name, one in transformed if one is not None}

    forecasts: dict[int, Any] = {}
    for start in sorted(set(starts)):
        places = [place for place, own in enumerate(starts) if own == start]
        group = {name: [whole[place] for place in places] for name, whole in lists.items()}
        try:
            forecasts |= zip(places, run(**given | group | {"start": start}), strict=True)
        except ValueError as error:
            error.add_note(f"That index counts among the series at the places {places[:20]}.")
            raise
    in_order = [forecasts[place] for place in range(len(starts))]
    return _apply_inverse_data_transformers(lists["series"], in_order, transformers)


def _default_starts(model: KNFBase, lists: dict[str, Many], given: dict[str, Any]) -> list[int]:
    """Return the position at which each series' backtest begins.

    That is after the history that is wanted, counted from where the series and its covariates have
    all begun. A series with no room for two forecasts after that history begins at its middle.
    """
    series, *covariates = (lists.get(name) for name in _INPUTS)
    if given["apply_globally"]:
        series, *covariates, _ = _slice_intersect_series(series, *covariates, None)
    chunk, shift = model.output_chunk_length or 1, model.output_chunk_shift
    history = model.input_chunk_length
    if given["retrain"] and model._requires_training:
        history += shift + chunk
    room = shift + 2 * max(chunk, given["forecast_horizon"])
    if given["train_length"]:
        history, room = given["train_length"], shift + given["forecast_horizon"]
    starts = []
    for place, one in enumerate(series or ()):
        offsets = [start_position(kind[place], one) for kind in covariates if kind is not None]
        begun = min(max([0, *offsets]), len(one) - 1)
        values = one.values(copy=False)[begun:]
        starts.append(begun + first_origin(values, history + given["val_length"], room))
    return starts


def _per_series_lists(given: dict[str, Any]) -> dict[str, Many]:
    """Return the arguments that hold a series for each target series, as lists."""
    lists: dict[str, Many] = {}
    for name in (*_INPUTS, "sample_weight"):
        # `sample_weight` may also be the name of a weighting, which holds for every group.
        if not isinstance(given[name], str | None):
            lists[name] = series2seq(given[name])
            if len(lists[name]) != len(lists["series"]):
                raise ValueError(
                    f"Got {len(lists[name])} `{name}` for {len(lists['series'])} series."
                )
    return lists
