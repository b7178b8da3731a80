"""Muon against the singular value decomposition."""

import pytest
import torch

from knf_forecast.pretraining.muon import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_singular_values_go_near_one_and_the_singular_vectors_stay(shape, size):
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    matrix = size * left @ torch.logspace(0, -2, 8).diag() @ right
    found = left.T @ orthogonalised(matrix) @ right.T
    torch.testing.assert_close(found, found.diag().diag(), atol=1e-3, rtol=0)
    assert found.diag().min() > 0.65 and found.diag().max() < 1.25


def test_a_step_descends_by_about_a_fifth_of_the_rate_and_an_idle_matrix_only_decays():
    moved, idle = torch.zeros(32, 64), torch.ones(32, 64)
    moved.grad = 1e3 * torch.randn(32, 64)
    idle.grad = torch.zeros(32, 64)
    optimiser = Muon([moved, idle], weight_decay=0.5)
    optimiser.param_groups[0]["lr"] = 0.1
    optimiser.step()
    assert moved.square().mean().sqrt() == pytest.approx(0.02, rel=0.2)
    assert torch.cosine_similarity(moved.ravel(), moved.grad.ravel(), 0) < -0.85
    torch.testing.assert_close(idle, torch.full((32, 64), 0.95))
