"""Every option of darts and sktime, crossed with a model that uses every part.

Each part has something in the data that only it can forecast, so an option that a part forgets
shows as an error of a known size. Add a new part to `TABLE` and `check`, and a new option to one of
the two tables of routes.
"""

import copy
import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import sktime.base
import torch
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from tests.helpers import SILENT, forecaster, model

LEVELS, LOOKBACK, CUT, END = [0.1, 0.5, 0.9], 24, 500, 620
DAYS = pd.date_range("2021-01-01", periods=END + 10)


def make_table():
    """Sales that follow a payday, an offer, another column and a past covariate."""
    rng = np.random.default_rng(0)
    offer = 1.0 * (rng.random(len(DAYS)) < 0.2)
    orders, visits, noise = rng.standard_normal((3, len(DAYS)))
    sales = 100 + 50 * (DAYS.day == 15) + 30 * offer + 5 * np.roll(orders, 4) + noise
    columns = {"sales": sales, "orders": 20 + orders, "visits": visits, "offer": offer}
    return pd.DataFrame(columns | {"with_visits": sales + 5 * np.roll(visits, 4)}, DAYS)


TABLE = make_table()
Y, X = TABLE[["sales", "orders"]], TABLE[["offer"]]
SERIES = TimeSeries.from_dataframe(TABLE[["with_visits", "orders"]])
SERIES = SERIES.with_static_covariates(pd.Series({"size": 1.0}))
COVARIATES = {
    "past_covariates": TimeSeries.from_series(TABLE["visits"]),
    "future_covariates": TimeSeries.from_series(TABLE["offer"]),
}
VALIDATION = {"val_series": SERIES[360:CUT]} | {f"val_{k}": v for k, v in COVARIATES.items()}
BRIEF = {"max_steps": 2, "batch_size": 8}
SAVING = {"save_checkpoints": True, "model_name": "run", "work_dir": "."}


def check(quantiles, truth):
    """Check quantiles (days, levels) of the sales, in which noise alone makes an error of 0.8."""
    low, median, high = quantiles.T
    error = (truth - median).abs()
    assert error[error.index.day == 15].mean() < 8, "the calendar, whose effect is 50"
    assert error[TABLE["offer"][error.index] > 0].mean() < 3, "the offer, whose effect is 30"
    assert error.mean() < 2, "the fitted operator, without which the error is 4 or more"
    assert 0.65 < ((low < truth) & (truth < high)).mean() < 0.95, "the interval's cover"


def spoilt(rows, columns=slice(None)):
    """The training series with a false offer effect on `rows`, and weights that are zero there."""
    values, weights = SERIES[:CUT].values(), np.ones((CUT, 2))
    values[rows, 0] -= 30 * TABLE["offer"].to_numpy()[:CUT][rows]
    weights[rows, columns] = 0
    return SERIES[:CUT].with_values(values), TimeSeries(DAYS[:CUT], weights)


def darts_model(**options):
    effort = {} if "n_epochs" in options else BRIEF
    return model(LOOKBACK, 2, **{"likelihood": QuantileRegression(LEVELS), **effort, **options})


def darts_fit(series=SERIES[:CUT], fit=None, **options):
    return darts_model(**options).fit(series, **COVARIATES, **(fit or {}))


def weighted(rows, columns=slice(None), factor=1.0):
    series, weights = spoilt(rows, columns)
    return darts_fit(series, {"sample_weight": weights * factor})


def with_weighted_validation():
    series, weights = spoilt(slice(400, CUT))
    given = VALIDATION | {"val_series": series[300:], "val_sample_weight": weights}
    return darts_fit(SERIES[:310], given, loss_fn=torch.nn.L1Loss())


@contextmanager
def double_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def saved(fitted, clean=False):
    fitted.save("model.pt", clean=clean)
    return KNFModel.load("model.pt", pl_trainer_kwargs=SILENT)


def weights_loaded(fitted):
    fitted.save("model.pt")
    fresh = darts_model()
    fresh.load_weights("model.pt")
    return fresh


def exported(fitted, **options):
    fitted.export("model.json")
    likelihood = QuantileRegression(LEVELS)
    return KNFModel.from_export(
        "model.json", likelihood=likelihood, pl_trainer_kwargs=SILENT, **options
    )


def from_checkpoint(best):
    darts_fit(SERIES[:372], VALIDATION, **SAVING)
    return KNFModel.load_from_checkpoint("run", ".", best=best)


def after_other_data():
    noise = np.random.default_rng(1).standard_normal((CUT, 2))
    tiny = COVARIATES | {"past_covariates": COVARIATES["past_covariates"] * 1e-4}
    first = darts_model().fit(SERIES[:CUT].with_values(noise), **tiny)
    return first.fit(SERIES[:CUT], **COVARIATES)


