"""A table of shops and items with an offer, and a forecaster that is fitted on it."""

from functools import cache

import numpy as np
import pandas as pd

from tests.helpers import forecaster

IDS = ["shop", "item"]
DAYS = pd.date_range("2024-01-01", periods=77)
EFFECTS = {"none": 0, "flyer": 10, "half price": 30}


def shops(items=4, seed=0):
    """Return the past, and the week after it. Each series has a level of its own."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([["north", "south"], range(101, 101 + items), DAYS])
    table = index.to_frame(index=False, name=[*IDS, "date"])
    table["offer"] = rng.choice(list(EFFECTS), len(table), p=[0.6, 0.2, 0.2])
    level = 40 + 5 * (table["item"] % 10) + 20 * (table["shop"] == "south")
    week = 3 * table["date"].dt.dayofweek
    table["units"] = level + week + table["offer"].map(EFFECTS) + rng.normal(0, 1, len(table))
    return table[table["date"] < DAYS[70]], table[table["date"] >= DAYS[70]]


def sktime_frames(table):
    """Return `y` and `X` as a user of sktime would make them."""
    indexed = table.set_index([*IDS, "date"])
    return indexed[["units"]], indexed[["offer"]]


@cache
def fitted():
    return forecaster().fit(*sktime_frames(shops()[0]), fh=range(1, 8))


@cache
def fitted_without_covariates():
    return forecaster(training="none").fit(sktime_frames(shops()[0])[0])
