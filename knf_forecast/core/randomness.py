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
_TURN = threading.RLock()


@contextmanager
def private_generator() -> Iterator[None]:
    """Have torch's generator alone for a while, and leave it as it was."""
    with _TURN, torch.random.fork_rng(devices=[]):
        yield


def seed_of(random_state: Any) -> int:
    """A seed from an int, a `RandomState`, which is not moved, or None."""
    fresh = random_state is None
    source = np.random.RandomState() if fresh else check_random_state(deepcopy(random_state))
    return int(source.randint(2**31 - 1))


@contextmanager
def seeded(random_state: Any) -> Iterator[int]:
    """As `private_generator`, and seeded. Yields the seed."""
    with private_generator():
        torch.default_generator.manual_seed(seed := seed_of(random_state))
        yield seed
