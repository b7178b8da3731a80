"""A model that was saved in formats 1 to 3, behind today's interface.

It forecasts as it did and can be saved again, but can be neither trained nor explained. This is the
only module that imports `retired`, and is itself imported only for an old file.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, Self

import torch

from knf_forecast.core.config import Architecture, Config, Layout, check_bounds
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.forcing import Forcing
from knf_forecast.core.model.model import Model
from knf_forecast.core.randomness import private_generator
from knf_forecast.persistence import retired

_LEVELS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# The default network's sizes in those formats.
_OLD_SIZES = {"hidden_size": 192, "hidden_layers": 3}


class RetiredModel(Model):
    """An old network. Its `config` holds the settings that still mean the same today."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        super().__init__()
        self._saved = dict(saved)
        self.config = settings_of(saved)
        self.times = TimeStructure()
        self.forcing = None
        self.register_buffer("calibration", torch.ones(len(_LEVELS) // 2), persistent=False)
        self._weights: dict[str, Any] = {}
        # In a list, it is no submodule, and its weights stay out of the state dict.
        self._frozen: list[Any] = []

    @property
    def reads_time(self) -> bool:
        """Return whether the forecast depends on the times of a window."""
        return bool(self._frozen[0].reads_time)

    @property
    def levels(self) -> tuple[float, ...]:
        """Return the probabilities whose quantiles it forecasts."""
        return _LEVELS

    def forward(self, batch: Batch, steps: int, bundle: int | None = None) -> Forecast:
        """Forecast `steps` from the end of each lookback, as the old release did."""
        (network,) = self._frozen
        network.config = replace(network.config, bounds=self.config.bounds)
        batch = batch.newest(self.config.lookback)
        inputs = {one.name: getattr(batch, one.name) for one in fields(retired.Batch)}
        return Forecast(**vars(network(retired.Batch(**inputs), steps, bundle)), levels=_LEVELS)

    def saved_config(self) -> dict[str, Any]:
        """Return the configuration as it was saved, but for the two settings that may change."""
        return self._saved | {"point": self.config.point, "bounds": self.config.bounds}

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        for network in self._frozen:
            network._apply(fn)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Write the weights back as they were loaded."""
        destination.update({prefix + name: values for name, values in self._weights.items()})

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        """Build the old network from its weights."""
        own = {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}
        with private_generator():
            network = retired.load(self._saved, own).to(self.device)
        self._weights, self._frozen = own, [network]
        self.calibration = network.calibration.clone()
        self.times = TimeStructure(network.times.step, tuple(filter(None, network.times.seasons)))
        # Only `changes` reads this.
        self.forcing = None if network.forcing is None else Forcing(**vars(network.forcing))


def settings_of(saved: Mapping[str, Any]) -> Config:
    """Return an old configuration in today's form, less what only the old default network had."""
    old = retired.read_config(saved)
    switches = asdict(old.architecture)
    is_paper = switches["dynamics"] == "segment"
    if not is_paper:
        dropped = ["dynamics", "scaling", "bundle"]
        dropped += [name for name, size in _OLD_SIZES.items() if switches[name] == size]
        switches = {name: value for name, value in switches.items() if name not in dropped}
    return Config(
        lookback=old.lookback,
        horizon=old.horizon,
        memory=old.lookback,
        segment=old.segment if is_paper or old.segment != _usual_segment(old.lookback) else None,
        shift=old.shift,
        members=old.members,
        architecture=Architecture(**switches),
        layout=Layout(**asdict(old.layout)),
        non_negative=old.non_negative,
        point=old.point,
        bounds=check_bounds(old.bounds),
        holidays=old.holidays,
    )


def config_for_weights(model: Model, weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the old configuration of a bare state dict, which is to be loaded into `model`."""
    saved = model.saved_config()
    if not isinstance(model, RetiredModel):
        config = model.config
        saved["parts"] = {}
        del saved["memory"], saved["network"]
        if not config.is_paper:
            saved["segment"] = config.segment or _usual_segment(config.lookback)
            for name, size in _OLD_SIZES.items():
                if saved["architecture"][name] == getattr(Architecture, name):
                    saved["architecture"][name] = size
    return retired.config_for_weights(saved, weights)


def _usual_segment(lookback: int) -> int:
    """Return the segment that the old default network had if none was given."""
    return max(1, min(lookback // 2, 16))
