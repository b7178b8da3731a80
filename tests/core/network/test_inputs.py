"""Known effects, in the units of each measurement function."""

import numpy as np
import pytest
import torch

from knf_forecast.core.network.inputs import Inputs, measure_inputs
from tests.core.network.windows import noise, window_of

EFFECTS = 0.3 * noise(2, 50)
TOTAL = EFFECTS.sum(0)
COVARIATE = noise(50, seed=1)
# The weights of a window's recent level.
RECENT = 1 / (np.arange(40, 0, -1) + 8)


def measured(series, multiplies=False, offset=0.0, lookback=40, ahead=range(1, 11)):
    window = window_of(series[:lookback], non_negative=True)
    paths = torch.tensor(np.r_[EFFECTS, [COVARIATE]])[None]
    fitted = torch.tensor([[True, True, False]])
    inputs = Inputs(paths, fitted, torch.tensor([[multiplies]]), offset, paths[:, 0].abs())
    return window, measure_inputs(window, inputs, torch.tensor(ahead))


@pytest.mark.parametrize(("multiplies", "offset"), [(False, 0), (True, 0), (True, 0.1)])
def test_at_a_steady_level_the_effects_explain_all_of_each_function(multiplies, offset):
    series = 5 + TOTAL
    if multiplies:
        shifted = 5 * np.exp(TOTAL)
        series = shifted - offset / (1 + offset) * np.average(shifted[:40], weights=RECENT)
    window, inputs = measured(series, multiplies, offset)
    rest = window.measurements.measure(torch.tensor(series)[None]) - inputs.paths[:, :, :2].sum(2)
    np.testing.assert_allclose(rest.std(-1), 0, atol=1e-5)


def test_a_raw_covariate_is_only_centred_and_on_the_lookback_alone():
    expected = COVARIATE - np.average(COVARIATE[:40], weights=RECENT)
    np.testing.assert_allclose(measured(5 + TOTAL)[1].paths[0, :, 2], [expected] * 3)


def test_doubt_is_in_the_units_of_the_effects():
    window, inputs = measured(5 + TOTAL)
    np.testing.assert_allclose(inputs.doubt[0, 0, 0] * window.measurements.unit[0], abs(EFFECTS[0]))


@pytest.mark.parametrize("lookback", [1, 2, 40])
def test_the_inputs_are_read_at_the_steps_that_are_decoded(lookback):
    path = measured(5 + TOTAL, lookback=lookback, ahead=[2, 7])[1].paths[0, 0, 2]
    expected = COVARIATE[lookback - 1 + np.array([0, 2, 7])]
    np.testing.assert_allclose(np.diff(path[-3:]), np.diff(expected))
