"""The networks of saved formats 1 to 3, which are kept only to forecast from models saved in them.

This module is the only entry. The others are a frozen copy of release 0.3's forward pass, less all
that served training, explanation and ONNX. They import nothing from the rest of the package, and
are never edited: their numbers must not change.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from knf_forecast.persistence.retired import formats
from knf_forecast.persistence.retired.batch import Batch, Forecast
from knf_forecast.persistence.retired.config import Config
from knf_forecast.persistence.retired.format1_network import Format1Network
from knf_forecast.persistence.retired.format2_network import Format2Network
from knf_forecast.persistence.retired.formats import read_config
from knf_forecast.persistence.retired.network import KoopmanNetwork

__all__ = ["Batch", "Forecast", "config_for_weights", "load", "read_config"]


def load(config: Mapping[str, Any], weights: Mapping[str, Any]) -> KoopmanNetwork:
    """Return the network with a saved configuration and state dict, of any of the three formats.

    It is on the CPU, in the dtype of the weights, and ready to forecast. Its own `state_dict` lacks
    the fitted parts, so keep `weights` in order to save it again.
    """
    settings = read_config(config)
    # Building the layers draws initial weights, which must not move the caller's generator.
    with torch.random.fork_rng(devices=[]):
        network = _network_class(settings)(settings)
    network.to(weights["calibration"].dtype)
    network.load_state_dict(formats.rename_weights(weights))
    return network.eval().requires_grad_(False)


def config_for_weights(config: Mapping[str, Any], weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the configuration that `load` needs for a state dict that was saved without one.

    `config`, in format 3's form, gives the lengths, the columns and the switches. The weights say
    which parts their network had.
    """
    given = read_config(config)
    found = formats.config_for_weights(given, weights["_extra_state"])
    # The paper preset's default segment has changed, so it is read from the decoder's size.
    decoder = [v for name, v in weights.items() if name.startswith("members.0.dynamics.decoder.")]
    if decoder and found.parts != given.parts:
        channels = found.layout.channels if found.architecture.cross_channel else 1
        found = replace(found, segment=len(decoder[-1]) // channels)
    return found.to_dict()


def _network_class(config: Config) -> type[KoopmanNetwork]:
    """Return the class that has the parts of `config`."""
    if config.parts.gradient_covariates:
        return Format1Network
    return Format2Network if config.parts.outlier_mask else KoopmanNetwork
