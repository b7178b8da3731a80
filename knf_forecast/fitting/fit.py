"""One fit from start to end. The darts model and the sktime forecaster both call `fit`.

The model has a neural network, which gradients train, and two parts that least squares fits: the
forcing, which is the effect of the calendar and of future covariates, and autoregressive operators
whose forecasts are blended with the network's. Fitting those two is the regression stage.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy

from knf_forecast.core.data.statistics import refreshed_statistics
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.feature_cache import cached_operator_weights
from knf_forecast.core.training.loss import Criterion
from knf_forecast.core.training.regression_stage import RegressionChoices, choose_regression
from knf_forecast.core.training.run import FitSetup
from knf_forecast.core.training.sampler import WindowSampler
from knf_forecast.core.training.schedule import EPOCHS, Schedule
from knf_forecast.core.training.weights import unchanged_on_failure
from knf_forecast.fitting.holidays import check_holidays_can_be_learned
from knf_forecast.fitting.missed_cycle import warn_of_missed_cycle
from knf_forecast.fitting.options import TrainingOptions
from knf_forecast.fitting.start import initialise, pretrained_for


def fit(
    network: KoopmanNetwork,
    options: TrainingOptions,
    sampler: WindowSampler,
    train: Callable[[FitSetup], None],
    *,
    is_new: bool,
    criterion: Criterion | None = None,
    refits_regression: bool = True,
) -> None:
    """Fit `network` in place to the windows of `sampler`, whole or not at all.

    The sampler's schedule says which windows are held out and how long to train. `train` runs a
    Lightning trainer, whose hooks carry out steps 3 to 5. `criterion` is the user's own loss, if
    any, and `refits_regression` is False if the user has frozen what least squares fits.
    """
    schedule = sampler.schedule
    trains = options.training != "none"
    regresses = refits_regression and network.config.parts.regression
    code, panel = network.config.holidays, schedule.windows.panel
    if code is not None and (is_new or (trains and regresses and panel.has_times)):
        check_holidays_can_be_learned(code, panel, trains and regresses)
    with unchanged_on_failure(network):
        # 1. Start from the pretrained weights, from random ones, or from an earlier fit.
        if is_new:
            initialise(network, schedule.windows, options.training, options.preset)
        elif trains and regresses and _nothing_is_frozen(network):
            # New scales change what every part reads, so every part must be free to follow.
            network.statistics = refreshed_statistics(network.statistics, schedule.windows)
        if trains and criterion is not None:
            # The replay judges by absolute error, so it would undo what another loss has taught.
            network.keep_pretrained(False)
        if trains:
            # 2. Fit the forcing and the operators, and keep what the held-out windows bear out.
            choices = _regression_stage(network, schedule, criterion) if regresses else None
            # 3. Train the network by gradient on the earlier windows.
            # 4. Move the weights back as far as the held-out windows ask; calibrate the intervals.
            # 5. Train on all windows at a lower rate, and refit the regression on all of them.
            with _cached_features(network, sampler) as caches_features:
                train(FitSetup(sampler, criterion, choices, caches_features))
        if options.input_chunk_length is not None:
            # A lookback that the user chose may be too short for a season of the data.
            warn_of_missed_cycle(network.eval(), schedule.windows)


def _regression_stage(
    network: KoopmanNetwork, schedule: Schedule, criterion: Criterion | None
) -> RegressionChoices | None:
    """Give the network its forcing and operators, and return how to refit them, if at all."""
    windows = schedule.windows
    if network.reads_time and not windows.panel.has_times:
        warnings.warn(
            "The samples of this dataset have no dates, but the model has learned from the "
            "calendar. So the calendar, the covariates' effects and the fitted operators stay as "
            "they are, and only the network trains. To learn those again, pass the series to "
            "`fit`.",
            stacklevel=2,
        )
        return None
    # Random weights forecast too badly to judge anything by, so the pretrained ones stand in.
    baseline = deepcopy(network) if schedule.warm else pretrained_for(windows.config)
    holdout = schedule.regression_holdout
    return choose_regression(network, baseline.eval(), windows, holdout, criterion)


@contextmanager
def _cached_features(network: KoopmanNetwork, sampler: WindowSampler) -> Iterator[bool]:
    """Yield whether the encoder's inputs can be cached; if so, freeze the weights behind them.

    A user who sets the number of epochs, or who freezes some weights, expects the others to train.
    """
    schedule = sampler.schedule
    frozen = None
    # With under one step an epoch, a cache would cost more than it saves.
    long_enough = schedule.plan.steps >= EPOCHS
    if schedule.warm and schedule.automatic and long_enough and _nothing_is_frozen(network):
        frozen = cached_operator_weights(network, len(schedule.windows))
    try:
        for weight in frozen or ():
            weight.requires_grad_(False)
        yield frozen is not None
    finally:
        sampler.release()
        for weight in frozen or ():
            weight.requires_grad_(True)


def _nothing_is_frozen(network: KoopmanNetwork) -> bool:
    return all(weight.requires_grad for weight in network.parameters())
