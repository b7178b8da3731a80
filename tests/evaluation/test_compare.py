import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.models import LinearRegressionModel, NaiveSeasonal
from sktime.datasets import load_airline
from sktime.forecasting.naive import NaiveForecaster

from knf_forecast import KNFModel, compare
from knf_forecast.evaluation.folds import Folds
from knf_forecast.evaluation.series import to_darts
from knf_forecast.tables.inputs import read_frames
from knf_forecast.tables.roles import Hints
from tests.helpers import mae, ts, walk, wave


def test_all_models_share_the_folds_and_a_failure_stops_nothing():
    series = load_airline()
    own = {
        "darts": NaiveSeasonal(12),
        "sktime": NaiveForecaster(sp=12),
        "broken": NaiveSeasonal(500),
    }
    table = compare(series, horizon=12, models=own, folds=2, verbose=False)
    usual = {"KNF", "Last value", "Seasonal naive", "Theta", "ARIMA", "Random forest"}
    assert set(table.index) == usual | set(own)
    by_hand = np.abs(series.diff(12)[-24:]).mean()
    np.testing.assert_allclose(table.loc[["Seasonal naive", "darts", "sktime"], "mae"], by_hand)
    assert table.loc["KNF", "mae"] < by_hand and table.loc["KNF", "fit_time"] > 0
    assert list(table.index[table["error"] != ""]) == ["broken"] == list(table.index[-1:])


def test_several_channels_get_varima_and_the_forest_follows_a_trend():
    values = np.c_[wave(90, slope=0.5), walk(90) + 50]
    table = compare(ts(values), horizon=4, folds=1, verbose=False)
    assert (table["error"] == "").all() and "VARIMA" in table.index
    assert table.loc["Last value", "mae"] == pytest.approx(np.abs(values[-4:] - values[-5]).mean())
    assert table.loc["Random forest", "mae"] < table.loc["Last value", "mae"]


def test_one_model_needs_no_list_and_a_class_is_refused():
    values = wave(40)
    table = compare(ts(values), horizon=3, models=NaiveSeasonal(3), folds=1, verbose=False)
    assert table.loc["NaiveSeasonal", "mae"] == pytest.approx(mae(values[-3:], values[-6:-3]))
    with pytest.raises(TypeError, match="instances"):
        compare(ts(values), horizon=3, models=[NaiveForecaster])


def test_too_short_a_series_is_refused_with_the_length_needed():
    with pytest.raises(ValueError, match="need 44"):
        compare(pd.Series(wave(30)), horizon=12)


def shops():
    """A large shop, a small one, and a new one. An offer, in words, adds a half to the day."""
    rng, days, parts = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120), []
    for shop, size in [("large", 1000), ("small", 1)]:
        offer = rng.random(120) < 0.3
        sales = size * (10 + days.dayofweek + 5 * offer + rng.normal(0, 0.2, 120))
        columns = {"day": days, "sales": sales, "offer": np.where(offer, "yes", "no")}
        parts.append(pd.DataFrame({"shop": shop, **columns}))
    return pd.concat([*parts, parts[0][-2:].assign(shop="new")])


def test_a_long_table_is_fitted_once_a_fold_with_its_covariates_and_drawn(monkeypatch):
    fits, fit, table = [], KNFModel.fit, shops()
    monkeypatch.setattr(
        KNFModel,
        "fit",
        lambda self, series, **k: fits.append(len(series)) or fit(self, series, **k),
    )
    with pytest.warns(UserWarning, match="'new' has 2 steps.*left out"):
        found = compare(table, 7, folds=2, covariates="offer", verbose=False, plot=True)
    assert fits == [2, 2] and (found["error"] == "").all()
    each = [rows["sales"].diff(7).abs().to_numpy() for _, rows in table[:240].groupby("shop")]
    by_hand = np.mean([steps[-14:].mean() / np.nanmean(steps[:-14]) for steps in each])
    assert found.loc["Seasonal naive", "mase"] == pytest.approx(by_hand)
    assert found.loc["KNF", "mase"] < 0.2 * by_hand
    assert found.loc[["ARIMA", "Random forest"], "mase"].max() < by_hand
    lines = {line.get_label(): line.get_ydata() for line in plt.gcf().axes[1].lines}
    np.testing.assert_allclose(lines["actual"], table["sales"][240 - 28 : 240])
    np.testing.assert_allclose(lines["Last value"], table["sales"].iloc[240 - 15])


