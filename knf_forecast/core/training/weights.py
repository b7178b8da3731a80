"""Copy a network's weights, move them part of the way back, and undo a change that fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

import torch
from torch import Tensor

from knf_forecast.core.model.network import KoopmanNetwork

Weights = dict[str, Tensor]


def is_head_weight(name: str) -> bool:
    """Return whether a weight belongs to a head that is trained on the user's data alone.

    Those heads are not pretrained, so they have a learning rate and a kept share of their own.
    """
    return ".control." in name


def snapshot(network: KoopmanNetwork) -> Weights:
    """Return a copy of the weights that gradients train."""
    return {name: weight.detach().clone() for name, weight in network.named_parameters()}


@torch.no_grad()
def restore(network: KoopmanNetwork, weights: Weights) -> None:
    """Put a snapshot back into the network."""
    for name, weight in network.named_parameters():
        weight.copy_(weights[name])


def interpolate(start: Weights, end: Weights, body_share: float, head_share: float) -> Weights:
    """Return weights that lie part of the way from `start` to `end`.

    The heads go `head_share` of the way, and all other weights `body_share` of it.
    """
    return {
        name: start[name]
        .to(weight)
        .lerp(weight, head_share if is_head_weight(name) else body_share)
        for name, weight in end.items()
    }


@contextmanager
def unchanged_on_failure(network: KoopmanNetwork) -> Iterator[None]:
    """Put the whole network back as it was if anything stops the block, Ctrl-C included."""
    before = deepcopy(network.state_dict())
    dtype = network.calibration.dtype
    try:
        yield
    except BaseException:
        network.to(dtype).load_state_dict(before)
        raise
    finally:
        network.zero_grad()
