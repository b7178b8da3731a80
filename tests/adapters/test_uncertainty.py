import numpy as np
import pandas as pd
import pytest
from darts.models import ConformalNaiveModel, ConformalQRModel
from darts.utils.likelihood_models import GaussianLikelihood, PoissonLikelihood, QuantileRegression

from tests.helpers import forecaster, model, panel_of, ts, walk, wave

LEVELS = [0.1, 0.5, 0.9]


def test_quantiles_never_cross_follow_units_and_widen_like_a_random_walk():
    levels, series = [0.0001, 0.02, 0.3, 0.5, 0.51, 0.9, 0.9999], pd.Series(walk(300))
    plain, scaled = (
        forecaster(48, 6, non_negative=False)
        .fit(values)
        .predict_quantiles(range(1, 49), alpha=levels)
        .to_numpy()
        for values in (series, 1e6 * series + 3e7)
    )
    assert (np.diff(plain, axis=1) > 0).all()
    np.testing.assert_allclose((scaled - 3e7) / 1e6, plain, atol=0.02, rtol=0.01)
    width = plain[:, 5] - plain[:, 3]
    assert (np.diff(width) > 0).all()
    # At least as a known walk would, and less than an unknown slope would.
    assert 0.9 * np.sqrt(8) < width[47] / width[5] < 0.75 * 8


@pytest.mark.parametrize("training", ["none", "auto"])
def test_a_random_walks_interval_widens_at_every_step(training):
    fitted = forecaster(48, 6, training=training).fit(pd.Series(walk(300)))
    median, high = fitted.predict_quantiles(range(1, 49), alpha=[0.5, 0.9]).to_numpy().T
    assert (np.diff(high - median) > 0).all()


def test_the_eighty_percent_interval_covers_about_that_on_random_walks():
    series = np.array([walk(108, seed) for seed in range(200)])
    fitted = forecaster(48, 8, max_steps=24).fit(panel_of(series[:, :100]))
    low, high = fitted.predict_interval(range(1, 9), coverage=0.8).to_numpy().T
    actual = series[:, 100:].ravel()
    assert 0.75 < np.mean((low < actual) & (actual < high)) < 0.85


def test_quantile_regression_samples_have_the_predicted_quantiles():
    fitted = model(likelihood=QuantileRegression(LEVELS)).fit(ts(wave(noise=0.5)))
    direct = fitted.predict(4, predict_likelihood_parameters=True)
    assert list(direct.components) == ["0_q0.100", "0_q0.500", "0_q0.900"]
    samples = fitted.predict(20, num_samples=20_000).all_values()[:4, 0]
    np.testing.assert_allclose(np.quantile(samples, LEVELS, axis=1).T, direct.values(), atol=0.06)


@pytest.mark.parametrize("training", ["auto", "scratch"])
@pytest.mark.usefixtures("gradients_only")
@pytest.mark.slow
def test_gaussian_parameters_are_those_of_the_noise_and_of_the_samples(training):
    noise = 1e4 + 30 * np.random.default_rng(0).standard_normal(500)
    # The prior knows noise already; from scratch, it must be learned.
    effort = {"max_steps": 8 if training == "auto" else 60, "batch_size": 16}
    fitted = model(96, 4, likelihood=GaussianLikelihood(), training=training, **effort)
    fitted.fit(ts(noise))
    mean, deviation = fitted.predict(4, predict_likelihood_parameters=True).values().T
    np.testing.assert_allclose(mean, 1e4, atol=15)
    np.testing.assert_allclose(deviation, 30, rtol=0.25)
    np.testing.assert_allclose(
        fitted.predict(4, num_samples=4000).all_values().std(2)[:, 0], deviation, rtol=0.05
    )


@pytest.mark.usefixtures("gradients_only")
@pytest.mark.slow
def test_gaussian_training_learns_a_signal_and_the_noise_around_it():
    signal = 1e4 + 200 * np.sin(2 * np.pi * np.arange(504) / 5)
    series = signal[:500] + 30 * np.random.default_rng(0).standard_normal(500)
    effort = {"training": "scratch", "max_steps": 60, "batch_size": 16}
    fitted = model(96, 4, likelihood=GaussianLikelihood(), **effort).fit(ts(series))
    mean, deviation = fitted.predict(4, predict_likelihood_parameters=True).values().T
    np.testing.assert_allclose(mean, signal[500:], atol=30)
    np.testing.assert_allclose(deviation, 30, rtol=0.3)


def test_one_distribution_is_behind_quantiles_intervals_variance_and_proba():
    values = np.random.default_rng(0).lognormal(2, 0.8, (300, 2))
    fitted, steps = forecaster(training="none").fit(panel_of([values, 9 * values])), [1, 3]
    law, levels = fitted.predict_proba(steps), [0.001, 0.05, 0.1, 0.62, 0.9, 0.99]
    direct = fitted.predict_quantiles(steps, alpha=levels)
    np.testing.assert_allclose(law.quantile(levels), direct, rtol=1e-6)
    np.testing.assert_allclose(
        fitted.predict_interval(steps, coverage=0.8), law.quantile([0.1, 0.9]), rtol=1e-6
    )
    value = direct.xs(0.62, axis=1, level=1)
    np.testing.assert_allclose(law.cdf(value), 0.62, rtol=1e-6)
    slope = (law.cdf(value + 1e-4) - law.cdf(value - 1e-4)) / 2e-4
    np.testing.assert_allclose(law.pdf(value), slope, rtol=1e-4)
    # The moments of the quantiles at evenly spaced levels.
    even = fitted.predict_quantiles(steps, alpha=list((np.arange(5000) + 0.5) / 5000))
    even = even.to_numpy().reshape(4, 2, -1)
    np.testing.assert_allclose(law.mean(), even.mean(2), rtol=1e-3)
    np.testing.assert_allclose(fitted.predict_var(steps), even.var(2), rtol=1e-2)
    assert law.iat[2, 1].ppf(0.9) == pytest.approx(law.iloc[[2], [1]].ppf(0.9).iloc[0, 0])
    assert law.iat[2, 1].ppf(0.9) == pytest.approx(direct.iloc[2][1, 0.9])


@pytest.mark.parametrize(
    ("likelihood", "name"),
    [(PoissonLikelihood(), "PoissonLikelihood"), (GaussianLikelihood(prior_mu=0.0), "prior_mu")],
)
def test_other_likelihoods_are_refused_by_name(likelihood, name):
    with pytest.raises(ValueError, match=name):
        model(likelihood=likelihood)


@pytest.mark.parametrize(
    ("wrapper", "likelihood"),
    [(ConformalNaiveModel, None), (ConformalQRModel, QuantileRegression(LEVELS))],
)
def test_conformal_wrappers_reach_their_coverage(wrapper, likelihood):
    series = ts(wave(400, noise=0.4))
    wrapped = wrapper(model(likelihood=likelihood, training="none").fit(series[:100]), LEVELS)
    bands = wrapped.historical_forecasts(
        series, start=200, retrain=False, predict_likelihood_parameters=True
    )
    (low, _, high), actual = bands.values().T, series.values()[200:, 0]
    assert 0.72 < np.mean((low < actual) & (actual < high)) < 0.88
