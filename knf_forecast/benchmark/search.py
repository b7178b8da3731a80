"""Search each model's settings on validation data, over the ranges of the paper's appendix.

Every model has the same number of trials and the same time for each. The first trial is its usual
setting, and each later one changes two of the best settings so far.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from knf_forecast import baselines
from knf_forecast.benchmark.models import classical
from knf_forecast.benchmark.models.networks import neural, paper_preset
from knf_forecast.benchmark.protocol import Task
from knf_forecast.benchmark.results import Results, main_error
from knf_forecast.benchmark.runner import chosen
from knf_forecast.core.training import DivergenceError

# The label of the paper preset's row in the tables.
PAPER = "KNF, paper preset, searched"
_TRIALS = 16
# A trial trains for the first of these processor times; the best settings then get the others.
_SECONDS = (8, 30, 90, 270)
# The longest time is tried only if the step before it removed this share of the error.
_LEAST_GAIN = 0.1
# A validation task with more forecasts than this is thinned, to keep a trial quick.
_MOST_FORECASTS = 1250
# With fewer values than this, one origin is too noisy to choose by, so several are used.
_FEW_VALUES = 10_000
_ROLLING_ORIGINS = 4
# The settings that the search chose, by task and model, which ship with the package.
_CHOSEN = Path(__file__).with_name("chosen.json")

# The values that each setting may take, in order.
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


# A function that returns the validation error of some settings.
_Objective = Callable[[Mapping[str, Any]], float]


@dataclass(frozen=True)
class Contender:
    """A model, called as `forecast(task, seed, **settings)`, and the settings to begin at."""

    forecast: Callable[..., np.ndarray]
    start: dict[str, Any]
    has_budget: bool = True  # Whether `forecast` also takes the `seconds` to train for.


def contenders(task: Task) -> dict[str, Contender]:
    """Return the paper preset and, on the tasks where the paper has them, its baselines."""
    lookback = {"lookback": task.lookback}
    lengths = lookback | {"chunk": task.horizon}
    sizes = {"rate": 1e-3, "hidden": 128, "layers": 3}
    segment = task.season if task.season > 1 else min(task.horizon, task.lookback // 4, 10)
    paper = Contender(paper_preset, lengths | sizes | {"segment": segment, "revin": True})
    if task.metric != "rmse":
        return {PAPER: paper}

    # The classical models work on differences. The weighted task, crypto, has returns already.
    differenced = task.weights is None
    forest_windows = 20_000 if differenced else 3000
    linear = partial(classical.regression, baselines.linear_map, 100_000, differenced)
    forest = partial(classical.regression, baselines.random_forest, forest_windows, differenced)
    varima = partial(classical.varima, int(differenced))
    small = lengths | {"rate": 1e-2, "hidden": 32, "revin": True}
    return {
        PAPER: paper,
        "Linear map": Contender(linear, lookback, has_budget=False),
        "VARIMA": Contender(varima, {"order": 6 if differenced else 2}, has_budget=False),
        "MLP": Contender(partial(neural, baselines.mlp), lookback | sizes),
        "MLP, RevIN, bundling": Contender(partial(neural, baselines.mlp_revin), lengths | sizes),
        "Random forest, bundling": Contender(forest, lookback | {"leaf": 3}, has_budget=False),
        "FEDformer": Contender(partial(neural, baselines.fedformer), small | {"rate": 3e-3}),
        "LEM": Contender(partial(neural, baselines.lem), small),
        "Variational Beam Search": Contender(
            classical.beam_search, {"order": 4, "temper": 0.1}, has_budget=False
        ),
    }


def chosen_settings(name: str, label: str) -> dict[str, Any]:
    """Return the settings that were chosen for the model `label` on the task `name`."""
    return json.loads(_CHOSEN.read_text())[name][label]


def searched(name: str, label: str, task: Task, seed: int) -> np.ndarray:
    """Forecast with the model `label` and the settings that were chosen for the task `name`."""
    return contenders(task)[label].forecast(task, seed, **chosen_settings(name, label))


def run_search(name: str, task: Task, out: Path, labels: list[str] | None) -> Results:
    """Run the trials that the result file lacks, and add the best to `chosen.json` beside it."""
    available = contenders(task)
    labels = chosen(labels, available, f"{name} has no search for")
    results = Results(out, f"{name}-search")
    results.start({"trials": _TRIALS, "cpu_seconds": list(_SECONDS)})
    validation = validation_task(task)
    for label in tqdm(labels, name, leave=False):
        objective = partial(validation_error, available[label], validation, results, label)
        try:
            best = _hill_climb(available[label], task, objective)
        except ImportError as error:
            tqdm.write(f"{label} was not run. {error}")
            continue
        results.add(label, 0, {"validation error": objective(best)})
        path = out / _CHOSEN.name
        settings = json.loads(path.read_text()) if path.exists() else {}
        settings.setdefault(name, {})[label] = best
        path.write_text(json.dumps(settings, indent=1, sort_keys=True) + "\n")
    return results


def validation_task(task: Task) -> Task:
    """Return the task's validation part, with more forecasts if it has few and fewer if many."""
    validation = task.validation()
    if validation.metric == "smape" and validation.truth.size < _FEW_VALUES:
        return _with_rolling_origins(validation)
    return _thinned(validation)


