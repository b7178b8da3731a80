"""Tables with bad series, against the same tables without them."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from knf_forecast import forecast
from tests.forecasting.shops import IDS, fitted, shops
from tests.helpers import forecaster

PAST, WEEK = (one.reset_index(drop=True) for one in shops())
FUTURE = WEEK.drop(columns="units")
BAD = PAST.astype({"units": str})
BAD.loc[3, "date"] = BAD.loc[4, "date"]
BAD.loc[75, "units"] = "closed"
BAD.loc[150, "date"] = pd.Timestamp("2042-01-11")
BAD.loc[210:279, "units"] = None
BAD_FUTURE = pd.concat([FUTURE.drop(index=30), FUTURE[35:36]])
REASONS = [
    r"\('north', 101\): A time comes twice",
    r"\('north', 102\): Column 'units' is not numeric",
    r"\('north', 103\): A time is far",
    r"\('north', 104\): Column 'units' has no values",
    r"\('south', 101\): `future` has no row .* at 2024-03-13",
    r"\('south', 102\): In `future`: A time comes twice",
]


@pytest.mark.parametrize("library", ["pandas", "polars", "dask"])
def test_the_good_series_get_their_forecast_and_each_bad_one_is_named(library):
    convert = {"polars": pl.from_pandas, "dask": lambda one: dd.from_pandas(one, 3)}
    given = convert.get(library, pd.DataFrame)(BAD)
    model = forecaster(training="none") if library == "pandas" else fitted()
    arguments = {"model": model, "verbose": False}
    with pytest.warns(UserWarning) as caught, dask.config.set(scheduler="synchronous"):
        found = forecast(given, 7, future=BAD_FUTURE, on_error="skip", **arguments)
        found = found.compute().sort_values([*IDS, "date"]) if library == "dask" else found
        expected = forecast(PAST[420:], 7, future=FUTURE[42:], id_col=IDS, **arguments)
    np.testing.assert_allclose(found["units"], expected["units"], rtol=1e-4)
    said = pd.Series([str(one.message) for one in caught])
    assert all(said.str.contains(reason).any() for reason in REASONS)
    assert not said.str.contains("no history").any()
    with pytest.raises(ValueError, match="comes a second time"):
        forecast(given, 7, future=FUTURE, **arguments)


def test_a_table_with_no_good_series_is_still_an_error():
    with pytest.raises(ValueError, match="No series can be forecast"):
        forecast(PAST, 8, future=FUTURE, model=fitted(), on_error="skip", verbose=False)


@pytest.mark.parametrize("convert", [pd.DataFrame, dd.from_pandas])
def test_a_planned_series_without_history_is_named(convert):
    with pytest.warns(UserWarning, match=r"no history.*: series \('south', 104\)\.$"):
        forecast(convert(PAST[:490]), 7, future=FUTURE, model=fitted(), verbose=False)


@pytest.mark.filterwarnings("ignore:Covariates have no effect")
def test_a_price_in_cents_is_named():
    past, plan = PAST.assign(price=2.5), FUTURE.assign(price=[2.5] * 8 + [250] * 48)
    with pytest.warns(
        UserWarning, match=r"'price'.* 250 for series \('north', 102\) at 2024-03-12"
    ):
        forecast(past, 7, future=plan, model=forecaster(training="none"), verbose=False)
