"""The pieces of the decoder that have an equation."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from knf_forecast.core.network import decoder
from knf_forecast.core.network.config import NetworkConfig
from tests.core.network.windows import noise, rows, window_of


@pytest.mark.parametrize(("length", "period", "cycles"), [(30, 12, 2), (20, 12, 1), (10, 4, 2)])
def test_an_echo_is_the_course_of_the_level_in_an_earlier_cycle(length, period, cycles):
    level, ahead = noise(length), np.arange(1, 16)
    found = decoder._echoes(window_of(level, (4, 12)), rows(level), 2, torch.tensor(ahead))
    expected = np.zeros((2, 15))
    for cycle in range(cycles):
        origin = length - 1 - (cycle + 1) * period
        expected[cycle] = level[origin + 1 + (ahead - 1) % period] - level[origin]
    np.testing.assert_allclose(found[0, 0], expected)


def test_the_width_is_a_geometric_mean_of_the_errors():
    errors = rows(*np.log([2, 3, 4]))
    width = decoder._width(rows(5), errors, rows(32), rows(*[0] * 5), rows(0))
    assert width.item() == pytest.approx(5 * (32**0.2 * 2 * 3 * 4) ** 0.25)


def test_doubt_widens_normal_quantiles_as_an_independent_normal_error_does():
    config = NetworkConfig()
    offsets = torch.from_numpy(norm.ppf(config.levels, scale=3)).unsqueeze(1)
    widened = decoder.Decoder(config)._with_doubt(offsets, torch.tensor(4.0))
    np.testing.assert_allclose(widened.ravel(), norm.ppf(config.levels, scale=5), atol=1e-9)