def _with_rolling_origins(task: Task) -> Task:
    """Return a task that trains on one horizon less, and has origins spread over that horizon."""
    rows_after = np.linspace(2 * task.horizon, task.horizon, _ROLLING_ORIGINS).round().astype(int)
    origins = [
        (number, len(values) - rows)
        for rows in rows_after
        for number, values in enumerate(task.series)
    ]
    train = [values[: -2 * task.horizon] for values in task.series]
    return replace(task, train=train, origins=origins)


def _thinned(task: Task) -> Task:
    """Return the crypto task with evenly spaced forecasts only, and any other task as it is."""
    if task.weights is None:
        return task
    kept = slice(None, None, math.ceil(len(task.origins) / _MOST_FORECASTS))
    return replace(task, origins=task.origins[kept], weights=task.weights[kept])


def _allowed_values(start: Mapping[str, Any], task: Task) -> dict[str, list[Any]]:
    """Return each setting's sorted values: its range, its start, and whole seasons of lookback."""
    allowed = {name: {*_RANGES[name], value} for name, value in start.items()}
    if "lookback" in allowed and task.season > 1:
        allowed["lookback"] |= {seasons * task.season for seasons in (2, 4, 7)}
    if "chunk" in allowed:
        allowed["chunk"] = {steps for steps in allowed["chunk"] if steps <= task.horizon}
    return {name: sorted(values) for name, values in allowed.items()}


def _hill_climb(contender: Contender, task: Task, objective: _Objective) -> dict[str, Any]:
    """Return the best settings that random steps from the best so far can find."""
    rng = np.random.default_rng(0)
    allowed = _allowed_values(contender.start, task)
    best = contender.start | ({"seconds": _SECONDS[0]} if contender.has_budget else {})
    tried = [best]
    # Many draws repeat an earlier trial, and a small grid may run out of new ones.
    for _ in range(50 * _TRIALS):
        trial = dict(best)
        for name in rng.choice(list(allowed), min(len(allowed), 2), replace=False).tolist():
            position = allowed[name].index(best[name]) + rng.choice([-2, -1, -1, 0, 1, 1, 2])
            trial[name] = allowed[name][np.clip(position, 0, len(allowed[name]) - 1)]
        has_two_segments = 2 * trial.get("segment", 0) <= trial.get("lookback", 0)
        if has_two_segments and trial not in tried and len(tried) < _TRIALS:
            tried.append(trial)
            best = min(best, trial, key=objective)
    return _with_best_budget(best, objective) if contender.has_budget else best


def _with_best_budget(settings: dict[str, Any], objective: _Objective) -> dict[str, Any]:
    """Return `settings` with the training time that suits them.

    The trials' own time does not compete, since the best of many trials is partly the luckiest.
    """
    short, medium, long = (settings | {"seconds": seconds} for seconds in _SECONDS[1:])
    still_improving = objective(medium) < (1 - _LEAST_GAIN) * objective(short)
    return min([short, medium, long] if still_improving else [short, medium], key=objective)


def validation_error(
    contender: Contender, task: Task, results: Results, label: str, settings: Mapping[str, Any]
) -> float:
    """Return a trial's error, from the result file if it is there; infinite if training fails."""

    def measure() -> float:
        try:
            return main_error(task.score(contender.forecast(task, 0, **settings)))
        except (DivergenceError, FloatingPointError):
            return math.inf

    return results.trial(label, json.dumps(settings, sort_keys=True), measure)
