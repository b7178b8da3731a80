"""The paper preset against its equations, written out slowly in numpy."""

import itertools

import numpy as np
import pytest
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.loss import losses
from tests.core.models import build as build_model

K, SEGMENTS, D = 3, 4, 3
FUNCTIONS = [lambda v, p=p: v**p for p in (1, 2, 3, 4)] + [np.exp] + [np.sin] * K + [np.cos] * K


def build(channels=D, horizon=6, **switches):
    options = {"segment_length": K, "architecture": switches}
    network = build_model("paper", K * SEGMENTS, horizon, channels, **options).double()
    with torch.no_grad():
        for weight in network.parameters():
            weight += 0.02 * torch.randn_like(weight)
    return network


class Paper:
    def __init__(self, network):
        self.on = network.config.architecture
        self.w = {n: v.numpy() for n, v in network.members[0].dynamics.state_dict().items()}

    def linear(self, name, x):
        return x @ self.w[f"{name}.weight"].T + self.w.get(f"{name}.bias", 0)

    def mlp(self, name, x):
        for layer in (0, 2):
            x = np.maximum(self.linear(f"{name}.{layer}", x), 0)
        return self.linear(f"{name}.4", x)

    def measure(self, x):
        psi = self.mlp("encoder", x.ravel())
        # Rows are stored by kind of function, then by channel.
        kinds = [[0], [1], [2], [3], [4], range(5, 5 + K), range(5 + K, 5 + 2 * K)]
        order = [(i, j) for kind in kinds for j in range(D) for i in kind]
        v = {
            (i, j): sum(psi[row * K + step] * x[j, step] for step in range(K))
            for row, (i, j) in enumerate(order)
        }
        products = [v[0, a] * v[0, b] for a, b in itertools.combinations(range(D), 2)]
        return np.array([FUNCTIONS[i](v[i, j]) for i, j in order] + products)

    def decode(self, state):
        return self.mlp("decoder", state).reshape(D, K)

    def attention(self, states):
        def weights(query, key):
            scores = np.exp(query @ key.T / np.sqrt(query.shape[1]))
            return scores / scores.sum(1, keepdims=True)

        def norm(name, x):
            x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-5)
            return x * self.w[f"local.layer.{name}.weight"] + self.w[f"local.layer.{name}.bias"]

        x = self.linear("local.embed", np.array(states).T) + self.w["local.position"]
        projection = "local.layer.self_attn.in_proj"
        q, k, v = np.split(
            x @ self.w[f"{projection}_weight"].T + self.w[f"{projection}_bias"], 3, 1
        )
        x = norm("norm1", x + self.linear("local.layer.self_attn.out_proj", weights(q, k) @ v))
        inner = np.maximum(self.linear("local.layer.linear1", x), 0)
        x = norm("norm2", x + self.linear("local.layer.linear2", inner))
        return weights(self.linear("local.query", x), self.linear("local.key", x))

    def call(self, window, count):
        """Forecast `count` segments; also the reconstruction and lookback losses."""
        mean, deviation = window.mean(0), window.std(0)
        gain, offset = np.exp(self.w["affine"][0]), self.w["affine"][1]
        x = np.split(((window - mean) / deviation).T * gain + offset, SEGMENTS, axis=1)
        g = [self.measure(segment) for segment in x]
        operator = np.zeros((len(g[0]),) * 2)
        if self.on.global_operator:
            operator += self.w["shared"]
        if self.on.local_operator:
            operator += self.attention(g)
        power = np.linalg.matrix_power
        missed = np.array(
            [self.decode(power(operator, i) @ g[0]) - x[i] for i in range(1, SEGMENTS)]
        )
        rebuilt = np.array([self.decode(g[i]) - x[i] for i in range(SEGMENTS)])
        if self.on.feedback:
            operator += np.diag(self.mlp("feedback", missed.ravel()))
        ahead = np.hstack([self.decode(power(operator, i) @ g[-1]) for i in range(1, count + 1)])
        losses = np.mean((rebuilt / gain) ** 2) + np.mean((missed / gain) ** 2)
        return ((ahead - offset) / gain).T * deviation + mean, losses


@pytest.mark.parametrize("off", [None, "global_operator", "local_operator", "feedback"])
def test_forecast_and_three_losses_equal_the_equations(off):
    network = build(**({off: False} if off else {}))
    data = np.random.default_rng(0).normal(5, 2, (2, K * SEGMENTS + 6, D))
    past, target = data[:, :-6], data[:, -6:]
    batch = Batch(torch.tensor(past), target=torch.tensor(target))
    forecast = network.member_forecast(0, batch, 6)
    expected, penalties = zip(*(Paper(network).call(window, 2) for window in past), strict=True)
    np.testing.assert_allclose(forecast.point.detach(), expected, rtol=1e-9)
    forward = np.mean(((expected - target) / past.std(1, keepdims=True)) ** 2)
    total = losses(forecast, batch, "l2", None)[0] + forecast.penalty
    assert total.item() == pytest.approx(forward + np.mean(penalties), rel=1e-9)


def test_each_bundle_is_encoded_again_from_the_extended_window():
    network = build(bundle=K)
    window = np.random.default_rng(1).normal(size=(K * SEGMENTS, D))
    forecast = network(Batch(torch.tensor(window[None])), 3 * K).point[0].detach()
    for _ in range(3):
        window = np.vstack([window, Paper(network).call(window[-K * SEGMENTS :], 1)[0]])
    np.testing.assert_allclose(forecast, window[-3 * K :], rtol=1e-8)


def test_the_spread_head_adds_no_gradient_to_the_papers_weights():
    network = build()
    data = torch.randn(4, K * SEGMENTS + 6, D, dtype=torch.float64)
    batch, shared = Batch(data[:, :-6], target=data[:, -6:]), network.members[0].dynamics.shared
    forecast = network.member_forecast(0, batch, 6)
    paper = losses(forecast, batch, "l2", None)[0] + forecast.penalty
    torch.testing.assert_close(
        torch.autograd.grad(network.training_loss(batch), shared),
        torch.autograd.grad(paper, shared),
    )


def test_a_joint_operator_that_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"321 channel.*limit is 1,024"):
        build(channels=321)


@torch.no_grad()
def test_a_long_rollout_is_finite_and_grows_at_most_linearly():
    past = torch.exp(0.4 * torch.arange(12.0, dtype=torch.float64)).view(1, -1, 1)
    network = build(channels=1)
    network.members[0].dynamics.shared *= 3
    assert network(Batch(past), 300).point.abs().max() <= past.max() * (5 + 4 * 300 / 12)
