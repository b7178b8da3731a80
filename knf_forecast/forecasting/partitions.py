"""Read a bounded sample of a Dask table, and forecast the whole of it lazily, by partition."""

from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd

from knf_forecast.forecasting import sample as sampling
from knf_forecast.forecasting.future import Future, check_columns
from knf_forecast.forecasting.predictor import Predictor
from knf_forecast.forecasting.skipping import Skipped
from knf_forecast.forecasting.totals import Sums, blankable
from knf_forecast.tables.codes import without_categories
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.reader import read_like, tidy_columns
from knf_forecast.tables.roles import Hints, Names, Roles

# The column by which rows are sent to the partition of their series.
_HASH = "_series_hash"


def with_index_as_columns(table: dd.DataFrame | dd.Series) -> dd.DataFrame:
    """Return the table with its index as a column, unless that only numbers the rows."""
    table = table.to_frame() if isinstance(table, dd.Series) else table
    index = table._meta.index
    only_numbers_rows = index.name is None and index.dtype.kind in "iu"
    return table if only_numbers_rows or index.name in table.columns else table.reset_index()


def read_sample(table: dd.DataFrame, hints: Hints, skips_bad_series: bool) -> LongTable:
    """Return the series to fit on. Any that are skipped are named when their partition is."""
    read_table = Skipped(skips_bad_series).read_table
    hints.check_against(list(table.columns))
    if not hints.ids and len(table) <= sampling.MOST_ROWS:
        # The whole table is within the bound on a sample, so its ids can be found as in pandas.
        whole = read_table(table.compute(), hints)
        _check_has_columns(table, whole.roles)
        return sampling.sample_of(whole)
    if not hints.ids and "unique_id" not in table.columns:
        raise ValueError(
            "The table is too large for its ids to be guessed. Name the columns that tell its "
            f"series apart with `id_col`; it has {list(table.columns)}."
        )
    ids = hints.ids or ("unique_id",)
    no_counts = pd.Series(dtype=int, index=pd.Index([], dtype=np.uint64))
    counts = table[list(ids)].map_partitions(_rows_of_lowest_hashes, meta=no_counts).compute()
    if counts.empty:
        raise ValueError("`table` is empty.")
    highest = sampling.highest_sampled_hash(counts)
    rows = table.map_partitions(_rows_up_to_hash, ids, highest, meta=table._meta).compute()
    sample = read_table(rows.reset_index(drop=True), replace(hints, ids=ids))
    _check_has_columns(table, sample.roles)
    return sampling.sample_of(sample)


def forecast_partitions(
    table: dd.DataFrame,
    future: dd.DataFrame | Future | None,
    predictor: Predictor,
    sample: LongTable,
) -> dd.DataFrame:
    """Return the lazy forecast of a table. A `future` in Dask must have all of the table's ids."""
    roles = predictor.roles
    count = table.npartitions if roles.ids else 1
    columns = (*roles.ids, *roles.time, *roles.known_ahead)
    partitions = table[list(dict.fromkeys((*columns, *roles.covariates, *roles.targets)))]
    # As a task of its own, an object is sent to the scheduler once and to each worker once. Unlike
    # data that is scattered, it can be had again when a worker is lost.
    if isinstance(future, dd.DataFrame):
        check_columns(list(future.columns), roles)
        future_argument = _by_series(future[list(dict.fromkeys(columns))], roles.ids, count)
        partitions = _by_series(partitions, roles.ids, count)
    else:
        partitions = _with_whole_series(partitions, roles.ids, count)
        future_argument = dask.delayed(future, traverse=False)
    shared_predictor = dask.delayed(predictor, traverse=False)
    empty = _empty_forecast(table, predictor, sample)
    if predictor.totals is not None:
        is_lazy = isinstance(future_argument, dd.DataFrame)
        futures = future_argument.to_delayed() if is_lazy else repeat(future_argument)
        empty = blankable(empty, roles.ids)
        # Each partition is forecast once, for its own rows and for the totals.
        work = dask.delayed(_rows_and_sums, nout=2)
        pairs = zip(partitions.to_delayed(), futures, strict=False)
        rows, sums = zip(
            *(work(*pair, shared_predictor, dict(empty.dtypes)) for pair in pairs), strict=True
        )
        totals = dask.delayed(Predictor.total_rows)(
            shared_predictor, dask.delayed(sum)(sums, []), empty
        )
        return dd.from_delayed([*rows, totals], empty)
    return partitions.map_partitions(
        _forecast_partition,
        future_argument,
        shared_predictor,
        dict(empty.dtypes),
        meta=empty,
        align_dataframes=False,
        clear_divisions=True,
    )


def _check_has_columns(table: dd.DataFrame, roles: Roles) -> None:
    """Refuse a table that only tidying, or the order of its rows, gave a header or a time."""
    for name in (*roles.time, *roles.ids, *roles.targets):
        if name not in table.columns:
            raise ValueError(
                f"A Dask table needs its time, ids and targets as columns under a plain header, "
                f"but {name!r} is not among {list(table.columns)}. Name the time with `time_col`."
            )


