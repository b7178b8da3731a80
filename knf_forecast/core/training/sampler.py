"""Draw the batches that gradient training reads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.feature_cache import FeatureCache
from knf_forecast.core.training.regression_stage import with_forcing
from knf_forecast.core.training.schedule import Schedule


class WindowSampler:
    """Draws random windows: those of the trial at first, and all of them once it is over.

    A data loader sends this object to its worker processes, so it holds data and no network.
    """

    def __init__(self, schedule: Schedule, seed: int) -> None:
        self.schedule = schedule
        self.seed = seed
        # It is a tensor so that persistent workers can share it.
        self.epoch = torch.zeros((), dtype=torch.int64)
        self._windows = schedule.windows
        self._trial_windows = schedule.trial_windows
        self._cache: FeatureCache | None = None

    def precompute(self, network: KoopmanNetwork, cache_features: bool) -> None:
        """Compute once what every batch would otherwise compute: the forcing, and the features.

        Features may be cached only if the weights that make them are frozen.
        """
        schedule = self.schedule
        self._windows = with_forcing(schedule.windows, network.forcing)
        self._trial_windows = replace(schedule.trial_windows, panel=self._windows.panel)
        if cache_features:
            draws = schedule.plan.steps * schedule.loader_batch_size
            self._cache = FeatureCache(
                network, self._windows, self._trial_windows, draws, self.seed
            )

    def release(self) -> None:
        """Free the memory that `precompute` took."""
        self._windows = self.schedule.windows
        self._trial_windows = self.schedule.trial_windows
        self._cache = None

    def draw(self, key: Sequence[int], count: int) -> Batch:
        """Return `count` random windows, which are the same for the same `key` and phase."""
        rng = np.random.default_rng([self.seed, *key])
        in_trial = bool(self.epoch < self.schedule.trial_epochs)
        if self._cache is not None:
            return self._cache.draw(rng, count, in_trial)
        return (self._trial_windows if in_trial else self._windows).draw(rng, count)

    def at(self, index: np.ndarray) -> Batch:
        """Return windows by their index among all of them, for a plain pass."""
        return self._windows.at(index)
