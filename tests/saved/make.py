"""Save a model of each kind, with its forecasts: `python -m tests.saved.make FOLDER`.

Run it with the code of the release whose format is to be kept. It overwrites nothing.
`FORECASTS` loads each model and forecasts from it, both here and in the tests. `LATER_FORECASTS`
does so for the kinds that format 2 added, and `FORMAT_3_FORECASTS` for those of format 3.
"""

import contextlib
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import sktime.base
import torch
from darts import TimeSeries
from darts.utils.likelihood_models import QuantileRegression
from pytorch_lightning.callbacks import Callback, ModelCheckpoint

from knf_forecast import KNFForecaster, KNFModel
from tests.helpers import forecaster, logistic, model, walk, wave

TINY = {"training": "scratch", "max_steps": 40, "architecture": {"hidden_size": 4}}
PATHS = {"work_dir": "darts_logs", "model_name": "saved"}
DAYS = pd.date_range("2021-01-30", periods=100, tz="Europe/Paris")
STEPS, LEVELS = list(range(1, 31)), [0.1, 0.5, 0.9]
FLAG = (np.random.default_rng(0).random(100) < 0.3) * 1.0
SALES = {"small": wave(100, 7) + 3 * FLAG, "large": 50 * (wave(100, 7, seed=1) + 3 * FLAG)}
PANEL = pd.concat({k: pd.DataFrame({"sales": v[:50]}, DAYS[:50]) for k, v in SALES.items()})
INPUTS = pd.concat({k: pd.DataFrame({"flag": FLAG, "price": walk(100)}, DAYS) for k in SALES})
SHOPS = [
    TimeSeries(
        DAYS[:50].tz_localize(None), values[:50], static_covariates=pd.Series({"size": size})
    )
    for size, values in enumerate(SALES.values())
]
WIDE = TimeSeries.from_values(np.array([wave(50, 4 + i, seed=i) for i in range(10)]).T)
LONG = TimeSeries.from_values(np.c_[wave(200), walk(200)])
CHAOS = TimeSeries.from_values(logistic(400))
OPEN = pd.date_range(
    "2021-01-04", periods=430, freq=pd.offsets.CustomBusinessDay(weekmask="1111110")
)
OFFERS = pd.DataFrame({"offer": (np.random.default_rng(1).random(430) < 0.3) * 1.0}, OPEN.values)
RATES = (20 + 5 * OFFERS.index.weekday) * (1 + OFFERS["offer"])
COUNTS = pd.Series(np.random.default_rng(2).poisson(RATES) * 1.0, OFFERS.index)[:400]
SHOP_DAYS = pd.date_range("2022-01-01", periods=560)
WEATHER = pd.DataFrame({"sky": np.random.default_rng(3).choice(["sun", "rain"], 560)}, SHOP_DAYS)
IS_FEAST = SHOP_DAYS.strftime("%m-%d").isin(["01-01", "05-01", "12-25"])
VISITS = (
    40 + 15 * (WEATHER["sky"] == "sun") + SHOP_DAYS.weekday * 3 + wave(560, slope=0)
) * ~IS_FEAST
# After the fit, the visits collapse and the weather stops mattering, so every feedback acts.
CHANGED = pd.Series(wave(560, 7, slope=0), SHOP_DAYS)[450:480]


def save(folder):
    quantiles = {"likelihood": QuantileRegression(LEVELS), **TINY, **PATHS}
    model(12, 4, **quantiles).fit(SHOPS).save(folder / "darts-static.pt")
    (folder / "darts.pickle").write_bytes(pickle.dumps(model(12, 4, **TINY, **PATHS).fit(WIDE)))
    forecaster(14, 4, **TINY).fit(PANEL, INPUTS.loc[PANEL.index]).save(folder / "sktime-panel")
    pretrained = forecaster(14, 4, **TINY | {"training": "none"})
    pretrained.pretrain(PANEL).save(folder / "sktime-pretrained")
    # This one alone has the shipped weights, which take most of the folder's room.
    forecaster(None, 6, point="mean").fit(COUNTS, OFFERS[:400]).save(folder / "sktime-forcing")
    model(12, 4, **TINY, **PATHS).fit(CHAOS).export(folder / "operators.json")
    paper = {**TINY, "preset": "paper", "segment_length": 2}
    model(12, 4, **paper, **PATHS).fit(LONG).export(folder / "paper.json")
    adaptive = forecaster(56, 7, holidays="ES", bounds=(0, 100), **TINY)
    adaptive.fit(VISITS[:450].rename(None), WEATHER[:450]).save(folder / "sktime-feedback")


