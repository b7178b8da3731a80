"""darts' own features on KNFModel."""

import os
import warnings

import numpy as np
import pytest
import torch
import torchmetrics
from darts.utils.data import SequentialTorchTrainingDataset
from darts.utils.likelihood_models import QuantileRegression
from pytorch_lightning.callbacks import Callback, EarlyStopping

from knf_forecast import KNFModel
from knf_forecast.persistence.pretrained import pretrained_network
from tests.helpers import mae, model, network_of, python, sawtooth, ts, walk, wave, weights


class Spy(Callback):
    def __init__(self):
        self.batches, self.rates = [], []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batches.append(batch)
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


@pytest.fixture(scope="module")
def fitted():
    return model(24, 6).fit(ts(wave()))


@pytest.mark.parametrize(("lookback", "dtype"), [(24, np.float64), (37, np.float32)])
def test_the_bare_call_is_accurate_quiet_and_leaves_no_files(lookback, dtype, capfd):
    series = (1000 * wave(132)).astype(dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = KNFModel(input_chunk_length=lookback).fit(ts(series[:-12])).predict(12)
    assert mae(series[-12:], forecast.values()) < 200
    assert forecast.dtype == dtype and forecast.start_time() == 120
    out, err = capfd.readouterr()
    assert not out and not err
    assert not [str(w.message) for w in caught] and not os.listdir()


def test_gradient_steps_show_one_bar_and_nothing_else(capfd):
    with warnings.catch_warnings(action="error", category=UserWarning):
        KNFModel(24, max_steps=2).fit(ts(wave()))
    out, err = capfd.readouterr()
    assert not out and "Training KNF" in err and "GPU" not in err and not os.listdir()


def test_predict_follows_the_prefix_rule(fitted):
    np.testing.assert_allclose(
        fitted.predict(20).values()[:8], fitted.predict(8).values(), atol=1e-6
    )


def test_roll_size_leaves_the_default_network_alone(fitted):
    assert fitted.predict(6, roll_size=2) == fitted.predict(6)


def test_roll_size_makes_the_paper_preset_encode_that_often():
    fitted = model(24, 6, preset="paper", max_steps=2).fit(ts(walk(40)))
    series = fitted.training_series
    for _ in range(3):
        series = series.append(fitted.predict(2, series))
    np.testing.assert_allclose(
        fitted.predict(6, roll_size=2).values(), series.values()[-6:], atol=1e-5
    )


def test_gridsearch_prefers_a_lookback_that_holds_the_cycle():
    series = ts(wave(period=20))
    grid = {"input_chunk_length": [4, 60], "training": ["none"]}
    best = KNFModel.gridsearch(grid, series[:-20], val_series=series[-20:])[1]
    assert best["input_chunk_length"] == 60


def test_early_stopping_ends_a_run_and_val_loss_is_the_scaled_forecast_error():
    stop = EarlyStopping("val_loss", patience=1, min_delta=10)
    series, held = ts(wave()), wave(30, seed=1)
    stopped = model(24, 6, n_epochs=50, non_negative=False, pl_trainer_kwargs={"callbacks": [stop]})
    stopped.fit(series, val_series=ts(held))
    assert stopped.epochs_trained == 2
    logged = stopped.trainer.callback_metrics["val_loss"].item()
    error = mae(held[24:], stopped.predict(6, ts(held[:24])).values())
    assert logged == pytest.approx(error / held[:24].std(), rel=1e-4)


def test_n_epochs_stride_and_max_samples_set_the_windows():
    spy = Spy()
    counted = model(8, 2, n_epochs=3, pl_trainer_kwargs={"callbacks": [spy]})
    counted.fit(ts(np.arange(50.0)), stride=4, max_samples_per_ts=3)
    assert [sorted(b.future_target[:, -1, 0].tolist()) for b in spy.batches] == [[41, 45, 49]] * 3


def test_targets_with_zero_sample_weight_teach_nothing():
    clean, spoilt, weight = wave(), wave(), np.r_[np.ones(114), np.zeros(6)]
    spoilt[-6:] += 50
    fits = [model(24, 6, n_epochs=2).fit(ts(v), sample_weight=ts(weight)) for v in (clean, spoilt)]
    np.testing.assert_array_equal(*map(weights, fits))
    unweighted = model(24, 6, n_epochs=2).fit(ts(spoilt), sample_weight="linear")
    assert not np.array_equal(weights(unweighted), weights(fits[0]))


def test_output_chunk_shift_forecasts_the_later_steps():
    series = wave(130, noise=0.02)
    forecast = model(36, 4, output_chunk_shift=6).fit(ts(series[:120])).predict(4)
    assert forecast.start_time() == 126 and mae(series[126:], forecast.values()) < 0.1


def test_loss_fn_is_what_training_minimises():
    def upper(prediction, target):
        return torch.maximum(0.95 * (target - prediction), 0.05 * (prediction - target)).mean()

    noise = np.random.default_rng(0).standard_normal(600)
    fitted = model(16, 2, loss_fn=upper, n_epochs=4, optimizer_kwargs={"lr": 2e-3}).fit(ts(noise))
    forecasts = fitted.historical_forecasts(ts(noise), retrain=False).values().ravel()
    assert 0.88 < np.mean(forecasts > noise[16:]) < 0.99


def test_optimiser_scheduler_trainer_and_metric_arguments_take_effect():
    spy = Spy()
    fitted = model(
        optimizer_cls=torch.optim.SGD,
        optimizer_kwargs={"lr": 0.01},
        lr_scheduler_cls=torch.optim.lr_scheduler.ExponentialLR,
        lr_scheduler_kwargs={"gamma": 0.5},
        torch_metrics=torchmetrics.MeanAbsoluteError(),
        batch_size=7,
        pl_trainer_kwargs={"callbacks": [spy], "max_epochs": 3, "limit_train_batches": 2},
    ).fit(ts(wave()))
    assert type(fitted.trainer.optimizers[0]) is torch.optim.SGD
    assert spy.rates[::2] == [0.01, 0.005, 0.0025] and len(spy.batches[0].past_target) == 7
    assert 0.05 < fitted.trainer.callback_metrics["train_MeanAbsoluteError"] < 0.3


def test_random_state_fixes_the_fit():
    first, again, other = (
        weights(model(random_state=s, max_steps=2).fit(ts(walk()))) for s in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nr_epochs_val_period": 3},
        {"pl_trainer_kwargs": {"callbacks": [EarlyStopping("val_loss", patience=1, min_delta=9)]}},
    ],
    ids=["whole", "seldom validated", "stopped early"],
)
@pytest.mark.usefixtures("gradients_only")
def test_checkpoints_give_back_the_last_and_the_best_model(options):
    series, deciles = ts(sawtooth(400)), QuantileRegression([0.1, 0.5, 0.9])
    saving = {"save_checkpoints": True, "model_name": "run", "work_dir": "logs"}
    effort = {"max_steps": 48, "batch_size": 32, "optimizer_kwargs": {"lr": 3e-3}}
    fitted = model(8, 4, likelihood=deciles, **saving, **effort, **options)
    fitted.fit(series[:300], val_series=series[292:])

    def bands(one):
        options = {"retrain": False, "predict_likelihood_parameters": True, "forecast_horizon": 4}
        return one.historical_forecasts(series, start=300, **options).values()

    last, best = (KNFModel.load_from_checkpoint("run", "logs", best=b) for b in (False, True))
    np.testing.assert_array_equal(bands(last), bands(fitted))
    untrained = model(8, 4, likelihood=deciles, training="none").fit(series)
    errors = [mae(series.values()[303:], bands(one)[:, 1]) for one in (best, untrained)]
    assert errors[0] < 0.9 * errors[1]


