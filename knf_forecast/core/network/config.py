"""The sizes and constants of a network, which a saved model holds beside its weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Season = tuple[int, float, float, float]


@dataclass(frozen=True)
class NetworkConfig:
    """All that fixes the shapes and the meaning of the weights."""

    step_width: int = 32  # of the hidden state of each step
    summary_width: int = 160  # of the hidden state of the whole window
    head_width: int = 96  # of the hidden state of each step ahead
    layers: int = 2  # of each reader but the last, which has one
    rounds: int = 2  # how often the modes are estimated, and their errors read
    # The measurement functions are y itself and, for each of these, log(y + offset * typical y).
    offsets: tuple[float, ...] = (0.3, 0.02)
    # Each season has one of the window's two periods and, before the gates change them, a memory in
    # cycles, the logarithm of a prior weight on zero, and the logit of its harmonics' share. The
    # last season follows what the first has missed in the newest cycles.
    seasons: tuple[Season, ...] = ((0, 12.0, -4.0, 1.0), (1, 8.0, -3.0, 0.5), (0, 1.5, 0.5, -0.5))
    echoes: int = 2  # the course of the level in so many earlier cycles may repeat
    # A line is fitted for each of these memories, which are in steps before the gates change them.
    memories: tuple[float, ...] = (1.0, 4.0, 16.0, 100.0)
    # The local operator reads the mean of the steps between each of these lags and the one before.
    lags: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 23, 32, 45, 64, 90, 128)
    octaves: int = 9  # the variogram has the lags 1, 2, 4, and so on, to this many
    # The probabilities whose quantiles are forecast. They are symmetric about the median.
    levels: tuple[float, ...] = (0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "NetworkConfig":
        """Return the configuration that `asdict` gave, whose tuples JSON may have made lists."""

        def frozen(value: Any) -> Any:
            return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

        return cls(**{name: frozen(value) for name, value in saved.items()})

    @property
    def functions(self) -> int:
        """Return K, the number of measurement functions."""
        return 1 + len(self.offsets)
