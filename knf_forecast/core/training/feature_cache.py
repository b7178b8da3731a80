"""A random sample of training windows whose features are computed once and used many times.

Most of a forward pass goes to the shock gate and to the local and feedback operators, which come
before the encoder. The gate never trains. If training freezes the operators too, their results for
a window never change and can be cached.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor, nn

from knf_forecast.core.data.batch import Batch, map_tensors
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.delay import DelayDynamics
from knf_forecast.core.model.network import CachedFeatures, KoopmanNetwork

# With this many rows (windows times channels) and a lookback this short, nothing is cached: the
# data has something to teach the two operators, and they cost little.
_AMPLE_ROWS = 100_000
_SHORT_LOOKBACK = 128
_MOST_CACHED_VALUES = 60_000_000  # the cache's budget of memory, in numbers
_FEWEST_WINDOWS = 64
_VALUES_PER_BATCH = 60_000  # features are computed for this many lookback values at a time
# A cached window is drawn about once for every 28 steps of its lookback, from 2 to 18 times. Long
# windows hardly differ from their neighbours, so reusing them loses little; short ones overfit.
_USES_RANGE = (2, 18)
_LOOKBACK_PER_USE = 28
_OVERSAMPLING = 8  # a small set is sampled this many times over, so that hardly a window is missed


def cached_operator_weights(network: KoopmanNetwork, windows: int) -> list[nn.Parameter] | None:
    """Return the weights to freeze while features are cached, or None if no cache is to be used.

    `windows` is the number of training windows. One cache serves all members, so they must have
    the same local and feedback operators, and one encoding must cover the output chunk.
    """
    config = network.config
    if windows * config.layout.channels >= _AMPLE_ROWS and config.lookback <= _SHORT_LOOKBACK:
        return None
    if config.parts.gradient_covariates or config.bundle < config.steps_ahead:
        return None
    by_member = []
    for index in range(config.members):
        dynamics = network.member(index).dynamics
        if not isinstance(dynamics, DelayDynamics):
            return None
        operators = [one for one in (dynamics.local, dynamics.feedback) if one is not None]
        by_member.append([weight for one in operators for weight in one.parameters()])
    for weights in by_member[1:]:
        if not all(map(torch.equal, by_member[0], weights)):
            return None
    return [weight for weights in by_member for weight in weights]


def with_features(network: KoopmanNetwork, batch: Batch) -> Batch:
    """Return `batch` with its features computed, so that repeated forecasts of it are fast."""
    return replace(batch, features=_compute_in_batches(network, len(batch.past), batch.rows))


class FeatureCache:
    """A sample of `windows` with their features, large enough for training to make `draws` from it.

    Three quarters of the sample come from `early`, the windows that are not held out, and the last
    quarter from all windows; without `early`, all of it does. The cache keeps no reference to the
    network, so it is cheap to send to a data loader's workers.
    """

    def __init__(
        self,
        network: KoopmanNetwork,
        windows: Windows,
        early: Windows | None,
        draws: int,
        seed: int,
    ) -> None:
        count = _sample_size(network, len(windows), draws)
        early_count = 0 if early is None else 3 * count // 4
        rng = np.random.default_rng(seed)
        from_early = (windows if early is None else early).random_places(rng, early_count)
        from_all = windows.random_places(rng, count - early_count)
        # A window that was sampled several times is stored once.
        places, index = np.unique(np.hstack([from_early, from_all]), return_inverse=True, axis=1)
        self.series, self.origins = places
        self.early_sample, self.full_sample = np.split(index.ravel(), [early_count])
        self.features = _compute_in_batches(
            network,
            len(self.series),
            lambda rows: windows.gather(self.series[rows], self.origins[rows]),
        )
        # The features hold all that the network needs of the covariates.
        self.windows = replace(windows, panel=windows.panel.without("effect", "future", "past"))

    def draw(self, rng: np.random.Generator, count: int, early: bool) -> Batch:
        """Return `count` random windows with their features, from the early windows or from all."""
        index = rng.choice(self.early_sample if early else self.full_sample, count)
        rows = torch.from_numpy(index)
        batch = self.windows.gather(self.series[index], self.origins[index])
        features = map_tensors(lambda values: values.index_select(0, rows), self.features)
        return replace(batch, features=features)


def _sample_size(network: KoopmanNetwork, available: int, draws: int) -> int:
    """Return how many windows to sample, with replacement, from those `available`."""
    config = network.config
    # About how many numbers are cached for one window.
    values = config.layout.channels * (config.lookback + 16 * config.steps_ahead + 180)
    uses = int(np.clip(config.lookback // _LOOKBACK_PER_USE, *_USES_RANGE))
    count = max(min(draws // uses, _MOST_CACHED_VALUES // values), _FEWEST_WINDOWS)
    return max(count, _OVERSAMPLING * available) if available <= count else count


def _compute_in_batches(
    network: KoopmanNetwork, count: int, select: Callable[[slice], Batch]
) -> CachedFeatures:
    """Return the features of `count` windows on the CPU; `select` gives a slice of the windows."""
    config = network.config
    size = max(_VALUES_PER_BATCH // (config.layout.channels * config.lookback), 1)

    def allocate(values: Tensor) -> Tensor:
        return torch.empty(count, *values.shape[1:], dtype=values.dtype, device="cpu")

    # The result is filled in place, since joining the batches would need twice the memory.
    result = None
    for start in range(0, count, size):
        rows = slice(start, start + size)
        features = network.compute_features(select(rows).to(network.calibration.device))
        if result is None:
            result = map_tensors(allocate, features)
        map_tensors(Tensor.copy_, map_tensors(itemgetter(rows), result), features)
    if result is None:
        raise ValueError("Features cannot be computed for an empty set of windows.")
    return result
