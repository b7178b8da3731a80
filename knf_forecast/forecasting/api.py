"""Forecast a table of series, and return a table of the same kind."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import pandas as pd

from knf_forecast.adapters.sktime.forecaster import KNFForecaster
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_choice, check_count
from knf_forecast.forecasting.estimator import Request
from knf_forecast.forecasting.future import Future
from knf_forecast.forecasting.sample import sample_of
from knf_forecast.forecasting.skipping import Skipped
from knf_forecast.forecasting.totals import blankable
from knf_forecast.tables.libraries import in_library_of, is_dask, to_pandas
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.reader import tidy_columns
from knf_forecast.tables.roles import Hints, Roles, listed
from knf_forecast.tables.spreadsheet import empty_columns


def forecast(
    table: Any,
    horizon: int,
    *,
    future: Any = None,
    level: Iterable[float] | float | None = (80,),
    totals: Any = None,
    cumulative: bool = False,
    model: KNFForecaster | None = None,
    time_col: Any = None,
    id_col: Any = None,
    target_col: Any = None,
    covariates: Any = None,
    past_covariates: Any = None,
    dayfirst: bool | None = None,
    missing_rows: Literal["zero", "gap"] | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    random_state: Any = 0,
    verbose: bool = True,
) -> Any:
    """Forecast the `horizon` steps after the last row of each series in a table.

    One network is fitted across all series. The fit reads a sample of at most 5,000 series and four
    million rows. With that many series it is short, unless a `model` sets `max_steps`.

    Parameters
    ----------
    table
        A pandas, polars or Dask table with a row for each series and time, in any order. Or the
        path of a CSV or Parquet file, for which the result is in pandas.
    horizon
        The number of steps to forecast.
    future
        A table or a file of the covariates at those steps, with the time and the ids of `table`.
        Without an id, its rows hold for every value of that id.
    level
        The coverage of each interval, in percent. None gives no interval.
    totals
        A column that groups the series. Each of its values gets rows for the total of its series,
        and so does the whole table, with the other ids blank. A list gives nested totals, from the
        coarsest on, and an empty one only the whole.
    cumulative
        Whether each row is the total from the first step up to its own.
    model
        A `KNFForecaster`. A copy of an unfitted one is fitted, with its options. A fitted one
        forecasts as it is, with no training. Neither is changed.
    time_col, id_col, target_col
        The column of the times, those that tell series apart, and those to forecast. They are
        needed only where the table can be read in more than one way.
    covariates
        The columns that are known in advance, which may be text. By default they are those of a
        fitted `model`, or else the other columns of `future`.
    past_covariates
        The numeric columns that are known only up to each series' last row, such as the weather or
        a leading indicator. By default they are those of `model`.
    dayfirst
        Whether text such as "01/02/2024" has the day first.
    missing_rows
        Whether a time without a row is a "zero", up to the table's last time, or a "gap". By
        default it is a zero if the table has small counts and none of them is zero.
    on_error
        With "skip", a series that cannot be forecast is left out, and one warning names each such
        series with its reason.
    random_state
        The seed of the paths behind totals, and of the fit unless `model` has its own.
    verbose
        Whether to say how the table was read, and to show the fit's progress.

    Returns
    -------
    A table of the same kind, with the ids, the time, each target under its own name, and the ends
    of its intervals as `<target>-lo-80` and `<target>-hi-80`. A Dask table is lazy.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.date_range("2024-01-01", periods=56)
    >>> table = pd.DataFrame({"date": days, "units": 20 + days.dayofweek})
    >>> list(forecast(table, 7, verbose=False))
    ['date', 'units', 'units-lo-80', 'units-hi-80']
    """
    horizon = check_count("horizon", horizon, 1, MAX_STEPS_AHEAD)
    if model is not None and not isinstance(model, KNFForecaster):
        raise TypeError(
            f"`model` must be a KNFForecaster; got {model!r}. To use a KNFModel, `export` it and "
            "pass `KNFForecaster.from_export`."
        )
    check_choice("on_error", on_error, ("raise", "skip"))
    model = KNFForecaster() if model is None else model
    check_choice("cumulative", cumulative, (True, False))
    groups = None if totals is None else tuple(dict.fromkeys(listed(totals)))
    levels, skips = _checked_levels(level), on_error == "skip"
    request = Request(model, horizon, levels, random_state, verbose, skips, groups, cumulative)
    hints = Hints(time_col, id_col, target_col, covariates, dayfirst, missing_rows)
    hints = request.with_past_covariates(hints, listed(past_covariates))
    if is_dask(table):
        return _forecast_with_dask(table, future, hints, request)
    return in_library_of(table, _forecast_in_memory(table, future, hints, request))


def _forecast_in_memory(given: Any, future: Any, hints: Hints, request: Request) -> pd.DataFrame:
    """Return the forecast of a pandas or polars table, as pandas."""
    frame = to_pandas(given, "table")
    columns = [name for name in (*frame.index.names, *frame.columns) if name is not None]
    hints = request.with_fitted_columns(hints, columns)
    future_rows = _tidy_future(future)
    hints = _with_known_ahead(hints, request, future_rows)
    skipped = Skipped(request.skips_bad_series)
    table = _read_with_groups(partial(skipped.read_table, frame), hints, request)
    _check_future_is_used(table.roles, hints, future_rows)
    ahead = None
    if future_rows is not None:
        ahead = skipped.read(future_rows, partial(Future.read, roles=table.roles))
    if ahead is not None:
        ahead.warn_of_new_series(table.order.keys, skipped.reasons)
    sample = sample_of(table)
    if request.verbose:
        fits_on_sample = len(sample) < len(table) and not request.model.is_fitted
        note = f" The fit uses a sample of {len(sample):,}." if fits_on_sample else ""
        print(table.describe() + note, file=sys.stderr)
    predictor = request.predictor(sample, ahead)
    parts = skipped.in_parts(table, lambda part: predictor.predict(part, ahead))
    if not parts:
        raise ValueError(f"No series can be forecast. {skipped}")
    skipped.report()
    rows = pd.concat([rows for _, (rows, _) in parts], ignore_index=True)
    if request.totals is None:
        return rows
    rows = blankable(rows, table.roles.ids)
    sums = [one for _, (_, each) in parts for one in each]
    return pd.concat([rows, predictor.total_rows(sums, rows)], ignore_index=True)


def _forecast_with_dask(table: Any, future: Any, hints: Hints, request: Request) -> Any:
    """Read and fit on a sample of a Dask table now, and return its lazy forecast."""
    # Dask is an optional extra.
    from knf_forecast.forecasting import partitions

    table = partitions.with_index_as_columns(table)
    hints = request.with_fitted_columns(hints, list(table.columns))
    is_lazy = is_dask(future)
    future = partitions.with_index_as_columns(future) if is_lazy else _tidy_future(future)
    hints = _with_known_ahead(hints, request, future)
    read = partial(partitions.read_sample, table, skips_bad_series=request.skips_bad_series)
    sample = _read_with_groups(read, hints, request)
    _check_future_is_used(sample.roles, hints, future)
    if is_lazy and not set(sample.roles.ids) <= set(future.columns):
        # Rows that hold for many series are few, and every partition needs them.
        future = _tidy_future(future)
    if isinstance(future, pd.DataFrame):
        skipped = Skipped(request.skips_bad_series)
        future = skipped.read(future, partial(Future.read, roles=sample.roles))
        skipped.report()
        if future is not None and future.table.roles.ids:
            keys = table[list(future.table.roles.ids)].drop_duplicates(split_out=1)
            future.warn_of_new_series(keys.compute())
    if request.verbose:
        print(sample.describe(f"a sample of {len(sample):,}"), file=sys.stderr)
    predictor = request.predictor(sample, future if isinstance(future, Future) else None)
    return partitions.forecast_partitions(table, future, predictor, sample)


def _read_with_groups(
    read: Callable[[Hints], LongTable], hints: Hints, request: Request
) -> LongTable:
    """Return a table whose ids include the columns of `totals`, such as each shop's region."""
    table = read(hints)
    ids = table.roles.ids
    if request.totals is not None and not ids:
        raise ValueError("`totals` adds up series, but the table has only one.")
    labels = [name for name in request.totals or () if name not in ids]
    if labels and set(labels) <= {*table.roles.left_out, *table.roles.covariates}:
        table = read(replace(hints, ids=(*labels, *ids)))
    if labels and (table.roles.ids == ids or table.order.keys.duplicated(list(ids)).any()):
        raise ValueError(
            f"`totals` names {labels[0]!r}, but needs a column that has one value in each series. "
            f"The table's ids are {list(ids)}."
        )
    return table


