"""`forecast` on Dask tables, against pandas."""

from itertools import pairwise

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

from knf_forecast import KNFForecaster, forecast
from knf_forecast.forecasting import sample
from knf_forecast.forecasting.predictor import Predictor
from tests.forecasting.shops import DAYS, IDS, fitted, fitted_without_covariates, shops
from tests.helpers import forecaster, weights

PAST, WEEK = shops(items=12)
FUTURE = WEEK.drop(columns="units")
PLAIN = PAST.drop(columns="offer")


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


def scattered(table, partitions):
    """Return a Dask table in which every series has rows in every partition."""
    return dd.from_pandas(table.sample(frac=1, random_state=0, ignore_index=True), partitions)


def assert_same(found, expected):
    found, expected = (
        one.astype({"shop": object}).sort_values([*IDS, "date"], ignore_index=True)
        for one in (found, expected)
    )
    # Single precision rounds differently in another batch, most of all near zero and in the tails.
    assert_frame_equal(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", ["dask", "pandas", "shared by the shops"])
def test_series_that_span_partitions_get_pandas_forecast_lazily(kind, monkeypatch):
    calls, predict = [], Predictor.predict
    monkeypatch.setattr(Predictor, "predict", lambda *a: calls.append(1) or predict(*a))
    future = FUTURE.query("shop == 'north'").drop(columns="shop") if "shared" in kind else FUTURE
    given = future if kind == "pandas" else scattered(future.astype({"item": "int32"}), 2)
    lazy = forecast(scattered(PAST, 4), 7, future=given, model=fitted(), id_col=IDS, verbose=False)
    assert isinstance(lazy, dd.DataFrame) and not calls
    found = lazy.compute()
    assert len(calls) == 4 and dict(found.dtypes) == dict(lazy.dtypes)
    assert_same(found, forecast(PAST, 7, future=future, model=fitted(), verbose=False))


@pytest.mark.parametrize("cuts", [(0, 700, 1400, 1680), (0, 700, 1399, 1680)])
def test_rows_are_shuffled_only_if_a_series_spans_partitions(cuts, tmp_path):
    # Dask merges these files when a query needs few of their columns, which can hide the cut.
    table = PLAIN.assign(**{f"unused {number}": 0.5 for number in range(4)})
    for number, (start, stop) in enumerate(pairwise(cuts)):
        table[start:stop].to_parquet(tmp_path / f"{number}.parquet", index=False)
    arguments = {"model": fitted_without_covariates(), "id_col": IDS, "verbose": False}
    lazy = forecast(dd.read_parquet(tmp_path), 3, **arguments)
    is_shuffled = any("shuffle" in str(key) for key in lazy.optimize().dask)
    assert is_shuffled == (1399 in cuts)
    each_alone = [partition.compute() for partition in lazy.partitions]
    assert_same(pd.concat(each_alone), forecast(PLAIN, 3, **arguments))


def test_one_fit_sees_the_bounded_sample_that_pandas_would(monkeypatch):
    seen, fit = [], KNFForecaster.fit
    monkeypatch.setattr(
        KNFForecaster, "fit", lambda self, y, *a, **k: seen.append(y) or fit(self, y, *a, **k)
    )
    monkeypatch.setattr(sample, "MOST_SERIES", 5)
    monkeypatch.setattr(sample, "MOST_ROWS", 1000)
    arguments = {"future": FUTURE, "model": forecaster(), "verbose": False}
    found = forecast(scattered(PAST, 3), 7, id_col=IDS, **arguments).compute()
    assert len(seen) == 1 and len(seen[0]) == 5 * 70
    assert_same(found, forecast(PAST, 7, **arguments))
    with pytest.raises(ValueError, match=r"too large.*`id_col`"):
        forecast(scattered(PAST, 3), 7, **arguments)


def test_a_partition_is_read_as_the_whole_table_is_however_little_it_holds():
    # The new item has too few rows to show its frequency, or the order of its day and month.
    new = pd.DataFrame({"shop": "north", "item": 999, "date": DAYS[[61, 63]], "units": 1201.0})
    table = pd.concat([PLAIN.query("item < 103"), new]).astype({"shop": "category"})
    written = table.assign(date=table["date"].dt.strftime("%d/%m/%Y"))
    written["units"] = [f"{value:,.6f}" for value in table["units"][:-2]] + ["1,201"] * 2
    model = fitted_without_covariates()
    lazy = forecast(scattered(written, 16).set_index("shop"), 3, model=model, verbose=False)
    found = lazy.compute()
    assert_same(found, forecast(table, 3, model=model, verbose=False))
    assert list(found.query("item == 999")["date"]) == list(DAYS[64:67])


def test_one_series_needs_no_id_and_a_missing_row_ahead_is_named_when_computed():
    one = PAST.query("shop == 'north' and item == 101").drop(columns=IDS)
    ahead = FUTURE.query("shop == 'north' and item == 101").drop(columns=IDS)
    found = forecast(scattered(one, 3), 7, future=scattered(ahead, 2), model=fitted()).compute()
    assert_frame_equal(found, forecast(one, 7, future=ahead, model=fitted()))
    lazy = forecast(scattered(PAST, 2), 7, future=scattered(FUTURE[1:], 2), model=fitted())
    with pytest.raises(ValueError, match=r"\('north', 101\) at 2024-03-11"):
        lazy.compute()


def test_the_graph_holds_the_weights_once():
    model = fitted_without_covariates()
    lazy = forecast(scattered(PLAIN, 8), 3, model=model, verbose=False)
    # Each task is pickled alone, since one pickle would store a shared object once anyway.
    sizes = [len(cloudpickle.dumps(task)) for task in lazy.optimize().dask.values()]
    assert np.count_nonzero(np.array(sizes) > weights(model).nbytes) == 1


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_on_the_way_gives_pandas_forecast(tmp_path):
    scattered(PAST, 6).to_parquet(tmp_path / "past")
    expected = forecast(PAST, 7, future=FUTURE, model=fitted(), verbose=False)
    settings = {"scheduler": None, "dataframe.shuffle.method": "p2p"}
    on_loopback = {"host": "127.0.0.1", "dashboard_address": None}
    on_loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **on_loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        table = dd.read_parquet(tmp_path / "past")
        lazy = forecast(table, 7, future=scattered(FUTURE, 2), model=fitted(), id_col=IDS)
        workers = set(client.nthreads())
        marker = tmp_path / "lost"

        def lose_the_first_worker_to_finish(partition):
            import os

            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return partition
            os._exit(1)

        found = lazy.map_partitions(lose_the_first_worker_to_finish, meta=lazy._meta).compute()
        assert marker.exists() and len(workers - set(client.nthreads())) == 1
    assert_same(found, expected)


def test_days_without_sales_are_zeros_in_every_partition_and_categories_can_be_written():
    whole = PLAIN.assign(units=np.random.default_rng(0).poisson(0.4, len(PLAIN)))
    whole.loc[whole["date"] == DAYS[0], "units"] = 1
    sold = scattered(whole[whole["units"] > 0], 12).astype({"shop": "category"})
    arguments = {"model": fitted_without_covariates(), "verbose": False}
    forecast(sold, 3, **arguments).to_parquet("forecasts")
    assert_same(pd.read_parquet("forecasts"), forecast(whole, 3, **arguments))
