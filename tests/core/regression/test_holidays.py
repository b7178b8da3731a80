"""The forcing's regression finds holidays, and forecasts them in years that it has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil.easter import easter as dateutil_easter
from pandas.tseries.holiday import USMemorialDay, USThanksgivingDay

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.packing import pack, unpack
from knf_forecast.core.regression import holiday_rules
from knf_forecast.core.regression.forcing import ForcingRegression
from knf_forecast.fitting.holidays import check_holidays_can_be_learned
from tests.core.regression.histories import noise, record, windows_of

DAYS = pd.date_range("2021-01-01", "2026-12-31")
WEEK = np.array([100.0, 90, 95, 100, 120, 80, 40])[DAYS.dayofweek]
EASTER = pd.DatetimeIndex([dateutil_easter(year) for year in range(2021, 2027)])
TWO_YEARS = 730


def on(*dates):
    return DAYS.strftime("%m-%d").isin(dates)


def among(days, shift=0):
    return DAYS.isin(days + pd.Timedelta(days=shift))


def forecast_of(truth, seen, step=1, flag=None, holidays=None, deviation=2):
    """The forcing that the first `seen` steps give, at all steps and at the level of the truth."""
    values = (truth + deviation * noise(len(truth)))[:seen]
    windows = windows_of(record(values, step, future=None if flag is None else flag[:seen]))
    windows = replace(windows, config=replace(windows.config, holidays=holidays))
    forcing = unpack(pack(windows.config, ForcingRegression(windows).solve(None)))
    batch = Batch(
        past=torch.zeros(1, 1, 1),
        future_covariates=None if flag is None else torch.tensor(flag).view(1, -1, 1),
        time=18_628 + step * torch.arange(len(truth), dtype=torch.float64)[None],
    )
    effect = (forcing.effect(batch) * forcing.sizes[1]).numpy().ravel()
    return effect + np.median(truth - effect)


def test_easter_falls_on_its_published_dates():
    expected = np.array(["2023-04-09", "2024-03-31", "2025-04-20"], "datetime64[D]")
    np.testing.assert_array_equal(holiday_rules.easter(range(2023, 2026)), expected.astype(int))


@pytest.mark.parametrize(
    "is_off",
    [
        on("06-24"),
        among(EASTER, -47),
        among(USThanksgivingDay.dates("2021", "2027")) | among(USMemorialDay.dates("2021", "2027")),
        (DAYS.month == 10) & (DAYS.dayofweek == 2) & (DAYS.day > 7) & (DAYS.day <= 14),
    ],
    ids=["a date", "Shrove Tuesday", "common weekday rules", "an arbitrary weekday rule"],
)
def test_a_day_off_that_was_seen_twice_replaces_whichever_weekday_it_falls_on(is_off):
    truth = np.where(is_off, 20, WEEK)
    np.testing.assert_allclose(forecast_of(truth, TWO_YEARS), truth, atol=6)


def test_a_sale_adds_to_its_weekday_and_so_do_the_days_after_a_moving_one():
    thanksgiving = USThanksgivingDay.dates("2021", "2027")
    truth = WEEK + 60 * on("03-09") + 80 * among(thanksgiving, 1) + 40 * among(thanksgiving, 2)
    truth = np.where(among(thanksgiving), 0, truth)
    np.testing.assert_allclose(forecast_of(truth, TWO_YEARS + 365), truth, atol=6)


@pytest.mark.parametrize("seen", [450, TWO_YEARS])
def test_an_odd_day_that_was_seen_once_does_not_return(seen):
    truth = WEEK - 90 * (DAYS == "2021-06-09") + 300 * (DAYS == "2021-09-21")
    np.testing.assert_allclose(forecast_of(truth, seen)[seen:], WEEK[seen:], atol=5)


@pytest.mark.parametrize(
    ("level", "value", "returns"),
    [(0, -999, False), (0, 9999, False), (1000, -999, False), (1000, 0, True), (0, 300, True)],
)
def test_one_sighting_of_a_common_holiday_returns_unless_its_size_is_wild(level, value, returns):
    truth = np.where(on("11-11") & (returns | (DAYS.year == 2021)), value, level + WEEK)
    later = DAYS == "2024-11-11"  # a Monday, whose usual value is that of the Thursday seen
    np.testing.assert_allclose(forecast_of(truth, 400)[later], truth[later], atol=10)


def test_an_event_of_any_size_returns_once_it_has_been_seen_twice():
    truth = WEEK + 3000 * on("11-11")
    found = forecast_of(truth, TWO_YEARS)
    np.testing.assert_allclose(found[on("11-11")], truth[on("11-11")], rtol=0.03)


def test_a_glitch_on_a_named_holiday_does_not_return():
    days_off = np.concatenate(holiday_rules.public_calendar("US", range(2021, 2027)).holidays)
    truth = np.where(DAYS.isin(days_off.astype("datetime64[D]")), 40, WEEK)
    found = forecast_of(np.where(DAYS == "2021-11-11", -999, truth), 400, holidays="US")
    np.testing.assert_allclose(found[400:], truth[400:], atol=6)


def test_noise_has_no_holidays():
    windows = windows_of(record(WEEK + 5 * noise(len(DAYS), seed=4), 1))
    assert ForcingRegression(windows).solve(None).special_days is None


def test_a_series_that_keeps_common_holidays_learns_a_local_one_from_one_year():
    is_off = on("01-06", "11-01", "12-08", "10-12") | among(EASTER, -2)
    truth = np.where(is_off, 40, WEEK)
    np.testing.assert_allclose(forecast_of(truth, 365, deviation=1), truth, atol=6)


def test_a_named_calendar_forecasts_lunar_holidays_and_those_that_were_never_seen():
    import holidays

    is_off = DAYS.isin(pd.DatetimeIndex(list(holidays.country_holidays("SG", years=DAYS.year))))
    truth = np.where(is_off, 25, WEEK)
    np.testing.assert_allclose(forecast_of(truth, 250, holidays="SG"), truth, atol=6)


@pytest.mark.parametrize("on_working_weekends", [100, 70])
def test_a_named_calendars_working_weekend_days_are_working_days(on_working_weekends):
    import holidays

    china = holidays.country_holidays("CN", years=range(2021, 2027))
    truth = np.where((DAYS.dayofweek > 4) | DAYS.isin(pd.DatetimeIndex(list(china))), 40, 100)
    truth[DAYS.isin(pd.DatetimeIndex(list(china.weekend_workdays)))] = on_working_weekends
    assert truth[DAYS == "2024-04-07"] == on_working_weekends  # a Sunday
    # The first such day is 7 February, so that the shorter history has seen none.
    seen = 36 if on_working_weekends == 100 else TWO_YEARS
    np.testing.assert_allclose(forecast_of(truth, seen, holidays="CN"), truth, atol=6)


def test_a_calendar_without_days_in_the_years_of_the_data_is_refused():
    series = record(WEEK[:400], 1)
    check_holidays_can_be_learned("ES-MD", windows_of(series).panel, True)
    earlier = windows_of(replace(series, time=series.time - 36_525)).panel
    with pytest.raises(ValueError, match=r"'ES-MD'.*years \d{4} to 2\d{3}.*years 1921 to 1922"):
        check_holidays_can_be_learned("ES-MD", earlier, True)


def test_a_public_holiday_that_the_series_ignores_is_forecast_as_an_ordinary_day():
    days_off = np.concatenate(holiday_rules.public_calendar("US", range(2021, 2027)).holidays)
    is_off = DAYS.isin(days_off.astype("datetime64[D]")) & (DAYS.month != 10)
    truth = np.where(is_off, 40, WEEK)
    np.testing.assert_allclose(forecast_of(truth, TWO_YEARS, holidays="US"), truth, atol=6)


@pytest.mark.parametrize("flagged", [False, True])
def test_an_hourly_holiday_has_the_shape_of_a_sunday(flagged):
    is_off = noise(len(DAYS), seed=7) > 2 if flagged else on("01-06", "03-19")
    rests = (is_off | (DAYS.dayofweek >= 5))[:900, None]
    hour = np.arange(24)
    working = 20 + 60 * np.exp(-(((hour - 8) / 3) ** 2)) + 50 * np.exp(-(((hour - 18) / 3) ** 2))
    truth = np.where(rests, 20 + 40 * np.exp(-(((hour - 14) / 4) ** 2)), working).ravel()
    flag = is_off[:900].repeat(24) * 1.0 if flagged else None
    seen = 24 * (150 if flagged else 450)
    np.testing.assert_allclose(forecast_of(truth, seen, 1 / 24, flag), truth, atol=4)


def test_weekly_data_follows_easter_from_week_to_week():
    truth = 100 + 50.0 * among(EASTER, -2)[::7]
    assert truth.max() == 150
    np.testing.assert_allclose(forecast_of(truth, 160, step=7), truth, atol=6)
