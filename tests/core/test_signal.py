import numpy as np
import pytest
import torch

from knf_forecast.core import signal


@pytest.fixture(params=[False, True], ids=["fast", "plain"])
def form(request, monkeypatch):
    monkeypatch.setattr(signal, "exporting", lambda: request.param)


@pytest.mark.usefixtures("form")
class TestBothForms:
    def test_convolve_and_correlate_equal_numpy(self):
        a, b = torch.randn(2, 1, 19, dtype=torch.float64)
        np.testing.assert_allclose(
            signal.convolve(a, b[:, :7], 5, 24)[0], np.convolve(a[0], b[0, :7])[5:24]
        )
        np.testing.assert_allclose(signal.correlate(a, b)[0], np.correlate(a[0], b[0], "full")[18:])

    def test_solve_equals_numpy(self):
        root, target = (
            torch.randn(3, 6, 9, dtype=torch.float64),
            torch.randn(3, 6, dtype=torch.float64),
        )
        expected = np.linalg.solve(root @ root.mT, target[..., None])[..., 0]
        np.testing.assert_allclose(signal.solve(root @ root.mT, target), expected)


def test_powers_and_their_gradient_are_those_of_repeated_products():
    state, matrix = (
        torch.randn(2, *s, dtype=torch.float64).requires_grad_() for s in ([3], [3, 3])
    )
    expected = [torch.linalg.matrix_power(matrix, i) @ state.unsqueeze(-1) for i in (1, 2, 3, 4)]
    torch.testing.assert_close(signal.powers(state, matrix, 4), torch.cat(expected, -1).mT)
    assert torch.autograd.gradcheck(signal.powers, (state, matrix, 4))
