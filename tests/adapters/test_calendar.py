"""What a default fit learns from the dates, and from cycles longer than its lookback."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset
from scipy.signal import detrend

from knf_forecast.core.data.seasons import keeps_phase
from tests.helpers import forecaster, mae, model, network_of, ts
from tests.shortfalls import expect_miss

WEEK = np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])
DAYS = pd.date_range("2019-01-01", "2023-12-31")
NOISE = np.random.default_rng(1).normal(0, 5, len(DAYS))


def daily(clean):
    return pd.Series(clean + NOISE, DAYS)


@pytest.fixture(scope="module")
def yearly():
    level = 100 + 40 * np.sin(2 * np.pi * (DAYS.dayofyear.to_numpy() - 100) / 365.25)
    clean = level * WEEK[DAYS.weekday]
    series = TimeSeries.from_series(daily(clean)[:-365])
    return clean, series, model(28, 14).fit(series)


def test_a_year_ahead_keeps_a_yearly_season_that_multiplies_the_week(yearly):
    clean, _, fitted = yearly
    assert mae(clean[-365:], fitted.predict(365).values()) < 0.5 * mae(
        clean[-365:], clean[:-365].mean()
    )


def test_a_year_ahead_has_the_yearly_swing_and_the_week(yearly):
    clean, _, fitted = yearly
    assert detrend(fitted.predict(365).values().ravel() - clean[-365:]).std() < 0.2 * clean.std()


@pytest.mark.slow
def test_a_year_ahead_from_the_default_horizon_is_far_better_than_last_year(yearly):
    clean = yearly[0]
    forecast = forecaster(None).fit(daily(clean)[:-365]).predict(range(1, 366))
    last_year = mae(clean[-365:], daily(clean).shift(364)[-365:])
    assert mae(clean[-365:], forecast) < 0.6 * last_year


def test_a_slow_trend_under_a_yearly_season_goes_on_for_years(request):
    days = pd.date_range("2015-01-01", "2021-12-31")
    season = 1 + 0.3 * np.sin(2 * np.pi * days.dayofyear / 365.25)
    truth = pd.Series(np.linspace(300, 500, len(days)) * season, days)
    y = truth + np.random.default_rng(1).normal(0, 10, len(days))
    forecast = forecaster(None).fit(y[:"2018"], fh=range(1, 1097)).predict()
    error = (forecast / truth - 1).abs()
    assert error["2019"].mean() < 0.1
    assert error["2021"].mean() < 0.1
    # The trend adds a fifth in these three years, and four years of it are known almost exactly.
    expect_miss(request, "0.085: about half of the rise is damped away")
    assert error["2021"].mean() < 0.03


def test_a_dated_forecast_depends_neither_on_n_nor_on_its_batch_or_dataset(yearly):
    _, series, fitted = yearly
    np.testing.assert_allclose(fitted.predict(40).values()[:9], fitted.predict(9).values(), 1e-5)
    options = {"start": len(series) - 60, "forecast_horizon": 20, "stride": 9, "retrain": False}
    fast, slow = (
        fitted.historical_forecasts(series, enable_optimization=flag, **options).values()
        for flag in (True, False)
    )
    np.testing.assert_allclose(fast, slow, rtol=1e-5)
    lengths = {"n": 9, "input_chunk_length": 28, "output_chunk_length": 14}
    (own,) = fitted.predict_from_dataset(9, SequentialTorchInferenceDataset(series, **lengths))
    np.testing.assert_allclose(own.values(), fitted.predict(9).values(), rtol=1e-5)


def test_other_times_than_those_of_the_fit_are_forecast_without_the_calendar_and_it_says_so(yearly):
    clean, series, fitted = yearly
    with pytest.warns(UserWarning, match="dates 1 day.*integers.*without the calendar"):
        forecast = fitted.predict(7, ts(series.values()))
    assert mae(clean[-365:-358], forecast.values()) < 10


@pytest.mark.parametrize(
    "special",
    [DAYS.day == 1, DAYS.is_month_end, (DAYS.month == 11) & (DAYS.day == 11)],
    ids=["first of the month", "last of the month", "one date a year"],
)
@pytest.mark.slow
def test_a_day_that_stands_out_every_month_or_year_is_forecast(special):
    clean = 100 * WEEK[DAYS.weekday] + 150 * special
    forecast = forecaster(None).fit(daily(clean)[:-90], fh=range(1, 91)).predict()
    days = special[-90:]
    np.testing.assert_allclose(forecast[days], clean[-90:][days], rtol=0.15)
    assert mae(clean[-90:][~days], forecast[~days]) < 4


@pytest.mark.slow
def test_a_spike_that_came_once_is_not_forecast_for_its_anniversary():
    clean = 100 * WEEK[DAYS.weekday]
    series = daily(clean + 600 * (DAYS == "2022-12-11"))
    forecast = forecaster(None).fit(series[:-30], fh=range(1, 31)).predict()
    assert abs(forecast - clean[-30:]).max() < 20


def test_habits_follow_the_local_clock_into_summer_time():
    hours = pd.date_range("2021-01-01", "2021-03-28 23:00", freq="h", tz="Europe/Paris")
    clean = 10.0 + 8 * (hours.hour == 9)
    series = pd.Series(clean + 0.05 * np.resize(NOISE, len(hours)), hours)
    forecast = forecaster(48, max_steps=1).fit(series[:-24], fh=range(1, 25)).predict()
    assert forecast.idxmax().hour == 9 and mae(clean[-24:], forecast) < 0.3


def test_the_calendar_can_be_switched_off():
    fitted = forecaster(architecture={"calendar": False}).fit(daily(100 * (DAYS.day == 1)))
    assert not network_of(fitted).reads_time


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("period", [700, 1234.5])
@pytest.mark.slow
def test_a_cycle_longer_than_any_lookback_is_found(period, dated):
    time = np.arange(7000)
    clean = 3 * np.sin(2 * np.pi * time / period) + np.cos(4 * np.pi * time / period)
    index = pd.date_range("2024-01-01", periods=7000, freq="min") if dated else None
    series = pd.Series(clean + 0.06 * np.resize(NOISE, 7000), index)
    forecast = forecaster(96, 48, max_steps=1).fit(series[:-600]).predict(range(1, 601))
    assert mae(clean[-600:], forecast) < 0.2


@pytest.mark.parametrize(("jitter", "steady"), [(0.0, True), (0.1, False)])
def test_only_a_cycle_that_keeps_time_is_tied_to_the_clock(jitter, steady):
    drift = np.repeat(np.random.default_rng(0).normal(0, jitter, 10), 200).cumsum() / 200
    values = np.sin(2 * np.pi * (np.arange(2000) / 200 + drift))
    assert keeps_phase(values + 0.06 * np.resize(NOISE, 2000), 200) == steady


@pytest.mark.parametrize("length", [600, 900])
def test_the_moon_is_not_taken_for_the_month(length):
    clean = 10 + np.sin(2 * np.pi * np.arange(length + 100) / 29.53)
    noise = np.random.default_rng(2).normal(0, 0.1, length)
    series = pd.Series(clean[:length] + noise, pd.date_range("2015-01-05", periods=length))
    assert mae(clean[length:], forecaster(None).fit(series).predict(range(1, 101))) < 0.04
