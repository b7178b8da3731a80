import numpy as np
import pandas as pd
import pytest

from knf_forecast.tables import frames

DAYS = pd.date_range("2024-01-01", periods=70)
HOURS = pd.date_range("2024-01-01", periods=24 * 35, freq="h")
SHOP = DAYS[DAYS.weekday < 6]
OFFICE = DAYS[DAYS.weekday < 5]


def hours(opens, closes, weekdays=5):
    return HOURS[(HOURS.hour >= opens) & (HOURS.hour < closes) & (HOURS.weekday < weekdays)]


def on_grids(*indexes):
    bare = [pd.Index(list(index)) for index in indexes]
    return frames.on_grids([((n,), one, np.ones((len(one), 1))) for n, one in enumerate(bare)])


def next_times(series, count):
    return list(series.grid.labels(np.arange(1, count + 1)))


def retail(weeks, years):
    """The last days of the periods of these years. Each year ends on the Saturday by 31 January."""
    ends = pd.date_range("2011-01-01", periods=years + 1, freq="RE-N-JAN-SAT")
    periods = pd.to_timedelta(7 * np.cumsum(weeks * 4)[:11], "D")
    return pd.DatetimeIndex(sorted([*ends, *(end + gap for end in ends[:-1] for gap in periods)]))


CALENDARS = {
    "4-5-4 with 53rd weeks": retail([4, 5, 4], 14),
    "4-4-5 by first days": retail([4, 4, 5], 14)[4:] + pd.Timedelta(days=1),
    "5-4-4 in years of 52 weeks": DAYS[0] + pd.to_timedelta(7 * np.cumsum([5, 4, 4] * 30), "D"),
    "the 1st and the 16th": pd.date_range("2020-01-01", periods=60, freq="SMS-16"),
    "the 15th and the last": pd.date_range("2020-01-15", periods=60, freq="SME"),
    "eight hours from 8": hours(8, 16),
    "eight hours from 9": hours(9, 17),
    "eight hours from 10": hours(10, 18),
    "eight hours every day": hours(9, 17, weekdays=7),
    "Monday to Thursday": DAYS[DAYS.weekday < 4],
    "three days a week": DAYS[DAYS.weekday.isin([0, 2, 4])],
    "weekends": DAYS[DAYS.weekday >= 5],
    "Sunday to Thursday": DAYS[~DAYS.weekday.isin([4, 5])],
    "five centuries": pd.date_range("1700-01-01", periods=550, freq="YS", unit="ns"),
    "the last months": pd.date_range(end="2262-04-01", periods=60, freq="MS", unit="ns"),
    "no midnight": (DAYS + pd.Timedelta(days=220)).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    ),
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("missing", [[], [3]])
def test_the_grid_carries_on_as_the_times_do(name, missing):
    times = CALENDARS[name]
    count = len(times) // 4
    (series,) = on_grids(times[:-count].delete(missing))
    assert next_times(series, count) == list(times[-count:])
    assert list(np.flatnonzero(np.isnan(series.values))) == missing


@pytest.mark.parametrize(
    ("longer", "times", "rows"),
    [
        (SHOP, OFFICE, 30),
        (SHOP, DAYS[DAYS.weekday < 4], 24),
        (OFFICE, SHOP, 30),
        (SHOP, DAYS[::7], 8),
        (hours(8, 18, weekdays=6), hours(9, 17), 120),
        (hours(8, 18), hours(10, 15), 75),
        # These are too short to show every closed time, and take the rest from the longer series.
        (SHOP, SHOP, 2),
        (hours(9, 17), hours(9, 17), 8),
        (hours(8, 18), hours(10, 15), 20),
        # A new item with a row on a closed day cannot be closed on it.
        (OFFICE, DAYS[4:], 2),
    ],
)
def test_each_series_of_a_panel_keeps_its_own_open_times(longer, times, rows):
    series, _ = on_grids(times[:rows], longer)
    count = min(len(times) - rows, 20)
    assert next_times(series, count) == list(times[rows : rows + count])
    assert not np.isnan(series.values).any()


def test_a_frame_is_split_by_series_in_time_order():
    index = pd.MultiIndex.from_tuples([("b", 3), ("a", 1), ("b", 0), ("b", 1), ("a", 0)])
    frame = frames.checked_and_sorted(pd.Series([3.0, 11, 0, 1, 10], index), "y")
    series = frames.series_by_key(frame)
    assert list(series) == [("b",), ("a",)]
    np.testing.assert_array_equal(series["b",].values[:, 0], [0, 1, np.nan, 3])
    np.testing.assert_array_equal(series["a",].values[:, 0], [10, 11])
    assert [one.grid.start for one in series.values()] == [3, 1]


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"b": [2], "a": [1]})
    assert frames.with_column_order(frame, ["a", "b"], "X").to_numpy().tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"`X` has the columns \['b', 'a'\].*\['a', 'c'\]"):
        frames.with_column_order(frame, ["a", "c"], "X")


def test_rows_for_one_season_of_the_year_are_days_with_gaps():
    days = pd.date_range("2019-12-01", "2023-01-31")
    is_winter = days.month.isin([12, 1])
    (series,) = on_grids(days[is_winter])
    np.testing.assert_array_equal(~np.isnan(series.values[:, 0]), is_winter)


def ones(times):
    return pd.DataFrame({"y": 1.0}, pd.Index(list(times)))


YEARS = pd.date_range("2021-01-01", "2024-03-01")


@pytest.mark.parametrize(
    ("times", "far"),
    [
        (HOURS, pd.Timestamp("2204-01-01")),
        (YEARS, pd.Timestamp("2025-03-02")),
        (DAYS, pd.Timestamp("2014-03-11")),
        (DAYS.to_period(), pd.Period("2042-03-11")),
        (pd.RangeIndex(1980, 2021), 2201),
    ],
)
def test_a_far_time_is_named_in_a_fit_and_in_an_update(times, far):
    with pytest.raises(ValueError, match=f"{far} of the series is far"):
        frames.series_by_key(ones(sorted([*times, far])))
    with pytest.raises(ValueError, match=f"{far} of the series is far"):
        frames.check_no_far_time(ones([far]), frames.series_by_key(ones(times)))


def test_an_update_may_follow_an_outage_or_open_the_next_season():
    winters = YEARS[YEARS.month == 12]
    for times, new in [(HOURS, "2024-03-01"), (winters, "2024-12-01")]:
        frames.check_no_far_time(ones([pd.Timestamp(new)]), frames.series_by_key(ones(times)))
    frames.check_no_far_time(ones([90]), frames.series_by_key(ones(range(40))))


def test_a_covariate_cannot_fill_the_memory_with_a_far_time():
    with pytest.raises(ValueError, match=r"2204-01-01.* of X is over 1,000,000 steps"):
        on_grids(HOURS)[0].grid.positions(pd.DatetimeIndex(["2204-01-01"]), "X")
