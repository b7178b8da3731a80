"""Series with one known change or with none. `python -m tests.analysis.changes.synthetic` scores
`changes` on many of them, which gives the figures in docs/explanation.md."""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from knf_forecast import KNFForecaster


def autoregression(rng, length, *coefficients):
    return lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=length + 100))[100:]


def week(rng, length):
    shape = rng.normal(size=7)
    return np.resize((shape - shape.mean()) / shape.std(), length)


def sine(rng, length, period):
    return np.sin(2 * np.pi * (np.arange(length) / period + rng.random()))


# Each family has its frequency, or None for an integer index, and a function of (rng, length).
STEADY = {
    "white noise": (None, lambda r, n: r.normal(size=n)),
    "AR(1), 0.5": ("D", lambda r, n: 50 + autoregression(r, n, 0.5)),
    "AR(1), 0.9": (None, lambda r, n: autoregression(r, n, 0.9)),
    "AR(2)": (None, lambda r, n: autoregression(r, n, 1.4, -0.7)),
    "random walk": (None, lambda r, n: r.normal(size=n).cumsum()),
    "walk and noise": ("D", lambda r, n: 0.3 * r.normal(size=n).cumsum() + r.normal(size=n)),
    "trend": ("D", lambda r, n: 20 + r.uniform(0.01, 0.3) * np.arange(n) + r.normal(size=n)),
    "growth": (
        "MS",
        lambda r, n: np.exp(0.006 * np.arange(n) + 0.2 * sine(r, n, 12) + r.normal(0, 0.03, n)),
    ),
    "week": ("D", lambda r, n: 50 + 5 * week(r, n) + autoregression(r, n, 0.4)),
    "week and year": (
        "D",
        lambda r, n: 50 + 4 * week(r, n) + 10 * sine(r, n, 365.25) + r.normal(size=n),
    ),
    "hours": ("h", lambda r, n: 50 + 10 * sine(r, n, 24) + autoregression(r, n, 0.6)),
    "odd period": (None, lambda r, n: 6 * sine(r, n, r.uniform(6, 30)) + r.normal(size=n)),
    "counts": ("D", lambda r, n: r.poisson(r.uniform(2, 30) * np.exp(0.4 * week(r, n)))),
    "rare counts": ("D", lambda r, n: r.poisson(r.uniform(0.05, 1), n)),
    "overdispersed counts": ("D", lambda r, n: r.negative_binomial(1.5, 0.2, n)),
    "intermittent": ("D", lambda r, n: (r.random(n) < 0.25) * r.gamma(2, 5, n)),
    "Student's t, 3": (None, lambda r, n: r.standard_t(3, n)),
    "walk of t, 3": (None, lambda r, n: r.standard_t(3, n).cumsum()),
    "lognormal": ("D", lambda r, n: r.lognormal(0, 0.8, n)),
}


def steady(family, seed, length):
    frequency, make = STEADY[family]
    return as_series(make(np.random.default_rng(seed), length), frequency)


def as_series(values, frequency):
    index = pd.date_range("1980-01-01", periods=len(values), freq=frequency) if frequency else None
    return pd.Series(values, index, dtype=float, name="y")


CHANGES = {
    "spike": ["one step", "two steps"],
    "level": ["step", "ramp", "factor", "counts", "walk"],
    "pattern": ["vanishes", "doubles", "new shape", "new period", "appears"],
    "variance": ["rises", "falls"],
    "effect: x": ["flag stops", "flag doubles", "slope reverses", "begins"],
}


