import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from knf_forecast.core import signal
from knf_forecast.core.data.scaling import normalise
from knf_forecast.core.model.operators import least_squares_lags
from knf_forecast.core.model.quantiles import LEVELS, SCORES, at_levels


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

    def test_recur_equals_a_recursive_filter(self):
        forcing, lags = (
            torch.randn(1, 15, dtype=torch.float64),
            torch.tensor([[0.5, -0.3, 0.1]]).double(),
        )
        np.testing.assert_allclose(
            signal.recur(forcing, lags)[0], lfilter([1], np.r_[1, -lags[0]], forcing[0])
        )

    def test_solve_equals_numpy(self):
        root, target = (
            torch.randn(3, 6, 9, dtype=torch.float64),
            torch.randn(3, 6, dtype=torch.float64),
        )
        expected = np.linalg.solve(root @ root.mT, target[..., None])[..., 0]
        np.testing.assert_allclose(signal.solve(root @ root.mT, target), expected)


def test_the_recurrences_gradient_equals_finite_differences():
    forcing, lags = (
        torch.randn(2, 8, dtype=torch.float64),
        0.3 * torch.randn(2, 4, dtype=torch.float64),
    )
    assert torch.autograd.gradcheck(signal.recur, (forcing.requires_grad_(), lags.requires_grad_()))


def test_least_squares_lags_have_the_root_of_a_damped_oscillation():
    root = np.exp(-0.02 + 0.5j)
    window = torch.tensor((root ** np.arange(48)).real[None])
    lags = least_squares_lags(window, torch.tensor([[48.0]]), 8)[0][0]
    assert abs(np.roots(np.r_[1, -lags]) - root).min() < 1e-3


def test_gaps_in_a_sharp_weekly_pattern_are_filled_from_other_weeks():
    whole = torch.tensor([1.0, 1, 1, 1, 1, 9, 5], dtype=torch.float64).repeat(8)[None]
    raw = whole.clone()
    raw[0, [19, 33, 55]] = torch.nan
    window = normalise(raw, "robust", torch.float64)
    np.testing.assert_allclose(window.centre + window.scale * window.values, whole, atol=0.1)


def test_interpolated_quantiles_of_a_normal_are_exact_in_the_tails_too():
    offsets = 2 * torch.tensor(SCORES, dtype=torch.float64)
    assert 0.975 not in LEVELS
    np.testing.assert_allclose(at_levels(offsets, [0.001, 0.975]), [-6.1805, 3.9199], atol=1e-4)


def test_powers_and_their_gradient_are_those_of_repeated_products():
    state, matrix = (
        torch.randn(2, *s, dtype=torch.float64).requires_grad_() for s in ([3], [3, 3])
    )
    expected = [torch.linalg.matrix_power(matrix, i) @ state.unsqueeze(-1) for i in (1, 2, 3, 4)]
    torch.testing.assert_close(signal.powers(state, matrix, 4), torch.cat(expected, -1).mT)
    assert torch.autograd.gradcheck(signal.powers, (state, matrix, 4))