def test_a_default_fits_checkpoints_forecast_as_it_does():
    series = ts(wave(400))
    fitted = model(save_checkpoints=True, model_name="run", work_dir="logs", max_steps=16)
    fitted.fit(series[:300], val_series=series[276:])
    last = KNFModel.load_from_checkpoint("run", "logs", best=False)
    assert last.predict(5, series) == fitted.predict(5, series)
    best = KNFModel.load_from_checkpoint("run", "logs")
    assert mae(best.predict(5, series).values(), fitted.predict(5, series).values()) < 0.1


def test_frozen_weights_stay_and_load_weights_brings_them_back():
    frozen = model(enable_finetuning={"unfreeze": ["*.decoder.*"]}, max_steps=2).fit(ts(wave()))
    for name, start in pretrained_network().named_parameters():
        stayed = torch.equal(network_of(frozen).members[0].get_parameter(name), start)
        # Tuning has no loss for the correlation of sampled paths.
        assert stayed == (not name.startswith("decoder.") or name.startswith("decoder.paths."))
    frozen.save("frozen.pt")
    fresh = model()
    fresh.load_weights("frozen.pt")
    np.testing.assert_array_equal(weights(fresh), weights(frozen))


def test_a_second_fit_on_a_list_forgets_the_first_series():
    refitted = model(max_steps=1).fit(ts(wave())).fit([ts(walk()), ts(wave())])
    with pytest.raises(ValueError, match="`series` must be provided"):
        refitted.predict(3)


