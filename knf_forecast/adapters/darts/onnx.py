"""Export a fitted module to ONNX."""

import warnings
from typing import Any

import torch
from darts.utils.data.torch_datasets.utils import PLModuleInput
from torch import Tensor, nn

from knf_forecast.core.onnx import make_time_optional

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

    if torch.__version__ < "2.13":
        warnings.warn(
            f"With torch {torch.__version__} the export may fail, or hold for one batch size only. "
            "The `onnx` extra asks for torch 2.13 or later.",
            stacklevel=3,
        )
    bundle, config = module._onnx_wrapper(_onnx_dummy_input(module)), module.network.config
    inputs = [torch.cat([example] * _EXAMPLES).to(dtype) for example in bundle.example_inputs]
    steps = config.lookback + config.reach
    if module.network.reads_time:
        bundle.wrapper = _WithTimes(module, bundle.input_names)
        bundle.input_names = [*bundle.input_names, "time"]
        inputs.append(torch.rand(_EXAMPLES, steps, dtype=torch.float64))
    bundle.example_inputs, batch = tuple(inputs), torch.export.Dim.DYNAMIC
    shapes = (tuple({0: batch} for _ in inputs),)
    _save_onnx_export(
        bundle, path, **{"dynamic_shapes": shapes, "verbose": False, "optimize": False, **options}
    )
    if module.network.reads_time:
        make_time_optional(path, module.network)
