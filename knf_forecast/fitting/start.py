"""The weights that a fit starts from: the pretrained ones, random ones, or an earlier fit's.

The pretrained weights ship with the package, and were trained on synthetic series alone.
"""

import warnings
from copy import deepcopy
from dataclasses import fields, replace
from typing import Any

import torch

from knf_forecast.core.config import Architecture, Config, NetworkParts, resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.statistics import statistics_of, time_structure_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.weights import is_head_weight
from knf_forecast.persistence.networks import build_network, network_class, pretrained_network

# The pretrained weights suit a network whatever these architecture switches are.
_FREE_SWITCHES = ("cross_channel", "calendar", "bundle", "loss")
# Each further member of an ensemble starts with its encoder's weights jittered by this share.
_MEMBER_JITTER = 0.05


def starts_warm(config: Config, training: str) -> bool:
    """Return whether a new network starts from the pretrained weights.

    Raises an error if it cannot, and is not to be trained either.
    """
    conflicts = _conflicting_switches(config)
    if training == "none" and conflicts:
        raise ValueError(
            f"Forecasting without training needs the pretrained weights, which do not fit a "
            f"network with other {conflicts}. Use the default preset, or let the model train."
        )
    return training != "scratch" and not conflicts


def initialise(network: KoopmanNetwork, windows: Windows, training: str, preset: str) -> None:
    """Give a new network its data's statistics, and the pretrained weights if they are wanted.

    No fit trains the shock gate, so a network that starts from scratch gets the pretrained one too.
    """
    network.statistics |= statistics_of(windows)
    network.times = time_structure_of(windows)
    layout = network.config.layout
    if training == "none" and (layout.past or layout.future or layout.static):
        warnings.warn(
            "Covariates have no effect on a model that is not trained, since their effects are "
            "learned in `fit`. Leave them out, or use training='auto'.",
            stacklevel=2,
        )
    if starts_warm(network.config, training):
        transfer(pretrained_network(), network)
        network.keep_pretrained(training != "none" and network.replays)
        return
    _transfer_gate(pretrained_network(), network)
    if training == "auto" and preset != "paper":
        warnings.warn(
            "The pretrained weights do not fit a network with other "
            f"{_conflicting_switches(network.config)}, so this model trains from scratch. Pass "
            "training='scratch' to choose that without this warning.",
            stacklevel=2,
        )


def adapted_to(source: KoopmanNetwork, panel: Panel, trains: bool) -> KoopmanNetwork:
    """Return `source` if it has the panel's columns, or else a new network with its weights."""
    if source.config.layout == panel.layout:
        return source
    if source.config.architecture.dynamics == "segment" or not trains:
        raise ValueError(f"The model was pretrained on {source.config.layout}; got {panel.layout}.")
    # The source's weights suit its own parts, unless those tie them to its columns.
    parts = source.config.parts if source.config.parts.regression else NetworkParts()
    config = replace(source.config, layout=panel.layout, parts=parts)
    network = network_class(config)(config)
    network.statistics |= statistics_of(Windows.of(panel, network.config))
    transfer(source, network)
    network.pretrained = deepcopy(source.pretrained)
    return network


def pretrained_for(config: Config) -> KoopmanNetwork:
    """Return a default network with the pretrained weights, for the lengths of `config`."""
    default = resolve(config.lookback, config.horizon, non_negative=config.non_negative)
    network = build_network(replace(default, shift=config.shift, layout=config.layout))
    transfer(pretrained_network(), network)
    return network.eval()


@torch.no_grad()
def transfer(source: KoopmanNetwork, target: KoopmanNetwork) -> None:
    """Copy all weights but the heads'. Those indexed by lag are cut, or extended with zeros.

    Members beyond the source's own get a jittered encoder, so that they differ from the start.
    """
    _transfer_gate(source, target)
    for index in range(target.config.members):
        source_weights = source.member(index % source.config.members).state_dict()
        for name, weight in target.member(index).state_dict().items():
            if is_head_weight(f".{name}") or name not in source_weights:
                continue
            values = source_weights[name][: len(weight)]
            weight.zero_()
            weight[: len(values)] = values
            if index >= source.config.members and ".encoder." in name:
                weight.mul_(1 + _MEMBER_JITTER * torch.randn_like(weight))


def warn_of_unused(**arguments: Any) -> None:
    """Warn of those training `arguments` that were given, when the model is set not to train."""
    names = [f"`{name}`" for name, value in arguments.items() if value]
    if names:
        message = f"The model is set not to train, so it does not use {', '.join(names)}."
        warnings.warn(message, stacklevel=3)


def _transfer_gate(source: KoopmanNetwork, target: KoopmanNetwork) -> None:
    """Give `target`, if it has a shock gate, that of `source` or else the pretrained one."""
    if target.gate is None:
        return
    gate = pretrained_network().gate if source.gate is None else source.gate
    assert gate is not None
    target.gate.load_state_dict(gate.state_dict())


def _conflicting_switches(config: Config) -> list[str]:
    """Return the architecture switches in which `config` differs from the pretrained network."""
    names = [field.name for field in fields(Architecture) if field.name not in _FREE_SWITCHES]
    default = Architecture()
    return [name for name in names if getattr(config.architecture, name) != getattr(default, name)]
