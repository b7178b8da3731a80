import pickle

import numpy as np
import pandas as pd
import pytest

from knf_forecast import compare
from tests.helpers import forecaster, mae

HOURS = pd.date_range("2024-01-01", periods=24 * 63, freq="h")
DAYS = pd.date_range("2024-01-01", periods=147)
QUARTERS = pd.date_range("2024-03-04", periods=96 * 35, freq="15min", tz="Europe/Paris")
WEEKDAY = HOURS.dayofweek < 5
CALENDARS = {
    "office": HOURS[WEEKDAY & (HOURS.hour >= 8) & (HOURS.hour < 18)],
    "business hours": HOURS[WEEKDAY & (HOURS.hour >= 9) & (HOURS.hour < 17)],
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
def test_forecasts_fall_on_open_times_and_repeat_the_week(name, holiday):
    times = CALENDARS[name]
    last_week = times > times[-1] - pd.Timedelta(days=7)
    past, ahead = times[~last_week], times[last_week]
    past = past[past.day != 15] if holiday else past
    fitted = forecaster(None, training="none").fit(trade(past), fh=range(1, len(ahead) + 1))
    forecast = pickle.loads(pickle.dumps(fitted)).predict(range(1, len(ahead) + 1))
    assert list(forecast.index) == list(ahead)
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
    fitted = forecaster(None, max_steps=8).fit(y[:-12], price.loc[times[:-12]], fh=range(1, 7))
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
