"""The parts that regression fits, as named tensors and back, so that they save like weights."""

import json
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.data.statistics import Times
from knf_forecast.core.model.fitted_operator import FittedOperator, Frame, Lift
from knf_forecast.core.model.forcing import Basis, Forcing, Scales

# Saved models hold these keys, so the classes are free to move or to be renamed.
_KINDS: dict[str, Any] = {
    "forcing": Forcing,
    "basis": Basis,
    "scales": Scales,
    "operator": FittedOperator,
    "frame": Frame,
    "lift": Lift,
    "times": Times,
}
_KEYS = {kind: key for key, kind in _KINDS.items()}


def pack(parts: Any) -> dict[str, Tensor]:
    """Each tensor under a number, and under "structure" the JSON that says where they belong."""
    tensors: dict[str, Tensor] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors[name := str(len(tensors))] = value
            return {"tensor": name}
        if is_dataclass(value):
            return {_KEYS[type(value)]: {name: plain(v) for name, v in vars(value).items()}}
        return [plain(one) for one in value] if isinstance(value, tuple) else value

    text = json.dumps(plain(parts))
    return tensors | {"structure": torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)}


def unpack(tensors: dict[str, Tensor]) -> Any:
    """Invert `pack`."""

    def built(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(built, value)) if isinstance(value, list) else value
        ((key, content),) = value.items()
        if key == "tensor":
            return tensors[content]
        return _KINDS[key](**{name: built(v) for name, v in content.items()})

    return built(json.loads(tensors["structure"].numpy().tobytes()))
