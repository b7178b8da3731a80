"""A forecast as a sum of labelled parts, which is what a model returns when it explains a window.

Every path is in the data's units, and runs over the lookback and then over the steps ahead.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.model.forcing import Forcing, Term
from knf_forecast.core.signal import newest

# The name of each of the calendar's periods, and the period of each of its indicators, in days.
CYCLE_NAMES = {1 / 24: "hour", 1: "day", 7: "week", YEAR / 12: "month", YEAR: "year"}
_INDICATOR_PERIODS = {"weekday": 7, "monthday": YEAR / 12, "monthend": YEAR / 12, "date": YEAR}


class Label(NamedTuple):
    """What a part is credited to. Labels that share the default NaN compare as equal."""

    source: str  # such as "local", "calendar" or "covariate"
    name: str = ""
    period: float = np.nan  # in time steps, and infinite for a mode that does not oscillate
    growth_rate: float = np.nan  # of the log amplitude, in each time step
    # Of a driving "column", its channel. Of a "covariate", its place among the future ones and
    # then the past ones.
    column: int | None = None

    @classmethod
    def of_root(cls, source: str, root: complex) -> "Label":
        """Return the label of an eigenvalue of an operator that advances one time step."""
        period = 2 * np.pi / abs(np.angle(root)) if np.angle(root) else np.inf
        return cls(source, "", period, np.log(abs(root)) if root else -np.inf)

    @property
    def is_season(self) -> bool:
        """Return whether this is a cycle whose period was known before the window was read."""
        return self.source in ("calendar", "global") and self.name != "holidays"

    @property
    def is_eigenmode(self) -> bool:
        """Return whether this is a mode of an operator whose eigenvalues were fitted."""
        return self.source in ("local", "history", "sum") and not self.is_nonlinear

    @property
    def is_nonlinear(self) -> bool:
        """Return whether this is what a nonlinear operator makes of the column's own past."""
        return (self.source, self.name) == ("history", "nonlinear")

    def is_slow(self, steps: int) -> bool:
        """Return whether this is the trend, or a mode that turns less than once in `steps`."""
        change = np.hypot(self.growth_rate, 2 * np.pi / self.period) * steps
        return self.source == "trend" or (self.is_eigenmode and change < 2 * np.pi)

    def hidden(self) -> "Label":
        """Return this label for an operator that is not shown, whose modes only join other rows."""
        return self._replace(name="hidden") if self.is_eigenmode else self


TREND = Label.of_root("trend", 1)
OTHER = Label("other")


class Mode(NamedTuple):
    """A real eigenvalue's part, or a conjugate pair's, or one such as a covariate's effect."""

    label: Label
    path: np.ndarray


class Block(NamedTuple):
    """Some entries of the lifted state, which the operators advance apart from all others."""

    # In a name, "{0}" stands for that of the first column, and so on through the channels, the
    # future covariates and the past ones.
    names: list[str]
    lifted: np.ndarray  # (time, entries): at each step of the operator, up to the origin
    operators: np.ndarray  # (3, entries, entries): the global, the local and the feedback one


@dataclass(frozen=True)
class Explanation:
    """The modes, the level that they are added to, and the operators that they come from."""

    level: np.ndarray
    modes: list[Mode]  # several may have one label
    blocks: list[Block]
    step_length: int = 1  # how many time steps one application of the operators advances

    @property
    def total(self) -> np.ndarray:
        """Return the sum of the level and the modes."""
        return self.level + sum(mode.path for mode in self.modes)


def to_numpy(values: Tensor) -> np.ndarray:
    """Return a tensor as float64, widened on the CPU since Apple's GPUs lack that type."""
    return values.detach().cpu().double().numpy()


def summed_by_label(modes: Iterable[Mode]) -> list[Mode]:
    """Return the modes with those that have one label as one."""
    paths: dict[Label, np.ndarray] = {}
    for label, path in modes:
        paths[label] = paths.get(label, 0.0) + path
    return [Mode(*pair) for pair in paths.items()]


def averaged(members: list[Explanation]) -> Explanation:
    """Return the parts of the members' mean forecast, with the operators of the first."""
    modes = [
        Mode(label.hidden() if index else label, path / len(members))
        for index, member in enumerate(members)
        for label, path in member.modes
    ]
    return replace(members[0], level=np.mean([one.level for one in members], 0), modes=modes)


def eigenmodes(
    operator: np.ndarray, states: np.ndarray, steps: int
) -> list[tuple[complex, np.ndarray, np.ndarray]]:
    """Project `states` (time, entries) on each eigenvector, and advance the last by `steps`.

    Returns each eigenvalue, its eigenvector, and its amplitude (time + steps,). The real part of
    the last two's product is the mode's part of the state, with that of its conjugate.
    """
    roots, vectors = np.linalg.eig(operator)
    past = states @ np.linalg.pinv(vectors).T * np.where(roots.imag, 2, 1)
    ahead = np.arange(1, steps + 1)[:, None]
    # An unstable mode must not overflow, however far it is advanced.
    growth = (np.log(abs(roots) + 1e-300) * ahead).clip(max=50)
    amplitudes = np.r_[past, past[-1] * np.exp(growth + 1j * np.angle(roots) * ahead)]
    modes = zip(roots + 0j, vectors.T, amplitudes.T, strict=True)
    return [mode for mode in modes if mode[0].imag >= 0]


def forcing_by_label(forcing: Forcing) -> dict[Label, Forcing]:
    """Return the part of the forcing that is credited to each covariate and to each cycle.

    A product of two covariates is split evenly between them.
    """
    by_term = [_labels(term, forcing.step) for term in forcing.terms]
    return {
        label: forcing.scaled_by([labels.count(label) / len(labels) for labels in by_term])
        for label in dict.fromkeys(label for labels in by_term for label in labels)
    }


def with_forcing(
    residual: Explanation, forcing: Forcing, batch: Batch, usual: Tensor, channel: int
) -> Explanation:
    """Add the effects to the `residual` of a channel, which ends where `batch` does.

    `usual` holds the values that set their size. Effects that multiply are shared out in proportion
    to their logarithms.
    """

    def path_of(values: Tensor) -> np.ndarray:
        return to_numpy(newest(values[..., channel], len(residual.level))[0])

    total = forcing.effect(batch)
    # An effect of zero has no secant, so one that is nearly zero stands in.
    total = total.masked_fill(total.abs() < 1e-5, 1e-5)
    link = forcing.link(usual, total)
    per_unit = path_of(link.shift / total) + path_of((link.gain - 1) / total) * residual.total
    parts = forcing_by_label(forcing).items()
    effects = [Mode(label, per_unit * path_of(alone.effect(batch))) for label, alone in parts]
    return replace(residual, modes=[*residual.modes, *effects])


def _labels(term: Term, step: float) -> list[Label]:
    """Return the covariates that a term reads, or else the holidays, or else its longest cycle."""
    covariates = [Label("covariate", column=one.column) for one in term if one.column is not None]
    if covariates:
        return covariates
    period = max(_INDICATOR_PERIODS.get(one.kind, one.of) for one in term)
    # The step is negative for an integer index, whose periods are not in days.
    name = CYCLE_NAMES.get(period, "cycle") if step > 0 else "cycle"
    if any(one.kind in ("events", "rest") for one in term):
        name = "holidays"
    return [Label("calendar", name, period / abs(step), 0.0)]
