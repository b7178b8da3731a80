"""The shipped prior: weights trained on synthetic series, from which `fit` starts."""

import warnings
from dataclasses import fields
from functools import cache
from pathlib import Path

import torch

from knf_forecast.core.config import Architecture, Config
from knf_forecast.core.network import KoopmanNetwork
from knf_forecast.core.plan import is_control
from knf_forecast.core.storage import read_network

_FREE_SWITCHES = ("cross_channel", "bundle", "loss")
_MEMBER_NOISE = 0.05


@cache
def shipped() -> KoopmanNetwork:
    """The prior itself, to be copied from and never changed."""
    return read_network(Path(__file__).with_name("prior.json"))[0]


def misfits(config: Config) -> list[str]:
    """The switches that keep a network from starting at the prior."""
    ours, theirs = config.architecture, Architecture()
    names = [field.name for field in fields(ours) if field.name not in _FREE_SWITCHES]
    return [name for name in names if getattr(ours, name) != getattr(theirs, name)]


def starts_warm(config: Config, training: str) -> bool:
    """Whether a new network starts at the prior; refuses to leave a random one untrained."""
    if training == "none" and (names := misfits(config)):
        raise ValueError(
            f"Forecasting without training needs the prior, which does not fit a network with "
            f"other {names}. Use the default preset, or let the model train."
        )
    return training != "scratch" and not misfits(config)


def initialise(network: KoopmanNetwork, training: str, preset: str) -> bool:
    """Start a new network at the prior if it is wanted and fits. Returns whether it did."""
    if starts_warm(network.config, training):
        transfer(shipped(), network)
        return True
    if training == "auto" and preset != "paper":
        warnings.warn(
            f"The prior does not fit a network with other {misfits(network.config)}, so this model "
            "trains from scratch. Pass training='scratch' to choose that without this warning.",
            stacklevel=2,
        )
    return False


@torch.no_grad()
def transfer(source: KoopmanNetwork, target: KoopmanNetwork) -> None:
    """Copy all but the control weights. Those indexed by age are cut, or extended with zeros.

    Members beyond the source's own get a jittered encoder, so that they differ from the start.
    """
    for index in range(target.config.members):
        given = dict(source.member(index % source.config.members).named_parameters())
        for name, weight in target.member(index).named_parameters():
            if is_control(f".{name}"):
                continue
            values = given[name][: len(weight)]
            weight.zero_()[: len(values)] = values
            if index >= source.config.members and ".encoder." in name:
                weight.mul_(1 + _MEMBER_NOISE * torch.randn_like(weight))
