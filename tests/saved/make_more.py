"""Save the models that `make.py` lacks: `python -m tests.saved.make_more FORMAT FOLDER`.

Run it with the code of the release that wrote that format. It overwrites nothing. `FORECASTS` loads
each model and forecasts from it, both here and in the tests, through the public API alone. Some of
format 2's are from the models that `make.py` saved, so its FOLDER must be inside theirs.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import sktime.base
from darts import TimeSeries
from darts.utils.likelihood_models import GaussianLikelihood, QuantileRegression

from knf_forecast import KNFForecaster, KNFModel

LEVELS = [0.1, 0.5, 0.9]
QUIET = {"random_state": 0, "pl_trainer_kwargs": {"enable_progress_bar": False}}


def noise(length, seed):
    """NumPy promises that the stream of a `RandomState` never changes."""
    return np.random.RandomState(seed).standard_normal(length)


def cycle(length, period, seed, size=0.1):
    return 10 + np.sin(2 * np.pi * np.arange(length) / period) + size * noise(length, seed)


def series(values, times=None, **kwargs):
    times = pd.RangeIndex(len(values)) if times is None else times[: len(values)]
    return TimeSeries.from_times_and_values(times, np.asarray(values), **kwargs)


def changed(values, where, by):
    result = np.array(values)
    result[where] += by
    return result


PLAIN = cycle(160, 12, 0) + 0.02 * np.arange(160)
SINGLE = series(PLAIN.astype(np.float32))
# Single precision cannot tell these values apart.
PRECISE = series(1e9 + PLAIN)
IN_GAP = series(changed(PLAIN, slice(-40, None), np.nan))
TOTAL = series(np.cumsum(np.exp(noise(160, 1))))

LEADER = noise(403, 2)
LED = series(20 + 2 * LEADER[:-3] + 0.1 * noise(400, 3))
LEADING = series(LEADER[3:])
PAIR = series(np.c_[LED.values(), LEADING.values()])

DAYS = pd.date_range("2021-01-01", periods=1130)
OFFER = (noise(1130, 4) > 0.6) * 1.0
OFFERS = series(OFFER[:260], DAYS)
SHOPS = [
    series(
        cycle(220, 7, 5 + size) + (1 + 2 * size) * OFFER[:220],
        DAYS,
        static_covariates=pd.Series({"size": float(size)}),
    )
    for size in range(3)
]
LATE = series(cycle(220, 7, 8) + 3 * np.roll(OFFER, 1)[:220] + 2 * np.roll(OFFER, 2)[:220], DAYS)

DAY_OFF = noise(1130, 9) > 1.3
DAYS_OFF = series(DAY_OFF[:460] * 1.0, DAYS)
WEEK = np.array([50, 60, 70, 60, 80, 30, 10.0])
COMMUTERS = series((WEEK[np.where(DAY_OFF, 6, DAYS.weekday)] + noise(1130, 10))[:420], DAYS)

IS_FAIR = DAYS.strftime("%m-%d").isin(["01-19", "08-09"])
PAYMENTS = series(
    (50 + 20 * (DAYS.day == 15) + 15 * DAYS.is_month_end + 40 * IS_FAIR + noise(1130, 11))[:1100],
    DAYS,
)

HOURS = pd.date_range("2023-03-06", periods=600, freq="h")
LOAD = series(cycle(600, 24, 12) * np.where(HOURS.weekday < 5, 1, 0.7), HOURS)
MONTHS = pd.period_range("2010-01", periods=120, freq="M")
MONTHLY = pd.Series(cycle(120, 12, 13) * (1 + np.arange(120) / 100), MONTHS)


def tiny(**switches):
    return {"training": "scratch", "max_steps": 40, "architecture": {"hidden_size": 4, **switches}}


def export(path, lookback, horizon, settings, target, **covariates):
    KNFModel(lookback, horizon, **settings, **QUIET).fit(target, **covariates).export(path)


def save_format_2(folder):
    """Save a forcing with a term for each date of the year, which only this format fitted."""
    export(folder / "dates.json", 14, 4, tiny(), PAYMENTS)


def save_format_3(folder):
    shifted = tiny() | {"output_chunk_shift": 3}
    export(folder / "mlp.json", 24, 6, tiny(dynamics="mlp"), SINGLE)
    export(folder / "total.json", 24, 6, tiny(), TOTAL)
    export(folder / "static.json", 14, 4, tiny(), SHOPS, future_covariates=[OFFERS] * len(SHOPS))
    export(folder / "lags.json", 14, 4, tiny(), LATE, future_covariates=OFFERS)
    export(folder / "rest.json", 14, 4, tiny(), COMMUTERS, future_covariates=DAYS_OFF)
    export(folder / "dates.json", 14, 4, tiny(), PAYMENTS)
    export(folder / "past.json", 12, 3, tiny(), LED, past_covariates=LEADING)
    export(folder / "shift.json", 14, 4, shifted, LATE, future_covariates=OFFERS)
    export(folder / "ensemble.json", 24, 6, tiny() | {"ensemble_size": 2}, SINGLE)
    export(folder / "hourly.json", 48, 12, tiny(), LOAD)
    export(folder / "default.json", 32, 6, {"max_steps": 16}, PAIR)
    paths = {"work_dir": "darts_logs", "model_name": "saved"}
    double = QUIET | {"pl_trainer_kwargs": QUIET["pl_trainer_kwargs"] | {"precision": "64-true"}}
    KNFModel(24, 6, **tiny(), **double, **paths).fit(PRECISE).save(folder / "float64.pt")
    monthly = KNFForecaster(36, 6, random_state=0, verbose=False, **tiny())
    monthly.fit(MONTHLY).save(folder / "monthly")


def values_of(forecast):
    if isinstance(forecast, TimeSeries):
        return forecast.all_values()
    return np.array([one.all_values() for one in forecast])


def points(name, steps, target, **kwargs):
    def forecast(folder):
        model = KNFModel.from_export(folder / f"{name}.json", **QUIET)
        return values_of(model.predict(steps, target, **kwargs))

    return forecast


def with_likelihood(likelihood, name, steps, target, **kwargs):
    def forecast(folder):
        model = KNFModel.from_export(folder / f"{name}.json", likelihood=likelihood, **QUIET)
        return values_of(model.predict(steps, target, **kwargs))

    return forecast


def quantiles(*arguments, **kwargs):
    likelihood = QuantileRegression(LEVELS)
    return with_likelihood(likelihood, *arguments, predict_likelihood_parameters=True, **kwargs)


def samples(likelihood, *arguments):
    return with_likelihood(likelihood, *arguments, num_samples=4, random_state=1)


def monthly(folder) -> KNFForecaster:
    return sktime.base.load(str(folder / "monthly"))


def monthly_distribution(folder):
    distribution = monthly(folder).predict_proba(range(1, 15))
    mean = distribution.mean()
    return [mean, distribution.var(), distribution.cdf(mean * 0 + 21), distribution.ppf(0.95)]


def counts_after(rows):
    """Return the forecast of format 2's model of a shop's counts, once it has seen more `rows`."""

    def forecast(folder):
        open_days = pd.offsets.CustomBusinessDay(weekmask="1111110")
        days = pd.DatetimeIndex(pd.date_range("2021-01-04", periods=460, freq=open_days).values)
        offers = pd.DataFrame({"offer": OFFER[:60]}, days[400:])
        usual = (20 + 5 * offers.index.weekday) * (1 + offers["offer"]) + noise(60, 14)
        model = sktime.base.load(str(folder.parent / "sktime-forcing"))
        model.update((usual[:40] + rows).rename(None), offers[:40], update_params=False)
        return model.predict_quantiles(range(1, 13), offers, LEVELS)

    return forecast


def format_2_points(values):
    def forecast(folder):
        model = KNFModel.load_from_checkpoint("run", folder.parent, best=False)
        return values_of(model.predict(8, series(np.c_[values, PLAIN])))

    return forecast


FORMAT_3_FORECASTS = {
    "mlp": points("mlp", 15, SINGLE),
    "mlp quantiles": quantiles("mlp", 6, SINGLE),
    "total": points("total", 30, TOTAL),
    "total quantiles": quantiles("total", 6, TOTAL),
    "total samples": samples(QuantileRegression(LEVELS), "total", 10, TOTAL),
    "static": points("static", 12, SHOPS, future_covariates=[OFFERS] * len(SHOPS)),
    "lags": points("lags", 20, LATE, future_covariates=OFFERS),
    "rest": points("rest", 35, COMMUTERS, future_covariates=DAYS_OFF),
    "dates": points("dates", 30, PAYMENTS),
    "past": points("past", 3, LED, past_covariates=LEADING),
    "past quantiles": quantiles("past", 3, LED, past_covariates=LEADING),
    "shift": points("shift", 4, LATE, future_covariates=OFFERS),
    "shift quantiles": quantiles("shift", 4, LATE, future_covariates=OFFERS),
    "ensemble": points("ensemble", 15, SINGLE),
    "ensemble quantiles": quantiles("ensemble", 6, SINGLE),
    "hourly": points("hourly", 60, LOAD),
    "default": points("default", 50, PAIR),
    "default quantiles": quantiles("default", 6, PAIR),
    "default samples": samples(QuantileRegression(LEVELS), "default", 10, PAIR),
    "default normal samples": samples(GaussianLikelihood(), "default", 10, PAIR),
    "default after a spike": points("default", 6, series(changed(np.c_[PLAIN, PLAIN], -2, 40))),
    "default after a level shift": points(
        "default", 6, series(changed(np.c_[PLAIN, PLAIN], slice(-10, None), 40))
    ),
    "short roll": points("default", 12, PAIR, roll_size=2),
    "lookback in a gap": points("ensemble", 6, IN_GAP),
    "float64": lambda folder: values_of(KNFModel.load(folder / "float64.pt").predict(15)) - 1e9,
    "monthly": lambda folder: monthly(folder).predict_quantiles(range(1, 15), alpha=LEVELS),
    "monthly distribution": monthly_distribution,
}
FORMAT_2_FORECASTS = {
    "dates": points("dates", 30, PAYMENTS),
    "spike": format_2_points(changed(PLAIN, -4, 50)),
    "level shift": format_2_points(changed(PLAIN, slice(-9, None), 50)),
    "spike under a forcing": counts_after(changed(np.zeros(40), -5, 5000)),
    "level shift under a forcing": counts_after(changed(np.zeros(40), slice(-20, None), 5000)),
}
FORECASTS = {2: FORMAT_2_FORECASTS, 3: FORMAT_3_FORECASTS}

if __name__ == "__main__":
    version, target = int(sys.argv[1]), Path(sys.argv[2])
    target.mkdir()
    {2: save_format_2, 3: save_format_3}[version](target)
    recorded = {name: np.asarray(run(target)).tolist() for name, run in FORECASTS[version].items()}
    (target / "forecasts.json").write_text(json.dumps(recorded) + "\n")
