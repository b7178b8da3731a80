"""The parts that the core splits a forecast into, on paths whose parts are known."""

import numpy as np
import torch

from knf_forecast.analysis.rows import listed, rows_of
from knf_forecast.core.model.explanation import OTHER, TREND, Label, Mode
from knf_forecast.core.model.local_modes import local_modes
from knf_forecast.core.network.local_operator import LocalOperator

TIME = np.arange(84)


def cycle(source, period, size, name=""):
    return Mode(Label(source, name, period, 0.0), size * np.sin(2 * np.pi * TIME / period))


def test_a_damped_cosine_and_a_decay_about_a_constant_are_two_modes_that_continue_them():
    root = 0.95 * np.exp(0.5j)
    truths = {root: (root**TIME).real, 0.8: 3 * 0.8**TIME}
    lags = -np.poly([root, root.conjugate(), 0.8]).real[1:]
    values = 5 + sum(truths.values())
    fields = lags, [5 * (1 - lags.sum())], [0.0], [0.0], values[:60]
    modes = local_modes(LocalOperator(*map(torch.tensor, map(np.array, fields))), 24)
    modes.sort(key=lambda mode: mode.label.period)
    np.testing.assert_allclose([mode.label.growth_rate for mode in modes], np.log([0.95, 0.8]))
    np.testing.assert_allclose([mode.label.period for mode in modes], [4 * np.pi, np.inf])
    # The first two states reach back before the window.
    for mode, truth in zip(modes, truths.values(), strict=True):
        np.testing.assert_allclose(mode.path[2:], truth[2:], atol=1e-9)


def test_all_that_has_one_period_or_its_harmonics_is_one_row():
    week, season = cycle("calendar", 7, 10, "week"), cycle("global", 7, -9)
    harmonic, own = cycle("local", 3.51, 2), cycle("local", 11, 3)
    hidden = [cycle("local", 11.1, 4, "hidden"), cycle("local", 20, 1, "hidden")]
    rows = rows_of([*hidden, own, harmonic, season, week], 14)
    assert [row.label for row in rows] == [week.label, own.label, OTHER]
    np.testing.assert_allclose(rows[0].path, 0.1 * week.path + harmonic.path, atol=1e-9)
    np.testing.assert_allclose(rows[1].path, own.path + hidden[0].path)
    np.testing.assert_allclose(rows[2].path, hidden[1].path)


def test_a_guessed_season_does_not_swallow_a_larger_cycle():
    season, larger = cycle("global", 22, 0.1), cycle("history", 7.3, 1)
    assert [row.label for row in rows_of([season, larger], 14)] == [season.label, larger.label]


def test_a_trend_that_undoes_a_season_hands_that_over_and_keeps_its_line():
    week = cycle("calendar", 7, 10, "week")
    line = 3 + 0.5 * TIME
    rows = dict(rows_of([Mode(TREND, line - 0.9 * week.path), week], 84))
    np.testing.assert_allclose([rows[TREND], rows[week.label]], [line, 0.1 * week.path], atol=1e-9)


def test_modes_that_only_cancel_or_add_next_to_nothing_share_one_row():
    real, huge, tiny = cycle("sum", 12, 1), cycle("sum", 5, 1e3), cycle("sum", 9, 1e-3)
    opposite = Mode(Label("sum", "", 5.001, 0.0), 0.1 - huge.path)
    idle = Mode(Label("covariate", "idle", column=0), 0.0 * TIME)
    rows = listed(rows_of([huge, opposite, idle, tiny, real], 14), 14)
    assert [row.label for row in rows] == [real.label, OTHER]
    np.testing.assert_allclose(rows[1].path, 0.1 + tiny.path)