# Each route gives a fitted model. Those that only carry one over are given the plain one.
DARTS_ROUTES = {
    "plain": lambda plain: plain,
    "picked lengths": lambda _: model(
        None, None, likelihood=QuantileRegression(LEVELS), **BRIEF
    ).fit(SERIES[:CUT], **COVARIATES),
    "shift": lambda _: darts_fit(output_chunk_shift=2),
    "ensemble": lambda _: darts_fit(ensemble_size=2),
    "counted epochs": lambda _: darts_fit(n_epochs=1),
    "automatic effort": lambda _: darts_fit(max_steps=None),
    "other bounds than zero": lambda _: darts_fit(non_negative=False, bounds=(10, 250)),
    "float32": lambda _: darts_fit(SERIES[:CUT].astype(np.float32)),
    "precision 64": lambda _: darts_fit(pl_trainer_kwargs={"precision": "64-true"}),
    "default dtype": lambda _: double_by_default()(darts_fit)(),
    "list": lambda _: darts_model().fit(
        [SERIES[:CUT], SERIES[:200]], **{k: [v, v] for k, v in COVARIATES.items()}
    ),
    "stride": lambda _: darts_fit(fit={"stride": 2}),
    "newest samples": lambda _: darts_fit(spoilt(slice(0, 80))[0], {"max_samples_per_ts": 400}),
    "loss_fn": lambda _: darts_fit(loss_fn=torch.nn.L1Loss()),
    "validation": lambda _: darts_fit(SERIES[:372], VALIDATION),
    "weights by row": lambda _: weighted(slice(0, 150)),
    "weights on the tail": lambda _: weighted(slice(360, CUT)),
    "weights by column": lambda _: weighted(slice(0, 150), columns=0),
    "weights in other units": lambda _: weighted(slice(0, 150), factor=1e-4),
    "validation weights": lambda _: with_weighted_validation(),
    "frozen network": lambda _: darts_fit(
        enable_finetuning={"unfreeze": ["*.control.history", "*.decoder.*"]}
    ),
    "load_best": lambda _: darts_fit(SERIES[:372], VALIDATION | {"load_best": True}, **SAVING),
    "best checkpoint": lambda _: from_checkpoint(best=True),
    "last checkpoint": lambda _: from_checkpoint(best=False),
    "second fit": lambda _: after_other_data(),
    "saved": saved,
    "saved clean": lambda plain: saved(plain, clean=True),
    "load_weights": weights_loaded,
    "pickled": lambda plain: pickle.loads(pickle.dumps(plain)),
    "exported": exported,
    "exported and fitted": lambda plain: exported(plain, **BRIEF, random_state=0).fit(
        SERIES[:CUT], **COVARIATES
    ),
}


@pytest.fixture(scope="module")
def plain_darts():
    return darts_fit()


@pytest.mark.parametrize("route", DARTS_ROUTES)
def test_every_part_honours_darts_option(route, plain_darts):
    forecasts = DARTS_ROUTES[route](plain_darts).historical_forecasts(
        SERIES[:END],
        **COVARIATES,
        start=DAYS[CUT],
        forecast_horizon=2,
        retrain=False,
        predict_likelihood_parameters=True,
    )
    check(forecasts.values()[:, :3], TABLE["with_visits"][forecasts.time_index])


def test_every_part_acts_on_darts_own_inference_dataset(plain_darts):
    lengths = {"input_chunk_length": LOOKBACK, "output_chunk_length": 2}
    origins = {"stride": 1, "bounds": np.array([[CUT, END - 1]])}
    dataset = SequentialTorchInferenceDataset(SERIES, **COVARIATES, n=1, **lengths, **origins)
    forecasts = plain_darts.predict_from_dataset(1, dataset, predict_likelihood_parameters=True)
    check(np.array([one.values()[0, :3] for one in forecasts]), TABLE["with_visits"][CUT:END])


def sktime_fit(y=Y[:CUT], inputs=X, **options):
    return forecaster(LOOKBACK, 2, **(BRIEF | options)).fit(y, inputs)


def sktime_saved(fitted):
    fitted.save("model")
    return sktime.base.load("model")


def sktime_exported(fitted, **options):
    fitted.export("model.json")
    return KNFForecaster.from_export("model.json", verbose=False, **options).fit(Y[:CUT], X)


def pretrained(training):
    panel = [pd.concat({"a": one[:300], "b": one[300:CUT]}) for one in (Y, X)]
    return forecaster(LOOKBACK, 2, **BRIEF, training=training).pretrain(*panel).fit(Y[:CUT], X)


SKTIME_ROUTES = {
    "plain": copy.deepcopy,
    "picked lengths": lambda _: forecaster(None, **BRIEF).fit(Y[:CUT], X, fh=[1, 2]),
    "ensemble": lambda _: sktime_fit(ensemble_size=2),
    "bounded mean": lambda _: sktime_fit(point="mean", bounds=(10, 250)),
    "rate and batch": lambda _: sktime_fit(learning_rate=1e-4, batch_size=16),
    "counted epochs": lambda _: sktime_fit(
        max_steps=None, batch_size=64, pl_trainer_kwargs={"max_epochs": 1}
    ),
    "precision 64": lambda _: sktime_fit(pl_trainer_kwargs={"precision": "64-true"}),
    "default dtype": lambda _: double_by_default()(sktime_fit)(),
    "missing rows": lambda _: sktime_fit(Y[:CUT].drop(DAYS[100:110])),
    "updated": lambda _: sktime_fit(Y[:450]).update(Y[450:CUT], X),
    "pretrained": lambda _: pretrained("none"),
    "pretrained and adapted": lambda _: pretrained("auto"),
    "saved": sktime_saved,
    "exported": sktime_exported,
    "exported and fitted": lambda plain: sktime_exported(plain, training="auto", random_state=0),
}


@pytest.fixture(scope="module")
def plain_sktime():
    return sktime_fit()


@pytest.mark.parametrize("route", SKTIME_ROUTES)
def test_every_part_honours_sktimes_option(route, plain_sktime):
    fitted = SKTIME_ROUTES[route](plain_sktime).update(Y[CUT:END], X, update_params=False)
    quantiles = fitted.predict_quantiles(list(range(CUT - END + 1, 1)), X, alpha=LEVELS)
    check(quantiles["sales"].to_numpy(), TABLE["sales"][CUT:END])
