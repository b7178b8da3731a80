"""Use torch's random numbers without disturbing the caller's, or another thread's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_random_state

# torch's layers, its data loaders and darts all draw from one generator that threads share.
_GENERATOR_LOCK = threading.RLock()


@contextmanager
def private_generator() -> Iterator[None]:
    """Lock torch's generator against other threads, and restore its state afterwards."""
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]):
        yield


def seed_of(random_state: Any) -> int:
    """Return a seed drawn from an int or a `RandomState`, which is not advanced; fresh for None."""
    if random_state is None:
        source = np.random.RandomState()
    else:
        source = check_random_state(deepcopy(random_state))
    return int(source.randint(2**31 - 1))


@contextmanager
def seeded(random_state: Any) -> Iterator[int]:
    """Seed torch's generator and yield the seed, with the generator locked and later restored."""
    with private_generator():
        seed = seed_of(random_state)
        torch.default_generator.manual_seed(seed)
        yield seed
