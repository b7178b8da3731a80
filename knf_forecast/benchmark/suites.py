"""The suites: every model on every one of many sets, summed up as ratios of errors."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gmean

from knf_forecast.benchmark import dynamics, files, tasks
from knf_forecast.benchmark.datasets.index import IndexEntry, read_index
from knf_forecast.benchmark.models import boosting, classical, knf, pretrained
from knf_forecast.benchmark.protocol import Task
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options, Run, chosen, make_runs

_UNTRAINED = "KNF, no training"
_CHRONOS = "Chronos-2"
_QUOTED_CHRONOS = "Chronos-2 (quoted)"
_TIMESFM = "TimesFM-2.5"
_PRESET = "Preset"
_NO_FEEDBACK = "Preset, no feedback"
# Sets of the wide suite that have enough folds for a model to adapt to a change.
_STRESS_SETS = (
    "bike_daily", "madrid_transit", "epf_de", "vic_elec", "bank_calls", "orange_juice",
    "texas_housing", "saugeen_weekly", "favorita_transactions", "i94_traffic",
)  # fmt: skip
# The artificial changes of the stress suite. Each maps a whole target to its changed version.
_CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no change": lambda target: target,
    "collapse": lambda target: target / 4,
    "boom": lambda target: 3 * target,
    "late": lambda target: np.roll(target, 3),
}

Model = Callable[[Task, int], np.ndarray]


class Comparison(NamedTuple):
    """One row of a suite's summary: `model` against `rival`, on some rows of the suite."""

    rival: str
    rows: Sequence[str]
    subset: str = ""  # What those rows have in common, unless they are all of them.
    model: str = "KNF"

    @property
    def label(self) -> str:
        """Return the row's label."""
        ratio = f"over {self.rival}" if self.model == "KNF" else f"{self.model} over {self.rival}"
        return f"{ratio}, {self.subset}" if self.subset else ratio


@dataclass(frozen=True)
class Suite:
    """The sets and models of a suite, and the comparisons that sum it up."""

    sets: Sequence[str]
    load: Callable[[str], Task]
    models: Mapping[str, Model]
    summaries: Mapping[str, Sequence[Comparison]]  # By the suffix of their result file.
    settings: dict[str, Any]  # A result file that was made with other settings is not resumed.
    changes: Sequence[str] = ("",)  # Each set has a row for each of these.
    timed: Sequence[str] = ()  # The models whose seconds the table shows.
    quoted: Mapping[str, float] = field(default_factory=dict)  # Chronos-2's published MASE.


def run_suite(name: str, options: Options) -> list[Results]:
    """Run a suite, and return its result file and its summaries."""
    suite = SUITES[name](options.data)
    sets = chosen(options.rows, suite.sets, f"{name} has no set")
    chosen(options.models, suite.models, f"{name} has no model")
    stem = f"{name}-validation" if options.validate else name
    results = Results(options.out, stem)
    # The file keeps more scores than fit in a table.
    columns = [*suite.models, _QUOTED_CHRONOS, "wQL", "80% cover"]
    columns += [f"{model} (s)" for model in suite.timed]
    order = [_row(set_name, change) for set_name in suite.sets for change in suite.changes]
    results.start(suite.settings, order=order, columns=columns)
    load = lru_cache(1)(suite.load)

    def measure(set_name: str, change: str, model: str) -> dict[str, float]:
        """Return a model's error under its name, any quantile scores, and its processor time."""
        task = load(set_name).validation() if options.validate else load(set_name)
        task = _changed(task, change) if change else task
        start = time.process_time()
        forecast = suite.models[model](task, 0)
        seconds = time.process_time() - start
        (_, error), *quantile_scores = task.score(forecast).items()
        scores = {model: error} | {_column(key, model): value for key, value in quantile_scores}
        if set_name in suite.quoted and not options.validate:
            scores[_QUOTED_CHRONOS] = suite.quoted[set_name]
        return scores | {f"{model} (s)": seconds}

    runs = [
        Run(_row(name, change), model, partial(measure, name, change, model), shares_row=True)
        for name in sets
        for change in suite.changes
        for model in suite.models
    ]
    make_runs(runs, results, options)

    written = [results]
    for suffix, comparisons in suite.summaries.items():
        summary = Results(options.out, f"{stem}-{suffix}")
        summary.start({"of": stem}, order=[comparison.label for comparison in comparisons])
        for comparison in comparisons:
            if ratios := _compare(comparison, results):
                summary.add(comparison.label, 0, ratios)
        written.append(summary)
    return written


def _row(set_name: str, change: str) -> str:
    """Return the label of a set's row."""
    return f"{set_name}, {change}" if change else set_name


def _column(score: str, model: str) -> str:
    """Return the key of a model's quantile score. KNF's own has no suffix."""
    return score if model == "KNF" else f"{score}, {model}"


def _changed(task: Task, change: str) -> Task:
    """Return the task with one of `_CHANGES` applied to its target from the first origin on."""
    series = [values.copy() for values in task.series]
    for values, train in zip(series, task.train, strict=True):
        values[len(train) :, 0] = _CHANGES[change](values[:, 0])[len(train) :]
    return replace(task, series=series)


