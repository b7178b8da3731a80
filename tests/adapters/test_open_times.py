import pickle

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from knf_forecast import compare
from tests.helpers import forecaster, mae, model, wave
from tests.shortfalls import expect_miss

HOURS = pd.date_range("2024-01-01", periods=24 * 63, freq="h")
DAYS = pd.date_range("2024-01-01", periods=147)
QUARTERS = pd.date_range("2024-03-04", periods=96 * 35, freq="15min", tz="Europe/Paris")
WEEKDAY = HOURS.dayofweek < 5
CALENDARS = {
    "office": HOURS[WEEKDAY & (HOURS.hour >= 8) & (HOURS.hour < 18)],
    "business hours": HOURS[WEEKDAY & (HOURS.hour >= 9) & (HOURS.hour < 17)],
    "eight hours": HOURS[WEEKDAY & (HOURS.hour >= 8) & (HOURS.hour < 16)],
    "daylight": HOURS[(HOURS.hour >= 6) & (HOURS.hour < 18)],
    "short Saturday": HOURS[
        (HOURS.hour >= 9) & (HOURS.hour < 13 + 6 * WEEKDAY) & (HOURS.dayofweek < 6)
    ],
    "Monday to Saturday": DAYS[DAYS.dayofweek < 6],
    "Tuesday to Sunday": DAYS[DAYS.dayofweek > 0],
    "over summer time": QUARTERS[QUARTERS.hour.isin([9, 10, 11, 14, 15])],
}


def trade(times):
    return pd.Series(100.0 + 10 * times.dayofweek + 5 * np.sin(times.hour), list(times))


@pytest.mark.parametrize("holiday", [False, True])
@pytest.mark.parametrize("name", CALENDARS)
def test_forecasts_fall_on_open_times_and_repeat_the_week(name, holiday, request):
    times = CALENDARS[name]
    last_week = times > times[-1] - pd.Timedelta(days=7)
    past, ahead = times[~last_week], times[last_week]
    past = past[past.day != 15] if holiday else past
    fitted = forecaster(None, training="none").fit(trade(past), fh=range(1, len(ahead) + 1))
    forecast = pickle.loads(pickle.dumps(fitted)).predict(range(1, len(ahead) + 1))
    assert list(forecast.index) == list(ahead)
    if name == "over summer time":
        expect_miss(request, "1.4 deviations: beside a day, the week's rise passes for a trend")
    assert mae(trade(ahead), forecast) < 0.2 * trade(ahead).std()


@pytest.mark.parametrize("grid", [DAYS, DAYS[:35], HOURS[:400]])
def test_rows_that_are_missing_at_random_close_nothing(grid):
    for seed in range(10):
        kept = np.random.default_rng(seed).random(len(grid)) > 0.15
        kept[-1] = True
        forecast = forecaster(training="none").fit(trade(grid[kept])).predict(range(1, 200))
        assert list(forecast.index) == list(
            pd.date_range(grid[-1], periods=200, freq=grid.freq)[1:]
        )


def test_inputs_may_cover_closed_days_but_an_update_on_one_is_refused():
    times = CALENDARS["Monday to Saturday"]
    price = pd.DataFrame({"price": np.random.default_rng(0).normal(size=len(DAYS))}, DAYS)
    y = trade(times) + 20 * price["price"][times]
    fitted = forecaster(None).fit(y[:-12], price.loc[times[:-12]], fh=range(1, 7))
    fitted.update(y[-12:-6], price.loc[times[-12:-6]], update_params=False)
    assert mae(y[-6:], fitted.predict(X=price[-7:])) < 3
    with pytest.raises(ValueError, match=r"2024-05-26.*closed"):
        fitted.update(pd.Series([1.0], DAYS[-1:]))


@pytest.mark.parametrize(("name", "season"), [("office", 50), ("Monday to Saturday", 6)])
def test_compare_counts_the_season_in_open_times(name, season):
    y = trade(CALENDARS[name][:-2])
    table = compare(y, season, folds=1, verbose=False)
    assert (table["error"] == "").all()
    assert table.loc["Seasonal naive", "mae"] == pytest.approx(
        y.diff(season)[-season:].abs().mean()
    )


def frozen():
    return forecaster(training="none")


def panel(**series):
    return pd.concat(series).to_frame("y")


@pytest.mark.parametrize("start", ["2024-03-04", "2024-09-30"])
def test_a_night_shift_has_each_real_hour_once_when_the_clocks_change(start):
    hours = pd.date_range(start, periods=24 * 30, freq="h", tz="Europe/Berlin")
    y = trade(hours[(hours.hour < 6) | (hours.hour >= 20)])
    fitted = frozen().fit(y[:266])
    assert list(fitted.predict(range(1, 21)).index) == list(y.index[266:286])
    for row in range(266, 280):
        forecast = fitted.update(y[row : row + 1]).predict([1])
        assert forecast.index[0] == y.index[row + 1]
    pd.testing.assert_series_equal(forecast, frozen().fit(y[:280]).predict([1]))