def changed(kind, variant, seed, length=220):
    """Return a series, its covariates or None, and the position of its one change.

    The noise has innovations of deviation one, and is white or autocorrelated. Most series have a
    season, and half have a trend.
    """
    rng = np.random.default_rng(seed)
    start = int(rng.integers(length - 130, length - 60))
    since = np.arange(length) - start
    after, sign = since >= 0, rng.choice([-1, 1])
    noise = autoregression(rng, length, rng.choice([0, 0.5]))
    level = 100 + rng.choice([0, 0.05]) * since
    frequency = rng.choice(["D", "MS"] if kind == "pattern" else ["D", "MS", None])
    shapes = {"D": lambda: 4 * week(rng, length), "MS": lambda: 6 * sine(rng, length, 12)}
    season = shapes.get(frequency, lambda: 0)()
    y, X = level + season + noise, None
    match variant:
        case "one step" | "two steps":
            y += sign * rng.uniform(8, 15) * after * (since < (1 if variant == "one step" else 2))
        case "step":
            y += sign * rng.uniform(4, 10) * after
        case "ramp":
            y += sign * rng.uniform(8, 20) * ((since + 1) / rng.integers(3, 9)).clip(0, 1)
        case "factor":
            y *= np.where(after, rng.choice([0.3, 0.6, 1.5, 3]), 1)
        case "counts":
            y = rng.poisson(0.3 * (100 + 3 * season) * np.where(after, 2.5**sign, 1))
        case "walk":
            y = season + rng.normal(size=length).cumsum() + sign * rng.uniform(10, 20) * after
        case "vanishes" | "doubles":
            y += season * after * (1 if variant == "doubles" else -1)
        case "new shape":
            y += after * (
                4 * week(rng, length) if frequency == "D" else np.roll(season, 4) - season
            )
        case "new period":
            y += after * (6 * sine(rng, length, rng.choice([5, 9, 17])) - season)
        case "appears":
            y -= season * ~after
        case "rises" | "falls":
            y += noise * after * (rng.uniform(3, 5) ** (1 if variant == "rises" else -1) - 1)
        case _:
            flag = variant.startswith("flag")
            x = 1.0 * (rng.random(length) < 0.2) if flag else autoregression(rng, length, 0.5)
            before, later = {"flag stops": (8, 0), "flag doubles": (8, 16), "begins": (0, 3)}.get(
                variant, (2, -2)
            )
            y += x * np.where(after, later, before)
            start += int((x[start:] != 0).argmax())
            X = pd.DataFrame(
                {"x": x, "idle": rng.normal(size=length)}, as_series(y, frequency).index
            )
    return as_series(y, frequency), X, start


def changes_of(y, X=None):
    return KNFForecaster(training="none", verbose=False).fit(y, X).changes()


def outcome(kind, variant, seed):
    """Return the steps that a change took to be found, or None, and the number of other events.

    It is found if an event of its kind starts within 10 steps of it, or within 1 for a spike.
    """
    y, X, start = changed(kind, variant, seed)
    events = changes_of(y, X)
    near = abs(y.index.get_indexer(events["start"]) - start) <= (1 if kind == "spike" else 10)
    hits = events[near & (events["kind"] == kind)]
    if hits.empty:
        return None, len(events)
    return y.index.get_loc(hits["detected"].iloc[0]) - start, len(events) - 1


def report_false_alarms(first_seed, count, length=500):
    """Print the events in `count` series of each family that does not change, and their rate."""
    alarms = 0
    for number, family in enumerate(STEADY):
        seeds = first_seed + 100 * number + np.arange(count)
        events = pd.concat(changes_of(steady(family, seed, length)) for seed in seeds)
        alarms += len(events)
        rate = 1000 * len(events) / (count * length)
        print(f"{family}: {rate:.1f} in 1,000 steps", dict(Counter(events["kind"])))
    steps = len(STEADY) * count * length
    print(f"ALL: {alarms} false alarms in {steps:,} steps, {1000 * alarms / steps:.2f} in 1,000")


def report_detections(first_seed, count):
    """Print how many of `count` changes of each variant are found, and the sums for each kind."""
    of_all = []
    for kind, variants in CHANGES.items():
        of_kind = []
        for number, variant in enumerate(variants):
            seeds = first_seed + 100 * number + np.arange(count)
            outcomes = [outcome(kind, variant, seed) for seed in seeds]
            print(f"  {variant}: {summary(outcomes)}")
            of_kind += outcomes
        print(f"{kind}: {summary(of_kind)}")
        of_all += of_kind
    print(f"ALL: {summary(of_all)}")


def summary(outcomes):
    delays, others = zip(*outcomes, strict=True)
    found = [delay for delay in delays if delay is not None]
    return (
        f"{len(found)} of {len(delays)} found, after a median of {np.median(found):.0f} steps, "
        f"with {sum(others)} other events"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=70_000, help="the first seed")
    parser.add_argument("--steady", type=int, default=4, help="series of each steady family")
    parser.add_argument("--changed", type=int, default=10, help="series of each variant of change")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Covariates have no effect")
    report_false_alarms(options.seed, options.steady)
    report_detections(options.seed, options.changed)
