"""How fast a fitted forecaster follows each kind of change. `python -m
tests.analysis.changes.adaptation` prints the figures in docs/changing.md."""

from copy import deepcopy

import numpy as np
import pandas as pd

from knf_forecast import KNFForecaster

FITTED, HORIZON, RUNS = 730, 14, 3
DAYS_AFTER = (1, 2, 3, 7, 14, 28, 56, 98)
DAYS = pd.date_range("2022-01-03", periods=FITTED + DAYS_AFTER[-1] + HORIZON)
SINCE = np.arange(len(DAYS)) - FITTED
WEEK = np.resize([-10.0, -10, -5, 0, 10, 25, -10], len(DAYS))
OFFER = 1.0 * (np.random.default_rng(0).random(len(DAYS)) < 0.2)
X = pd.DataFrame({"offer": OFFER}, DAYS)
USUAL = 100 + WEEK + 30 * OFFER
NOISE = 3.0

# What each change adds to the usual sales.
CHANGES = {
    "sales halve": -USUAL / 2,
    "level rises by 30": np.full(len(DAYS), 30.0),
    "level rises by 6": np.full(len(DAYS), 6.0),
    "week vanishes": -WEEK,
    "week moves by three days": np.roll(WEEK, 3) - WEEK,
    "offer stops working": -30 * OFFER,
    "offer works twice as well": 30 * OFFER,
}


def noise(seed):
    return NOISE * np.random.default_rng(seed).normal(size=len(DAYS))


def forecasts(fitted, values):
    """Return the 10%, 50% and 90% quantiles (origins, horizon, 3) after each of `DAYS_AFTER`."""
    forecaster, sales = deepcopy(fitted), pd.Series(values, DAYS, name="sales")
    quantiles = []
    for first, days in zip((0, *DAYS_AFTER), DAYS_AFTER, strict=False):
        forecaster.update(sales[FITTED + first : FITTED + days], X)
        quantiles.append(forecaster.predict_quantiles(X=X, alpha=[0.1, 0.5, 0.9]))
    return np.array(quantiles)


def ahead(values):
    """Return the values (origins, horizon) that the forecasts are for."""
    return np.array([values[FITTED + days :][:HORIZON] for days in DAYS_AFTER])


def share_followed(fitted, change, seed):
    """Return the slope of the forecast's departure from the usual sales on the true departure."""
    median = forecasts(fitted, USUAL + change + noise(seed))[..., 1]
    return ((median - ahead(USUAL)) * ahead(change)).sum(1) / (ahead(change) ** 2).sum(1)


def main():
    sales = pd.Series(USUAL + noise(0), DAYS, name="sales")
    fitted = KNFForecaster(random_state=0, verbose=False)
    fitted.fit(sales[:FITTED], X[:FITTED], fh=range(1, HORIZON + 1))
    seeds = range(1, RUNS + 1)
    rows = {}
    for name, change in CHANGES.items():
        rows[name] = [share_followed(fitted, change, seed) for seed in seeds]

    calm = np.array([forecasts(fitted, USUAL + noise(seed)) for seed in seeds])
    spiked = np.array([forecasts(fitted, USUAL + noise(s) + 30 * (SINCE == 0)) for s in seeds])
    rows["spike of 30"] = (spiked - calm)[..., 1].mean(-1) / 30
    louder = np.where(SINCE < 0, 1, 3)
    noisy = np.array([forecasts(fitted, USUAL + louder * noise(seed)) for seed in seeds])
    rows["noise triples: interval's factor"] = np.ptp(noisy, -1).mean(-1) / np.ptp(calm, -1).mean(
        -1
    )

    print(f"Share of each change in the forecast, with a lookback of {fitted.input_chunk_length_}:")
    means = {name: np.mean(runs, 0) for name, runs in rows.items()}
    print(pd.DataFrame(means, pd.Index(DAYS_AFTER, name="days after")).T.round(2).to_string())


if __name__ == "__main__":
    main()
