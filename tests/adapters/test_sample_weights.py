"""Sample weights count in proportion in the held-out choices, the calibration and a dataset."""

import numpy as np
import pytest
from darts.utils.data import SequentialTorchTrainingDataset
from darts.utils.likelihood_models import QuantileRegression

from tests.helpers import model, ts, wave

RNG = np.random.default_rng(0)
OFFER, NOISE = 1.0 * (RNG.random(460) < 0.2), RNG.standard_normal(800)


def lift(fitted, series):
    """How far the next step rises if there is an offer on it."""
    plans = [ts(np.r_[OFFER[: len(series)], value, np.zeros(9)]) for value in (1.0, 0.0)]
    on, off = (fitted.predict(1, series, future_covariates=plan).values().item() for plan in plans)
    return on - off


@pytest.mark.parametrize("weight", [0, 0.001, 0.02])
def test_a_misleading_tail_of_little_weight_does_not_decide_what_is_kept(weight):
    is_tail = np.arange(400) >= 290
    series = ts(100 + np.where(is_tail, 0, 30) * OFFER[:400] + NOISE[:400])
    given = {"future_covariates": ts(OFFER), "sample_weight": ts(np.where(is_tail, weight, 1.0))}
    assert lift(model(24, 6, max_steps=8).fit(series, **given), series[:280]) == pytest.approx(
        30, abs=3
    )


@pytest.mark.parametrize("misleading", ["series", "rows"])
def test_a_users_dataset_teaches_nothing_where_its_weight_is_zero(misleading):
    wrong = np.ones((2, 400), bool) * (np.arange(400) // 50 % 2 == 1)
    wrong = wrong if misleading == "rows" else np.array([[False], [True]]) | np.zeros(400, bool)
    series = [ts(100 + np.where(one, 10, 30) * OFFER[:400] + NOISE[:400]) for one in wrong]
    dataset = SequentialTorchTrainingDataset(
        series,
        future_covariates=[ts(OFFER)] * 2,
        sample_weight=[ts(1.0 - one) for one in wrong],
        input_chunk_length=24,
        output_chunk_length=6,
    )
    fitted = model(24, 6, n_epochs=1).fit_from_dataset(dataset)
    assert lift(fitted, series[0][:45]) == pytest.approx(30, abs=3)


def test_noisy_rows_widen_the_intervals_in_proportion_to_their_weight():
    noisy = (np.arange(800) >= 600) & (np.arange(800) % 10 < 3)
    series = ts(wave(800, slope=0) + noisy * np.random.default_rng(4).standard_normal(800))

    def width(weight):
        fitted = model(24, 6, max_steps=8, likelihood=QuantileRegression([0.1, 0.5, 0.9]))
        fitted.fit(series, sample_weight=ts(np.where(noisy, weight, 1.0)))
        low, _, high = (
            fitted.predict(6, series[:500], predict_likelihood_parameters=True).values().T
        )
        return (high - low).mean()

    none, tiny, whole = map(width, (0.0, 0.001, 1.0))
    assert tiny == pytest.approx(none, rel=0.05)
    assert whole > 1.2 * none
