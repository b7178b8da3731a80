from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from knf_forecast.analysis.modes import Mode
from knf_forecast.analysis.netting import net_of_cancelling
from tests.helpers import forecaster, network_of

ANGLE = 2 * np.pi / 12
CYCLE = np.sin(ANGLE * np.arange(24))


def netted(**forecasts):
    modes = [Mode(1, ANGLE, source, np.zeros(1), part) for source, part in forecasts.items()]
    return [mode.forecast for mode in net_of_cancelling(modes)]


def test_a_learned_cycle_absorbs_the_parts_that_undo_it_and_they_keep_their_means():
    parts = netted(history=10 * CYCLE, local=3 - 6 * CYCLE, profile=-3 * CYCLE)
    np.testing.assert_allclose(parts, [CYCLE, np.full(24, 3), np.zeros(24)], atol=1e-9)


@pytest.mark.parametrize("other", [{"local": -2 * CYCLE}, {"covariate": -10 * CYCLE}])
def test_a_small_offset_and_a_covariates_effect_are_left_as_they_are(other):
    parts = netted(calendar=10 * CYCLE, **other)
    np.testing.assert_allclose(parts, [10 * CYCLE, *other.values()], atol=1e-9)


def test_a_week_that_has_vanished_is_in_no_part_of_the_forecast():
    time = np.arange(260)
    week = 10 * np.sin(2 * np.pi * time / 7) * (time < 200)
    noise = np.random.default_rng(0).normal(size=260)
    series = pd.Series(100 + week + noise, pd.date_range("2024-01-01", periods=260))
    fitted = forecaster(56, 14, max_steps=1).fit(series[:200])
    network = network_of(fitted)
    # Without feedback on the effects, as in a model of format 2, the calendar keeps the old week.
    for feedback in (True, False):
        parts = replace(network.config.parts, effect_feedback=feedback, replay=feedback)
        network.config = replace(network.config, parts=parts)
        spectrum = fitted.spectrum(series)
        assert "calendar" in set(spectrum.to_frame()["source"])
        assert spectrum.remainder_share < 1e-3
        largest = max(part.std() for part in spectrum.forecast.modes)
        assert largest < spectrum.forecast.total.std() + 1
