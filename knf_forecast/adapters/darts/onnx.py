"""Export a fitted module to ONNX."""

import warnings
from typing import Any

import numpy as np
import torch
from darts.utils.data.torch_datasets.utils import PLModuleInput
from torch import Tensor, nn

_EXAMPLES = 3  # an example batch of one would be taken for a constant


class _WithTimes(nn.Module):
    """The module, with the times as one more input after darts' own."""

    def __init__(self, module: Any, names: list[str]) -> None:
        super().__init__()
        self.module, self.names = module, names

    def forward(self, *tensors: Tensor) -> Tensor:
        given = dict(zip(self.names, tensors, strict=False))
        return self.module(PLModuleInput(**given, state={"time": tensors[-1]})).prediction


def export_onnx(module: Any, dtype: torch.dtype, path: str, options: dict[str, Any]) -> None:
    """Write one output chunk's graph, with inputs of `dtype` and a free batch size."""
    from darts.utils.onnx.export import _onnx_dummy_input, _save_onnx_export

    bundle, config = module._onnx_wrapper(_onnx_dummy_input(module)), module.network.config
    inputs = [torch.cat([example] * _EXAMPLES).to(dtype) for example in bundle.example_inputs]
    steps = config.lookback + config.reach
    if module.network.reads_time:
        bundle.wrapper = _WithTimes(module, bundle.input_names)
        bundle.input_names = [*bundle.input_names, "time"]
        inputs.append(torch.rand(_EXAMPLES, steps, dtype=torch.float64))
    bundle.example_inputs, batch = tuple(inputs), torch.export.Dim("batch")
    shapes = (tuple({0: batch} for _ in inputs),)
    _save_onnx_export(bundle, path, **{"dynamic_shapes": shapes, "verbose": False, **options})
    if module.network.reads_time:
        _make_time_optional(path, steps)
        dated = module.network.times.step > 0
        unit = "days since 1970 on the local clock" if dated else "the series' integer index"
        warnings.warn(
            "This model learned from the calendar or from a long cycle. The export runs without "
            "its optional input `time`, but then forecasts without those effects. For the model's "
            f"own forecast pass `time`, float64 of shape (batch, {steps}): the lookback and each "
            f"step after it, as {unit}.",
            stacklevel=3,
        )


def _make_time_optional(path: str, steps: int) -> None:
    """Give `time` a default of NaN, spread over however many windows there are."""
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
