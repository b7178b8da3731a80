"""Turn the parts that regression fits into named tensors and back, so that they save as weights."""

import json
from typing import Any, NamedTuple

from torch import Tensor

from knf_forecast.persistence.retired.feedback import FeedbackUse
from knf_forecast.persistence.retired.fitted_operator import Coordinates, FittedOperator, Lift
from knf_forecast.persistence.retired.forcing import Basis, CovariateScales, Forcing
from knf_forecast.persistence.retired.special_days import SpecialDays
from knf_forecast.persistence.retired.statistics import TimeStructure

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


def read_json_tensor(tensor: Tensor) -> Any:
    """Return the plain data that `json_tensor` encoded."""
    return json.loads(tensor.cpu().numpy().tobytes())
