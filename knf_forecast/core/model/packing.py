"""Turn the parts that regression fits into named tensors and back, so that they save as weights."""

import json
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.feedback import FeedbackUse
from knf_forecast.core.model.fitted_operator import Coordinates, FittedOperator, Lift
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing
from knf_forecast.core.model.special_days import SpecialDays

# Saved models hold these keys and the classes' field names. The classes may move or be renamed.
_CLASS_OF_KEY: dict[str, Any] = {
    "forcing": Forcing,
    "basis": Basis,
    "scales": CovariateScales,
    "special_days": SpecialDays,
    "operator": FittedOperator,
    "frame": Coordinates,
    "lift": Lift,
    "times": TimeStructure,
    "feedback_use": FeedbackUse,
}
_KEY_OF_CLASS = {kind: key for key, kind in _CLASS_OF_KEY.items()}


def pack(parts: Any) -> dict[str, Tensor]:
    """Return each tensor under a number, and under "structure" the JSON that says where it goes.

    `parts` may nest the classes above, tuples, tensors and plain values.
    """
    tensors: dict[str, Tensor] = {}

    def to_plain_data(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = str(len(tensors))
            tensors[name] = value
            return {"tensor": name}
        if is_dataclass(value):
            content = {f.name: to_plain_data(getattr(value, f.name)) for f in fields(value)}
            return {_KEY_OF_CLASS[type(value)]: content}
        if isinstance(value, tuple):
            return [to_plain_data(item) for item in value]
        return value

    structure = json_tensor(to_plain_data(parts))
    return tensors | {"structure": structure}


def unpack(tensors: dict[str, Tensor]) -> Any:
    """Rebuild the parts that `pack` was given."""

    def rebuild(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(rebuild(item) for item in value)
        if not isinstance(value, dict):
            return value
        ((key, content),) = value.items()
        if key == "tensor":
            return tensors[content]
        return _CLASS_OF_KEY[key](**{name: rebuild(item) for name, item in content.items()})

    return rebuild(read_json_tensor(tensors["structure"]))


def json_tensor(value: Any) -> Tensor:
    """Return plain data as a tensor of the bytes of its JSON text."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def read_json_tensor(tensor: Tensor) -> Any:
    """Return the plain data that `json_tensor` encoded."""
    return json.loads(tensor.cpu().numpy().tobytes())
