"""Periods found in series whose cycles are known, and the lookbacks that follow from them."""

import numpy as np
import pytest

from knf_forecast.core.data import seasons
from knf_forecast.core.data.lookback import pick_lookbacks
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length)


def cycle(period, length):
    return np.sin(2 * np.pi * np.arange(length) / period) + 0.05 * noise(length)


def panel_of(*series, step=0.0):
    time = step * np.arange(max(map(len, series)))[:, None] if step else None
    return Panel([Record("series", values[:, None], time=time, step=step) for values in series])


@pytest.mark.parametrize("period", [4, 12, 31])
def test_a_season_is_found_on_a_trend(period):
    assert seasons.seasonal_period(cycle(period, 300) + 0.1 * np.arange(300)) == period


def test_lines_noise_and_random_walks_seldom_have_a_season():
    assert seasons.seasonal_period(np.arange(100.0)) is None
    for make in (np.array, np.cumsum):
        found = [seasons.seasonal_period(make(noise(200, seed))) for seed in range(100)]
        assert found.count(None) >= 88


def test_a_long_period_is_found_to_a_fraction_of_a_step_beside_a_short_one():
    panel = panel_of(cycle(200.4, 3000) + cycle(7, 3000))
    assert seasons.steady_long_period(panel, 48) == pytest.approx(200.4, abs=0.15)
    assert seasons.steady_long_period(panel, 250) is None


def test_a_long_cycle_whose_phase_jumps_is_not_steady():
    values = np.r_[cycle(200, 1550), cycle(200, 1450)]
    assert seasons.long_period(values, 48) == pytest.approx(200, rel=0.05)
    assert seasons.steady_long_period(panel_of(values), 48) is None


def test_each_purpose_picks_from_the_calendars_periods_and_then_the_datas():
    panel = panel_of(cycle(10, 500), step=1 / 24)
    assert seasons.likely_periods(panel) == [24, 168, 10]
    assert seasons.likely_periods(panel, 95) == [24, 10]
    assert seasons.periods_beyond_lookback(panel, 40) == [24, 168]
    assert seasons.main_period(panel) == 24
    assert seasons.main_period(panel_of(cycle(10, 500), noise(30), step=1 / 24)) == 10
    assert seasons.main_period(panel_of(noise(100))) == 1


def test_a_spike_and_gaps_do_not_hide_a_season():
    values = cycle(12, 200)
    values[[50, 90, 91]] = 1000, np.nan, np.nan
    assert seasons.likely_periods(panel_of(values)) == [12]


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ([], (1, 1)),
        ([12], (12, 1)),
        ([24, 168, 10], (24, 168)),
        ([24, 48, 10], (24, 1)),
        ([7, 365], (7, 364)),
        ([7, 30], (7, 30)),
    ],
)
def test_the_long_period_is_much_longer_and_a_multiple_if_it_nearly_is(periods, expected):
    assert seasons.short_and_long_period(periods) == expected


@pytest.mark.parametrize(
    ("panel", "horizon", "warm", "lookback", "memory"),
    [
        (panel_of(noise(1000)), 12, True, 400, 96),
        (panel_of(noise(1000)), 50, True, 400, 150),
        (panel_of(noise(2000)), 500, True, 1100, 512),
        (panel_of(cycle(60, 1000)), 12, True, 400, 135),
        (panel_of(cycle(100, 1000)), 12, True, 650, 225),
        (panel_of(noise(60)), 12, True, 60, 60),
        (panel_of(noise(60)), 12, False, 20, 20),
        (panel_of(noise(1000)), 12, False, 96, 96),
        (panel_of(noise(5)), 12, True, 8, 8),
        (panel_of(noise(2000), step=1), 12, True, 1100, 96),
        (panel_of(*[noise(1000)] * 20, step=1), 12, True, 1000, 512),
        (panel_of(*[noise(200)] * 20, step=1), 12, True, 200, 200),
        (panel_of(noise(300), *[noise(50)] * 9), 12, True, 300, 50),
    ],
)
def test_the_lookback_and_the_memory_hold_the_cycle_and_the_horizon(
    panel, horizon, warm, lookback, memory
):
    assert pick_lookbacks(panel, horizon, warm) == (lookback, memory)


@pytest.mark.parametrize(("weekend", "expected"), [(0, (24, 1)), (0.5, (24, 168))])
def test_undated_hours_have_a_week_if_their_weekends_differ(weekend, expected):
    values = cycle(24, 700) * (1 - weekend * (np.arange(700) // 24 % 7 >= 5))
    assert seasons.short_and_long_period(seasons.likely_periods(panel_of(values))) == expected


def test_a_phase_that_wanders_a_little_over_many_cycles_follows_no_clock():
    phase = 2 * np.pi * np.arange(2000) / 40 + 0.007 * noise(2000).cumsum()
    assert not seasons.keeps_phase(np.sin(phase), 40)
    assert seasons.keeps_phase(cycle(40, 2000) + 0.5 * noise(2000, seed=1), 40)
