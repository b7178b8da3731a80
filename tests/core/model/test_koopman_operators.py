import numpy as np
import torch
from scipy import signal

from knf_forecast.core.model.delay import run_autoregression
from knf_forecast.core.model.operators import GlobalOperator, lag_similarity


@torch.no_grad()
def test_the_global_decoder_holds_the_powers_of_the_eigenvalues():
    operator = GlobalOperator(16)
    powers = operator.eigenvalues().numpy() ** np.arange(10)[:, None]
    expected = np.hstack([2 * powers[:, :2].real, powers[:, 2:].real, powers[:, 2:].imag]) / 4
    np.testing.assert_allclose(operator.decoder(10), expected, atol=1e-5)


def test_lag_similarity_is_its_formula_over_the_observed_pairs():
    x = np.random.default_rng(0).standard_normal(20)
    pairs = [(x[lag:], x[: 20 - lag]) for lag in range(20)]
    expected = [a @ b / ((a @ a + b @ b) / 2 + 0.01) for a, b in pairs]
    padded = torch.tensor(np.r_[np.zeros(5), x])[None]
    similarity = lag_similarity(padded, torch.tensor([[20.0]]))
    np.testing.assert_allclose(similarity[0, :20], expected, atol=1e-9)


def test_the_autoregression_gives_scipys_errors_and_continuation():
    shocks = np.random.default_rng(0).standard_normal(20)
    values = signal.lfilter([1], [1, -0.5, 0.3], np.r_[shocks, np.zeros(6)])
    lags = torch.tensor([[0.5, -0.3]], dtype=torch.float64)
    error, forecast = run_autoregression(torch.tensor(values[None, :20]), lags, 6)
    np.testing.assert_allclose(error[0], shocks, atol=1e-9)
    np.testing.assert_allclose(forecast[0], values[20:], atol=1e-9)
