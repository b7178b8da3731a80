"""Totals over series and over steps, on sales whose noise is known."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from knf_forecast import forecast, plot_forecast
from tests.helpers import forecaster
from tests.shortfalls import expect_miss

IDS = ["region", "shop"]
DAYS = pd.date_range("2024-01-01", periods=120, name="day")
ENDS = ["units-lo-80", "units", "units-hi-80"]


@cache
def sales():
    """Each shop has noise of 3 of its own, and noise of 4 that its region shares."""
    rng = np.random.default_rng(0)
    units = 100 + rng.normal(0, 4, (2, 1, 120)) + rng.normal(0, 3, (2, 6, 120))
    index = pd.MultiIndex.from_product([["north", "south"], range(6), DAYS], names=[*IDS, "day"])
    return pd.DataFrame({"units": units.ravel()}, index).reset_index()


def planned(table=None, point="median", **options):
    model = forecaster(None, training="none", point=point)
    options = {"id_col": IDS, "totals": "region"} | options
    return forecast(sales() if table is None else table, 5, model=model, verbose=False, **options)


def test_each_total_has_the_interval_that_the_shared_noise_gives_it():
    result = planned()
    assert result.groupby(result[IDS].isna().sum(axis=1)).size().tolist() == [60, 10, 5]
    totals = result[result.shop.isna()]
    assert totals.region[::5].fillna("all").tolist() == ["north", "south", "all"]
    deviations = (totals["units-hi-80"] - totals["units-lo-80"]).to_numpy().reshape(3, 5) / 2.563
    region = np.sqrt(24**2 + 6 * 3**2)
    assert deviations.mean(1) == pytest.approx([region, region, np.sqrt(2) * region], rel=0.2)
    np.testing.assert_array_equal(result[:60][ENDS], planned(totals=None)[ENDS])


@pytest.mark.parametrize("cumulative", [False, True])
def test_means_add_up(cumulative):
    result = planned(point="mean", cumulative=cumulative)
    shops, regions, whole = np.split(result.units.to_numpy().reshape(-1, 5), [12, 14])
    np.testing.assert_allclose(shops.reshape(2, 6, 5).sum(1), regions)
    np.testing.assert_allclose(regions.sum(0), whole[0])
    assert whole[0, -1] == pytest.approx(1200 * (5 if cumulative else 1), rel=0.02)


def test_a_total_of_rare_orders_is_no_sum_of_their_medians(request):
    table = sales().assign(units=4.0 * (np.random.default_rng(0).random(1440) < 0.25))
    each, over_steps = planned(table), planned(table, totals=None, cumulative=True)
    assert each.units[:60].max() < 0.5 and each.units[-5:].min() > 12 * 0.5
    assert over_steps.units[4::5].mean() == pytest.approx(4, rel=0.3)
    expect_miss(request, "7.9 for 12: the rise from no order to one is put at too high a quantile")
    assert each.units[-5:].mean() == pytest.approx(12, rel=0.3)


def test_the_interval_of_a_cumulative_forecast_is_no_sum_of_intervals(request):
    last = planned(totals=None, cumulative=True)[4::5]
    deviation = (last["units-hi-80"] - last["units-lo-80"]).mean() / 2.563
    assert np.sqrt(5) * 5 * 0.85 < deviation < 0.75 * 5 * 5
    expect_miss(request, "1.48 times too wide: the paths allow for a level that drifts")
    assert deviation < np.sqrt(5) * 5 * 1.35


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda table: dd.from_pandas(table, 3)])
def test_polars_and_dask_give_the_totals_of_pandas(convert):
    result, expected = planned(convert(sales())), planned()
    result = result.to_pandas() if isinstance(result, pl.DataFrame) else result.compute()
    result, expected = (one.sort_values([*IDS, "day"]) for one in (result, expected))
    assert result.shop.isna().sum() == 15
    np.testing.assert_allclose(result[ENDS], expected[ENDS], rtol=1e-3)


def test_a_series_that_ends_early_or_a_name_that_is_no_id_is_refused():
    with pytest.raises(ValueError, match=r"end at one time.*'south', 5.*2024-04-29"):
        planned(sales()[:-1])
    with pytest.raises(ValueError, match=r"`totals` names 'units'.*\['region', 'shop'\]"):
        planned(totals="units")


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda table: dd.from_pandas(table, 2)])
def test_a_column_that_only_labels_the_series_makes_groups_too(convert, request):
    table = sales().assign(shop=lambda rows: rows.region + rows.shop.astype(str))
    result = planned(convert(table), point="mean", id_col=None)
    result = result.compute() if isinstance(result, dd.DataFrame) else result
    totals = result[result.shop.isna()].groupby("region").units.mean()
    shops = result[result.shop.notna()]
    assert totals.to_dict() == pytest.approx(
        dict(shops.groupby(shops.shop.str[:5]).units.sum() / 5)
    )
    with pytest.raises(ValueError, match="'weather', but needs a column that has one value"):
        planned(convert(table.assign(weather=["sun", "rain"] * 720)), totals="weather")
    expect_miss(request, "580 in the south: a low last value is in part taken for a new level")
    assert totals.to_dict() == pytest.approx({"north": 600, "south": 600}, rel=0.03)


def test_a_skipped_series_is_in_no_total():
    table = sales().assign(units=lambda rows: rows.units.mask(rows.index == 5, np.inf))
    with pytest.warns(UserWarning, match="Skipped 1 series"):
        result = planned(table, on_error="skip")
    assert result.units.iloc[-1] == pytest.approx(1100, rel=0.03)


def test_the_plot_of_a_total_draws_the_sum_of_its_series():
    figure = plot_forecast(sales(), planned(), [("south", None), (None, None)], history=9)
    south = sales().query("region == 'south'").groupby("day").units.sum()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), south[-9:])
    assert [axis.get_title("left") for axis in figure.axes] == ["south, total", "total"]
