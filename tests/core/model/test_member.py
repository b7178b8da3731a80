import torch

from knf_forecast.core.config import resolve
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.network import KoopmanNetwork


@torch.no_grad()
def test_a_rollout_equals_forecasting_again_from_the_extended_window():
    network = KoopmanNetwork(resolve(24, 4, non_negative=False))
    past = torch.randn(2, 24, 1, dtype=torch.float64)

    def forecast(window, steps):
        # A rollout masks outliers in its first window alone, so masking is left out of both sides.
        return network.member(0)(network.prepare(Batch(window), masked=False), steps, 4).point

    extended = past
    for _ in range(3):
        extended = torch.cat([extended, forecast(extended[:, -24:], 4)], 1)
    torch.testing.assert_close(forecast(past, 12), extended[:, 24:])


def test_the_network_is_single_precision_under_any_default_dtype():
    past = torch.rand(2, 24, 1, dtype=torch.float64)
    torch.set_default_dtype(torch.float64)
    try:
        network = KoopmanNetwork(resolve(24, 4))
        point = network(Batch(past), 12).point
    finally:
        torch.set_default_dtype(torch.float32)
    assert {weight.dtype for weight in network.parameters()} == {torch.float32}
    torch.testing.assert_close(point, network(Batch(past), 12).point, atol=1e-5, rtol=0)