def test_darts_own_dataset_trains_the_model():
    series = wave(212)
    dataset = SequentialTorchTrainingDataset(
        ts(series[:200]), input_chunk_length=24, output_chunk_length=12
    )
    fitted = model(n_epochs=1).fit_from_dataset(dataset)
    assert mae(series[200:], fitted.predict(12, ts(series[:200])).values()) < 0.2


def test_the_paper_preset_learns_a_sinusoid():
    series = wave(412, slope=0, noise=0.02)
    forecast = (
        model(23, 6, preset="paper", max_steps=160, batch_size=32).fit(ts(series[:400])).predict(12)
    )
    assert mae(series[400:], forecast.values()) < 0.15


@pytest.mark.parametrize(("name", "other"), [("KNFModel", "sktime"), ("KNFForecaster", "darts")])
@pytest.mark.slow
def test_one_estimator_does_not_import_the_others_framework(name, other):
    assert (
        python(
            "-c", f"import sys; from knf_forecast import {name}; print({other!r} in sys.modules)"
        ).stdout.strip()
        == "False"
    )


def test_a_loaded_model_goes_on_training_with_its_own_loss():
    model(loss_fn=torch.nn.HuberLoss(), max_steps=1).fit(ts(wave())).save("m.pt")
    assert type(KNFModel.load("m.pt").fit(ts(wave())).model.user_criterion) is torch.nn.HuberLoss


def test_double_precision_trains_to_the_same_forecast():
    effort = {"n_epochs": 1, "optimizer_kwargs": {"lr": 1e-3}}
    single, double = (
        model(**effort, pl_trainer_kwargs={"precision": bits}).fit(ts(wave()))
        for bits in ("32-true", "64-true")
    )
    assert weights(double).dtype == np.float64
    np.testing.assert_allclose(double.predict(30).values(), single.predict(30).values(), atol=1e-3)
    untrained = model(training="none").fit(ts(wave()))
    assert mae(double.predict(30).values(), untrained.predict(30).values()) > 0.01


def test_lr_find_tries_the_range_that_it_is_given():
    rates = (
        model(n_epochs=20)
        .lr_find(ts(wave(400)), min_lr=1e-6, max_lr=1e-3, num_training=30)
        .results["lr"]
    )
    assert len(rates) == 30 and rates[-1] == pytest.approx(1e-3)