def _rows_of_lowest_hashes(ids: pd.DataFrame) -> pd.Series:
    """Return the rows of each series of a partition that could be in the sample, by its hash."""
    hashes, counts = np.unique(sampling.id_hashes(ids), return_counts=True)
    return pd.Series(counts, hashes).iloc[: sampling.MOST_SERIES]


def _rows_up_to_hash(partition: pd.DataFrame, ids: Names, highest: np.uint64) -> pd.DataFrame:
    return partition[sampling.id_hashes(partition[list(ids)]) <= highest]


def _with_hash(partition: pd.DataFrame, ids: Names) -> pd.DataFrame:
    """Return a partition with 32 bits of the hash of each row's series, which is enough to sort."""
    return partition.assign(**{_HASH: sampling.id_hashes(partition[list(ids)]).astype(np.uint32)})


def _distinct_hashes(partition: pd.DataFrame, ids: Names) -> pd.Series:
    return pd.Series(pd.unique(sampling.id_hashes(partition[list(ids)])), name=_HASH)


def _with_whole_series(table: dd.DataFrame, ids: Names, count: int) -> dd.DataFrame:
    """Return the table as it is if no series spans partitions, and otherwise shuffled by series.

    Looking through the ids takes a fraction of the time of a shuffle, and nothing goes to disk.
    """
    if count > 1:
        # Dask's optimiser may merge partitions anew for each query, so they are fixed here.
        fixed = dd.from_delayed(table.to_delayed(), table._meta, verify_meta=False)
        hashes = fixed.map_partitions(_distinct_hashes, ids, meta=(_HASH, np.uint64))
        pieces, series = dask.compute(hashes.size, hashes.drop_duplicates(split_out=1).size)
        if pieces == series:
            return fixed
    return _by_series(table, ids, count)


def _by_series(table: dd.DataFrame, ids: Names, count: int) -> dd.DataFrame:
    """Return the table in `count` partitions, such that a series' number depends on its ids alone.

    So each series is whole, and is in the same partition of the table and of its future.
    """
    if count == 1:
        return table.repartition(npartitions=1).clear_divisions()
    hashed = table.map_partitions(_with_hash, ids, meta=_with_hash(table._meta, ids))
    return hashed.shuffle(_HASH, ignore_index=True, npartitions=count)


def _empty_forecast(table: dd.DataFrame, predictor: Predictor, sample: LongTable) -> pd.DataFrame:
    """Return a forecast of no rows, which tells Dask the columns and their types."""
    empty = table._meta[list(predictor.roles.ids)].reset_index(drop=True)
    for name, column in empty.items():
        # Partitions with different categories cannot be written to one Parquet schema.
        if column.dtype == "category" and not dd.utils.has_known_categories(column):
            empty[name] = without_categories(sample.order.keys[name]).infer_objects()[:0]
    empty[predictor.roles.time[0]] = predictor.usual_grids[0].labels(np.array([0]))[:0]
    for name in predictor.value_columns:
        empty[name] = np.zeros(0)
    return empty


def _tidy(partition: pd.DataFrame) -> pd.DataFrame:
    """Return a partition without the hashes, and without its empty rows and totals."""
    partition = partition.drop(columns=_HASH, errors="ignore").reset_index(drop=True)
    return tidy_columns(partition, tuple(partition.columns), "table")[0]


def _forecast_partition(*arguments: Any) -> pd.DataFrame:
    return _rows_and_sums(*arguments)[0]


def _rows_and_sums(
    partition: pd.DataFrame,
    future: pd.DataFrame | Future | None,
    predictor: Predictor,
    dtypes: dict,
) -> tuple[pd.DataFrame, list[Sums]]:
    """Return the forecast of the series in one partition, with these `dtypes`, and their sums."""
    skipped = Skipped(predictor.skips_bad_series)
    rows = _tidy(partition)
    table = skipped.read(rows, partial(read_like, roles=predictor.roles))
    ahead = future if isinstance(future, Future) else None
    if isinstance(future, pd.DataFrame):
        ahead = skipped.read(_tidy(future), partial(Future.read, roles=predictor.roles))
        if ahead is not None:
            ahead.warn_of_new_series(rows if table is None else table.order.keys, skipped.reasons)
    parts = (
        []
        if table is None
        else skipped.in_parts(table, lambda part: predictor.predict(part, ahead))
    )
    # This reaches the client from a worker.
    skipped.report(distributed.warn)
    if not parts:
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()}), []
    forecast = pd.concat([rows for _, (rows, _) in parts], ignore_index=True)
    # Arrow makes its decimals from Python's integers, but not from numpy's.
    decimals = {name: object for name, dtype in dtypes.items() if "decimal" in str(dtype)}
    return forecast.astype(decimals).astype(dtypes), [one for _, (_, each) in parts for one in each]
