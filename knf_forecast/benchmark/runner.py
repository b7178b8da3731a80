"""Make a benchmark's runs, each of which is stored at once, so that the next call resumes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tqdm.auto import tqdm

from knf_forecast.benchmark.results import Results


@dataclass(frozen=True)
class Options:
    """The choices made on the command line; each field has the name of its flag."""

    data: Path | None
    out: Path
    rows: list[str] | None = None
    models: list[str] | None = None
    seeds: int | None = None
    validate: bool = False
    rerun: bool = False


class Run(NamedTuple):
    """One measurement of a model, and its place in a result file."""

    row: str
    model: str
    measure: Callable[[], dict[str, float]]
    seed: int = 0
    shares_row: bool = False  # Whether the row holds several models, each under its own name.


def chosen(names: list[str] | None, available: Iterable[str], complaint: str) -> list[str]:
    """Return the chosen names, or all if none is chosen. Refuse an unknown one with `complaint`."""
    available = list(dict.fromkeys(available))
    for name in names or ():
        if name not in available:
            raise ValueError(f"{complaint} {name!r}; it has {available}.")
    return names or available


def make_runs(runs: Sequence[Run], results: Results, options: Options) -> None:
    """Make the runs of the chosen models that `results` lacks or, to rerun, those that it has.

    Unless models are chosen, a rerun is of the default KNF's rows alone. A model whose package is
    not installed is named, and stops no other.
    """

    def is_due(run: Run) -> bool:
        scores = results.scores(run.row, run.seed)
        stored = run.model in scores if run.shares_row else bool(scores)
        is_default = run.model.startswith("KNF") and "preset" not in run.model
        wanted = run.model in options.models if options.models else is_default or not options.rerun
        return wanted and stored == options.rerun

    due = list(filter(is_due, runs))
    if options.rerun and not due:
        print(f"{results.path} holds no run to replace, of {options.models or 'the default KNF'}.")
    for run in tqdm(due, results.path.stem, leave=False, disable=not due):
        label = f"{run.row}: {run.model}" if run.shares_row else f"{run.row}, seed {run.seed}"
        try:
            scores = run.measure()
        except ImportError as error:
            tqdm.write(f"{label} was not run. {error}")
            continue
        tqdm.write(f"{label}: " + ", ".join(f"{key} {value:.3f}" for key, value in scores.items()))
        others = results.scores(run.row, run.seed) if run.shares_row else {}
        results.add(run.row, run.seed, others | scores)
