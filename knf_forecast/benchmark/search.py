"""Search each model's settings on validation data, over the ranges of the paper's appendix.

Every model has the same number of trials and the same time for each. The first trial is its usual
setting, and each later one changes two of the best settings so far.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from knf_forecast import baselines
from knf_forecast.benchmark import contenders as run
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.tasks import Task
from knf_forecast.core.training import DivergenceError

PAPER = "KNF, paper preset, searched"
_TRIALS = 16
_SECONDS = (8, 30, 90, 270)  # of a trial; the best settings then train for the longer times
_UNCONVERGED = 0.1  # the share of the error that more time must remove for still more to be tried
_MOST_FORECASTS = 1250
_FEW_VALUES, _ORIGINS = 10_000, 4  # one origin with so few values is too noisy to choose by
_CHOSEN = Path(__file__).with_name("chosen.json")

_RANGES: dict[str, tuple[Any, ...]] = {
    "rate": (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1e-1),
    "hidden": (64, 128, 256, 512, 1024),
    "layers": (3, 4, 5, 6, 7),
    "chunk": (1, 5, 10, 15),
    "segment": (1, 2, 3, 5, 7, 10),
    "lookback": (5, 10, 20, 30, 50),
    "revin": (False, True),
    "order": (1, 2, 3, 4, 6, 8, 12),
    "leaf": (1, 3, 10, 30, 100),
    "temper": (0.01, 0.03, 0.1, 0.3, 0.9),
}


@dataclass(frozen=True)
class Contender:
    """`forecast(task, seed, **settings)`, and the settings that its search begins at."""

    forecast: Callable[..., np.ndarray]
    start: dict[str, Any]
    trains: bool = True  # whether it takes `seconds` too


def contenders(task: Task) -> dict[str, Contender]:
    """The paper preset and, where the paper compares it with them, its baselines."""
    lengths = {"lookback": task.lookback, "chunk": task.horizon}
    sizes = {"rate": 1e-3, "hidden": 128, "layers": 3}
    segment = task.season if task.season > 1 else min(task.horizon, task.lookback // 4, 10)
    found = {PAPER: Contender(run.paper, lengths | sizes | {"segment": segment, "revin": True})}
    if task.metric != "rmse":
        return found
    # For positions the classical models work on steps; returns are steps already.
    moving, lags = task.weights is None, {"lookback": task.lookback}
    linear = partial(run.regression, baselines.linear_map, 100_000, moving)
    forest = partial(run.regression, baselines.random_forest, 20_000 if moving else 3000, moving)
    lem = lengths | {"rate": 1e-2, "hidden": 32, "revin": True}
    return found | {
        "Linear map": Contender(linear, lags, False),
        "VARIMA": Contender(partial(run.varima, int(moving)), {"order": 6 if moving else 2}, False),
        "MLP": Contender(partial(run.neural, baselines.mlp), lags | sizes),
        "MLP, RevIN, bundling": Contender(
            partial(run.neural, baselines.mlp_revin), lengths | sizes
        ),
        "Random forest, bundling": Contender(forest, lags | {"leaf": 3}, False),
        "FEDformer": Contender(partial(run.neural, baselines.fedformer), lem | {"rate": 3e-3}),
        "LEM": Contender(partial(run.neural, baselines.lem), lem),
        "Variational Beam Search": Contender(run.beam_search, {"order": 4, "temper": 0.1}, False),
    }


@cache
def _chosen() -> dict[str, Any]:
    return json.loads(_CHOSEN.read_text())


def searched(name: str, label: str, task: Task, seed: int) -> np.ndarray:
    """A contender's forecast with the settings that the committed search chose for task `name`."""
    return contenders(task)[label].forecast(task, seed, **_chosen()[name][label])