def test_text_ids_among_the_static_covariates_are_ignored():
    series = TimeSeries.from_group_dataframe(shops()[:240], "shop", "day", "sales")
    assert (compare(series, 7, folds=1, verbose=False)["error"] == "").all()


def test_cover_is_the_share_inside_the_kept_intervals_of_each_model_that_has_them(capsys):
    days = pd.date_range("2024-01-01", periods=70)
    table = pd.DataFrame({"day": days, "a": wave(70, 7), "b": walk(70) + 50})
    naive = NaiveForecaster(sp=7)
    sampled = LinearRegressionModel(7, likelihood="quantile", quantiles=[0.05, 0.5, 0.95])
    found = compare(table, 5, {"sktime": naive, "sampled": sampled}, folds=2)
    assert list(found) == ["mae", "rmse", "smape", "fit_time", "error", "mase", "cover"]
    assert found.attrs["reading"] in capsys.readouterr().err and "'day'" in found.attrs["reading"]
    assert set(found["cover"].dropna().index) == {"KNF", "VARIMA", "sktime", "sampled"}

    kept = found.forecasts
    assert len(kept) == len(found) * 2 * 10
    inside = kept["actual"].between(kept["lo-80"], kept["hi-80"]).where(kept["lo-80"].notna())
    errors = (kept["actual"] - kept["forecast"]).abs()
    by_model = pd.DataFrame({"mae": errors, "cover": inside.astype(float)}).groupby(kept["model"])
    np.testing.assert_allclose(by_model.mean().loc[found.index], found[["mae", "cover"]])
    assert 0.5 <= found.loc["KNF", "cover"]

    last_fold = kept.query("model == 'sktime' and target == 'b' and fold == 2")
    assert list(last_fold["time"]) == list(days[-5:])
    np.testing.assert_allclose(last_fold["actual"], table["b"][-5:])
    interval = naive.fit(table["b"][:-5]).predict_interval(range(1, 6), coverage=0.8)
    np.testing.assert_allclose(last_fold[["lo-80", "hi-80"]], interval)

    # The kept forecasts do not get in the way of what is done with a DataFrame.
    assert len(pd.concat([found, found.copy()])) == 2 * len(found)
    found.to_parquet("scores.parquet")
    assert pickle.loads(pickle.dumps(found)).forecasts.equals(kept)


def test_the_number_that_names_a_group_is_not_scored():
    table = pd.DataFrame({"shop": np.repeat([7, 9], 30), "units": wave(60)})
    table["date"] = np.tile(pd.date_range("2024-01-01", periods=30), 2)
    given = read_frames(table.groupby("shop"), Hints())
    assert given.names == [7, 9] and [list(frame) for frame in given.frames] == [["units"]] * 2


def test_days_stay_days_where_summer_time_begins_at_midnight():
    days = pd.date_range("2024-08-20", periods=40)
    local = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    (series,) = to_darts(read_frames(pd.Series(wave(40), local), Hints()), ())
    assert list(series.target.time_index) == list(days)


@pytest.mark.parametrize("method", ["forecast", "forecast_by_differences"])
def test_a_global_model_learns_from_other_series_only_up_to_the_origin(method):
    def backtest(changed_from):
        other = walk(100, seed=1) + 9 * wave(100, 3) * (np.arange(100) >= changed_from)
        folds = Folds([ts(walk(60)), ts(other)], [np.arange(60), np.arange(100)], None, 5, 1, 0)
        return getattr(folds, method)(LinearRegressionModel(4))[0, :, 0, 0]

    np.testing.assert_array_equal(backtest(55), backtest(100))
    assert not np.allclose(backtest(54), backtest(100))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=30, freq="SMS-16"),
        pd.Timestamp("2020-02-01") + pd.to_timedelta(7 * np.cumsum([4, 4, 5] * 10), "D"),
    ],
)
def test_half_months_and_retail_periods_are_series_without_gaps_for_darts(times):
    (series,) = to_darts(read_frames(pd.Series(wave(30), list(times)), Hints()), ())
    assert list(series.times) == list(times)
    np.testing.assert_array_equal(series.target[:-3].values()[:, 0], wave(30)[:-3])
