import numpy as np
import pandas as pd
import pytest

from knf_forecast.tables import open_times

NIGHT = [0, 1, 2, 3, 4, 5, 20, 21, 22, 23]


def slots_at(hours, days=range(7), minutes=(0,)):
    return tuple(86_400 * d + 3600 * h + 60 * m for d in days for h in hours for m in minutes)


def test_the_slots_are_the_times_of_the_week_that_have_rows_despite_a_holiday():
    hours = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    index = hours[hours.hour.isin([8, 9, 14]) & (hours.weekday < 5) & (hours.day != 10)]
    assert open_times.infer_slots(index) == slots_at([8, 9, 14], range(5))


def test_a_day_that_came_round_once_is_not_closed():
    assert open_times.infer_slots(pd.date_range("2024-01-01", periods=13).delete(6)) is None


def test_a_clock_change_does_not_make_two_hourly_rows_look_closed():
    index = pd.date_range("2024-03-01", "2024-04-01", freq="2h", tz="Europe/Berlin")
    assert open_times.infer_slots(index.delete(5)) is None


def test_numbers_count_the_open_times_before_each_time():
    days = pd.date_range("2024-01-05", periods=5)  # Friday to Tuesday
    numbers, closed = open_times.numbered(days, slots_at([0], range(6)))
    assert list(numbers - numbers[0]) == [0, 1, 2, 2, 3]
    assert list(closed) == [False, False, True, False, False]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("hours", [NIGHT, [0, 1], [2, 3]])
def test_open_times_are_the_real_instants_over_years_of_clock_changes(zone, hours):
    every = pd.date_range("2021-01-01", "2025-01-01", freq="30min", tz=zone)
    index = every[every.hour.isin(hours)]
    slots = slots_at(hours, minutes=(0, 30))
    assert open_times.infer_slots(index) == slots
    repeated = np.flatnonzero(index.tz_localize(None).duplicated())
    for origin in (0, *repeated[:1], len(index) - 1):
        positions = np.arange(len(index)) - origin
        assert (open_times.times_from(index[origin], slots, positions) == index).all()
        steps, closed = open_times.count_steps(index[origin], slots, index)
        np.testing.assert_array_equal(steps, positions)
        assert not closed.any()


def test_a_daily_row_is_neither_lost_nor_doubled_by_a_clock_change():
    start = pd.Timestamp("2024-03-30 02:00", tz="Europe/Berlin")
    times = open_times.times_from(start, slots_at([2], [5, 6]), np.arange(64))
    days = pd.date_range("2024-03-30", periods=7 * 32)
    assert list(times.date) == list(days[days.weekday >= 5].date)
