"""The predefined measurement functions, G in the paper."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "x": lambda v: v,
    "x^2": lambda v: v * v,
    "x^3": lambda v: v * v * v,
    "x^4": lambda v: (v * v).square(),
    "exp": torch.exp,
    "sin": torch.sin,
    "cos": torch.cos,
}
_UNBOUNDED = ("x^2", "x^3", "x^4", "exp")


def paper_dictionary(segment: int) -> tuple[str, ...]:
    """Powers to four, one exponential, and a sine and a cosine for each step of a segment."""
    return ("x", "x^2", "x^3", "x^4", "exp") + ("sin",) * segment + ("cos",) * segment


def grouped(names: Sequence[str]) -> list[int]:
    """The positions of `names` in the order that `Measurements` expects its inputs."""
    return sorted(range(len(names)), key=lambda i: list(FUNCTIONS).index(names[i]))


class Measurements(nn.Module):
    """Apply a dictionary of functions, each kind to its whole group of inputs at once."""

    def __init__(self, names: Sequence[str], bounded: bool) -> None:
        super().__init__()
        self.groups = Counter(names[i] for i in grouped(names))
        self.bounded = bounded

    def forward(self, latent: Tensor) -> Tensor:
        """G(V): (..., measurements) to the same shape."""
        groups = zip(self.groups, latent.split(list(self.groups.values()), -1), strict=True)
        measured = [
            FUNCTIONS[name](group.tanh() if self.bounded and name in _UNBOUNDED else group)
            for name, group in groups
        ]
        return torch.cat(measured, -1)
