"""The settings that travel through the core, with every default and limit."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from knf_forecast.core.dictionary import USUAL_MEASUREMENTS, Measurement, check_measurement
from knf_forecast.core.network.config import NetworkConfig

# The limits on what a caller may give or ask for.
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

# By default, the paper preset forecasts at most this many steps from one encoding.
_PAPER_BUNDLE = 96
# The default horizon and segment are at most these. The paper searched segments of up to 10 steps.
_MAX_DEFAULT_HORIZON = 48
PAPER_SEGMENT = 10

DEFAULT_PRESET = "default"
DEFAULT_TRAINING = "auto"
DEFAULT_MEMBERS = 1
DEFAULT_POINT = "median"
TRAINING_MODES = ("auto", "scratch", "none")

# The measurement functions: one list for all channels, or a list for each.
Dictionary = tuple[Measurement, ...] | tuple[tuple[Measurement, ...], ...]
# The least and the greatest value that a series can take, each None if there is no such limit.
Bounds = tuple[float | None, float | None]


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


def check_bounds(bounds: Any) -> Bounds:
    """Return the `bounds` argument as two floats, with None for an open end, or refuse it."""
    if bounds is None:
        return None, None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or any(isinstance(e, bool) or not isinstance(e, Real | None) for e in bounds):
        raise ValueError(
            f"`bounds` must be a pair (low, high), each a number or None; received {bounds!r}."
        )
    low = -math.inf if bounds[0] is None else float(bounds[0])
    high = math.inf if bounds[1] is None else float(bounds[1])
    if not low < high:
        raise ValueError(f"`bounds` must have its low end under its high end; received {bounds!r}.")
    return None if math.isinf(low) else low, None if math.isinf(high) else high


@dataclass(frozen=True)
class Architecture:
    """The switches of the network, which users set through the `architecture` argument."""

    # "delay" is the default network, and "segment" the paper's.
    dynamics: str = "delay"
    # The default network has only "robust". The paper's then centres a window on its last value,
    # with "revin" on its mean, and with "none" not at all.
    scaling: str = "robust"
    measurements: Dictionary | None = None  # None takes the usual ones for the dynamics
    global_operator: bool = True  # the operator that all windows share
    local_operator: bool = True  # the operator that is made for each window
    feedback: bool = True  # the correction from the errors over the lookback
    cross_channel: bool = True  # whether a channel's forecast may read the other channels
    calendar: bool = True  # whether the dates and long cycles may have an effect
    interactions: bool = False  # whether products of two channels are among the measurements
    hidden_size: int = NetworkConfig.summary_width
    hidden_layers: int = NetworkConfig.layers
    bundle: int | None = None  # how many steps are forecast from one encoding
    loss: str = "l1"
    # The weights of the paper's two further losses, beside that of the forecast.
    reconstruction_weight: float = 0.0
    lookback_weight: float = 0.0

    def __post_init__(self) -> None:
        if self.dynamics == "mlp":
            raise ValueError(
                "There is no dynamics='mlp'. For a network without operators, use "
                "`knf_forecast.baselines.mlp_revin`."
            )
        check_choice("dynamics", self.dynamics, ("delay", "segment"))
        check_choice("scaling", self.scaling, ("robust", "revin", "none"))
        check_choice("loss", self.loss, ("l1", "l2"))
        # Values are kept as built-in types, since JSON cannot hold NumPy's.
        checked: dict[str, Any] = {}
        for switch in fields(self):
            value = getattr(self, switch.name)
            if switch.type is bool:
                check_choice(switch.name, value, (True, False))
                checked[switch.name] = bool(value)
            elif switch.type is float:
                check_number(switch.name, value, 0)
                checked[switch.name] = float(value)
        checked["hidden_size"] = check_count("hidden_size", self.hidden_size, 1, MAX_HIDDEN)
        fewest = int(self.dynamics != "segment")
        checked["hidden_layers"] = check_count("hidden_layers", self.hidden_layers, fewest, 32)
        if self.bundle is not None:
            checked["bundle"] = check_count("bundle", self.bundle, 1, MAX_CHUNK)
        if self.measurements is not None:
            checked["measurements"] = self._checked_dictionary(self.measurements)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_idle_switches()

    def _checked_dictionary(self, given: Any) -> Dictionary:
        """Return the given measurements as tuples, or refuse them."""
        if not isinstance(given, list | tuple) or not given:
            raise ValueError(
                f"`measurements` must be a list of names or functions; received {given!r}."
            )
        per_channel = all(isinstance(names, list | tuple) and names for names in given)
        if per_channel and not (self.dynamics == "segment" and self.cross_channel):
            raise ValueError(
                "A list of `measurements` for each channel needs dynamics='segment' "
                "and cross_channel=True."
            )
        for names in given if per_channel else [given]:
            for name in names:
                check_measurement(name)
        return tuple(map(tuple, given)) if per_channel else tuple(given)

    def _refuse_idle_switches(self) -> None:
        """Refuse a switch that was changed although these dynamics would ignore it."""
        paper_only = "scaling", "bundle", "interactions", "reconstruction_weight", "lookback_weight"
        for name in paper_only if self.dynamics == "delay" else ():
            if getattr(self, name) != getattr(Architecture, name):
                raise ValueError(
                    f"`{name}` does not apply to the default network, dynamics='delay'. Leave it "
                    "out, or use preset='paper'."
                )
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
    """Everything that fixes the shape and meaning of a model's weights."""

    lookback: int
    horizon: int
    # How many of the lookback's newest steps set the size of an effect.
    memory: int
    segment: int | None = None  # the paper's segment, or else the most lags of the operator
    shift: int = 0
    members: int = DEFAULT_MEMBERS
    architecture: Architecture = Architecture()
    layout: Layout = Layout()
    non_negative: bool = True
    point: str = DEFAULT_POINT
    bounds: Bounds = (None, None)
    holidays: str | None = None  # the code of a public calendar
    network: NetworkConfig = field(default_factory=NetworkConfig)  # not the paper preset's

    @property
    def steps_ahead(self) -> int:
        """Return the steps from the forecast origin to the end of the output chunk."""
        return self.shift + self.horizon

    @property
    def measurements(self) -> tuple[Measurement, ...]:
        """Return the measurement functions that were given for any channel, or the usual ones."""
        given: Any = self.architecture.measurements or USUAL_MEASUREMENTS
        return sum(given, ()) if isinstance(given[0], tuple) else given

    @property
    def is_paper(self) -> bool:
        """Return whether the network is the paper's."""
        return self.architecture.dynamics == "segment"

    @property
    def bundle(self) -> int:
        """Return how many steps the paper's network forecasts from one encoding."""
        return min(self.architecture.bundle or _PAPER_BUNDLE, self.steps_ahead)

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the estimators' shared arguments that give this configuration.

        `point` and `bounds` need no retraining, so each is left out if it is among those `given`.
        The weights fix all the others, and any of them among those `given` is refused.
        """
        switches = self.architecture
        preset = "paper" if self.is_paper else DEFAULT_PRESET
        changed = {k: v for k, v in vars(switches).items() if v != getattr(PRESETS[preset], k)}
        free = {"point": self.point, "bounds": None if self.bounds == (None, None) else self.bounds}
        fixed = {
            "input_chunk_length": self.lookback,
            "output_chunk_length": self.horizon,
            "segment_length": self.segment,
            "ensemble_size": self.members,
            "preset": preset,
            "architecture": changed or None,
            "non_negative": self.non_negative,
            "holidays": self.holidays,
        }
        for name in fixed:
            if name in given:
                raise TypeError(
                    f"The exported model fixes `{name}` at {fixed[name]!r}. Leave that argument "
                    "out, or fit a new model."
                )
        return fixed | {name: value for name, value in free.items() if name not in given}

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, fit for JSON and for darts' safe loading."""
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Config":
        """Return the configuration that `to_dict` described."""
        parts = {
            "architecture": Architecture(**saved["architecture"]),
            "layout": Layout(**saved["layout"]),
            "bounds": check_bounds(saved["bounds"]),
            "network": NetworkConfig.from_dict(saved["network"]),
        }
        return cls(**{**saved, **parts})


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
    bounds: Bounds | None = None,
    holidays: str | None = None,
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
        output_chunk_length = max(1, min(lookback // 2, _MAX_DEFAULT_HORIZON))
    horizon = check_count("output_chunk_length", output_chunk_length, 1, MAX_CHUNK)
    config = Config(
        lookback=lookback,
        horizon=horizon,
        memory=lookback,
        segment=_resolve_segment(segment_length, switches.dynamics, lookback, horizon),
        shift=check_count("output_chunk_shift", output_chunk_shift, 0, MAX_CHUNK),
        members=check_count("ensemble_size", ensemble_size, 1, MAX_MEMBERS),
        architecture=switches,
        non_negative=bool(non_negative),
        point=point,
        bounds=check_bounds(bounds),
        holidays=holidays,
        network=_network_for(switches),
    )
    _check_training_memory(config)
    return config


def _network_for(switches: Architecture) -> NetworkConfig:
    """Return the sizes of the default network under these switches."""
    usual = NetworkConfig()
    share = switches.hidden_size / usual.summary_width
    return replace(
        usual,
        step_width=math.ceil(share * usual.step_width),
        summary_width=switches.hidden_size,
        head_width=math.ceil(share * usual.head_width),
        layers=switches.hidden_layers,
        rounds=usual.rounds if switches.feedback else 1,
        lags=usual.lags if switches.local_operator else (),
    )


def _resolve_segment(given: int | None, dynamics: str, lookback: int, horizon: int) -> int | None:
    """Return the segment length that was given, once checked, or else the paper's default."""
    if given is None:
        return max(1, min(horizon, lookback // 4, PAPER_SEGMENT)) if dynamics == "segment" else None
    # An operator links one segment to what follows it, so the lookback must hold two.
    return check_count("segment_length", given, 1, max(1, min(lookback // 2, MAX_SEGMENT)))


def _check_training_memory(config: Config) -> None:
    """Refuse lengths that are allowed one by one, but together would take too much memory."""
    lookback = config.lookback
    for name, length, limit in (
        ("output_chunk_length", config.steps_ahead, MAX_LOOKBACK_BY_CHUNK),
        ("segment_length", config.segment or 1, MAX_LOOKBACK_BY_SEGMENT),
    ):
        if lookback * length > limit:
            raise ValueError(
                f"`input_chunk_length` times `{name}` is {lookback * length:,}; the "
                f"limit is {limit:,}."
            )


# The arguments that both estimators take and pass on to `resolve`.
SHARED_ARGUMENTS = tuple(inspect.signature(resolve).parameters)
