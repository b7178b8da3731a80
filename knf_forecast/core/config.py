"""The settings that travel through the core, with every default and limit."""

import inspect
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from knf_forecast.core.model.measurements import FUNCTIONS

MIN_OBSERVATIONS = 3
MAX_LOOKBACK = 10_000
MAX_CHUNK = 10_000
MAX_STEPS_AHEAD = 1_000_000
MAX_SAMPLE_BYTES = 16e9
MAX_SEGMENT = 512
MAX_MEMBERS = 100
MAX_HIDDEN = 4096
MAX_STATE = 1024
# Training memory grows with these two products.
MAX_LOOKBACK_BY_CHUNK = 5_000_000
MAX_LOOKBACK_BY_SEGMENT = 1_000_000
PRIOR_HORIZON = 96  # how far ahead most of the prior's training forecast
PAPER_SEGMENT = 10  # the longest that the paper searched
LONGEST_BUNDLE = 512  # longer chunks are encoded again

# Which network a saved model is. Design 1 is that of format 1; see `format1.py`.
DESIGN = 2

DEFAULT_PRESET = "default"
DEFAULT_TRAINING = "auto"
DEFAULT_MEMBERS = 1
DEFAULT_POINT = "median"
TRAINING_MODES = ("auto", "scratch", "none")

Dictionary = tuple[str, ...] | tuple[tuple[str, ...], ...]


