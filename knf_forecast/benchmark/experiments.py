"""Which contenders run on which task, and with what effort."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from knf_forecast import baselines
from knf_forecast.benchmark import contenders as run
from knf_forecast.benchmark import tasks
from knf_forecast.benchmark.search import PAPER, searched
from knf_forecast.benchmark.tasks import Loader

PEER_SECONDS = (5, 15, 40)
_DICTIONARY_STEPS = 600


@dataclass(frozen=True)
class Row:
    """A contender and how many seeds it gets; one if it is deterministic or already an ensemble.

    With `budgets`, `forecast` also takes `seconds`, and validation data chooses among them.
    """

    forecast: Callable[..., np.ndarray]
    seeds: int = 3
    budgets: tuple[float, ...] = ()


@dataclass(frozen=True)
class Experiment:
    """A task and its rows."""

    load: Loader
    rows: dict[str, Row]


def _knf(seeds: int = 3, **options: Any) -> Row:
    return Row(partial(run.knf, **options), seeds)


def _peer(make: Callable[..., Any]) -> Row:
    return Row(partial(run.neural, make), budgets=PEER_SECONDS)


_LAST = {"Last value": Row(run.last_value, 1)}
_THETA = {"Theta": Row(run.theta, 1)}
_STRUCTURE = {
    "KNF from scratch": _knf(training="scratch"),
    "MLP, same recipe": _knf(training="scratch", architecture={"dynamics": "mlp"}),
}


def _panel(**paper: Any) -> dict[str, Row]:
    return {
        **_LAST,
        "KNF": _knf(),
        "KNF, no training": _knf(1, training="none"),
        **_STRUCTURE,
        "KNF, paper preset": _knf(preset="paper", **paper),
        "N-BEATS": _peer(baselines.nbeats),
        "NHiTS": _peer(baselines.nhits),
    }


def _five(name: str) -> dict[str, Row]:
    one = partial(searched, name, PAPER)
    return {f"{PAPER}, five networks": Row(partial(run.mean_of_five, one), 1)}


def _paper_baselines(name: str) -> dict[str, Row]:
    seeds = {PAPER: 3, "Linear map": 1, "VARIMA": 1, "MLP": 3, "MLP, RevIN, bundling": 3}
    seeds |= {"Random forest, bundling": 3, "FEDformer": 3, "LEM": 3, "Variational Beam Search": 1}
    rows = {label: Row(partial(searched, name, label), count) for label, count in seeds.items()}
    return {"KNF": _knf(), "KNF, paper preset": _knf(preset="paper"), **rows}


def _ablated(steps: int | None = None, **switches: Any) -> Row:
    options: dict[str, Any] = {"preset": "paper", "architecture": switches, "max_steps": steps}
    return Row(partial(run.knf_standardised, **options))


def _dictionary(powers: int = 0, exponentials: int = 0, sines: int = 0) -> Row:
    """Twelve measurements, those not named being purely learned."""
    names = ["x", "x^2", "x^3"][:powers] + ["exp"] * exponentials + ["sin"] * sines
    return _ablated(_DICTIONARY_STEPS, measurements=names + ["x"] * (12 - len(names)))


_BARE = {"global_operator": False, "feedback": False}
_LONG = {
    **_LAST,
    "KNF": _knf(),
    "DLinear": _peer(baselines.dlinear),
    "TiDE": _peer(baselines.tide),
}

EXPERIMENTS = {
    "m4-weekly": Experiment(partial(tasks.m4, "Weekly"), _panel() | _five("m4-weekly")),
    "m4-hourly": Experiment(
        partial(tasks.m4, "Hourly"),
        _panel(segment_length=24) | _five("m4-hourly"),
    ),
    "m4-yearly": Experiment(partial(tasks.m4, "Yearly"), _panel() | _five("m4-yearly")),
    "m3-monthly": Experiment(partial(tasks.m3, "monthly", False), _panel() | _THETA),
    **{
        f"m3-{name}-alone": Experiment(
            partial(tasks.m3, name, True), {**_LAST, **_THETA, "KNF": Row(run.knf_alone, 1)}
        )
        for name in ("monthly", "quarterly", "yearly")
    },
    **{
        f"m4-{name.lower()}": Experiment(
            partial(tasks.m4, name), {**_LAST, **_THETA, "KNF": _knf()}
        )
        for name in ("Daily", "Monthly", "Quarterly")
    },
    "regimes": Experiment(tasks.regimes, {**_LAST, **_STRUCTURE}),
    "nba": Experiment(
        tasks.nba, {**_LAST, "Last velocity": Row(run.last_velocity, 1), **_paper_baselines("nba")}
    ),
    "crypto": Experiment(
        tasks.crypto, {**_LAST, "Zero": Row(run.zero, 1), **_paper_baselines("crypto")}
    ),
    "etth2": Experiment(partial(tasks.long_horizon, "ETTh2"), _LONG),
    "exchange": Experiment(partial(tasks.long_horizon, "exchange_rate"), _LONG),
    "components": Experiment(
        partial(tasks.m4, "Weekly"),
        {
            "Learned measurements": _ablated(scaling="none", measurements=["x"] * 31, **_BARE),
            "Predefined measurements": _ablated(scaling="none", **_BARE),
            "+ RevIN": _ablated(**_BARE),
            "+ global operator": _ablated(feedback=False),
            "+ feedback": _ablated(),
        },
    ),
    "measurements": Experiment(
        partial(tasks.m4, "Yearly"),
        {
            "G and P1": _dictionary(),
            **{f"P{n}": _dictionary(n) for n in (2, 3)},
            **{f"P2+E{n}": _dictionary(2, n) for n in (1, 2, 3)},
            **{f"P2+E1+S{n}": _dictionary(2, 1, n) for n in (1, 2, 3, 4)},
        },
    ),
}
