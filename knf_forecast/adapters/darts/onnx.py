"""Export the forecast of one output chunk to ONNX.

The graph has darts' inputs, and one more for each thing that the network reads beyond those. All
are required, so that the graph either forecasts as the model does or refuses to run.
"""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from darts.utils.data.torch_datasets.utils import PLModuleInput
from torch import Tensor, nn

from knf_forecast.adapters.darts.batches import to_core
from knf_forecast.adapters.darts.module import KNFModule
from knf_forecast.persistence.files import bytes_written_by, write_together

# Windows in the example batch. The exporter would take a batch size of one for a constant.
_EXAMPLE_WINDOWS = 3


class _ExportedModule(nn.Module):
    """The module as a function of tensors, given in the order of `input_names`."""

    def __init__(self, module: KNFModule, input_names: list[str]) -> None:
        super().__init__()
        self.module = module
        self.input_names = input_names

    def forward(self, *tensors: Tensor) -> Tensor:
        """Return the forecast (batch, output chunk, channels, parameters)."""
        inputs = dict(zip(self.input_names, tensors, strict=True))
        time = inputs.pop("time", None)
        covariates_in_shift = inputs.pop("covariates_in_shift", None)
        shift = self.module.output_chunk_shift
        windows = to_core(PLModuleInput(**inputs), shift, covariates_in_shift)
        windows.time = time
        return self.module.output_chunk(windows)


def export_onnx(module: KNFModule, dtype: torch.dtype, path: Path, options: dict[str, Any]) -> None:
    """Write the graph to `path`, with inputs of `dtype` and a free batch size.

    `options` are passed on to `torch.onnx.export`.
    """
    # Imported here, since it needs the `onnx` extra.
    from darts.utils.onnx.export import _onnx_dummy_input, _save_onnx_export

    config = module.network.config
    bundle = module._onnx_wrapper(_onnx_dummy_input(module))
    examples = {
        name: torch.cat([one] * _EXAMPLE_WINDOWS).to(dtype)
        for name, one in zip(bundle.input_names, bundle.example_inputs, strict=True)
    }
    if module.network.reads_time:
        steps = config.lookback + config.steps_ahead
        examples["time"] = torch.rand(_EXAMPLE_WINDOWS, steps, dtype=torch.float64)
    if config.shift and config.layout.future:
        shape = _EXAMPLE_WINDOWS, config.shift, config.layout.future
        examples["covariates_in_shift"] = torch.rand(shape, dtype=dtype)
    bundle.input_names, bundle.example_inputs = list(examples), tuple(examples.values())
    bundle.wrapper = _ExportedModule(module, bundle.input_names)
    free_batch_size = tuple({0: torch.export.Dim.DYNAMIC} for _ in examples)
    defaults = {"dynamic_shapes": (free_batch_size,), "verbose": False, "optimize": False}
    write = partial(_save_onnx_export, bundle, **defaults | options)
    write_together({path: bytes_written_by(write, path)})
