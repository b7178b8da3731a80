"""The weights that a fit starts from: the pretrained ones, random ones, or an earlier fit's.

The pretrained weights ship with the package, and were trained on synthetic series alone.
"""

import warnings
from dataclasses import replace
from typing import Any

from knf_forecast.core.config import Architecture, Config
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.statistics import statistics_of, time_structure_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.default import DefaultModel
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.randomness import private_generator
from knf_forecast.persistence.pretrained import pretrained_network

# The pretrained weights fit no network in which one of these architecture switches is changed.
_FIXED_SWITCHES = ("dynamics", "hidden_size", "hidden_layers", "local_operator", "feedback")


def starts_warm(config: Config, training: str) -> bool:
    """Return whether a new model starts from the pretrained weights.

    Raises an error if it cannot, and is not to be trained either.
    """
    conflicts = _conflicting_switches(config)
    if training == "none" and conflicts:
        raise ValueError(
            f"Forecasting without training needs the pretrained weights, which do not fit a "
            f"network with other {conflicts}. Use the default preset, or let the model train."
        )
    return training != "scratch" and not conflicts


def initialise(model: StagedModel, windows: Windows, training: str, preset: str) -> None:
    """Give a new model its data's statistics, and the pretrained weights if they are wanted."""
    model.statistics = statistics_of(windows)
    model.times = time_structure_of(windows)
    layout = model.config.layout
    if training == "none" and (layout.past or layout.future or layout.static):
        warnings.warn(
            "Covariates have no effect on a model that is not trained, since their effects are "
            "learned in `fit`. Leave them out, or use training='auto'.",
            stacklevel=2,
        )
    if starts_warm(model.config, training):
        for member in model.members:
            member.load_state_dict(pretrained_network().state_dict())
    elif training == "auto" and preset != "paper":
        warnings.warn(
            "The pretrained weights do not fit a network with other "
            f"{_conflicting_switches(model.config)}, so this model trains from scratch. Pass "
            "training='scratch' to choose that without this warning.",
            stacklevel=2,
        )


def adapted_to(source: Model, panel: Panel, trains: bool) -> Model:
    """Return `source` if it has the panel's columns, or else a new model with its weights."""
    if source.config.layout == panel.layout:
        return source
    if not (isinstance(source, DefaultModel) and trains):
        raise ValueError(f"The model was pretrained on {source.config.layout}; got {panel.layout}.")
    model = DefaultModel(replace(source.config, layout=panel.layout))
    model.statistics = statistics_of(Windows.of(panel, model.config))
    model.members.load_state_dict(source.members.state_dict())
    return model


def pretrained_for(config: Config) -> DefaultModel:
    """Return a default model with the pretrained weights, for the lengths of `config`."""
    network = pretrained_network()
    with private_generator():
        model = DefaultModel(
            replace(config, members=1, architecture=Architecture(), network=network.config)
        )
    model.members[0].load_state_dict(network.state_dict())
    return model


def warn_of_unused(**arguments: Any) -> None:
    """Warn of those training `arguments` that were given, when the model is set not to train."""
    names = [f"`{name}`" for name, value in arguments.items() if value]
    if names:
        message = f"The model is set not to train, so it does not use {', '.join(names)}."
        warnings.warn(message, stacklevel=3)


def warn_of_old_model(outcome: str) -> None:
    """Warn that training was asked of a model of a retired format, and say what happens instead."""
    warnings.warn(
        f"This model was saved by an earlier release, whose network cannot be trained any more. "
        f"{outcome} Fit a new model to get today's network.",
        stacklevel=3,
    )


def _conflicting_switches(config: Config) -> list[str]:
    """Return the architecture switches in which `config` differs from the pretrained network."""
    switches = config.architecture
    return [
        name for name in _FIXED_SWITCHES if getattr(switches, name) != getattr(Architecture, name)
    ]
