import numpy as np
import pytest
import torch

from knf_forecast.core.model.paths import correlated_scores, lasting_share_and_distance, totals_loss

# All of the error lasts, it fades as the root of time, and nothing draws it back: a random walk.
WALK = torch.tensor([[[12.0, 0, 0, -12]]], dtype=torch.float64)


def draw(autocorrelation, count=20_000):
    noise = torch.randn(2, 1, 9, 1, count, dtype=torch.float64)
    return correlated_scores(noise, *lasting_share_and_distance(autocorrelation, 9))[0, :, 0]


def test_a_random_walks_scores_are_standard_with_the_correlation_of_brownian_motion():
    steps = np.arange(1, 10)
    expected = np.minimum.outer(steps, steps) / np.sqrt(np.outer(steps, steps))
    np.testing.assert_allclose(np.cov(draw(WALK)), expected, atol=0.04)


@pytest.mark.parametrize("truth", [-2.0, 0.0, 2.0])
def test_the_loss_of_totals_is_least_at_the_persistence_that_drew_them(truth):
    def at(level):
        return torch.tensor([[[level, 0.5, 0, 0]]], dtype=torch.float64)

    scores = draw(at(truth)).T.unsqueeze(-1)
    known = torch.rand(scores.shape) > 0.2
    assert min(range(-3, 4), key=lambda level: totals_loss(at(level), scores, known)) == truth