def _compare(comparison: Comparison, results: Results) -> dict[str, float]:
    """Return a model's errors over a rival's, on those of the rows where both have been run."""
    rival, labels, _, model = comparison
    rows = [results.scores(label, 0) for label in labels]
    rows = [row for row in rows if model in row and rival in row]
    if not rows:
        return {}
    ratios = np.array([row[model] / row[rival] for row in rows])
    scores = {
        "geometric mean": gmean(ratios),
        "worst": ratios.max(),
        "sets": len(ratios),
        "sets lost": (ratios > 1).sum(),
    }
    rival_loss = _column("wQL", rival)
    if all(rival_loss in row for row in rows):
        scores["wQL ratio"] = gmean([row[_column("wQL", model)] / row[rival_loss] for row in rows])
        scores["80% cover"] = np.mean([row[_column("80% cover", model)] for row in rows])
        scores["rival's 80% cover"] = np.mean([row[_column("80% cover", rival)] for row in rows])
    return scores


def _wide(folder: Path | None) -> Suite:
    """Define the wide suite: every set of the index, against LightGBM and published scores."""
    index, load = _open_index(folder)
    sets = list(index)
    steady = [name for name in sets if index[name].kind != "shift"]
    with_covariates = [
        name for name in steady if index[name].known_covariates or index[name].past_covariates
    ]
    published = {name: entry.published_mase or {} for name, entry in index.items()}
    quoted = {name: scores[_CHRONOS] for name, scores in published.items() if _CHRONOS in scores}
    models: dict[str, Model] = {
        "KNF": knf.in_sktime,
        _UNTRAINED: knf.untrained,
        "LightGBM": boosting.lightgbm,
    }
    summary = [Comparison(rival, sets) for rival in (_UNTRAINED, "LightGBM", _QUOTED_CHRONOS)]
    summary.append(Comparison("LightGBM", steady, "steady"))
    summary.append(Comparison("LightGBM", with_covariates, "with covariates"))
    suite = Suite(sets, load, models, {"summary": summary}, {"models": list(models)})
    return replace(suite, timed=["KNF", "LightGBM"], quoted=quoted)


def _shift(folder: Path | None) -> Suite:
    """Define the shift suite: the sets whose folds cross a real change of regime."""
    index, load = _open_index(folder)
    sets = [name for name, entry in index.items() if entry.kind == "shift"]
    if not sets:
        raise ValueError(
            f'The index under {folder} lists no set of the kind "shift". '
            f"Get them from {files.SUITE_SOURCE}."
        )
    rivals: dict[str, Model] = {_CHRONOS: pretrained.chronos2, _TIMESFM: pretrained.timesfm}
    return _suite_of_changes(sets, load, rivals, changes=[""])


def _stress(folder: Path | None) -> Suite:
    """Define the stress suite: steady sets, as they are and with each artificial change.

    Most of them have covariates, so TimesFM would be no fair rival.
    """
    _, load = _open_index(folder)
    return _suite_of_changes(_STRESS_SETS, load, {_CHRONOS: pretrained.chronos2}, list(_CHANGES))


def _suite_of_changes(
    sets: Sequence[str], load: Callable[[str], Task], rivals: dict[str, Model], changes: list[str]
) -> Suite:
    """Return the suite of KNF's variants and `rivals`, which is summed up for each change."""
    # A change begins after the fit, so only the first run that needs a fit has it in its seconds.
    fitted_once = partial(knf.in_sktime, fits={})
    models: dict[str, Model] = {
        "KNF": fitted_once,
        _UNTRAINED: knf.untrained,
        **rivals,
        _PRESET: partial(fitted_once, preset="paper"),
        _NO_FEEDBACK: partial(fitted_once, preset="paper", architecture={"feedback": False}),
    }

    def against(others: Sequence[str], model: str = "KNF") -> list[Comparison]:
        return [
            Comparison(rival, [_row(name, change) for name in sets], change, model)
            for rival in others
            for change in changes
        ]

    summaries = {
        "summary": against([_UNTRAINED, *rivals]),
        "feedback": against([_NO_FEEDBACK], _PRESET) + against([_PRESET]),
    }
    return Suite(sets, load, models, summaries, {"context": pretrained.CONTEXT}, changes)


def _dynamics(folder: Path | None) -> Suite:
    """Define the dynamics suite: nonlinear systems, against extended DMD and the last value."""
    systems = dynamics.load_systems(folder)
    models: dict[str, Model] = {
        "KNF": knf.in_sktime,
        "Extended DMD": dynamics.extended_dmd,
        "Last value": classical.last_value,
    }
    sets = list(systems)
    summary = [Comparison(rival, sets) for rival in models if rival != "KNF"]
    suite = Suite(sets, systems.__getitem__, models, {"summary": summary}, {"models": list(models)})
    return replace(suite, timed=["KNF", "Extended DMD"])


def _open_index(folder: Path | None) -> tuple[dict[str, IndexEntry], Callable[[str], Task]]:
    """Return the index of the sets, and a function that loads one of them by name."""
    path = files.find(folder, "index.json", files.SUITE_SOURCE, prefer="wide")
    index = read_index(path)
    if not index:
        raise ValueError(f"{path} lists no set. Get the sets from {files.SUITE_SOURCE}.")

    def load(name: str) -> Task:
        if name not in index:
            raise ValueError(f"{path} does not list {name}. Get it from {files.SUITE_SOURCE}.")
        return tasks.wide_set(path.parent, name, index[name])

    return index, load


# Each function defines its suite from the data folder.
SUITES: dict[str, Callable[[Path | None], Suite]] = {
    "wide": _wide,
    "shift": _shift,
    "stress": _stress,
    "dynamics": _dynamics,
}
