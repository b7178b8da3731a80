"""Calibration against errors of a known size."""

import pytest
import torch

from knf_forecast.core.paper.layers import LEVELS
from knf_forecast.core.training.calibration import gap_factors

COUNT = 40_000
OFFSETS = torch.special.ndtri(torch.tensor(LEVELS)).expand(COUNT, -1)
NORMAL = torch.special.ndtri((torch.arange(COUNT) + 0.5) / COUNT)


def test_errors_three_times_as_large_triple_every_gap():
    factors = gap_factors(3 * NORMAL, OFFSETS, torch.ones_like(OFFSETS), LEVELS, [1, 1, 1])
    assert factors.tolist() == pytest.approx([3, 3, 3], rel=0.01)


def test_a_factor_is_shrunk_on_the_log_scale_towards_the_one_inside_it():
    factors = gap_factors(4 * NORMAL, OFFSETS, torch.ones_like(OFFSETS), LEVELS, [0.5, 0, 0])
    assert factors.tolist() == pytest.approx([2, 2, 2], rel=0.01)


def test_a_weight_of_two_counts_as_a_repeated_error():
    def factors(errors, weights):
        offsets = OFFSETS[:1].expand(len(errors), -1)
        return gap_factors(errors, offsets, weights[:, None].expand_as(offsets), LEVELS, [1, 1, 1])

    ones = torch.ones(COUNT)
    weighted = factors(torch.cat([NORMAL, 5 * NORMAL]), torch.cat([ones, 2 * ones]))
    repeated = factors(torch.cat([NORMAL, 5 * NORMAL, 5 * NORMAL]), ones.repeat(3))
    torch.testing.assert_close(weighted, repeated, rtol=1e-3, atol=0)
