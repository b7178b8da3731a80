"""Run every model on every set of a suite, and sum the suite up as ratios of errors."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean
from tqdm.auto import tqdm

from knf_forecast.benchmark import boosting, dynamics, files, wide, wide_models
from knf_forecast.benchmark.datasets.index import IndexEntry, read_index
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options, check_names

_UNTRAINED = "KNF, no training"
_CHRONOS = "Chronos-2"
_QUOTED_CHRONOS = "Chronos-2 (quoted)"
# Sets of the wide suite that have enough folds for a model to adapt to a change.
_STRESS_SETS = (
    "bike_daily", "madrid_transit", "epf_de", "vic_elec", "bank_calls", "orange_juice",
    "texas_housing", "saugeen_weekly", "favorita_transactions", "i94_traffic",
)  # fmt: skip

# A model maps a `WideSet`, or in the dynamics suite a `System`, to its forecasts.
Model = Callable[[Any], np.ndarray]

_UPDATED = "KNF, updated"
_PRESET = "Preset"
_PRESET_WITHOUT_FEEDBACK = "Preset, no feedback"
# The changes of the stress suite begin after the fit, so they share it, as KNF's variants do.
# The recorded seconds of a run therefore hold the fit only if that run was the first to need it.
_FITS = wide_models.SharedFits()
_paper_preset = partial(wide_models.knf, fits=_FITS, preset="paper")
_CHANGE_MODELS: dict[str, Model] = {
    "KNF": partial(wide_models.knf, fits=_FITS),
    _UNTRAINED: wide_models.knf_untrained,
    _UPDATED: partial(wide_models.knf_updated, fits=_FITS),
    _CHRONOS: wide_models.chronos2,
    _PRESET: _paper_preset,
    _PRESET_WITHOUT_FEEDBACK: partial(_paper_preset, architecture={"feedback": False}),
}


@dataclass(frozen=True)
class Case:
    """One row of a suite's table: a set, and in the stress suite a change that is made to it."""

    set_name: str
    load: Callable[[], Any]
    change: str | None = None
    quoted: Mapping[str, float] = field(default_factory=dict)  # Published errors, by column.

    @property
    def label(self) -> str:
        """Return the row's label."""
        return self.set_name if self.change is None else f"{self.set_name}, {self.change}"

    def prepare(self, validate: bool) -> Any:
        """Load the set, cut it for validation if asked, and then change it at its first origin."""
        data = self.load().validation() if validate else self.load()
        return data if self.change is None else data.changed(self.change)


@dataclass(frozen=True)
class Comparison:
    """One row of a suite's summary: `model` against `rival` on some of the cases."""

    rival: str
    cases: Sequence[Case]
    subset: str = ""  # What those cases have in common, unless they are all of them.
    model: str = "KNF"

    @property
    def label(self) -> str:
        """Return the row's label."""
        ratio = f"over {self.rival}" if self.model == "KNF" else f"{self.model} over {self.rival}"
        return f"{ratio}, {self.subset}" if self.subset else ratio


@dataclass(frozen=True)
class Suite:
    """The cases and models of a suite, and the comparisons that sum it up."""

    cases: Sequence[Case]
    models: Mapping[str, Model]
    comparisons: Sequence[Comparison]
    settings: dict[str, Any]  # A result file that was made with other settings is not resumed.
    timed: Sequence[str] = ()  # The models whose seconds the table shows.
    feedback: Sequence[Comparison] = ()  # A second summary, of the paper preset and its feedback.


def run_suite(name: str, options: Options) -> list[Results]:
    """Run each model on each set for which the result file has no score.

    Returns that file and its summaries. `options.rows` and `options.models` limit what is run.
    """
    suite = SUITES[name](options.data)
    set_names = list(dict.fromkeys(case.set_name for case in suite.cases))
    chosen_sets = check_names(options.rows, set_names, f"{name} has no set")
    models = check_names(options.models, list(suite.models), f"{name} has no model")
    stem = f"{name}-validation" if options.validate else name
    results = Results(options.out, stem)
    # The file keeps more scores than fit in a table.
    columns = [*suite.models, _QUOTED_CHRONOS, "wQL", "80% cover"]
    columns += [f"{model} (s)" for model in suite.timed]
    results.start(suite.settings, order=[case.label for case in suite.cases], columns=columns)

    progress = tqdm([case for case in suite.cases if case.set_name in chosen_sets], leave=False)
    for case in progress:
        progress.set_description(f"{name}: {case.label}")
        scores = results.scores(case.label, 0)
        pending = [model for model in models if model not in scores]
        if not pending:
            continue
        data = case.prepare(options.validate)
        quoted = {} if options.validate else dict(case.quoted)
        for model in pending:
            try:
                scores |= _score(model, suite.models[model], data)
            except ImportError as error:
                progress.write(f"{model} was not run on {case.label}. {error}")
            else:
                results.add(case.label, 0, scores | quoted)

    written = [results]
    for suffix, comparisons in {"summary": suite.comparisons, "feedback": suite.feedback}.items():
        if comparisons:
            written.append(Results(options.out, f"{stem}-{suffix}"))
            written[-1].start({"of": stem}, order=[comparison.label for comparison in comparisons])
            for comparison in comparisons:
                _add_comparison(written[-1], comparison, results)
    return written


def _column(score: str, model: str) -> str:
    """Return the key of a model's quantile score. KNF's own has no suffix."""
    return score if model == "KNF" else f"{score}, {model}"


