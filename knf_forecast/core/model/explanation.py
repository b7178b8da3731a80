"""A forecast as a sum of plain parts, which is what a model returns when it explains one window.

Every path is in the data's units, and runs over the lookback and then over the steps ahead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.calendar import YEAR
from knf_forecast.core.model.forcing import Forcing, Term

# The period of each of the calendar's indicators, and the name of each period, in days.
_INDICATOR_PERIODS = {"weekday": 7, "monthday": YEAR / 12, "monthend": YEAR / 12, "date": YEAR}
_CYCLE_NAMES = {1 / 24: "hour", 1: "day", 7: "week", YEAR / 12: "month", YEAR: "year"}


class Label(NamedTuple):
    """What a part is credited to. Labels that share the default NaN compare as equal."""

    source: str  # such as "local", "calendar" or "covariate"
    name: str = ""
    period: float = np.nan  # in time steps, and infinite for a mode that does not oscillate
    eigenvalue: complex = complex(np.nan, np.nan)
    # Of a driving "column", its channel. Of a "covariate", its place among the future ones and
    # then the past ones.
    column: int | None = None

    @classmethod
    def of_cycle(cls, source: str, period: float, name: str = "") -> "Label":
        """Return the label of a cycle that neither grows nor decays."""
        return cls(source, name, period, complex(np.exp(2j * np.pi / period)))

    @classmethod
    def of_root(cls, source: str, root: complex, angle: float) -> "Label":
        """Return the label of an eigenvalue whose mode turns by `angle` in each time step."""
        return cls(source, "", 2 * np.pi / angle if angle else np.inf, root)


class Mode(NamedTuple):
    """A real eigenvalue's part, or a conjugate pair's, or one such as a covariate's effect."""

    label: Label
    path: np.ndarray


class Operators(NamedTuple):
    """Square matrices of one shape, which add up to the operator."""

    global_operator: np.ndarray
    local_operator: np.ndarray
    feedback_operator: np.ndarray


@dataclass(frozen=True)
class Explanation:
    """The modes, the level that they are added to, and the operators that they come from."""

    level: np.ndarray
    modes: list[Mode]
    operators: Operators
    # The name of each of the operators' rows. "{0}" stands for the name of the first column, and
    # so on through the channels, the future covariates and the past ones.
    state_names: list[str]
    lifted: np.ndarray  # (time, rows): the state at each `step_length` up to the origin
    step_length: int  # how many time steps one application of the operator advances


def to_numpy(values: Tensor) -> np.ndarray:
    """Return a tensor as float64, widened on the CPU since Apple's GPUs lack that type."""
    return values.detach().cpu().double().numpy()


def summed_by_label(modes: list[Mode]) -> list[Mode]:
    """Return the modes with those that have one label as one."""
    paths: dict[Label, np.ndarray] = {}
    for label, path in modes:
        paths[label] = paths.get(label, 0.0) + path
    return [Mode(*pair) for pair in paths.items()]


def net_of_cycles(mode: Mode, cycles: list[Mode], steps: int) -> list[Mode]:
    """Split `mode` into the multiple of each of the `cycles` that its forecast holds, and the rest.

    The multiples are found by least squares over the last `steps`, beside a straight line.
    """
    swings = [path[-steps:] - path[-steps:].mean() for _, path in cycles]
    design = np.transpose([*swings, np.ones(steps), np.arange(steps)])
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1
    shares = design / sizes * np.linalg.lstsq(design / sizes, mode.path[-steps:])[0]
    paths = np.pad(shares.T[:-2], ((0, 0), (len(mode.path) - steps, 0)))
    moved = [Mode(cycle.label, path) for cycle, path in zip(cycles, paths, strict=True)]
    return [Mode(mode.label, mode.path - paths.sum(0)), *moved]


def forcing_by_label(forcing: Forcing) -> dict[Label, Forcing]:
    """Return the part of the forcing that is credited to each covariate and to each cycle.

    A product of two covariates is split evenly between them.
    """
    by_term = [_labels(term, forcing.step) for term in forcing.terms]
    return {
        label: forcing.scaled_by([labels.count(label) / len(labels) for labels in by_term])
        for label in dict.fromkeys(label for labels in by_term for label in labels)
    }


def forcing_modes(
    forcing: Forcing, batch: Batch, usual: Tensor, residual: np.ndarray, channel: int
) -> list[Mode]:
    """Return what the forcing adds to the `residual` of a channel, which ends where `batch` does.

    `usual` holds the values that set its size. Effects that multiply are shared out in proportion
    to their logarithms.
    """

    def newest(values: Tensor) -> np.ndarray:
        return to_numpy(values[0, -len(residual) :, channel])

    total = forcing.effect(batch)
    # An effect of zero has no secant, so one that is nearly zero stands in.
    total = total.masked_fill(total.abs() < 1e-5, 1e-5)
    link = forcing.link(usual, total)
    secant = (newest(link.shift) + (newest(link.gain) - 1) * residual) / newest(total)
    parts = forcing_by_label(forcing).items()
    return [Mode(label, secant * newest(alone.effect(batch))) for label, alone in parts]


def _labels(term: Term, step: float) -> list[Label]:
    """Return the covariates that a term reads or, if it reads none, its longest cycle."""
    covariates = [Label("covariate", column=one.column) for one in term if one.column is not None]
    if covariates:
        return covariates
    period = max(_INDICATOR_PERIODS.get(one.kind, one.of) for one in term)
    # The step is negative for an integer index, whose periods are not in days.
    name = _CYCLE_NAMES.get(period, "cycle") if step > 0 else "cycle"
    return [Label.of_cycle("calendar", period / abs(step), name)]
