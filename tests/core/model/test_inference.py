"""Reading forecasts, and running them over a panel."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from knf_forecast.core.config import resolve
from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.model import inference
from knf_forecast.core.model.default import DefaultModel
from knf_forecast.core.paper.layers import LEVELS

ONE = torch.ones(1, 2, 1, dtype=torch.float64)
# Two steps that are normal with mean 1 and deviation 2, raised to a floor of zero.
NORMAL = Forecast(
    ONE,
    2 * ONE[:, :1],
    torch.tensor(norm.ppf(LEVELS)) * ONE[..., None],
    LEVELS,
    floor=0 * ONE[:, :1],
)
MEAN = norm.cdf(0.5) + 2 * norm.pdf(0.5)


class Drift(DefaultModel):
    """Forecasts the last value plus a tenth for each step."""

    def forward(self, batch, steps, bundle=None):
        point = batch.past[:, -1:] + 0.1 * torch.arange(1, steps + 1).view(-1, 1)
        return Forecast(point, point[:, :1], point[..., None], (0.5,))


def test_quantiles_and_points_respect_the_floor():
    found = inference.quantiles(NORMAL, [0.1, 0.6, 0.975])[0, 0, 0]
    np.testing.assert_allclose(found, norm.ppf([0.1, 0.6, 0.975], 1, 2).clip(0))
    np.testing.assert_allclose(inference.point_of(NORMAL, "median"), 1)
    np.testing.assert_allclose(inference.point_of(NORMAL, "mean"), MEAN)


@pytest.mark.parametrize("normal", [False, True])
def test_samples_follow_the_distribution(normal):
    drawn = inference.samples(NORMAL, 20_000, normal).numpy()
    assert [drawn.mean(), (drawn == 0).mean()] == pytest.approx([MEAN, norm.cdf(-0.5)], abs=0.02)


def test_a_seed_gives_the_same_samples_under_any_default_dtype():
    expected = inference.samples(NORMAL, 20, False)
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(inference.samples(NORMAL, 20, False), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_steps_inside_and_after_each_series_are_forecast_across_batches(monkeypatch):
    monkeypatch.setattr(inference, "_BATCH_VALUES", 1)
    panel = Panel([Record("a", np.c_[[1.0, 2, 3, 4]]), Record("b", np.c_[[np.nan, 20, 30, 40]])])
    steps = np.array([[-2, 0, 1, 3], [-2, -1, 2, 3]])
    found = inference.forecast_panel(Drift(resolve(4, 2)), panel, steps, lambda one: one.point)
    expected = [[1.1, 3.1, 4.1, 4.3], [np.nan, 20.1, 40.2, 40.3]]
    np.testing.assert_allclose(found[..., 0], expected, rtol=1e-6)


def test_too_many_samples_and_the_wrong_columns_are_refused():
    with pytest.raises(ValueError, match="about 108 GB"):
        inference.check_samples(1_000_000, 1000, 1)
    with pytest.raises(ValueError, match=r"channels=1.*channels=2"):
        inference.checked_panel(Drift(resolve(4, 2)), Panel([Record("a", np.ones((5, 2)))]))
