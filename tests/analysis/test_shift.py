import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import nile

from tests.helpers import forecaster, model, ts, wave
from tests.shortfalls import missed

LOOKBACK = 36


def switching(kind, seed):
    rng = np.random.default_rng(seed)
    switch, period = int(rng.integers(130, 230)), rng.uniform(6, 14)
    after, up = np.arange(320) >= switch, rng.random() < 0.5
    speed = np.where(after & (kind == "frequency"), 1.7 if up else 0.6, 1) / period
    noise = np.where(after & (kind == "variance"), 0.6, 0.15) * rng.standard_normal(320)
    return np.sin(2 * np.pi * speed.cumsum()) + noise + after * (kind == "level") * (
        2 if up else -2
    ), switch


@pytest.mark.parametrize("kind", ["frequency", "level", "variance"])
@pytest.mark.slow
def test_the_score_peaks_within_one_lookback_after_a_switch(kind):
    fitted, hits = model(LOOKBACK).fit(ts(switching(kind, 999)[0])), []
    for seed in range(40):
        values, switch = switching(kind, seed)
        hits.append(0 <= fitted.shift_score(ts(values)).to_series().idxmax() - switch <= LOOKBACK)
    assert np.mean(hits) >= 0.9


def test_the_score_uses_the_past_alone_and_has_no_unit():
    series = pd.Series(wave(200), pd.period_range("2000-01", periods=200, freq="M"))
    series.iloc[90:95] = np.nan
    fitted = forecaster(training="none").fit(series)
    whole, early = fitted.shift_score(), fitted.shift_score(1e6 * series[:150])
    assert whole.index.equals(series.index[23:]) and np.isfinite(whole).all()
    assert fitted.shift_score(pd.Series(wave(200))).max() < 4.5
    np.testing.assert_allclose(early, whole[: len(early)], atol=1e-2)


def test_a_picked_lookback_as_long_as_the_series_does_not_delay_the_score():
    score = forecaster(None, training="none").fit(pd.Series(wave(300))).shift_score()
    assert score.index[0] == 95 and np.isfinite(score).all()


@missed("It peaks in 1913: the network soon follows a step of twice the noise")
def test_with_a_short_lookback_the_niles_score_peaks_just_after_its_fall():
    table = nile.load_pandas().data
    flow = pd.Series(table["volume"].to_numpy(), table["year"].astype(int))
    assert 1899 <= forecaster(16).fit(flow).shift_score().idxmax() < 1910
