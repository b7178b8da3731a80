"""What must be true of the network whatever its weights are, on random windows and inputs."""

from dataclasses import dataclass, replace
from functools import cache
from operator import itemgetter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from knf_forecast.core.data.batch import map_tensors
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.inputs import Inputs
from knf_forecast.core.network.loss import quantile_loss
from knf_forecast.core.network.network import Network
from knf_forecast.persistence.pretrained import pretrained_network

STEPS = 20
NAN = np.nan


@cache
def random_network(**sizes):
    """Return a network in double precision, whose gates and outputs are far from zero."""
    torch.manual_seed(0)
    network = Network(NetworkConfig(**sizes)).double()
    for weight in network.parameters():
        weight.data += 0.03 * torch.randn_like(weight)
    return network


@dataclass(frozen=True)
class Case:
    past: torch.Tensor
    periods: tuple
    non_negative: torch.Tensor
    inputs: Inputs | None

    def run(self, network=None, steps=STEPS, ahead=None):
        arguments = self.past, steps, self.periods, self.non_negative, self.inputs, ahead
        return (network or random_network())(*arguments)

    @torch.no_grad()
    def quantiles(self, **options):
        forecast = self.run(**options)
        return forecast.centre + forecast.unit * forecast.scaled


def inputs_for(rng, multiplies, length):
    """Return two effects and a raw covariate, which are in doubt at some steps."""
    count = len(multiplies)
    paths = torch.tensor(rng.normal(0, 0.3, (count, 3, length + STEPS)))
    doubt = torch.tensor(0.3 * (rng.random((count, length + STEPS)) < 0.1))
    return Inputs(paths, torch.tensor([[True, True, False]] * count), multiplies, 0.1, doubt)


def draw_case(seed, length, periods, has_inputs):
    """Return a walk, a positive series, counts with zeros, and a padded series, all with gaps."""
    rng = np.random.default_rng(seed)
    past = rng.standard_normal((4, length)).cumsum(1)
    past[1] = np.exp(past[1] / 4)
    past[2] = rng.poisson(1, length)
    gaps = rng.random(past.shape) < 0.1
    gaps[0, -3:] = gaps[3, : length // 2] = True
    past[gaps & ~gaps.all(1, keepdims=True)] = NAN
    non_negative = torch.tensor([[False], [True], [True], [False]])
    inputs = inputs_for(rng, non_negative, length) if has_inputs else None
    return Case(torch.tensor(past), periods, non_negative, inputs)


PERIODS = [(7, 28), (1, 1), (4, 1), (12, 50)]
lengths = st.sampled_from([64, 1, 2, 3, 5, 13, 29, 100])
cases = st.builds(draw_case, st.integers(0, 999), lengths, st.sampled_from(PERIODS), st.booleans())


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@given(cases)
def test_a_forecast_does_not_depend_on_its_batch(case):
    alone = [map_tensors(itemgetter([row]), case).quantiles() for row in range(4)]
    assert_same(torch.cat(alone), case.quantiles())


@given(cases, st.integers(1, 70))
def test_padding_changes_nothing_whatever_the_inputs_are_there(case, padding):
    padded = replace(case, past=pad(case.past, (padding, 0), value=NAN))
    if case.inputs is not None:
        paths, doubt = (
            pad(one, (padding, 0), value=2.0) for one in (case.inputs.paths, case.inputs.doubt)
        )
        padded = replace(padded, inputs=replace(case.inputs, paths=paths, doubt=doubt))
    assert_same(padded.quantiles(), case.quantiles())


@given(cases, st.sets(st.integers(1, STEPS), min_size=1))
def test_a_step_does_not_depend_on_which_others_are_forecast(case, steps):
    whole, ahead = case.quantiles(), torch.tensor(sorted(steps))
    assert_same(case.quantiles(steps=max(steps)), whole[:, : max(steps)])
    assert_same(case.quantiles(ahead=ahead), whole[:, ahead - 1])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@given(cases)
def test_units_do_not_matter(unit, case):
    scaled = replace(case, past=unit * case.past)
    if (inputs := case.inputs) is not None:
        # Only an effect that adds is in the series' units.
        factor = torch.where(inputs.multiplies, 1, torch.tensor(unit, dtype=torch.float64))
        paths = inputs.paths * torch.where(inputs.fitted, factor, 1).unsqueeze(-1)
        scaled = replace(scaled, inputs=replace(inputs, paths=paths, doubt=factor * inputs.doubt))
    assert_same(scaled.quantiles() / unit, case.quantiles())


@given(cases, st.booleans())
def test_quantiles_are_finite_and_never_cross(case, is_pretrained):
    quantiles = case.quantiles(network=pretrained_network() if is_pretrained else None)
    assert quantiles.isfinite().all() and (quantiles.diff() >= 0).all()


@pytest.mark.parametrize("has_inputs", [False, True])
@pytest.mark.parametrize(
    "values",
    [[], [NAN] * 9, [3], [3, 4], [3, *[NAN] * 30], [5] * 30, [0] * 30, [1, 2] * 9 + [1e9]],
    ids=["empty", "all gap", "one", "two", "one and a gap", "flat", "zeros", "wild"],
)
def test_a_degenerate_lookback_has_ordered_quantiles_and_finite_gradients(values, has_inputs):
    network = pretrained_network()
    non_negative = torch.tensor([[True], [False]])
    inputs = inputs_for(np.random.default_rng(0), non_negative, len(values)) if has_inputs else None
    case = Case(torch.tensor([values] * 2, dtype=torch.float64), (7, 28), non_negative, inputs)
    forecast = case.run(network)
    quantiles = forecast.centre + forecast.unit * forecast.scaled
    assert quantiles.isfinite().all() and (quantiles.diff() >= 0).all()
    # Only a window that gives no size at all has an interval of no width.
    assert (quantiles.diff() > 0).all() if np.nansum(values) else not quantiles.any()
    loss = quantile_loss(forecast, torch.full((2, STEPS), 4.0), network.config.levels).sum()
    gradients = torch.autograd.grad(loss, list(network.parameters()), materialize_grads=True)
    assert loss.isfinite() and all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("sizes", [{}, {"rounds": 1}, {"lags": ()}, {"layers": 1}], ids=str)
def test_every_weight_gets_a_finite_gradient_that_is_not_zero(sizes):
    network = random_network(**sizes)
    forecast = draw_case(0, 64, (7, 28), True).run(network)
    loss = quantile_loss(forecast, torch.rand(4, STEPS), network.config.levels).sum()
    names, weights = zip(*network.named_parameters(), strict=True)
    gradients = torch.autograd.grad(loss + forecast.decoded.autocorrelation.sum(), weights)
    for name, gradient in zip(names, gradients, strict=True):
        assert gradient.isfinite().all() and gradient.any(), name


def test_a_network_without_lags_gives_the_local_operator_no_part():
    case = draw_case(0, 64, (7, 28), False)
    assert case.run().decoded.parts.local.any()
    assert not case.run(random_network(lags=())).decoded.parts.local.any()


def test_a_high_level_costs_single_precision_nothing():
    case = replace(draw_case(0, 64, (7, 28), False), non_negative=torch.zeros(4, 1, dtype=bool))
    low, high = (
        replace(case, past=case.past + level).quantiles(network=pretrained_network()) - level
        for level in (0, 1e9)
    )
    torch.testing.assert_close(high, low, atol=0.01, rtol=0.01)