def _checked_levels(level: Any) -> tuple[float, ...]:
    """Return the different coverages in `level`, which is none, one or several percentages."""
    if level is None:
        return ()
    levels = list(level) if isinstance(level, Iterable) and not isinstance(level, str) else [level]
    for one in levels:
        if isinstance(one, bool) or not isinstance(one, Real) or not 1 <= float(one) < 100:
            raise ValueError(
                f"`level` takes percentages from 1 to under 100, like 80; got {one!r}."
            )
    return tuple(dict.fromkeys(map(float, levels)))


def _tidy_future(future: Any) -> pd.DataFrame | None:
    """Return `future` as tidy columns of pandas, with the empty ones kept."""
    if future is None:
        return None
    rows, _ = tidy_columns(to_pandas(future, "future"), (), "future", keeps_empty=True)
    if not len(rows):
        raise ValueError("`future` is empty.")
    return rows


def _with_known_ahead(hints: Hints, request: Request, future: Any) -> Hints:
    """Return `hints` with the columns of `future`, unless the covariates are already settled."""
    if future is None or hints.covariates or request.model.is_fitted:
        return hints
    empty = () if is_dask(future) else empty_columns(future)
    return replace(hints, known_ahead=tuple(future.columns), empty_ahead=empty)


def _check_future_is_used(roles: Roles, hints: Hints, future: Any) -> None:
    """Refuse covariates without a `future`, and a `future` with columns that would be ignored."""
    if future is None:
        if roles.known_ahead:
            raise ValueError(
                f"The covariates {list(roles.known_ahead)} are needed for the steps ahead. Pass a "
                "table of them as `future`."
            )
        return
    in_table = (*roles.time, *roles.ids, *roles.targets, *roles.covariates, *roles.left_out)
    unknown = [name for name in hints.known_ahead if name not in (*in_table, *hints.empty_ahead)]
    if unknown and roles.known_ahead:
        raise ValueError(
            f"`future` has the columns {unknown}, which the table lacks. Add their past values to "
            "the table, or name the columns to use in `covariates`."
        )
    if not roles.known_ahead:
        raise ValueError(
            f"`future` has the columns {list(future.columns)}, but none is a covariate of the "
            "table, or of a fitted `model`."
        )