def run_search(name: str, task: Task, out: Path, labels: list[str] | None) -> Results:
    """Run the trials that the result file lacks, and add the best to `chosen.json` beside it."""
    results, every = Results(out, f"{name}-search"), contenders(task)
    if unknown := [label for label in labels or () if label not in every]:
        raise ValueError(f"{name} has no search for {unknown[0]!r}; it has {list(every)}.")
    results.start({"trials": _TRIALS, "cpu_seconds": list(_SECONDS)})
    for label in (bar := tqdm(labels or every, leave=False)):
        bar.set_description(f"{name}: {label}")
        score = partial(_score, every[label], _validation(task), results, label)
        try:
            best = _climb(every[label], task, score)
        except ImportError as error:
            bar.write(f"{label}: not run. {error}")
            continue
        results.add(label, 0, {"validation error": score(best)})
        path = out / _CHOSEN.name
        chosen = json.loads(path.read_text()) if path.exists() else {}
        chosen.setdefault(name, {})[label] = best
        path.write_text(json.dumps(chosen, indent=1, sort_keys=True) + "\n")
    return results


def _validation(task: Task) -> Task:
    """The task's validation part, with more forecasts if it has few and fewer if it has many."""
    cut = task.validation()
    return (
        _rolling(cut) if cut.metric == "smape" and cut.truth.size < _FEW_VALUES else _thinned(cut)
    )


def _rolling(task: Task) -> Task:
    """Trained on one horizon less, and scored from several origins spread over that horizon."""
    horizon = task.horizon
    whole = [np.concatenate(pair) for pair in zip(task.train, task.truth, strict=True)]
    cuts = np.linspace(2 * horizon, horizon, _ORIGINS).round().astype(int)
    contexts = [values[:-cut] for cut in cuts for values in whole]
    truth = np.array([values[-cut:][:horizon] for cut in cuts for values in whole])
    return replace(task, train=contexts[: len(whole)], contexts=contexts, truth=truth)


def _thinned(task: Task) -> Task:
    if task.weights is None or task.starts is None:
        return task
    some = slice(None, None, -(-len(task.truth) // _MOST_FORECASTS))
    parts = {name: getattr(task, name)[some] for name in ("contexts", "truth", "weights", "starts")}
    return replace(task, **parts)


def _climb(
    contender: Contender, task: Task, score: Callable[[Mapping[str, Any]], float]
) -> dict[str, Any]:
    rng, start = np.random.default_rng(0), contender.start
    # The appendix's ranges, and with them the task's own lengths, which may lie outside.
    extra = {"lookback": [2 * task.season, 4 * task.season, 7 * task.season] * (task.season > 1)}
    options = {n: sorted({*_RANGES[n], start[n], *extra.get(n, ())}) for n in start}
    options["chunk"] = [steps for steps in options.get("chunk", ()) if steps <= task.horizon]
    best = start | ({"seconds": _SECONDS[0]} if contender.trains else {})
    tried = [best]
    for _ in range(50 * _TRIALS):
        trial = dict(best)
        for name in rng.choice(list(start), min(len(start), 2), replace=False).tolist():
            place = options[name].index(best[name]) + rng.choice([-2, -1, -1, 0, 1, 1, 2])
            trial[name] = options[name][np.clip(place, 0, len(options[name]) - 1)]
        usable = trial not in tried and 2 * trial.get("segment", 0) <= trial.get("lookback", 0)
        if usable and len(tried) < _TRIALS:
            tried.append(trial)
            best = min(best, trial, key=score)
    return _lengthened(best, score) if contender.trains else best


def _lengthened(
    best: dict[str, Any], score: Callable[[Mapping[str, Any]], float]
) -> dict[str, Any]:
    """`best` with the training time that suits it.

    The trials' own time does not compete, since the best of many trials is partly the luckiest.
    """
    longer = [best | {"seconds": seconds} for seconds in _SECONDS[1:]]
    unconverged = score(longer[1]) < (1 - _UNCONVERGED) * score(longer[0])
    return min(longer if unconverged else longer[:2], key=score)


def _score(
    contender: Contender, task: Task, results: Results, label: str, settings: Mapping[str, Any]
) -> float:
    """The validation error, from the result file if it is there; infinite if training fails."""
    key = json.dumps(settings, sort_keys=True)
    if key not in results.trials(label):
        try:
            scores = task.score(contender.forecast(task, 0, **settings))
            error = next(iter(scores.values()))
        except (DivergenceError, FloatingPointError):
            error = math.inf
        results.add_trial(label, key, error if math.isfinite(error) else None)
    found = results.trials(label)[key]
    return math.inf if found is None else found
