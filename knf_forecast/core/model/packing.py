"""Turn the parts that regression fits into named tensors and back, so that they save as weights."""

import json
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from knf_forecast.core.config import NetworkParts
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
# In a network's extra state: the prefix of the fitted parts, and the key of the list of optional
# parts. Every other key is one of the network's statistics.
FITTED_PREFIX = "fitted."
PARTS_KEY = "parts"


class FittedParts(NamedTuple):
    """What a fit gives a network without gradients. Older saved networks hold the first few."""

    times: TimeStructure = TimeStructure()
    forcing: Forcing | None = None
    operators: tuple[FittedOperator, ...] = ()
    feedback_use: FeedbackUse = FeedbackUse()


def to_extra_state(
    statistics: dict[str, Tensor], fitted: FittedParts, parts: NetworkParts
) -> dict[str, Tensor]:
    """Return all that a network has besides its weights, as one table of tensors."""
    packed = {FITTED_PREFIX + name: values for name, values in pack(fitted).items()}
    # Weights can be loaded without their configuration, so they record which parts they have.
    return statistics | packed | {PARTS_KEY: json_tensor(vars(parts))}


def from_extra_state(state: dict[str, Tensor]) -> tuple[dict[str, Tensor], FittedParts]:
    """Return the statistics and the fitted parts that `to_extra_state` was given, on the CPU."""
    statistics = {}
    packed = {}
    for name, values in state.items():
        if name.startswith(FITTED_PREFIX):
            packed[name.removeprefix(FITTED_PREFIX)] = values.cpu()
        elif name != PARTS_KEY:
            statistics[name] = values.cpu()
    return statistics, FittedParts(*unpack(packed)) if packed else FittedParts()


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
