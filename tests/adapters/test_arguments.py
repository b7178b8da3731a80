"""Training arguments do what they do in darts' own models, or say that they do not."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from darts.utils.data import TorchTrainingDataset

from knf_forecast import KNFModel
from tests.helpers import forecaster, model, panel_of, ts, walk, wave, weights

both = pytest.mark.parametrize("framework", ["darts", "sktime"])


class Spy(pl.Callback):
    """Keeps what it sees on the class, since sktime trains with a copy."""

    def __init__(self):
        Spy.batches, Spy.rates, Spy.steps, Spy.forecasts = [], [], 0, []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        Spy.batches.append(batch)
        Spy.rates += [group["lr"] for group in trainer.optimizers[0].param_groups]
        Spy.steps = trainer.global_step

    def on_predict_batch_end(self, trainer, module, outputs, *_, **__):
        Spy.forecasts.append((outputs[0].numpy(), list(outputs[2])))


def fit(framework, values, trainer=(), inputs=None, **options):
    options["pl_trainer_kwargs"] = {"callbacks": Spy(), **dict(trainer)}
    if framework == "darts":
        future = None if inputs is None else ts(inputs)
        return model(**options).fit(ts(values), future_covariates=future)
    return forecaster(**options).fit(
        pd.DataFrame(values), None if inputs is None else pd.DataFrame(inputs)
    )


LITTLE = wave(40)


@pytest.fixture(scope="module")
def pretrained():
    return weights(model(8, 2, training="none").fit(ts(LITTLE)))


@pytest.mark.parametrize(
    ("options", "arguments", "trains"),
    [
        ({}, {}, False),
        ({"pl_trainer_kwargs": {"accelerator": "cpu", "devices": 1, "logger": False}}, {}, False),
        ({"pl_trainer_kwargs": {"max_steps": -1, "callbacks": []}}, {}, False),
        ({"save_checkpoints": False, "enable_finetuning": None}, {}, False),
        ({"pl_trainer_kwargs": {"gradient_clip_val": 0.5}}, {}, True),
        ({"pl_trainer_kwargs": {"callbacks": [pl.Callback()]}}, {}, True),
        ({"torch_metrics": torchmetrics.MeanAbsoluteError()}, {}, True),
        ({"loss_fn": torch.nn.L1Loss()}, {}, True),
        ({"optimizer_kwargs": {"lr": 1e-3}}, {}, True),
        ({"enable_finetuning": True}, {}, True),
        ({"architecture": {"loss": "l2"}}, {}, True),
        ({}, {"epochs": 1}, True),
        ({}, {"dataloader_kwargs": {"drop_last": True}}, True),
    ],
)
def test_darts_trains_on_little_data_only_if_asked_to(options, arguments, trains, pretrained):
    fitted = model(8, 2, **options).fit(ts(LITTLE), **arguments)
    assert (fitted.epochs_trained > 0) == trains
    assert np.array_equal(weights(fitted), pretrained) != trains


@pytest.mark.parametrize("options", [{}, {"learning_rate": 1e-3}, {"batch_size": 4}])
def test_sktime_trains_on_little_data_only_if_asked_to(options, pretrained):
    fitted = forecaster(8, 2, **options).fit(pd.Series(LITTLE))
    assert np.array_equal(weights(fitted), pretrained) == (not options)


def test_pretraining_and_a_validation_series_ask_for_training(pretrained):
    taught = forecaster(8, 2, training="none").pretrain(panel_of([LITTLE, LITTLE]))
    assert not np.array_equal(weights(taught.fit(pd.Series(LITTLE))), pretrained)
    assert model(8, 2).fit(ts(LITTLE), val_series=ts(LITTLE)).epochs_trained > 0


@pytest.mark.parametrize(
    "options", [{}, {"training": "none"}, {"enable_finetuning": {"freeze": ["*"]}}]
)
def test_a_fit_on_little_data_writes_the_checkpoint_that_it_is_asked_for(options):
    fitted = model(8, 2, save_checkpoints=True, model_name="run", work_dir=".", **options)
    forecast = fitted.fit(ts(LITTLE)).predict(3)
    assert KNFModel.load_from_checkpoint("run", ".", best=False).predict(3, ts(LITTLE)) == forecast


@pytest.mark.parametrize("mode", ["freeze", "unfreeze"])
def test_a_freeze_pattern_that_matches_no_weight_is_refused_with_the_names_that_do(mode):
    subject = model(enable_finetuning={mode: ["*.decoder.*", "*.spread.*"]})
    with pytest.raises(ValueError, match=r"'\*\.spread\.\*' matches no weight.*'\*\.reader\.\*'"):
        subject.fit(ts(LITTLE))
    assert subject.model is None


@both
def test_a_given_rate_bounds_that_of_every_weight(framework):
    rate = {"optimizer_kwargs": {"lr": 1e-7}} if framework == "darts" else {"learning_rate": 1e-7}
    fit(framework, np.c_[wave(), walk(120)], inputs=walk(120, 1), max_steps=16, **rate)
    assert 5e-8 < max(Spy.rates) <= 1e-7


@both
def test_max_steps_counts_optimiser_steps_when_gradients_are_accumulated(framework):
    fit(framework, wave(400), {"accumulate_grad_batches": 3}, max_steps=16, batch_size=8)
    assert (Spy.steps, len(Spy.batches)) == (16, 48)


@both
def test_lightnings_max_steps_of_minus_one_sets_no_effort(framework):
    plain, given = (weights(fit(framework, wave(40), t)) for t in ({}, {"max_steps": -1}))
    np.testing.assert_array_equal(given, plain)


@pytest.mark.parametrize(("epochs", "expected"), [(0, 2), (3, 3)])
def test_epochs_come_before_max_epochs_and_that_before_n_epochs(epochs, expected):
    fitted = model(n_epochs=5, pl_trainer_kwargs={"max_epochs": 2}).fit(ts(wave(40)), epochs=epochs)
    assert fitted.epochs_trained == expected


@pytest.mark.parametrize(
    "loader", [{"shuffle": False}, {"num_workers": 1, "persistent_workers": True}]
)
def test_loader_options_leave_the_batches_distinct_and_the_newest_windows_trained_on(
    loader, recwarn
):
    # Only a network that trains from scratch holds the newest windows out of its first epochs.
    effort = {"training": "scratch", "max_steps": 16, "batch_size": 64}
    fitted = model(**effort, pl_trainer_kwargs={"callbacks": [Spy()]})
    fitted.fit(ts(np.arange(400.0)), dataloader_kwargs=loader)
    targets = [batch.future_target.numpy() for batch in Spy.batches]
    assert len({target.tobytes() for target in targets}) == 16
    assert max(target.max() for target in targets[:12]) < 350 < 395 < np.max(targets[12:])
    assert any("shuffle=False" in str(w.message) for w in recwarn) == ("shuffle" in loader)


def test_counted_epochs_without_shuffling_take_the_windows_in_order():
    fitted = model(8, 2, n_epochs=1, pl_trainer_kwargs={"callbacks": [Spy()]})
    fitted.fit(ts(np.arange(60.0)), dataloader_kwargs={"shuffle": False})
    assert [t for b in Spy.batches for t in b.future_target[:, 0, 0].tolist()] == [*range(8, 59)]


def test_callbacks_see_predictions():
    forecast = fit("darts", wave(), max_steps=1).predict(3)
    ((values, starts),) = Spy.forecasts
    np.testing.assert_array_equal(values[0, 0], forecast.values())
    assert starts == [120] == [forecast.start_time()]


def test_a_logger_gets_the_loss_of_every_step_that_it_asks_for():
    trainer = {"logger": pl.loggers.CSVLogger("logs", version=0), "log_every_n_steps": 1}
    fit("darts", wave(130), trainer, n_epochs=1, batch_size=8)
    losses = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")["train_loss"]
    assert losses.nunique() == Spy.steps > 10


def test_lr_find_tries_every_rate_and_leaves_the_model_as_it_was():
    fitted = model(max_steps=8, batch_size=8).fit(ts(wave()))
    before = fitted.predict(2)
    for one in (fitted, model(batch_size=8)):
        rates = one.lr_find(ts(walk(60)), max_lr=1e-3, num_training=50).results["lr"]
        assert len(rates) == 50 and rates[-1] == pytest.approx(1e-3)
    assert fitted.predict(2) == before


def test_a_refused_second_fit_leaves_the_model_as_it_was():
    fitted = model(max_steps=1).fit(ts(wave()))
    before = fitted.predict(2)
    with pytest.raises(ValueError, match="not both"):
        fitted.fit(ts(walk()), epochs=1)
    assert fitted.predict(2) == before


@both
def test_covariates_without_training_are_said_to_be_idle(framework):
    with pytest.warns(UserWarning, match="Covariates have no effect"):
        fit(framework, wave(), inputs=walk(120), training="none")


def test_an_effort_without_training_is_said_to_be_idle():
    with pytest.warns(UserWarning, match="does not use `epochs`"):
        model(training="none").fit(ts(wave()), epochs=5)
    with pytest.warns(UserWarning, match="does not use `max_steps`"):
        forecaster(training="none", max_steps=5).fit(pd.Series(wave()))


@both
@pytest.mark.slow
def test_random_state_holds_when_fits_run_in_threads(framework):
    def run(seed):
        options = {"training": "scratch", "max_steps": 8, "batch_size": 8, "random_state": seed}
        return weights(fit(framework, wave(), **options))

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(run, range(3))), list(map(run, range(3))))


def test_an_empty_dataset_is_refused():
    class Empty(TorchTrainingDataset):
        def __len__(self):
            return 0

        def __getitem__(self, index):
            raise IndexError(index)

    with pytest.raises(ValueError, match="dataset is empty"):
        model(n_epochs=1).fit_from_dataset(Empty())


def test_a_segment_length_that_little_would_read_gets_a_warning():
    with pytest.raises(ValueError, match="`segment_length` sets the lags of the operator"):
        model(segment_length=4, architecture={"global_operator": False}).fit(ts(np.arange(40.0)))


def test_an_empty_list_of_series_is_refused():
    fitted = model(training="none").fit(ts(wave()))
    for method in (fitted.fit, fitted.changes):
        with pytest.raises((TypeError, ValueError), match="non-empty list"):
            method([])
