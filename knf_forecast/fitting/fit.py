"""One fit from start to end. The darts model and the sktime forecaster both call `fit`.

The model has a neural network, which gradients train, and two parts that least squares fits: the
forcing, which is the effect of the calendar and of future covariates, and a Koopman operator
whose forecast is blended with the network's. Fitting those two is the regression stage.
"""

import warnings
from collections.abc import Callable
from copy import deepcopy

from knf_forecast.core.data.statistics import refreshed_statistics
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.regression_stage import (
    RegressionChoices,
    choose_regression,
    refit_regression,
)
from knf_forecast.core.training.run import FitSetup
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.fitting.holidays import check_holidays_can_be_learned
from knf_forecast.fitting.missed_cycle import warn_of_missed_cycle
from knf_forecast.fitting.options import TrainingOptions
from knf_forecast.fitting.start import initialise, pretrained_for


def fit(
    start: StagedModel,
    options: TrainingOptions,
    schedule: Schedule,
    train: Callable[[FitSetup], None],
    *,
    is_new: bool,
    criterion: Criterion | None = None,
    refits_regression: bool = True,
) -> StagedModel:
    """Return a new model that is fitted to the windows of `schedule`. `start` stays as it is.

    `train` runs a Lightning trainer, whose hooks carry out the last two steps. `criterion` is the
    user's own loss, if any, and `refits_regression` is False if the user has frozen what least
    squares fits.
    """
    windows = schedule.windows
    trains = options.training != "none"
    regresses = trains and refits_regression
    code = start.config.holidays
    if code is not None and (is_new or (regresses and windows.panel.has_times)):
        check_holidays_can_be_learned(code, windows.panel, regresses)

    # 1. Start from the pretrained weights, from random ones, or from an earlier fit.
    model = deepcopy(start)
    if is_new:
        initialise(model, windows, options.training, options.preset)
    elif regresses and all(weight.requires_grad for weight in model.parameters()):
        # New scales change what every part reads, so every part must be free to follow.
        model.statistics = refreshed_statistics(model.statistics, windows)
    # 2. Fit the forcing, and keep what the held-out windows bear out.
    choices = _regression_stage(model, schedule, criterion) if regresses else None
    if options.takes_steps(schedule):
        # 3. Train the network by gradient. The run then carries out step 4 itself.
        train(FitSetup(model, schedule, criterion, choices))
        model.zero_grad()
    elif choices is not None:
        # 4. Fit the forcing again on all windows, and then the operator.
        refit_regression(model, windows, choices, criterion)
    if options.input_chunk_length is not None:
        # A lookback that the user chose may be too short for a season of the data.
        warn_of_missed_cycle(model, windows)
    return model.eval()


def _regression_stage(
    model: StagedModel, schedule: Schedule, criterion: Criterion | None
) -> RegressionChoices | None:
    """Give the model its forcing, and return how to refit it, if at all."""
    windows = schedule.windows
    if model.reads_time and not windows.panel.has_times:
        warnings.warn(
            "The samples of this dataset have no dates, but the model has learned from the "
            "calendar. So the calendar, the covariates' effects and the fitted operator stay as "
            "they are, and only the network trains. To learn those again, pass the series to "
            "`fit`.",
            stacklevel=2,
        )
        return None
    # Random weights forecast too badly to judge anything by, so the pretrained ones stand in.
    baseline = deepcopy(model) if schedule.warm else pretrained_for(windows.config)
    holdout = schedule.regression_holdout
    return choose_regression(model, baseline.eval(), windows, holdout, criterion)
