"""A fit happens whole or not at all, and a later fit builds on an earlier one."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.utils.data import SequentialTorchTrainingDataset
from darts.utils.likelihood_models import QuantileRegression
from pytorch_lightning.callbacks import Callback

from knf_forecast import KNFModel
from knf_forecast.fitting import fit
from knf_forecast.persistence.pretrained import pretrained_network
from tests.helpers import fingerprint, forecaster, model, network_of, panel_of, ts, walk, wave

DAYS = pd.date_range("2021-01-01", periods=375)
NOISE = np.random.default_rng(0).standard_normal(len(DAYS))


def paydays(day):
    return TimeSeries(DAYS, 100 + 50.0 * (DAYS.day == day) + NOISE)


class Stop(Callback):
    hook = error = None

    def on_train_batch_end(self, *_):
        if self.hook == "batch":
            raise self.error

    def on_fit_end(self, *_):
        if self.hook == "end":
            raise self.error


@pytest.mark.parametrize("hook", ["batch", "end"])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_stopped_second_fit_leaves_the_model_as_it_was(hook, error):
    stop, handler = Stop(), signal.getsignal(signal.SIGINT)
    fitted = model(24, 6, max_steps=8, pl_trainer_kwargs={"callbacks": [stop]}).fit(paydays(15))
    before = fingerprint(fitted), fitted.predict(6), fitted.epochs_trained
    stop.hook, stop.error = hook, error
    # Lightning turns Ctrl-C into an exit.
    with pytest.raises((error, SystemExit)):
        fitted.fit(paydays(20) * 1000)
    signal.signal(signal.SIGINT, handler)
    assert (fingerprint(fitted), fitted.predict(6), fitted.epochs_trained) == before
    assert all(weight.requires_grad for weight in fitted.model.parameters())


@pytest.mark.parametrize("effort", [{}, {"max_steps": 1}], ids=["no steps", "steps"])
def test_a_second_fit_that_fails_at_its_very_end_leaves_the_model_as_it_was(effort, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fitted = model(24, 6, **effort).fit(paydays(15))
    before = fingerprint(fitted), fitted.predict(6), fitted.epochs_trained
    monkeypatch.setattr(fit, "warn_of_missed_cycle", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted.fit(paydays(20) * 1000)
    assert (fingerprint(fitted), fitted.predict(6), fitted.epochs_trained) == before


def test_a_dataset_without_dates_leaves_the_calendar_and_says_so():
    series = paydays(15)
    fitted = model(24, 6, n_epochs=1).fit(series)
    dataset = SequentialTorchTrainingDataset(series, input_chunk_length=24, output_chunk_length=6)
    with pytest.warns(UserWarning, match="no dates"):
        fitted.fit_from_dataset(dataset)
    assert fitted.predict(6, series)[pd.Timestamp("2022-01-15")].values() == pytest.approx(
        150, abs=4
    )


def test_a_second_fit_learns_a_static_covariate_that_had_never_varied():
    def sized(size, seed):
        return ts(walk(80, seed)).with_static_covariates(pd.Series({"size": size}))

    fitted = model(max_steps=1).fit(sized(1.0, 0)).fit([sized(1.0, 0), sized(5.0, 1)])
    assert network_of(fitted).statistics["static"].ravel().tolist() == [3, 2]
    # Data within that range leaves the units in which the weights were learned.
    assert network_of(fitted.fit(sized(2.0, 2))).statistics["static"].ravel().tolist() == [3, 2]


@pytest.mark.slow
def test_the_best_checkpoint_is_calibrated_on_the_validation_series():
    options = {
        "training": "scratch",
        "max_steps": 16,
        "likelihood": QuantileRegression([0.1, 0.5, 0.9]),
    }
    saving = {"save_checkpoints": True, "model_name": "run", "work_dir": "."}
    held = ts(50 + walk(600, 1))
    fitted = model(24, 6, **options, **saving).fit(ts(wave(300)), val_series=held, load_best=True)
    for best in (fitted, KNFModel.load_from_checkpoint("run", ".")):
        bands = best.historical_forecasts(
            held, forecast_horizon=3, retrain=False, predict_likelihood_parameters=True
        )
        (low, _, high), truth = bands.values().T, held.values()[-len(bands) :, 0]
        assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.8, abs=0.07)


def test_loader_workers_are_sent_the_windows_and_no_model():
    class Pickle(Callback):
        def on_train_epoch_end(self, trainer, module):
            self.sent = pickle.dumps(trainer.train_dataloader.dataset)

    spy = Pickle()
    model(max_steps=8, pl_trainer_kwargs={"callbacks": [spy]}).fit(ts(wave(200)))
    assert not [name for name in (b"KNFModule", b"DefaultModel", b"Trainer") if name in spy.sent]
    assert pickle.loads(spy.sent).__getitems__(range(5)).past_target.shape == (5, 24, 1)


@pytest.mark.parametrize(
    ("arguments", "lookback"),
    [
        ({"output_chunk_shift": 0}, 5_000_000 // 8760),
        ({"output_chunk_shift": 10_000}, 5_000_000 // 18_760),
    ],
)
def test_a_picked_lookback_stays_within_the_limits(arguments, lookback):
    fitted = model(None, 8760, training="none", **arguments).fit(ts(wave(20_000)))
    assert fitted.input_chunk_length == lookback


def test_a_chunk_that_follows_the_horizon_stays_within_the_limits():
    fitted = forecaster(1000, training="none").fit(pd.Series(wave(60)), fh=[8000])
    assert fitted.output_chunk_length_ == 5000


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_the_default_tunes_on_a_panel_and_not_on_a_short_series(framework):
    def moved(arrays):
        if framework == "darts":
            fitted = model(12, 2).fit([ts(values) for values in arrays])
        else:
            fitted = forecaster(12, 2).fit(panel_of(arrays))
        (network,) = network_of(fitted).members
        start = pretrained_network().state_dict()
        return any(not one.equal(start[name]) for name, one in network.state_dict().items())

    assert not moved([walk(300)])
    assert moved([walk(60, seed) for seed in range(40)])
