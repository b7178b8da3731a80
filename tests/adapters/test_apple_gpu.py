"""Nothing that Apple's GPU lacks is sent to it. These run on a stand-in, not on the device."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset, SequentialTorchTrainingDataset
from darts.utils.likelihood_models import GaussianLikelihood, QuantileRegression

from knf_forecast import KNFModel
from tests.apple_gpu import AppleStrategy, apple_gpu
from tests.helpers import SILENT, forecaster, model, network_of, ts, walk, wave

DAYS = pd.date_range("2024-01-01", periods=170)
LEAD, DRIVE = np.diff(walk(173, 2)), np.sin(walk(170, 1))
# The first column follows the weekday and both covariates, and the second has zeros.
EFFECTS = 3 * (DAYS.weekday == 5) + LEAD[:170] + DRIVE
VALUES = np.c_[wave(170) / 4 + 9 + EFFECTS, (EFFECTS + 0.5).clip(0)][:150]
SERIES = TimeSeries(DAYS[:150], VALUES, static_covariates=pd.DataFrame({"size": [2.0]}))
COVARIATES = {
    "past_covariates": TimeSeries(DAYS, LEAD[2:]),
    "future_covariates": TimeSeries(DAYS, DRIVE),
}
DECILES = QuantileRegression([0.1, 0.5, 0.9])
CHUNKS = {"input_chunk_length": 8, "output_chunk_length": 2}


def on_gpu():
    return {"strategy": AppleStrategy(), "accelerator": "cpu"}


def trainer():
    return pl.Trainer(**on_gpu(), **SILENT, logger=False, enable_checkpointing=False)


def watched(work):
    """Return what `work` gives, once it is known to have used the device and met no refusal."""
    with apple_gpu() as gpu:
        result = work()
    assert gpu.faults == {}
    assert gpu.calls > 100
    return result


def test_the_stand_in_catches_float64_and_missing_kernels_on_the_device_alone():
    with apple_gpu() as gpu:
        values = torch.rand(3, 3).to("mps")
        assert (values + 1).device.type == "mps" and values.cpu().device.type == "cpu"
        torch.linalg.eig(values.cpu().double()), values.exp() @ values
        assert gpu.faults == {}
        values.exp().double(), torch.ones(1, dtype=torch.float64).to(values.device)
        torch.linalg.eig(values.exp())
    assert set(gpu.faults) == {"float64 from double", "float64 from to", "no kernel for linalg_eig"}


@pytest.fixture(scope="module")
def fitted():
    subject = model(
        8,
        2,
        max_steps=8,
        likelihood=DECILES,
        torch_metrics=torchmetrics.MeanAbsoluteError(),
        pl_trainer_kwargs=on_gpu(),
    )
    return watched(lambda: subject.fit(SERIES, **COVARIATES, sample_weight="linear"))


def test_darts_fits_every_part_there(fitted):
    assert network_of(fitted).operator and network_of(fitted).forcing.reads_time


@pytest.mark.parametrize("route", ["predict", "dataset", "backtest"])
def test_darts_gives_the_quantiles_that_it_gives_on_the_cpu(fitted, route):
    options = {"predict_likelihood_parameters": True}
    dataset = SequentialTorchInferenceDataset(SERIES, **COVARIATES, **CHUNKS, n=5)
    last = {"start": "end", "overlap_end": True, "last_points_only": False, "retrain": False}
    routes = {
        "predict": lambda: [fitted.predict(5, trainer=trainer(), **options)],
        "dataset": lambda: fitted.predict_from_dataset(5, dataset, trainer(), **options),
        "backtest": lambda: fitted.historical_forecasts(
            SERIES,
            **COVARIATES,
            **last,
            **options,
            forecast_horizon=5,
            predict_kwargs={"trainer": trainer()},
        ),
    }
    (forecast,) = watched(routes[route])
    np.testing.assert_allclose(forecast.values(), fitted.predict(5, **options).values(), atol=0.02)


@pytest.mark.parametrize(
    "options", [{"likelihood": DECILES}, {"likelihood": GaussianLikelihood()}, {"point": "mean"}]
)
def test_darts_draws_samples_and_takes_means_there(fitted, options):
    fitted.export("model.json")
    subject = KNFModel.from_export("model.json", **options)
    asked = {"num_samples": 1 if "point" in options else 20, "random_state": 0, **COVARIATES}
    forecast = watched(lambda: subject.predict(5, SERIES, trainer=trainer(), **asked))
    expected = subject.predict(5, SERIES, **asked)
    np.testing.assert_allclose(forecast.all_values(), expected.all_values(), atol=0.02)


def test_darts_trains_and_validates_on_its_own_float64_datasets_with_a_loss_of_ones_own():
    dataset = SequentialTorchTrainingDataset(
        SERIES[:60], **COVARIATES, **CHUNKS, sample_weight="linear"
    )
    subject = model(8, 2, n_epochs=1, loss_fn=torch.nn.HuberLoss(), pl_trainer_kwargs=on_gpu())
    watched(lambda: subject.fit_from_dataset(dataset, dataset))


def test_the_paper_preset_trains_validates_and_forecasts_there():
    subject = model(12, 3, preset="paper", max_steps=2, pl_trainer_kwargs=on_gpu())
    watched(lambda: subject.fit(ts(wave(60)), val_series=ts(wave(30))))
    forecast = watched(lambda: subject.predict(5, trainer=trainer()))
    np.testing.assert_allclose(forecast.values(), subject.predict(5).values(), atol=1e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_sktime_trains_there_and_then_gives_quantiles_and_samples(preset):
    frame, inputs = pd.DataFrame(VALUES, DAYS[:150]), pd.DataFrame({"drive": DRIVE}, DAYS)
    steps = 8 if preset == "default" else 2
    subject = forecaster(8, 2, preset=preset, max_steps=steps, pl_trainer_kwargs=on_gpu())

    def work():
        subject.fit(frame, inputs[:150])
        paths = subject.predict_proba([1, 2, 3], inputs).sample(2)
        return subject.predict_quantiles([1, 2, 3], inputs), paths

    assert all(np.isfinite(one.to_numpy()).all() for one in watched(work))
