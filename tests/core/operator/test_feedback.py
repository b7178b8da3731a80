"""An operator that is known by hand, on lookbacks where it holds and where it does not."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from knf_forecast.core.operator.feedback import Adapted, share_and_error
from knf_forecast.core.operator.operator import Frame, Lift, Operator


def operator_of(lags, terms, weights, noise=0.1, channels=1):
    weights = torch.tensor(weights, dtype=torch.float64)
    zero = torch.zeros(len(weights), dtype=torch.float64)
    # In its trial it had a tenth of the network's error, and the whole forecast.
    trial = torch.tensor([1, 0.08, 0.8], dtype=torch.float64).view(3, 1, 1).repeat(1, 1, channels)
    return Operator(
        zero, zero + 1, lags, torch.tensor(terms), weights, zero, zero + noise, trial=trial
    )


# Column 0 is column 1 two steps later.
FOLLOWER = operator_of(2, [[1], [3]], [[[0, 1]], [[0, 0]]])


def follower(gain=1.0, offset=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=98)
    return np.c_[gain * x[:-2] + offset + 0.1 * rng.normal(size=96), x[2:]]


def adapted(operator, values):
    return Adapted.of(operator, torch.tensor(values).view(1, len(values), -1), None)


def share_of(operator, values, steps=2):
    on_window = adapted(operator, values)
    expected = torch.ones(1, steps, 1, dtype=torch.float64)
    share, error = share_and_error(on_window, on_window.forecast(steps)[1], expected)
    return share.ravel().numpy(), error.ravel().numpy()


def test_it_continues_the_fibonacci_numbers():
    operator = operator_of(2, [[0, 1]], [[[1, 0], [1, 0]]])
    path, trust = adapted(operator, np.array([1.0, 1, 2, 3, 5, 8, 13, 21])).forecast(2)
    assert path.ravel().tolist() == pytest.approx([34, 55]) and trust[0, 0, 0] == 1


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (0, 0), (3, 0), (1, 500)])
def test_the_local_operator_finds_a_new_gain_and_the_feedback_a_new_level(gain, offset):
    values = follower(gain, offset)
    path, trust = adapted(FOLLOWER, values).forecast(2)
    np.testing.assert_allclose(path[0, :, 0], gain * values[-2:, 1] + offset, atol=0.08)
    assert (trust[..., 0] == 1).all()


def test_a_steady_operator_nearly_always_stays_exactly_as_it_is():
    gains = [adapted(FOLLOWER, follower(seed=seed)).weights[0, 0, 0, 0] for seed in range(40)]
    assert sum(gain == 1 for gain in gains) >= 38


def test_the_share_is_whole_while_it_holds_and_its_error_is_that_of_the_noise():
    share, error = share_of(FOLLOWER, follower())
    assert share.tolist() == [1, 1] and error == pytest.approx(0.1, rel=0.3)


def test_the_interval_follows_the_replay_and_the_share_goes_once_the_network_is_better():
    noise = np.random.default_rng(1).normal(size=(96, 1)) * [1, 0]
    share, error = share_of(FOLLOWER, follower() + 0.5 * noise)
    assert share.tolist() == [1, 1] and error == pytest.approx(0.45, rel=0.3)
    assert share_of(FOLLOWER, follower() + 3 * noise)[0].max() < 0.1


@pytest.mark.parametrize("bad", [np.nan, 1e9])
def test_a_driver_that_is_unknown_or_wild_widens_the_interval_and_moves_nothing_far(bad):
    values = follower()
    values[-2, 1] = bad
    assert share_of(FOLLOWER, values)[1][0] > 1
    assert adapted(FOLLOWER, values).forecast(2)[0].abs().max() < 3


def test_an_operator_that_diverges_loses_all_trust_for_good_and_stays_finite():
    doubling = operator_of(1, [[0]], [[[-2, 0]]], noise=10)
    path, trust = adapted(doubling, np.array([1.0, -1] * 10)).forecast(2000)
    assert (trust[0, 3:] == 0).all() and path[trust > 0].abs().max() < 10
    # It is clipped at two widths beyond the lookback, and the width of 4 ends four times as large.
    assert path.abs().max() == 1 + 2 * 4 * 4


def test_a_steady_acceleration_is_trusted_for_another_lookback():
    operator = operator_of(3, [[0, 1, 2]], [[[1, 0], [-3, 0], [3, 0]]])
    path, trust = adapted(operator, np.arange(20.0) ** 2).forecast(20)
    assert path.ravel().tolist() == pytest.approx(np.arange(20, 40) ** 2) and (trust == 1).all()


def test_a_step_does_not_depend_on_how_many_are_asked_for():
    values = follower() + np.random.default_rng(1).normal(size=(96, 2))
    np.testing.assert_allclose(
        np.array(share_of(FOLLOWER, values, 30))[:, :3], share_of(FOLLOWER, values, 3)
    )


def test_the_lift_has_the_measurements_that_it_names():
    bounds = torch.tensor([[-2.0], [2.0]])
    lift = Lift(
        bounds, torch.tensor([[1.0], [3.0]]), torch.tensor([0.5]), ("x^2", "exp", torch.abs)
    )
    frame = Frame(torch.full((1, 1, 1), -10.0), torch.full((1, 1, 1), 4.0))
    measured = lift(torch.tensor([1.0, -0.4]).view(1, 1, 2, 1), frame, None).ravel().tolist()
    found = dict(zip(lift.names(["a", "b"]), measured, strict=True))
    expected = {"scaled a": 0.5, "scaled b": -0.2, "sine 0": np.sin(0.4), "a^2": 0.25}
    expected |= {"a * b": -0.1, "b^2": 0.04, "exp(a)": np.exp(0.5), "exp(b)": np.exp(-0.2)}
    assert found == pytest.approx(expected | {"abs(a)": 6, "abs(b)": 11.6})


def test_a_nonlinear_operator_is_not_trusted_outside_the_range_that_it_was_fitted_on():
    lift = Lift(torch.tensor([[-1.0], [1.0]]), torch.zeros(1, 0), torch.zeros(0))
    operator = replace(operator_of(1, [[0]], [[[1, 0]]]), lift=lift, matrix=torch.zeros(1, 1))
    inside, outside = (adapted(operator, np.full(9, level)).forecast(3)[1] for level in (1.1, 2.0))
    assert inside.min() == 1 and outside.max() == 0


def test_an_operator_with_a_small_lead_gives_way_at_once_to_a_change_that_looks_wild():
    trial = torch.tensor([1, 0.75, 0.8], dtype=torch.float64).view(3, 1, 1)
    mean = replace(operator_of(1, [[0]], [[[0, 0]]], noise=1), trial=trial)
    values = np.random.default_rng(0).normal(size=200)
    changed = adapted(mean, values - 30 * (np.arange(200) >= 198))
    # The network's interval has grown with the change.
    share, _ = share_and_error(changed, torch.ones(1, 2, 1), torch.full((1, 2, 1), 20.0).double())
    assert share_of(mean, values)[0].min() > 0.7 and share.max() < 0.02


def test_errors_that_grow_with_all_swings_cost_the_operator_no_share():
    stormy = adapted(FOLLOWER, follower() * np.where(np.arange(96) >= 40, 30, 1)[:, None])
    share, _ = share_and_error(stormy, torch.ones(1, 2, 1), torch.full((1, 2, 1), 30.0).double())
    assert share.min() > 0.95
