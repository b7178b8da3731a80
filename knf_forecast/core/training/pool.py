"""Windows that are described once and trained on many times.

Most of a forward pass goes to the local and feedback operators. A trained network leaves those as
they are, so what they find in a window can be kept.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from knf_forecast.core.config import DESIGN
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.default import DelayDynamics
from knf_forecast.core.model.network import KoopmanNetwork

_MOST_VALUES = 25_000_000
_BATCH_VALUES = 60_000
USES = 8  # how often training draws each window, if there are enough of them


def lag_weights(network: KoopmanNetwork) -> list[nn.Parameter] | None:
    """The weights that must stay fixed for a pool to hold; None if the network cannot use one."""
    config = network.config
    if config.design != DESIGN or config.bundle < config.reach:
        return None
    each = []
    for index in range(config.members):
        if not isinstance(dynamics := network.member(index).dynamics, DelayDynamics):
            return None
        each.append(
            [w for op in (dynamics.local, dynamics.feedback) if op for w in op.parameters()]
        )
    shared = all(
        torch.equal(a, b) for other in each[1:] for a, b in zip(each[0], other, strict=True)
    )
    return [weight for weights in each for weight in weights] if shared else None


def described(network: KoopmanNetwork, batch: Batch) -> Batch:
    """`batch` with its description."""
    size = _batch_size(network)
    parts = [batch.rows(slice(start, start + size)) for start in range(0, len(batch.past), size)]
    return replace(batch, described=_joined([network.describe(part) for part in parts]))


class Pool:
    """Random windows for `draws` of them to be drawn from; `early` tells which are not held out."""

    def __init__(
        self, network: KoopmanNetwork, windows: Windows, early: Windows, draws: int, seed: int
    ) -> None:
        config, self.windows = network.config, windows
        values = config.layout.channels * (config.lookback + 14 * config.reach + 120)
        count = max(min(draws // USES, _MOST_VALUES // values), 64)
        # A small set is drawn more often than that, so that hardly any window is left out.
        count = max(count, 8 * len(windows)) if len(windows) <= count else count
        rng = np.random.default_rng(seed)
        first, second = early.random_places(rng, count), windows.random_places(rng, count // 2)
        (self.series, self.origins), index = np.unique(
            np.hstack([first, second]), False, True, axis=1
        )
        self.early, self.all = index[:count], index[count:]
        size, parts = _batch_size(network), []
        for start in range(0, len(self.series), size):
            rows = slice(start, start + size)
            parts.append(network.describe(windows.gather(self.series[rows], self.origins[rows])))
        self.described = _joined(parts)
        self.windows = replace(windows, panel=windows.panel.without("effect", "future", "past"))
        # Where series share their units, a calm window must not count for more than a wild one.
        scale, alike = self.described["scale"].mT, torch.from_numpy(windows.alike)
        usual = torch.from_numpy(windows.levels_and_sizes[1][self.series]).unsqueeze(1)
        self.emphasis = torch.where(alike, 2 * scale / (scale + usual), 1.0).nan_to_num()

    def draw(self, rng: np.random.Generator, count: int, early: bool) -> Batch:
        """Random windows, from the early ones or from all."""
        index = rng.choice(self.early if early else self.all, count)
        rows = torch.from_numpy(index)
        batch = self.windows.gather(self.series[index], self.origins[index])
        batch.described = {name: v.index_select(0, rows) for name, v in self.described.items()}
        emphasis = self.emphasis.index_select(0, rows)
        batch.weight = emphasis if batch.weight is None else batch.weight * emphasis
        return batch


def _batch_size(network: KoopmanNetwork) -> int:
    return max(_BATCH_VALUES // (network.config.layout.channels * network.config.lookback), 1)


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