def check_count(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int, or refuse it with the allowed range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"`{name}` must be an integer {allowed}; received {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    """Refuse a value that is not among `allowed`."""
    if value not in allowed:
        raise ValueError(f"`{name}` must be one of {list(allowed)}; received {value!r}.")


def check_number(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Refuse anything but a number from `low` up to, and not including, `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise ValueError(f"`{name}` must be a number in [{low}, {high}); received {value!r}.")


@dataclass(frozen=True)
class Architecture:
    """The switches of the network; docs/reference.md describes each."""

    dynamics: str = "delay"
    scaling: str = "robust"
    measurements: Dictionary | None = None
    global_operator: bool = True
    local_operator: bool = True
    feedback: bool = True
    cross_channel: bool = True
    calendar: bool = True
    interactions: bool = False
    hidden_size: int = 192
    hidden_layers: int = 3
    bundle: int | None = None
    loss: str = "l1"
    reconstruction_weight: float = 0.0
    lookback_weight: float = 0.0

    def __post_init__(self) -> None:
        check_choice("dynamics", self.dynamics, ("delay", "segment", "mlp"))
        check_choice("scaling", self.scaling, ("robust", "revin", "none"))
        check_choice("loss", self.loss, ("l1", "l2"))
        for field in fields(self):
            if field.type is bool:
                check_choice(field.name, getattr(self, field.name), (True, False))
        check_count("hidden_size", self.hidden_size, 1, MAX_HIDDEN)
        check_count("hidden_layers", self.hidden_layers, int(self.dynamics != "segment"), 32)
        check_number("reconstruction_weight", self.reconstruction_weight, 0)
        check_number("lookback_weight", self.lookback_weight, 0)
        if self.bundle is not None:
            check_count("bundle", self.bundle, 1, MAX_CHUNK)
        if self.measurements is not None:
            object.__setattr__(self, "measurements", self._checked_dictionary(self.measurements))
        self._refuse_idle_switches()

    def _checked_dictionary(self, given: Any) -> Dictionary:
        if not isinstance(given, list | tuple) or not given:
            raise ValueError(f"`measurements` must be a list of names; received {given!r}.")
        per_channel = all(isinstance(names, list | tuple) and names for names in given)
        if per_channel and not (self.dynamics == "segment" and self.cross_channel):
            raise ValueError(
                "A list of `measurements` for each channel needs dynamics='segment' "
                "and cross_channel=True."
            )
        for names in given if per_channel else [given]:
            for name in names:
                check_choice("measurements", name, tuple(FUNCTIONS))
        return tuple(map(tuple, given)) if per_channel else tuple(given)

    def _refuse_idle_switches(self) -> None:
        idle = []
        if self.dynamics != "segment":
            idle += ["interactions", "reconstruction_weight", "lookback_weight"]
        if self.dynamics == "mlp":
            idle += ["measurements", "global_operator", "local_operator", "feedback"]
        for name in idle:
            if getattr(self, name) != getattr(Architecture, name):
                raise ValueError(f"`{name}` does not apply to dynamics={self.dynamics!r}.")
        if not (self.global_operator or self.local_operator):
            raise ValueError("Keep at least one of `global_operator` and `local_operator` on.")


PRESETS = {
    "default": Architecture(),
    "paper": Architecture(
        dynamics="segment",
        scaling="revin",
        calendar=False,
        interactions=True,
        hidden_size=128,
        hidden_layers=2,
        loss="l2",
        reconstruction_weight=1.0,
        lookback_weight=1.0,
    ),
}


@dataclass(frozen=True)
class Layout:
    """How many columns of each kind the data has."""

    channels: int = 1
    past: int = 0
    future: int = 0
    static: int = 0


@dataclass(frozen=True)
class Config:
    """Everything that fixes the shape and meaning of a network's weights."""

    lookback: int
    horizon: int
    segment: int
    shift: int = 0
    members: int = DEFAULT_MEMBERS
    architecture: Architecture = Architecture()
    layout: Layout = Layout()
    non_negative: bool = True
    point: str = DEFAULT_POINT
    design: int = DESIGN

    @property
    def reach(self) -> int:
        """Steps from the forecast origin to the end of the output chunk."""
        return self.shift + self.horizon

    @property
    def bundle(self) -> int:
        """Steps forecast from one encoding."""
        plain = self.design == DESIGN and self.architecture.dynamics == "delay"
        longest = LONGEST_BUNDLE if plain else PRIOR_HORIZON
        return min(self.architecture.bundle or longest, self.reach)

    @property
    def screens(self) -> bool:
        """Whether outliers and old levels are hidden from a window, and its scale may bend."""
        return self.design == DESIGN and self.architecture.scaling == "robust"

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The estimators' shared arguments that give this configuration.

        `point` changes no weight, so it is left out if it is among those `given`.
        """
        switches = self.architecture
        preset = "paper" if switches.dynamics == "segment" else DEFAULT_PRESET
        changed = {k: v for k, v in vars(switches).items() if v != getattr(PRESETS[preset], k)}
        return {
            "input_chunk_length": self.lookback,
            "output_chunk_length": self.horizon,
            "segment_length": None if switches.dynamics == "mlp" else self.segment,
            "ensemble_size": self.members,
            "preset": preset,
            "architecture": changed or None,
            "non_negative": self.non_negative,
        } | ({} if "point" in given else {"point": self.point})

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON and for darts' safe loading."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Config":
        """Invert `to_dict`."""
        if "design" not in values:
            from knf_forecast.format1 import config_of

            values = config_of(values)
        architecture, layout = Architecture(**values["architecture"]), Layout(**values["layout"])
        return cls(**{**values, "architecture": architecture, "layout": layout})


def resolve(
    input_chunk_length: int,
    output_chunk_length: int | None = None,
    segment_length: int | None = None,
    ensemble_size: int = DEFAULT_MEMBERS,
    preset: str = DEFAULT_PRESET,
    architecture: Mapping[str, Any] | None = None,
    output_chunk_shift: int = 0,
    non_negative: bool = True,
    point: str = DEFAULT_POINT,
) -> Config:
    """Check the estimators' shared arguments and fill in their defaults."""
    check_choice("preset", preset, tuple(PRESETS))
    check_choice("non_negative", non_negative, (True, False))
    check_choice("point", point, ("median", "mean"))
    if architecture is not None and not isinstance(architecture, Mapping):
        raise ValueError(f"`architecture` must be a dict or None; received {architecture!r}.")
    for name in architecture or {}:
        check_choice("architecture key", name, tuple(f.name for f in fields(Architecture)))
    switches = replace(PRESETS[preset], **(architecture or {}))
    lookback = check_count("input_chunk_length", input_chunk_length, 1, MAX_LOOKBACK)
    if output_chunk_length is None:
        output_chunk_length = max(1, min(lookback // 2, 48))
    horizon = check_count("output_chunk_length", output_chunk_length, 1, MAX_CHUNK)
    if segment_length is not None and switches.dynamics == "mlp":
        raise ValueError("`segment_length` does not apply to dynamics='mlp'.")
    if segment_length is None and switches.dynamics == "segment":
        segment_length = max(1, min(horizon, lookback // 4, PAPER_SEGMENT))
    elif segment_length is None:
        segment_length = max(1, min(lookback // 2, 16))
    # An operator links one segment to what follows it, so the lookback must hold two.
    longest = max(1, min(lookback // 2, MAX_SEGMENT))
    config = Config(
        lookback=lookback,
        horizon=horizon,
        segment=check_count("segment_length", segment_length, 1, longest),
        shift=check_count("output_chunk_shift", output_chunk_shift, 0, MAX_CHUNK),
        members=check_count("ensemble_size", ensemble_size, 1, MAX_MEMBERS),
        architecture=switches,
        non_negative=bool(non_negative),
        point=point,
    )
    for name, length, limit in (
        ("output_chunk_length", config.reach, MAX_LOOKBACK_BY_CHUNK),
        ("segment_length", config.segment, MAX_LOOKBACK_BY_SEGMENT),
    ):
        if lookback * length > limit:
            raise ValueError(
                f"`input_chunk_length` times `{name}` is {lookback * length:,}; the "
                f"limit is {limit:,}."
            )
    return config


SHARED_ARGUMENTS = tuple(inspect.signature(resolve).parameters)
