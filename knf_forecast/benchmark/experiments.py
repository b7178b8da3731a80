"""Which contenders run on which task, and with what effort."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from knf_forecast import baselines
from knf_forecast.benchmark import contenders as run
from knf_forecast.benchmark import tasks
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


def _peer(make: Callable[..., Any], **options: Any) -> Row:
    return Row(partial(run.neural, make, **options), budgets=PEER_SECONDS)


_LAST = {"Last value": Row(run.last_value, 1)}
_THETA = {"Theta": Row(run.theta, 1)}
_ENSEMBLE = {"KNF, five members": _knf(1, ensemble_size=5)}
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


def _paper_baselines(moving: bool) -> dict[str, Row]:
    """For positions (`moving`) the classical models work on steps; returns are steps already."""
    return {
        "KNF": _knf(),
        "KNF, paper preset": _knf(preset="paper"),
        "Linear map": Row(partial(run.regression, baselines.linear_map, 100_000, moving), 1),
        "VARIMA": Row(partial(run.varima, 6 if moving else 2, int(moving)), 1),
        "MLP": _peer(baselines.mlp),
        "MLP, RevIN, bundling": _peer(baselines.mlp_revin),
        "Random forest, bundling": Row(
            partial(run.regression, baselines.random_forest, 20_000 if moving else 3000, moving)
        ),
        "FEDformer": _peer(baselines.fedformer, rate=3e-3),
        "LEM": _peer(baselines.lem, rate=1e-2),
        "Variational Beam Search": Row(run.beam_search, 1),
    }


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
    "m4-weekly": Experiment(partial(tasks.m4, "Weekly"), _panel() | _ENSEMBLE),
    "m4-hourly": Experiment(
        partial(tasks.m4, "Hourly"),
        _panel(segment_length=24) | _ENSEMBLE | {"KNF on logarithms": Row(run.knf_on_logs)},
    ),
    "m4-yearly": Experiment(partial(tasks.m4, "Yearly"), _panel() | _ENSEMBLE),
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
        tasks.nba, {**_LAST, "Last velocity": Row(run.last_velocity, 1), **_paper_baselines(True)}
    ),
    "crypto": Experiment(
        tasks.crypto, {**_LAST, "Zero": Row(run.zero, 1), **_paper_baselines(False)}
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
