"""The parts that the core splits a forecast into, on paths whose parts are known."""

import numpy as np
import torch

from knf_forecast.core.model.explanation import Label, Mode, net_of_cycles
from knf_forecast.core.model.local_modes import joined_by_period, local_modes
from knf_forecast.core.network.local_operator import LocalOperator

TIME = np.arange(84)


def cycle(source, period, size, name=""):
    return Mode(Label.of_cycle(source, period, name), size * np.sin(2 * np.pi * TIME / period))


def test_a_damped_cosine_and_a_decay_about_a_constant_are_two_modes_that_continue_them():
    root = 0.95 * np.exp(0.5j)
    truths = {root: (root**TIME).real, 0.8: 3 * 0.8**TIME}
    lags = -np.poly([root, root.conjugate(), 0.8]).real[1:]
    values = 5 + sum(truths.values())
    fields = lags, [5 * (1 - lags.sum())], [0.0], [0.0], values[:60]
    modes = local_modes(LocalOperator(*map(torch.tensor, map(np.array, fields))), 24)
    modes.sort(key=lambda mode: mode.label.period)
    np.testing.assert_allclose([mode.label.eigenvalue for mode in modes], list(truths))
    np.testing.assert_allclose([mode.label.period for mode in modes], [4 * np.pi, np.inf])
    # The first two states reach back before the window.
    for mode, truth in zip(modes, truths.values(), strict=True):
        np.testing.assert_allclose(mode.path[2:], truth[2:], atol=1e-9)


def test_all_that_has_one_period_or_its_harmonics_is_one_row():
    week, season = cycle("calendar", 7, 10, "week"), cycle("global", 7, -9)
    harmonic, own, stray = cycle("local", 3.51, 2), cycle("local", 11, 3), cycle("local", 20, 1)
    rows = joined_by_period([week], [season], [harmonic, own], [own, stray], 14)
    assert [row.label for row in rows] == [week.label, own.label, Label("local", "others")]
    np.testing.assert_allclose(rows[0].path, 0.1 * week.path + harmonic.path, atol=1e-9)
    np.testing.assert_allclose(rows[1].path, 2 * own.path)
    np.testing.assert_allclose(rows[2].path, stray.path * (TIME >= 70))


def test_a_part_that_undoes_a_cycle_hands_that_over_and_keeps_its_line():
    week = cycle("calendar", 7, 10, "week")
    line = 3 + 0.5 * TIME
    rest, moved = net_of_cycles(Mode(Label("history"), line - 0.9 * week.path), [week], 84)
    assert moved.label == week.label
    np.testing.assert_allclose([rest.path, moved.path], [line, -0.9 * week.path], atol=1e-9)
