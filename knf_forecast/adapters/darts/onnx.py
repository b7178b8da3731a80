"""Export a fitted module to ONNX."""

from typing import Any

import torch


def export_onnx(module: Any, dtype: torch.dtype, path: str, options: dict[str, Any]) -> None:
    """Write one output chunk's graph, with inputs of `dtype` and a free batch size."""
    from darts.utils.onnx.export import _onnx_dummy_input, _save_onnx_export

    bundle = module._onnx_wrapper(_onnx_dummy_input(module))
    # An example batch of one would be taken for a constant.
    inputs = tuple(torch.cat([example] * 3).to(dtype) for example in bundle.example_inputs)
    bundle.example_inputs = inputs
    shapes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs),)
    _save_onnx_export(bundle, path, **{"dynamic_shapes": shapes, "verbose": False, **options})
