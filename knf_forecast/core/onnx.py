"""The times as an optional input of an exported graph."""

import warnings

import numpy as np

from knf_forecast.core.model.network import KoopmanNetwork


def make_time_optional(path: str, network: KoopmanNetwork) -> None:
    """Give the last input, `time`, a default of NaN, and say what is lost by leaving it out."""
    steps = network.config.lookback + network.config.reach
    _give_default(path, steps)
    dated = network.times.step > 0
    unit = "days since 1970 on the local clock" if dated else "the series' integer index"
    warnings.warn(
        "This model learned from the calendar or from a long cycle. The export runs without "
        "its optional input `time`, but then forecasts without those effects. For the model's "
        f"own forecast pass `time`, float64 of shape (batch, {steps}): the lookback and each "
        f"step after it, as {unit}.",
        stacklevel=4,
    )


def _give_default(path: str, steps: int) -> None:
    """One row of NaN, spread over however many windows there are."""
    import onnx
    from onnx import helper, numpy_helper

    model = onnx.load(path)
    graph = model.graph
    for node in graph.node:
        node.input[:] = ["time_of_each" if name == "time" else name for name in node.input]
    graph.input[-1].type.tensor_type.shape.dim[0].dim_param = "batch_or_one"
    defaults = {"time": np.full((1, steps), np.nan), "time_one": np.ones(1, np.int64)}
    graph.initializer.extend(numpy_helper.from_array(v, name) for name, v in defaults.items())
    spread = [
        helper.make_node("Shape", ["past_target"], ["time_rows"], end=1),
        helper.make_node("Concat", ["time_rows", "time_one"], ["time_shape"], axis=0),
        helper.make_node("Expand", ["time", "time_shape"], ["time_of_each"]),
    ]
    for node in reversed(spread):
        graph.node.insert(0, node)
    onnx.save(model, path)
