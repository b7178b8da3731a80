import pytest

from knf_forecast.fitting.trainer import for_one_device


@pytest.mark.parametrize(
    ("devices", "trained_on", "expected"),
    [
        ("2,3", None, [2]),
        ([2, 3], None, [2]),
        ("2,3", "cuda:3", [3]),
        (4, "cuda:1", [1]),
        (4, "cpu", 1),
        ("auto", None, 1),
    ],
)
def test_each_process_forecasts_alone_on_its_own_device(devices, trained_on, expected):
    options = for_one_device({"devices": devices, "strategy": "ddp", "num_nodes": 2}, trained_on)
    assert (options["devices"], options["strategy"], options["num_nodes"]) == (expected, "auto", 1)