@pytest.mark.parametrize("name", ["office", "business hours", "Monday to Saturday"])
@pytest.mark.parametrize("overlap", [0, 10])
def test_update_predict_gives_the_forecasts_of_fits_up_to_each_cutoff(name, overlap):
    y = trade(CALENDARS[name])[:120].rename("trade")
    splitter = SlidingWindowSplitter([1], 4, step_length=4, start_with_window=False)
    fitted = frozen().fit(y[: 106 + overlap])
    found = fitted.update_predict(y[106:], splitter)
    expected = pd.concat([frozen().fit(y[:end]).predict([1]) for end in range(106, 120, 4)])
    pd.testing.assert_series_equal(found, expected, check_freq=False)
    assert fitted.cutoff[0] == y.index[105 + overlap]


@pytest.mark.parametrize("name", ["eight hours", "business hours", "Monday to Saturday"])
@pytest.mark.parametrize("strategy", ["refit", "update"])
def test_evaluate_scores_the_rows_that_follow_each_cutoff(name, strategy):
    y = trade(CALENDARS[name])[:120]
    splitter = ExpandingWindowSplitter([1, 2, 9], 96, step_length=7)
    table = evaluate(
        frozen(), splitter, y, strategy=strategy, scoring=MeanAbsoluteError(), error_score="raise"
    )
    expected = [
        mae(y.iloc[[end, end + 1, end + 8]], frozen().fit(y[:end]).predict([1, 2, 9]))
        for end in (96, 103, 110)
    ]
    np.testing.assert_allclose(table["test_MeanAbsoluteError"], expected)


def test_residuals_do_not_depend_on_the_horizon_that_was_last_asked_for():
    y = trade(CALENDARS["office"])[:120]
    fitted = frozen().fit(y, fh=[1])
    residuals = fitted.predict_residuals(y)
    assert list(fitted.predict().index) == [CALENDARS["office"][120]]
    np.testing.assert_allclose(residuals, y - fitted.predict(range(-119, 1)))


@pytest.mark.filterwarnings("error:The model learned from")
def test_a_panel_with_unlike_open_days_keeps_them_and_learns_one_calendar(request):
    days = pd.date_range("2021-01-04", periods=7 * 110)
    noise = np.random.default_rng(0).normal(size=len(days))
    paydays = pd.Series(100 + 50.0 * (days.day == 15) + noise, days)
    open_days = {"shop": 6, "office": 5, "kiosk": 7, "clinic": 4}
    series = {name: paydays[days.weekday < count] for name, count in open_days.items()}
    past = {name: one[:"2022-11-11"] for name, one in series.items()}
    fitted = forecaster(24, 6).fit(panel(shop=past["shop"], office=past["office"]))
    fitted.update(panel(kiosk=past["kiosk"], clinic=past["clinic"]))
    forecast = fitted.predict(range(1, 7))["y"]
    for name, one in series.items():
        actual = one["2022-11-12":][:6]
        assert list(forecast[name].index) == list(actual.index)
        assert forecast[name]["2022-11-15"] > 140 and forecast[name].median() < 105
    fitted.spectrum(past["office"])
    expect_miss(request, "163 in the office: the network enlarges an effect that it has not seen")
    np.testing.assert_allclose(forecast[:, "2022-11-15"], 150, atol=10)


def test_dates_are_forecast_for_the_series_that_are_open_on_them():
    shop, office = (trade(DAYS[DAYS.weekday < count]) for count in (6, 5))
    price = pd.DataFrame({"price": wave(len(DAYS))}, DAYS)
    X = pd.concat({"office": price, "shop": price})
    y = panel(office=office[:"2024-05-11"], shop=shop[:"2024-05-11"])
    fitted = frozen().fit(y, X.loc[y.index])
    assert fitted.cutoff[0] == pd.Timestamp("2024-05-11")
    friday_and_saturday = pd.date_range("2024-05-17", periods=2)
    forecast = fitted.predict(ForecastingHorizon(friday_and_saturday, is_relative=False), X)
    pd.testing.assert_frame_equal(forecast, fitted.predict([5, 6], X).iloc[[0, 2, 3]])
    with pytest.raises(ValueError, match="2024-05-19"):
        fitted.predict(pd.date_range("2024-05-17", periods=3), X)


@pytest.mark.parametrize("first", [1678, 2142])
def test_both_estimators_take_years_at_the_ends_of_the_nanosecond_range(first):
    years = pd.date_range(f"{first}-01-01", periods=120, freq="YS", unit="ns")
    from_darts = model(24, 6, training="none").fit(TimeSeries(years, wave())).predict(1)
    from_sktime = frozen().fit(pd.Series(wave(), years)).predict([1, 5])
    assert list(from_sktime.index.year) == [first + 120, first + 124]
    assert from_darts.start_time() == from_sktime.index[0]
    assert from_darts.values().item() == pytest.approx(from_sktime.iloc[0], abs=0.05)


def test_a_panel_and_a_horizon_of_durations_may_end_past_the_nanosecond_range():
    y = pd.Series(wave(), pd.date_range(end="2262-04-10", periods=120, unit="ns"))
    forecast = frozen().fit(panel(late=y, early=y[:-30])).predict(pd.to_timedelta([20], "D"))
    assert list(forecast.index.get_level_values(-1).astype(str)) == ["2262-04-30", "2262-03-31"]


def test_one_horizon_serves_fits_before_and_after_the_closed_days_show():
    times, fh = CALENDARS["Monday to Saturday"], ForecastingHorizon([1])
    for rows in (4, 60, 5):
        assert frozen().fit(trade(times[:rows]), fh=fh).predict().index[0] == times[rows]
