from pathlib import Path

import numpy as np
import pytest
import torch
from darts.metrics import mae as darts_mae
from sktime.datasets import load_airline

from knf_forecast.core.data.batch import Batch
from knf_forecast.persistence.networks import PRETRAINED_PATH
from knf_forecast.pretraining import synthetic, train
from tests.helpers import mae, model, sawtooth, ts, wave, weights


def test_the_generator_is_seeded_and_finite():
    first, again, other = (synthetic.generate(np.random.default_rng(s), 300, 60) for s in (1, 1, 2))
    assert first.shape == (300, 60) and np.isfinite(first).all()
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_shipped_files_are_under_five_megabytes():
    assert 0 < sum(f.stat().st_size for f in PRETRAINED_PATH.parent.glob("pretrained.*")) < 5e6


def test_an_interrupted_run_resumes_to_the_same_weights(monkeypatch):
    monkeypatch.setattr(train, "_ROUND", 8)
    whole = train.train(Path("whole"), 2, 0)
    draw = train.draw_round
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            train, "draw_round", lambda seed, index: 1 / 0 if index else draw(seed, index)
        )
        train.train(Path("parts"), 2, 0)
    resumed = train.train(Path("parts"), 2, 0)
    assert all(map(torch.equal, whole.parameters(), resumed.parameters()))
    assert not whole.member(0).control["correction"].output.weight.any()


@pytest.mark.parametrize(("lookback", "period"), [(23, 5), (97, 17), (400, 131), (700, 24)])
def test_untrained_it_repeats_a_sharp_pattern_of_any_period(lookback, period):
    pattern = np.random.default_rng(0).standard_normal(period)
    series = np.tile(pattern, 200)[: lookback + 30]
    forecast = model(lookback, 30, training="none").fit(ts(series[:-30])).predict(30)
    assert mae(series[-30:], forecast.values()) < 0.2 * pattern.std()


def test_untrained_it_beats_seasonal_naive_on_the_airline_holdout():
    series = load_airline().to_numpy()
    forecast = model(72, 24, training="none").fit(ts(series[:-24])).predict(24).values().ravel()
    assert mae(series[-24:], forecast) < 0.8 * mae(series[-24:], np.tile(series[-36:-24], 2))


@pytest.mark.usefixtures("gradients_only")
def test_a_default_fit_on_one_short_series_improves_on_the_prior():
    series = ts(sawtooth(600))
    options = {"start": 500, "forecast_horizon": 4, "retrain": False, "metric": darts_mae}
    fitted, untrained = (
        model(8, 4, training=mode).fit(series[:500]).backtest(series, **options)
        for mode in ("auto", "none")
    )
    assert fitted < 0.9 * untrained


def test_adaptation_grows_with_the_data():
    start = weights(model(training="none").fit(ts(wave(30))))
    moved = [np.linalg.norm(weights(model().fit(ts(wave(n)))) - start) for n in (30, 1500)]
    assert 0 < moved[0] < 0.002 * np.linalg.norm(start) and moved[1] > 3 * moved[0]


def test_a_shape_that_the_prior_does_not_fit_trains_from_scratch_and_says_so():
    with pytest.warns(UserWarning, match="hidden_size.*from scratch"):
        model(architecture={"hidden_size": 8}, max_steps=2).fit(ts(wave()))
    with pytest.raises(ValueError, match="needs the pretrained weights"):
        model(preset="paper", training="none")


@pytest.mark.parametrize("training", ["auto", "none"])
def test_members_differ_and_the_forecast_is_their_mean(training):
    series = wave(noise=0.5)
    fitted = model(ensemble_size=3, training=training).fit(ts(series))
    batch = Batch(torch.tensor(series[-24:]).view(1, -1, 1))
    each = np.array([fitted._network()(batch, 12, i).point.detach().ravel() for i in range(3)])
    assert min(mae(each[i], each[i - 1]) for i in range(3)) > 1e-3
    # The replay would move that mean towards the pretrained member's forecast.
    fitted._network().keep_pretrained(False)
    np.testing.assert_allclose(fitted.predict(12).values().ravel(), each.mean(0))
