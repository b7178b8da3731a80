"""Where training starts: at a pretrained network, at the shipped prior, or at random weights."""

import warnings
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch

from knf_forecast.core.config import DESIGN, Architecture, Config, resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.statistics import statistics_of, times_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.storage import build, read_network
from knf_forecast.core.training.plan import is_control

_PRIOR = Path(__file__).parents[2] / "prior" / "prior.json"
_FREE_SWITCHES = ("cross_channel", "calendar", "bundle", "loss")
_MEMBER_NOISE = 0.05


@cache
def shipped() -> KoopmanNetwork:
    """The prior itself, to be copied from and never changed."""
    return read_network(_PRIOR)[0]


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


def initialise(network: KoopmanNetwork, windows: Windows, training: str, preset: str) -> bool:
    """Give a new network its data's statistics, and the prior's weights if it is wanted and fits.

    Returns whether it started at the prior.
    """
    network.statistics |= statistics_of(windows)
    network.times = times_of(windows)
    layout = network.config.layout
    if training == "none" and (layout.past or layout.future or layout.static):
        warnings.warn(
            "Covariates have no effect on a model that is not trained, since their effects are "
            "learned in `fit`. Leave them out, or use training='auto'.",
            stacklevel=2,
        )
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


def from_pretrained(source: KoopmanNetwork, panel: Panel, trains: bool) -> KoopmanNetwork:
    """`source` itself or, for other columns, a new network with what can be carried over."""
    if source.config.layout == panel.layout:
        return source
    if source.config.architecture.dynamics == "segment" or not trains:
        raise ValueError(f"The model was pretrained on {source.config.layout}; got {panel.layout}.")
    network = KoopmanNetwork(replace(source.config, layout=panel.layout, design=DESIGN))
    network.statistics |= statistics_of(Windows.of(panel, network.config))
    transfer(source, network)
    return network


def warn_untrained(**arguments: Any) -> None:
    """Say which of the given training arguments go unused, because nothing is trained."""
    if names := [f"`{name}`" for name, value in arguments.items() if value]:
        warnings.warn(
            f"The model is set not to train, so it does not use {', '.join(names)}.", stacklevel=3
        )


def prior_for(config: Config) -> KoopmanNetwork:
    """The prior alone, for windows of the lengths and columns of `config`."""
    plain = resolve(config.lookback, config.horizon, non_negative=config.non_negative)
    network = build(replace(plain, shift=config.shift, layout=config.layout))
    transfer(shipped(), network)
    return network.eval()


@torch.no_grad()
def transfer(source: KoopmanNetwork, target: KoopmanNetwork) -> None:
    """Copy all but the control weights. Those indexed by age are cut, or extended with zeros.

    Members beyond the source's own get a jittered encoder, so that they differ from the start.
    """
    for index in range(target.config.members):
        given = source.member(index % source.config.members).state_dict()
        for name, weight in target.member(index).state_dict().items():
            if is_control(f".{name}") or name not in given:
                continue
            values = given[name][: len(weight)]
            weight.zero_()[: len(values)] = values
            if index >= source.config.members and ".encoder." in name:
                weight.mul_(1 + _MEMBER_NOISE * torch.randn_like(weight))
