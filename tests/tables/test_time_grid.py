import numpy as np
import pandas as pd
import pytest

from knf_forecast.tables.time_grid import TimeGrid

BERLIN = "Europe/Berlin"
INDEXES = {
    "hours over summer time": pd.date_range("2024-03-30", periods=60, freq="h", tz=BERLIN),
    "days over summer time": pd.date_range("2024-10-01", periods=60, tz=BERLIN),
    "business days": pd.date_range("2024-01-01", periods=60, freq="B"),
    "business hours": pd.date_range("2024-01-01 09:00", periods=60, freq="bh"),
    "month ends": pd.date_range("2020-01-31", periods=60, freq="ME", unit="s"),
    "nanoseconds": pd.date_range("2020-01-01", periods=60, freq="7ns", unit="ns"),
    "centuries of years": pd.date_range("1680-01-01", periods=58, freq="10YS", unit="ns"),
    "centuries of days": pd.date_range("1680-01-01", periods=58, freq="3650D", unit="us"),
}


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("origin", [0, 16, 17, 57])
def test_labels_and_positions_are_those_of_pandas_both_ways_from_the_start(name, origin):
    index = INDEXES[name]
    grid = TimeGrid(index[origin], index.freq, None)
    for first in (0, 8):
        positions = np.arange(first, len(index)) - origin
        pd.testing.assert_index_equal(grid.labels(positions), index[first:])
        np.testing.assert_array_equal(grid.positions(index[first:], "y"), positions)


def test_integers_and_periods_count_their_own_steps():
    years = TimeGrid(2000, 5, "year")
    assert list(years.labels(np.array([-1, 2]))) == [1995, 2010]
    assert years.numbers(0, 2)[1] == -5
    with pytest.raises(ValueError, match=r"time 2003 of y .*steps \(5\) from 2000"):
        years.positions(pd.Index([2000, 2003]), "y")
    quarters = pd.period_range("2001Q1", periods=6, freq="2Q")
    assert list(TimeGrid(quarters[2], 1, None).positions(quarters, "y")) == [-2, -1, 0, 1, 2, 3]
    with pytest.raises(TypeError, match="index of y is period"):
        years.positions(quarters, "y")


@pytest.mark.parametrize(
    ("year", "unit"), [(1678, "ns"), (2260, "ns"), (10, "s"), (1000, "ms"), (9000, "us")]
)
def test_times_run_past_the_ends_of_the_nanosecond_range(year, unit):
    start = pd.Timestamp(np.datetime64(f"{year:04}-01-01")).as_unit(unit)
    grid = TimeGrid(start, pd.offsets.YearBegin(), None)
    expected = (np.datetime64(f"{year:04}") + np.arange(-5, 6)).astype("datetime64[D]")
    times, step = grid.numbers(-5, 6)
    np.testing.assert_array_equal(times[:, 0], expected.astype(float))
    assert step == pytest.approx(365.25, abs=1)
    assert list(grid.labels(np.arange(-5, 6)).year) == list(range(year - 5, year + 6))
    assert grid.labels(np.array([0])).unit == unit


def test_numbers_follow_the_wall_clock():
    start = pd.Timestamp("2024-03-31 01:00", tz=BERLIN)
    times, step = TimeGrid(start, pd.offsets.Hour(), None).numbers(0, 3)
    np.testing.assert_allclose(times[:, 0] % 1 * 24, [1, 3, 4])
    assert step == pytest.approx(1 / 24)


def test_a_day_that_has_no_midnight_is_still_one_step():
    days = pd.date_range("2024-09-05", periods=6)
    index = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    assert list(index.hour) == [0, 0, 0, 1, 0, 0]
    grid = TimeGrid(index[0], pd.offsets.Day(), None).starting_at(3)
    assert list(grid.labels(np.arange(-3, 3))) == list(index)
    assert list(grid.positions(index, "y")) == [-3, -2, -1, 0, 1, 2]


def test_one_instant_in_two_time_zones_starts_two_grids():
    start = pd.Timestamp("2024-01-01", tz="UTC")
    utc, berlin = (TimeGrid(t, pd.offsets.Hour(), None) for t in (start, start.tz_convert(BERLIN)))
    assert berlin.numbers(0, 1)[0] - utc.numbers(0, 1)[0] == pytest.approx(1 / 24)
    with pytest.raises(ValueError, match="time zone of y is None"):
        utc.positions(pd.date_range("2024-01-01", periods=2), "y")
