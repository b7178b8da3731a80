"""Export the forecast of one output chunk to ONNX.

The graph has darts' inputs, so that darts' own ONNX helpers can run it. What the network reads
beyond those becomes an optional input, whose default is NaN for "unknown".
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from darts.utils.data.torch_datasets.utils import PLModuleInput
from torch import Tensor, nn

from knf_forecast.adapters.darts.batches import to_core
from knf_forecast.adapters.darts.module import KNFModule
from knf_forecast.core.model.model import Model
from knf_forecast.persistence.files import bytes_written_by, write_together

# Windows in the example batch. The exporter would take a batch size of one for a constant.
_EXAMPLE_WINDOWS = 3


@dataclass(frozen=True)
class _OptionalInput:
    """An input of the graph that darts' models do not have."""

    name: str
    shape: tuple[int, ...]  # of one window
    dtype: torch.dtype
    advice: str  # tells the user what is lost without it, and what to pass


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

    if torch.__version__ < "2.13":
        warnings.warn(
            f"With torch {torch.__version__} the export may fail, or hold for one batch size only. "
            "The `onnx` extra asks for torch 2.13 or later.",
            stacklevel=3,
        )
    optional = _optional_inputs(module.network, dtype)
    bundle = module._onnx_wrapper(_onnx_dummy_input(module))
    examples = [torch.cat([one] * _EXAMPLE_WINDOWS).to(dtype) for one in bundle.example_inputs]
    examples += [torch.rand(_EXAMPLE_WINDOWS, *one.shape, dtype=one.dtype) for one in optional]
    bundle.example_inputs = tuple(examples)
    bundle.input_names = [*bundle.input_names, *(one.name for one in optional)]
    bundle.wrapper = _ExportedModule(module, bundle.input_names)
    free_batch_size = tuple({0: torch.export.Dim.DYNAMIC} for _ in examples)
    defaults = {"dynamic_shapes": (free_batch_size,), "verbose": False, "optimize": False}

    def write(staged: str) -> None:
        _save_onnx_export(bundle, staged, **defaults | options)
        for one in optional:
            _give_default(staged, one)

    write_together({path: bytes_written_by(write, path)})
    for one in optional:
        warnings.warn(one.advice, stacklevel=3)


def _optional_inputs(network: Model, dtype: torch.dtype) -> list[_OptionalInput]:
    """Return the inputs that this network reads beyond darts' own."""
    config = network.config
    inputs = []
    if network.reads_time:
        steps = config.lookback + config.steps_ahead
        dated = network.times.step > 0
        unit = "days since 1970 on the local clock" if dated else "the series' integer index"
        advice = (
            "This model learned from the calendar or from a long cycle. The export runs without "
            "its optional input `time`, but then forecasts without those effects. For the model's "
            f"own forecast pass `time`, float64 of shape (batch, {steps}): the lookback and each "
            f"step after it, as {unit}."
        )
        inputs.append(_OptionalInput("time", (steps,), torch.float64, advice))
    if config.shift and config.layout.future:
        shape = (config.shift, config.layout.future)
        advice = (
            "darts' inputs skip the future covariates inside the `output_chunk_shift`. The export "
            "runs without its optional input `covariates_in_shift`, but then reads them as their "
            "training mean. For the model's own forecast pass `covariates_in_shift`, of shape "
            f"(batch, {shape[0]}, {shape[1]})."
        )
        inputs.append(_OptionalInput("covariates_in_shift", shape, dtype, advice))
    return inputs


def _give_default(path: str, optional: _OptionalInput) -> None:
    """Rewrite the graph in `path` so that an input may be left out, and is then all NaN.

    In ONNX an input's default is an initializer of the same name. That has a fixed shape, so it
    holds one window, and three new nodes repeat it for as many windows as `past_target` has.
    """
    import onnx
    from onnx import helper, numpy_helper

    model = onnx.load(path)
    graph = model.graph
    name = optional.name
    repeated = f"{name}_of_each_window"
    for node in graph.node:
        node.input[:] = [repeated if source == name else source for source in node.input]
    (graph_input,) = (one for one in graph.input if one.name == name)
    graph_input.type.tensor_type.shape.dim[0].dim_param = f"{name}_batch_or_one"

    unknown = torch.full((1, *optional.shape), torch.nan, dtype=optional.dtype).numpy()
    ones = np.ones(len(optional.shape), np.int64)
    graph.initializer.append(numpy_helper.from_array(unknown, name))
    graph.initializer.append(numpy_helper.from_array(ones, f"{name}_ones"))
    repetition = [
        helper.make_node("Shape", ["past_target"], [f"{name}_rows"], end=1),
        helper.make_node("Concat", [f"{name}_rows", f"{name}_ones"], [f"{name}_shape"], axis=0),
        helper.make_node("Expand", [name, f"{name}_shape"], [repeated]),
    ]
    for node in reversed(repetition):
        graph.node.insert(0, node)
    onnx.save(model, path)
