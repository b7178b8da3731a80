"""Windows and tensors in double precision, built from arrays."""

import numpy as np
import torch

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.window import Window


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def rows(*values):
    """Return numbers or series as (1, 1, rows, time): one window, under one function."""
    return torch.tensor(np.array(values, float)).view(1, 1, len(values), -1)


def window_of(values, periods=(1, 1), non_negative=False, offsets=NetworkConfig.offsets):
    past = torch.tensor(np.array(values, float))[None]
    return Window.of(past, torch.tensor([[non_negative]]), periods, offsets, torch.float64)
