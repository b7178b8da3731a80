"""Windows that are described once and trained on many times.

Most of a forward pass goes to the local and feedback operators. If training leaves those as
they are, what they find in a window can be kept.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from knf_forecast.core.config import DESIGN
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.default import DelayDynamics
from knf_forecast.core.model.network import KoopmanNetwork

_MOST_VALUES = 60_000_000
_AMPLE_ROWS = 100_000
_SHORT_LOOKBACK = 128
_BATCH_VALUES = 60_000
# How often each window is used, if there are enough. Neighbouring long windows are nearly the same,
# so they may be used more; eight uses overfitted M4 Weekly's short ones on validation cuts.
_USES, _STEPS_A_USE = (2, 8), 48


def lag_weights(network: KoopmanNetwork, windows: int) -> list[nn.Parameter] | None:
    """The weights that must stay fixed for a pool to hold; None if training should use no pool."""
    config = network.config
    # Ample data has something to teach those operators, and on short windows they cost little.
    if windows * config.layout.channels >= _AMPLE_ROWS and config.lookback <= _SHORT_LOOKBACK:
        return None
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
    return replace(batch, described=_describe(network, len(batch.past), batch.rows))


class Pool:
    """Random windows for `draws` of them to be drawn from; `early` tells which are not held out."""

    def __init__(
        self, network: KoopmanNetwork, windows: Windows, early: Windows, draws: int, seed: int
    ) -> None:
        config, self.windows = network.config, windows
        values = config.layout.channels * (config.lookback + 14 * config.reach + 120)
        uses = int(np.clip(config.lookback // _STEPS_A_USE, *_USES))
        count = max(min(draws // uses, _MOST_VALUES // values), 64)
        # A small set is drawn more often than that, so that hardly any window is left out.
        count = max(count, 8 * len(windows)) if len(windows) <= count else count
        rng = np.random.default_rng(seed)
        trial = 3 * count // 4
        places = np.hstack(
            [early.random_places(rng, trial), windows.random_places(rng, count - trial)]
        )
        (self.series, self.origins), index = np.unique(places, return_inverse=True, axis=1)
        self.early, self.all = np.split(index.ravel(), [trial])
        self.described = _describe(
            network,
            len(self.series),
            lambda rows: windows.gather(self.series[rows], self.origins[rows]),
        )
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


def _describe(
    network: KoopmanNetwork, count: int, windows: Callable[[slice], Batch]
) -> dict[str, Tensor]:
    """The description of `count` windows, made a few at a time and kept on the CPU."""
    config, whole = network.config, {}
    size = max(_BATCH_VALUES // (config.layout.channels * config.lookback), 1)
    for start in range(0, count, size):
        rows = slice(start, start + size)
        for name, values in network.describe(windows(rows).to(network.calibration.device)).items():
            if name not in whole:
                whole[name] = torch.empty(count, *values.shape[1:], dtype=values.dtype)
            whole[name][rows] = values
    return whole
