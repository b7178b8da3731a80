import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from knf_forecast import baselines
from knf_forecast.baselines.networks import LEM
from knf_forecast.baselines.online import search
from tests.helpers import SILENT, mae, ts, wave

PAIR = np.c_[wave(212, slope=0, noise=0.02), wave(212, period=6, slope=0, noise=0.02, seed=1)] - 10


def test_lem_follows_its_two_time_step_equations():
    cell, inputs = LEM(2, 3, step=0.7).double(), np.random.default_rng(0).standard_normal((9, 2))
    w = {name: value.numpy() for name, value in cell.state_dict().items()}
    v1, v2, vz, vy = np.split(w["from_input.weight"], 4)
    b1, b2, bz, by = np.split(w["from_input.bias"], 4)
    (w1, w2, wz), wy = np.split(w["from_y.weight"], 3), w["from_z.weight"]
    y = z = np.zeros(3)
    for u in inputs:
        fast, slow = 0.7 * expit(w1 @ y + v1 @ u + b1), 0.7 * expit(w2 @ y + v2 @ u + b2)
        z = (1 - fast) * z + fast * np.tanh(wz @ y + vz @ u + bz)
        y = (1 - slow) * y + slow * np.tanh(wy @ z + vy @ u + by)
    np.testing.assert_allclose(cell(torch.tensor(inputs[None]))[0].detach(), y)


def test_beam_search_finds_a_change_and_forgets_what_came_before():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 1))
    y = np.where(np.arange(200) < 120, 1.0, -1.0) * x[:, 0] + 0.1 * rng.standard_normal(200)
    weights, changes = search(x, y, 0.01, 6, 1e-3, 0.01)
    assert weights[0] == pytest.approx(-1, abs=0.05) and 117 <= changes[0] <= 122


def test_beam_search_without_changes_is_ridge_regression():
    x, y = np.split(np.random.default_rng(0).standard_normal((50, 4)), [3], axis=1)
    weights, changes = search(x, y[:, 0], 2.0, 4, 0.5, 1e-300)
    np.testing.assert_allclose(weights, np.linalg.solve(x.T @ x + 2 * np.eye(3), x.T @ y[:, 0]))
    assert not changes


@pytest.mark.parametrize(
    "make",
    [
        lambda: baselines.varima(2, 6, 0),
        lambda: baselines.random_forest(12, 6),
        lambda: baselines.linear_map(12, 6),
        lambda: baselines.beam_search(12),
    ],
    ids=["varima", "forest", "linear", "beam search"],
)
def test_the_classical_darts_baselines_continue_two_sinusoids(make):
    assert mae(PAIR[200:], make().fit(ts(PAIR[:200])).predict(12).values()) < 0.15


@pytest.mark.parametrize(
    "make",
    [lambda: baselines.sktime_varima(2, 6), lambda: baselines.sktime_random_forest(12)],
    ids=["varima", "forest"],
)
def test_the_sktime_baselines_continue_two_sinusoids(make):
    assert mae(PAIR[200:], make().fit(pd.DataFrame(PAIR[:200]), fh=range(1, 13)).predict()) < 0.15


@pytest.mark.parametrize("name", ["mlp", "mlp_revin", "lem", "nbeats", "nhits", "tide", "dlinear"])
def test_the_networks_learn_a_sinusoid(name):
    options = {"n_epochs": 12, "batch_size": 32, "pl_trainer_kwargs": SILENT, "random_state": 0}
    options["optimizer_kwargs"] = {"lr": 1e-2 if name in ("lem", "dlinear") else 1e-3}
    series, lengths = PAIR[:, 0].astype(np.float32), (12,) if name == "mlp" else (12, 6)
    model = getattr(baselines, name)(*lengths, **options).fit(ts(series[:200]))
    assert mae(series[200:206], model.predict(6).values()) < 0.25


def test_fedformer_names_its_extra_when_that_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "neuralforecast", None)
    with pytest.raises(ImportError, match="`fedformer` extra"):
        baselines.fedformer(12, 6)
