"""Run every model on every set of a suite, and sum the suite up as ratios of errors."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean
from tqdm.auto import tqdm

from knf_forecast.benchmark import dynamics, wide
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options

SUITES = ("wide", "dynamics")
_QUOTED = "Chronos-2"


def run_suite(name: str, options: Options) -> list[Results]:
    """Run what the result file lacks; `options.rows` names sets. Returns it, and its summary."""
    sets: dict[str, Callable[[], Any]]
    index: dict[str, dict[str, Any]] = {}
    if name == "wide":
        folder, index = wide.catalogue(options.data)
        sets = {label: partial(wide.load, folder, label, entry) for label, entry in index.items()}
    else:
        systems = dynamics.systems(options.data)
        sets = {label: partial(systems.get, label) for label in systems}
    if unknown := [label for label in options.rows or () if label not in sets]:
        raise ValueError(f"{name} has no set {unknown[0]!r}; it has {list(sets)}.")
    stem = f"{name}-validation" if options.validate else name
    results, models = Results(options.out, stem), wide.MODELS if index else dynamics.MODELS
    results.start({"models": list(models)}, order=list(sets))
    for label in tqdm(options.rows or sets, leave=False):
        if not results.has(label, 0):
            data = sets[label]().validation() if options.validate else sets[label]()
            quoted = {} if options.validate else index.get(label, {}).get("published_mase") or {}
            scores = _score(data, models)
            results.add(
                label, 0, scores | {f"{k} (quoted)": v for k, v in quoted.items() if k == _QUOTED}
            )
    summary = Results(options.out, f"{stem}-summary")
    summary.start({"of": stem})
    covariates = [label for label, entry in index.items() if entry.get("known_covariates")]
    for label, scores in _summary(results, list(models)[1:], covariates).items():
        summary.add(label, 0, scores)
    return [results, summary]


def _score(data: Any, models: Mapping[str, Callable[[Any], np.ndarray]]) -> dict[str, float]:
    """Each model's error and processor time, and KNF's scores of its quantiles."""
    errors: dict[str, float] = {}
    others: dict[str, float] = {}
    for name, model in models.items():
        start = time.process_time()
        forecast = model(data)
        seconds = time.process_time() - start
        (_, errors[name]), *rest = data.score(forecast).items()
        if name not in ("KNF, no training", "Last value"):
            others |= dict(rest) | {f"{name} (s)": seconds}
    return errors | others


def _summary(
    results: Results, peers: list[str], covariates: list[str]
) -> dict[str, dict[str, float]]:
    """KNF's error over each peer's: the geometric mean, the worst, and how many are losses."""
    rows = {label: runs["0"] for label, runs in results.read()["rows"].items()}
    groups = [(peer, f"over {peer}", list(rows)) for peer in (*peers, f"{_QUOTED} (quoted)")]
    groups.append(("LightGBM", "over LightGBM, with covariates", covariates))
    found = {}
    for peer, title, labels in groups:
        ratios = np.array(
            [rows[n]["KNF"] / rows[n][peer] for n in labels if peer in rows.get(n, ())]
        )
        if len(ratios):
            counts = {"sets": len(ratios), "sets lost": int((ratios > 1).sum())}
            found[title] = {"geometric mean": float(gmean(ratios)), "worst": ratios.max(), **counts}
    return found
