"""What must be true of the pretrained default model, and of an untrained paper preset."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from knf_forecast.core.config import Layout, resolve
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.paper.model import PaperModel
from knf_forecast.persistence import models
from tests.core.models import build
from tests.helpers import walk
from tests.shortfalls import expect_miss

PRESETS = ["default", "paper"]
shapes = st.tuples(
    st.sampled_from(PRESETS), st.integers(1, 61), st.integers(1, 20), st.integers(1, 3)
)
seeds = st.integers(0, 1000)


def windows(seed, model, count=4):
    rng, config = np.random.default_rng(seed), model.config
    values = rng.standard_normal((count, config.lookback, config.layout.channels)).cumsum(1)
    values[:, :-1][rng.random(values[:, :-1].shape) < 0.1] = np.nan
    values[0, : config.lookback // 2] = np.nan
    return torch.tensor(values)


@torch.no_grad()
def point(model, past, steps):
    return model(Batch(past), steps).point


@given(shapes, seeds, st.floats(-12, 12), st.floats(-1e3, 1e3))
def test_forecasts_and_spread_follow_a_change_of_units(shape, seed, power, offset):
    model, a = build(*shape), 10**power
    # An offset moves zero, which matters unless this is off.
    model.config = replace(model.config, non_negative=not offset)
    past = windows(seed, model)
    # A flat window has only its level to size an interval by, so that level must stay.
    varies = past.nan_to_num(-np.inf).amax(1, True) > past.nan_to_num(np.inf).amin(1, True)
    offset = offset * varies.double()
    with torch.no_grad():
        plain, moved = model(Batch(past), 25), model(Batch(a * past + a * offset), 25)
    torch.testing.assert_close(moved.point / a - offset, plain.point, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(moved.spread() / a, plain.spread(), atol=2e-3, rtol=1e-3)


@given(shapes, seeds)
def test_a_forecast_does_not_depend_on_its_batch(shape, seed):
    model = build(*shape)
    past = windows(seed, model)
    alone = torch.cat([point(model, one[None], shape[2]) for one in past])
    torch.testing.assert_close(point(model, past, shape[2]), alone, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("preset", PRESETS)
@torch.no_grad()
def test_a_forecast_across_a_long_gap_does_not_depend_on_its_batch(preset):
    model, gaps = build(preset, 16, 4), np.array([0, 20, 45])
    panel = Panel([Record("a", np.c_[np.r_[50 + walk(40), [np.nan] * gap]]) for gap in gaps])

    def quantiles(rows):
        forecast = model(panel.context(np.array(rows), 40 + gaps[rows], 16, 4), 4)
        return forecast.point.unsqueeze(-1) + forecast.spread()

    together = quantiles([0, 1, 2])
    alone = torch.cat([quantiles([row]) for row in range(3)])
    torch.testing.assert_close(together, alone, atol=1e-3, rtol=0)
    np.testing.assert_allclose(together.median(-1).values, 50 + walk(40)[-1], rtol=0.3)


@given(shapes, seeds, st.integers(1, 40))
def test_a_shorter_forecast_is_a_prefix_of_a_longer_one(shape, seed, steps):
    model = build(*shape)
    past = windows(seed, model)
    torch.testing.assert_close(
        point(model, past, 41)[:, :steps], point(model, past, steps), atol=1e-4, rtol=1e-4
    )


@given(shapes, seeds)
def test_saving_and_loading_keep_the_forecast(shape, seed):
    model = build(*shape)
    past = windows(seed, model)
    loaded = models.from_state(models.to_state(model))
    assert torch.equal(point(loaded, past, 7), point(model, past, 7))


@pytest.mark.parametrize("preset", PRESETS)
def test_fifty_horizons_ahead_is_finite_and_grows_at_most_linearly(preset, request):
    past = torch.exp(0.2 * torch.arange(24.0, dtype=torch.float64)).view(1, -1, 1)
    size = point(build(preset, 24, 6), past, 300).abs().ravel() / past.max()
    assert size.isfinite().all() and size.max() < 2.2 * size[:150].max()
    if preset == "default":
        expect_miss(request, "173 for 55: the line keeps the slope that the growth has reached")
    assert size.max() <= 5 + 4 * 300 / 24


def test_padding_is_the_same_as_a_shorter_lookback():
    past = torch.randn(3, 40, 1, dtype=torch.float64).cumsum(1)
    padded = torch.cat([torch.full((3, 50, 1), torch.nan), past], 1)
    short, long = build("default", 40, 8), build("default", 90, 8)
    torch.testing.assert_close(point(long, padded, 8), point(short, past, 8))


def test_the_default_forecasts_each_channel_as_it_would_alone():
    model = build("default", 30, 5, 3)
    past = windows(0, model)
    alone = [point(build("default", 30, 5), channel, 5) for channel in past.split(1, 2)]
    torch.testing.assert_close(point(model, past, 5), torch.cat(alone, 2), atol=1e-3, rtol=0)


def test_every_weight_of_the_paper_preset_gets_a_finite_gradient_that_is_not_zero():
    model = PaperModel(replace(resolve(12, 4, preset="paper"), layout=Layout(2, static=2)))
    ones = torch.ones(2)
    model.statistics = {"size": ones, "rescaled": 0 * ones, "static": torch.stack([0 * ones, ones])}
    with torch.no_grad():
        # A layer that starts at zero would hide the gradients of those before it.
        for weight in model.parameters():
            weight += 0.01 * torch.randn_like(weight)
    past, target = torch.randn(5, 16, 2, dtype=torch.float64).split(12, 1)
    past[0] = past[2, 3:6] = target[3] = torch.nan
    past[1] = 1
    model.training_loss(Batch(past, static=torch.randn(5, 2), target=target)).backward()
    for name, weight in model.named_parameters():
        assert weight.grad.isfinite().all() and weight.grad.any(), name


def test_the_defaults_weights_do_not_grow_with_the_channels():
    sizes = [sum(w.numel() for w in build("default", 24, 8, c).parameters()) for c in (1, 300)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_model_is_single_precision_under_any_default_dtype(preset):
    past = torch.rand(2, 24, 1, dtype=torch.float64)
    torch.set_default_dtype(torch.float64)
    try:
        model = build(preset, 24, 4)
        found = point(model, past, 12)
    finally:
        torch.set_default_dtype(torch.float32)
    assert {weight.dtype for weight in model.parameters()} == {torch.float32}
    torch.testing.assert_close(found, point(model, past, 12), atol=1e-5, rtol=0)
