"""The settings that travel through the core, with every default and limit."""

from dataclasses import asdict, dataclass
from typing import Any

MIN_OBSERVATIONS = 3

# How many steps ahead most of pretraining forecast.
PRETRAINING_HORIZON = 96
# The most steps that are forecast from one encoding; a longer chunk is encoded again on the way.
LONGEST_BUNDLE = 512

DEFAULT_MEMBERS = 1
DEFAULT_POINT = "median"

# The names of the measurement functions: one list for all channels, or a list for each.
Dictionary = tuple[str, ...] | tuple[tuple[str, ...], ...]
# The least and the greatest value that a series can take, each None if there is no such limit.
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Architecture:
    """The switches of the network, which users set through the `architecture` argument."""

    # "delay" advances one step at a time, "segment" is the paper's, and "mlp" has no operator.
    dynamics: str = "delay"
    # "robust" centres a window on its last value, "revin" on its mean, and "none" not at all.
    scaling: str = "robust"
    measurements: Dictionary | None = None  # None takes the usual ones for the dynamics
    global_operator: bool = True  # the operator that all windows share
    local_operator: bool = True  # the operator that attention makes for each window
    feedback: bool = True  # the correction from the errors over the lookback
    cross_channel: bool = True  # whether a channel's forecast may read the other channels
    calendar: bool = True  # whether the dates and long cycles may have an effect
    interactions: bool = False  # whether products of two channels are among the measurements
    hidden_size: int = 192
    hidden_layers: int = 3
    bundle: int | None = None  # how many steps are forecast from one encoding
    loss: str = "l1"
    # The weights of the paper's two further losses, beside that of the forecast.
    reconstruction_weight: float = 0.0
    lookback_weight: float = 0.0

    def __post_init__(self) -> None:
        given = self.measurements
        if given is not None:
            per_channel = all(isinstance(names, list | tuple) and names for names in given)
            checked = tuple(map(tuple, given)) if per_channel else tuple(given)
            object.__setattr__(self, "measurements", checked)


@dataclass(frozen=True)
class Layout:
    """How many columns of each kind the data has."""

    channels: int = 1
    past: int = 0
    future: int = 0
    static: int = 0


@dataclass(frozen=True)
class NetworkParts:
    """The optional parts of a network. The defaults are those of a new model.

    Users do not set these. A saved model keeps the parts that it was trained with, so a part that
    is added later is off in it; `persistence/formats.py` lists the parts of each saved format.
    """

    # The calendar, covariates and other channels act through parts that regression fits.
    regression: bool = True
    # Covariates and other channels act through layers that gradients train, in place of those.
    gradient_covariates: bool = False
    # A learned gate masks outliers, and restates the lookback at today's level.
    shock_gate: bool = True
    # Fixed rules mask outliers and old levels, in place of that gate.
    outlier_mask: bool = False
    # A head forecasts how much of what the gate removed will come back.
    recovery: bool = True
    # A head adds the window's seasonal profile to its seasonally adjusted level.
    seasonal_profile: bool = True
    # The encoder reads where the window lies against its own means and against zero.
    levels: bool = True
    # A head predicts how errors are correlated over the horizon, so that samples are paths.
    error_autocorrelation: bool = True
    # One encoding forecasts up to `LONGEST_BUNDLE` steps, and not only `PRETRAINING_HORIZON`.
    long_bundles: bool = True
    # Each lookback rescales the fitted effects of the calendar and of the covariates.
    effect_feedback: bool = True
    # The end of each lookback is replayed, to fade the fine-tuning and the fitted operators.
    replay: bool = True
    # A running total that has never fallen is not forecast to fall.
    running_totals: bool = True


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
    parts: NetworkParts = NetworkParts()
    bounds: Bounds = (None, None)
    holidays: str | None = None  # the code of a public calendar

    @property
    def steps_ahead(self) -> int:
        """Return the steps from the forecast origin to the end of the output chunk."""
        return self.shift + self.horizon

    @property
    def bundle(self) -> int:
        """Return how many steps are forecast from one encoding."""
        long_bundles = self.parts.long_bundles and self.architecture.dynamics == "delay"
        longest = LONGEST_BUNDLE if long_bundles else PRETRAINING_HORIZON
        return min(self.architecture.bundle or longest, self.steps_ahead)

    @property
    def removes_shocks(self) -> bool:
        """Return whether shocks are removed from windows, which may then take a log scale."""
        has_means = self.parts.shock_gate or self.parts.outlier_mask
        return has_means and self.architecture.scaling == "robust"

    def to_dict(self) -> dict[str, Any]:
        """Return plain values, fit for JSON and for darts' safe loading."""
        return asdict(self)
