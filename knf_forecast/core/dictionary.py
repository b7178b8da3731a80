"""The dictionary of measurement functions (observables): G in the paper.

A measurement is the name of a built-in function, or a user's own function of a tensor.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Measurement = str | Callable[[Tensor], Tensor]
# The order matters: the paper's network holds its measurements grouped by function, in this order.
USUAL_MEASUREMENTS = ("x", "x^2", "x^3", "x^4", "exp", "sin", "cos")


def check_measurement(given: Any) -> None:
    """Refuse anything but a known name, or a function that acts on each value by itself."""
    if callable(given):
        values = torch.linspace(0.1, 0.9, 6).view(2, 3)
        whole, first = given(values), given(values[:1, :2])
        is_tensor = isinstance(whole, Tensor) and whole.shape == values.shape
        if not is_tensor or not torch.allclose(whole[:1, :2], first, equal_nan=True):
            raise ValueError(
                f"The function {name_of(given)} in `measurements` must return a tensor of the "
                "shape that it is given, and act on each value by itself, as torch.tanh does."
            )
    elif not (isinstance(given, str) and re.fullmatch(r"x|x\^([2-9]|[1-9]\d+)|exp|sin|cos", given)):
        raise ValueError(
            "`measurements` takes 'x', whole powers such as 'x^2', 'exp', 'sin', 'cos', and torch "
            f"functions; received {given!r}."
        )


def measure(measurement: Measurement, values: Tensor) -> Tensor:
    """Apply one measurement function to every value."""
    if callable(measurement):
        return measurement(values)
    if measurement.startswith("x"):
        return values ** int(measurement[2:] or 1)
    return getattr(torch, measurement)(values)


def name_of(measurement: Measurement) -> str:
    """Return the name of a built-in function, or of a user's own."""
    if isinstance(measurement, str):
        return measurement
    return getattr(measurement, "__name__", type(measurement).__name__)


def formula(measurement: Measurement, argument: str) -> str:
    """Return how to write the function of `argument`, such as "y^2" or "tanh(y)"."""
    if isinstance(measurement, str) and measurement.startswith("x"):
        return argument + measurement[1:]
    return f"{name_of(measurement)}({argument})"


def order_by_function(measurements: Sequence[Measurement]) -> list[int]:
    """Return the positions that group `measurements` by function, the usual ones first."""
    known = list(dict.fromkeys([*USUAL_MEASUREMENTS, *measurements]))
    return sorted(range(len(measurements)), key=lambda at: known.index(measurements[at]))
