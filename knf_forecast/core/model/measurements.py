"""The fixed measurement functions (observables) that lift a latent vector: G in the paper."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

# The order matters: saved weights hold their measurements grouped by function, in this order.
FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "x": lambda v: v,
    "x^2": lambda v: v * v,
    "x^3": lambda v: v * v * v,
    "x^4": lambda v: (v * v).square(),
    "exp": torch.exp,
    "sin": torch.sin,
    "cos": torch.cos,
}


def paper_dictionary(segment: int) -> tuple[str, ...]:
    """Return the paper's functions: four powers, an exponential, `segment` sines and cosines."""
    return ("x", "x^2", "x^3", "x^4", "exp") + ("sin",) * segment + ("cos",) * segment


def order_by_function(names: Sequence[str]) -> list[int]:
    """Return the positions that sort `names` into the order of `FUNCTIONS`, keeping ties."""
    known = list(FUNCTIONS)
    return sorted(range(len(names)), key=lambda position: known.index(names[position]))


class Measurements(nn.Module):
    """Applies one named function to each entry of a vector.

    The entries are grouped by function, in the order of `FUNCTIONS`, so that each function is
    called once.
    """

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.groups = Counter(names[position] for position in order_by_function(names))

    def forward(self, latent: Tensor) -> Tensor:
        """Return G(V) for latent vectors V (..., measurements), in the same shape."""
        groups = latent.split(list(self.groups.values()), -1)
        pairs = zip(self.groups, groups, strict=True)
        return torch.cat([FUNCTIONS[name](group) for name, group in pairs], -1)
