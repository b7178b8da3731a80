"""A stand-in for Apple's GPU (torch's "mps" device), for machines that have none.

All work is done on the CPU, but a tensor that is sent to "mps" is tagged and reports that device,
and so does whatever is computed from it. The stand-in records the two things that the real device
refuses: a float64 tensor, and an operator that has no kernel for it in torch's own table.
It says nothing about the device's rounding, its speed or faults in its kernels.
"""

import traceback
from contextlib import contextmanager
from functools import cache
from importlib.resources import files

import torch
import yaml
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("mps")
_MOVES = ("to", "cpu", "type_as")


@cache
def _operator_table():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


@cache
def runs_on_gpu(operator):
    """Return whether an ATen operator has a kernel for the device, or is made of other ones."""
    entry = _operator_table().get(operator, {})
    backends = ",".join(entry.get("dispatch", ()))
    if "MPS" in backends.replace(" ", "").split(",") or "Composite" in backends:
        return True
    if "structured_delegate" in entry:
        return runs_on_gpu(entry["structured_delegate"])
    # On the real device, torch would not have chosen an operator that is named for the CPU.
    return not backends or "_cpu" in operator


def is_on_gpu(value):
    return isinstance(value, torch.Tensor) and vars(value).get("_on_gpu", False)


def _device_type(value):
    """Return "cpu" or "mps" for an argument that names a device, and otherwise None."""
    if isinstance(value, torch.device):
        return value.type
    return value if isinstance(value, str) and value in ("cpu", "mps") else None


def _result_is_on_gpu(name, args, arguments):
    named = [kind for kind in map(_device_type, arguments) if kind]
    if named or name == "cpu":
        return named == ["mps"]
    if name in _MOVES and len(args) > 1 and torch.is_tensor(args[1]):
        return is_on_gpu(args[1])
    return any(map(is_on_gpu, arguments))


class AppleGPU(TorchFunctionMode):
    """Follows tensors to the device and back. `faults` maps each refusal to where it came first."""

    def __init__(self):
        super().__init__()
        self.faults = {}
        self.calls = 0  # of torch's functions on the device
        self.busy = False  # whether one of those is under way

    def refuse(self, fault):
        if fault not in self.faults:
            ours = [one for one in traceback.extract_stack() if "knf_forecast/" in one.filename]
            self.faults[fault] = [f"{one.filename}:{one.lineno}" for one in ours[-1:]]

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__" and function.__self__ is torch.Tensor.device and is_on_gpu(args[0]):
            return GPU
        arguments = tree_leaves((args, kwargs))
        on_gpu = _result_is_on_gpu(name, args, arguments)
        if "mps" in map(_device_type, arguments):
            args, kwargs = tree_map(lambda v: "cpu" if _device_type(v) else v, (args, kwargs))
        self.busy = on_gpu
        self.calls += on_gpu
        try:
            result = function(*args, **kwargs)
        finally:
            self.busy = False
        if name in _MOVES and result is args[0] and is_on_gpu(result) != on_gpu:
            result = result.clone()
        for tensor in filter(torch.is_tensor, tree_leaves(result) if on_gpu else ()):
            if not any(tensor is argument for argument in arguments):
                tensor._on_gpu = True
                if tensor.dtype == torch.float64:
                    self.refuse(f"float64 from {name}")
        return result


class _KernelCheck(TorchDispatchMode):
    """Sees the ATen operators that each of torch's functions comes down to."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.name().removeprefix("aten::")
        if self.gpu.busy and not runs_on_gpu(name):
            self.gpu.refuse(f"no kernel for {name}")
        return operator(*args, **(kwargs or {}))


@contextmanager
def apple_gpu():
    """Yield the stand-in, which watches all of torch's work inside the block."""
    gpu = AppleGPU()
    with gpu, _KernelCheck(gpu):
        yield gpu


class AppleStrategy(SingleDeviceStrategy):
    """Has Lightning put the weights and each batch on the stand-in, and take the weights back."""

    def _tag_weights(self, on_gpu):
        for tensor in (*self.model.parameters(), *self.model.buffers()):
            assert not (on_gpu and tensor.dtype == torch.float64), "float64 weights on the GPU"
            tensor._on_gpu = on_gpu

    def model_to_device(self):
        self._tag_weights(True)

    def batch_to_device(self, batch, device=None, dataloader_idx=0):
        return super().batch_to_device(batch, GPU, dataloader_idx)

    def teardown(self):
        self._tag_weights(False)
        super().teardown()