def _score(name: str, model: Model, data: Any) -> dict[str, float]:
    """Run a model. Return its error under its name, any quantile scores, and its processor time."""
    start = time.process_time()
    forecast = model(data)
    seconds = time.process_time() - start
    (_, error), *quantile_scores = data.score(forecast).items()
    scores = {_column(score, name): value for score, value in quantile_scores}
    return {name: error, **scores, f"{name} (s)": seconds}


def _add_comparison(summary: Results, comparison: Comparison, results: Results) -> None:
    """Record a model's errors over a rival's, on those of the cases where both have been run."""
    model = comparison.model
    rival = comparison.rival
    rows = [results.scores(case.label, 0) for case in comparison.cases]
    rows = [row for row in rows if model in row and rival in row]
    if not rows:
        return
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
    summary.add(comparison.label, 0, scores)


def _wide(folder: Path | None) -> Suite:
    """Define the wide suite: every set of the index, against LightGBM and published scores."""
    index_path = _find_index(folder)
    cases = []
    steady = []
    with_covariates = []
    for name, entry in read_index(index_path).items():
        published = entry.published_mase or {}
        quoted = {_QUOTED_CHRONOS: published[_CHRONOS]} if _CHRONOS in published else {}
        cases.append(Case(name, partial(wide.load, index_path.parent, name, entry), quoted=quoted))
        if entry.kind != "shift":
            steady.append(cases[-1])
            if entry.known_covariates or entry.past_covariates:
                with_covariates.append(cases[-1])
    if not cases:
        raise ValueError(f"{index_path} lists no set. Get the sets from {files.SUITE_SOURCE}.")
    models: dict[str, Model] = {
        "KNF": wide_models.knf,
        _UNTRAINED: wide_models.knf_untrained,
        "LightGBM": boosting.lightgbm,
    }
    comparisons = [Comparison(rival, cases) for rival in (_UNTRAINED, "LightGBM", _QUOTED_CHRONOS)]
    comparisons.append(Comparison("LightGBM", steady, "steady"))
    comparisons.append(Comparison("LightGBM", with_covariates, "with covariates"))
    return Suite(cases, models, comparisons, {"models": list(models)}, timed=["KNF", "LightGBM"])


def _shift(folder: Path | None) -> Suite:
    """Define the shift suite: the sets whose folds cross a real change of regime."""
    index_path = _find_index(folder)
    cases = [
        Case(name, partial(wide.load, index_path.parent, name, entry))
        for name, entry in read_index(index_path).items()
        if entry.kind == "shift"
    ]
    if not cases:
        raise ValueError(
            f'{index_path} lists no set of the kind "shift". Get them from {files.SUITE_SOURCE}.'
        )
    return _suite_of_changes(cases, {"": cases})


def _stress(folder: Path | None) -> Suite:
    """Define the stress suite: steady sets, as they are and with each artificial change."""
    index_path = _find_index(folder)
    index = read_index(index_path)
    cases = [
        Case(name, partial(_load_listed, index_path, index, name), change)
        for name in _STRESS_SETS
        for change in wide.CHANGES
    ]
    subsets = {change: [case for case in cases if case.change == change] for change in wide.CHANGES}
    return _suite_of_changes(cases, subsets)


def _suite_of_changes(cases: Sequence[Case], subsets: Mapping[str, Sequence[Case]]) -> Suite:
    """Return the suite that runs `_CHANGE_MODELS`, and sums them up on each subset of the cases."""

    def on_each_subset(rival: str, model: str = "KNF") -> list[Comparison]:
        return [Comparison(rival, subset, name, model) for name, subset in subsets.items()]

    comparisons = [
        *on_each_subset(_UNTRAINED),
        *on_each_subset(_UPDATED),
        *on_each_subset(_CHRONOS),
    ]
    feedback = [
        *on_each_subset(_PRESET_WITHOUT_FEEDBACK, _PRESET),
        *on_each_subset(_PRESET),
    ]
    settings = {"context": wide_models.CHRONOS_CONTEXT}
    return Suite(cases, _CHANGE_MODELS, comparisons, settings, feedback=feedback)


def _dynamics(folder: Path | None) -> Suite:
    """Define the dynamics suite: nonlinear systems, against extended DMD and the last value."""
    systems = dynamics.load_systems(folder)
    cases = [Case(name, partial(systems.get, name)) for name in systems]
    models: dict[str, Model] = {
        "KNF": dynamics.knf,
        "Extended DMD": dynamics.extended_dmd,
        "Last value": dynamics.last_value,
    }
    comparisons = [Comparison(rival, cases) for rival in models if rival != "KNF"]
    timed = ["KNF", "Extended DMD"]
    return Suite(cases, models, comparisons, {"models": list(models)}, timed)


def _find_index(folder: Path | None) -> Path:
    """Return the path of the index, which lies beside the files of its sets."""
    return files.find(folder, "index.json", files.SUITE_SOURCE, prefer="wide")


def _load_listed(index_path: Path, index: Mapping[str, IndexEntry], name: str) -> wide.WideSet:
    """Load a set that a suite needs, or say that the index lacks it."""
    if name not in index:
        raise ValueError(f"{index_path} does not list {name}. Get it from {files.SUITE_SOURCE}.")
    return wide.load(index_path.parent, name, index[name])


# Each function defines its suite from the data folder.
SUITES: dict[str, Callable[[Path | None], Suite]] = {
    "wide": _wide,
    "shift": _shift,
    "stress": _stress,
    "dynamics": _dynamics,
}