class Interrupt(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 7:
            raise InterruptedError


def interrupt(folder):
    """Leave the checkpoints of two fits that lack their last epoch."""
    darts = model(12, 4, save_checkpoints=True, model_name="run", work_dir="darts_logs", **TINY)
    darts.trainer_params["callbacks"].append(Interrupt())
    trainer = {"callbacks": [Interrupt(), ModelCheckpoint(folder, "sktime")]}
    for fit in (
        lambda: darts.fit(LONG),
        lambda: forecaster(12, 4, pl_trainer_kwargs=trainer, **TINY).fit(LONG.to_dataframe()),
    ):
        with contextlib.suppress(InterruptedError):
            fit()
    shutil.move("darts_logs/run", folder)
    for path in (folder / "sktime.ckpt", *(folder / "run" / "checkpoints").iterdir()):
        # The callbacks' state is nothing but absolute paths.
        torch.save(torch.load(path, weights_only=False) | {"callbacks": {}}, path)


def static_quantiles(loaded):
    forecasts = loaded.predict(4, SHOPS, predict_likelihood_parameters=True)
    return np.array([forecast.values() for forecast in forecasts])


def weights_alone(folder):
    fresh = model(12, 4, likelihood=QuantileRegression(LEVELS), **TINY)
    fresh.load_weights(str(folder / "darts-static.pt"), skip_checks=True, load_encoders=False)
    return static_quantiles(fresh)


def load(path) -> KNFForecaster:
    return sktime.base.load(str(path))


FORECASTS = {
    "static": lambda folder: static_quantiles(KNFModel.load(folder / "darts-static.pt")),
    "weights": weights_alone,
    "pickle": lambda folder: (
        pickle.loads((folder / "darts.pickle").read_bytes()).predict(30).values()
    ),
    "checkpoint": lambda folder: (
        KNFModel.load_from_checkpoint("run", folder, best=False).predict(30, LONG).values()
    ),
    "panel": lambda folder: load(folder / "sktime-panel").predict_quantiles(STEPS, INPUTS, LEVELS),
    "pretrained": lambda folder: (
        load(folder / "sktime-pretrained").fit(pd.Series(wave(60))).predict(STEPS)
    ),
}
LATER_FORECASTS = {
    "mean": lambda folder: load(folder / "sktime-forcing").predict(STEPS, OFFERS),
    "forcing": lambda folder: load(folder / "sktime-forcing").predict_quantiles(
        STEPS, OFFERS, LEVELS
    ),
    "operators": lambda folder: (
        KNFModel.from_export(folder / "operators.json").predict(8, CHAOS).values()
    ),
    "paper": lambda folder: KNFModel.from_export(folder / "paper.json").predict(8, LONG).values(),
}
FORMAT_3_FORECASTS = {
    "steady": lambda folder: load(folder / "sktime-feedback").predict_quantiles(
        range(1, 41), WEATHER, LEVELS
    ),
    "changed": lambda folder: (
        load(folder / "sktime-feedback")
        .update(CHANGED, WEATHER[450:480], update_params=False)
        .predict_quantiles(STEPS, WEATHER, LEVELS)
    ),
}
EVERY_FORECAST = FORECASTS | LATER_FORECASTS | FORMAT_3_FORECASTS

if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    save(target)
    interrupt(target)
    recorded = {name: np.asarray(run(target)).tolist() for name, run in EVERY_FORECAST.items()}
    (target / "forecasts.json").write_text(json.dumps(recorded) + "\n")
