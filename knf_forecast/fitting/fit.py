"""One fit from start to end. The darts model and the sktime forecaster both call `fit`."""

import warnings
from collections.abc import Callable
from copy import deepcopy

from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.statistics import refreshed_statistics, time_structure_of
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.regression.forcing import fit_forcing
from knf_forecast.core.training.operator_search import fit_operator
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

    `train` runs a Lightning trainer. `criterion` is the user's own loss, if any, and
    `refits_regression` is False if the user has frozen the effects and the operator.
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
    # 2. Fit the effects and then the operator, by least squares.
    if regresses:
        _fit_effects_and_operator(model, windows, criterion, schedule.warm)
    # 3. Tune the network, and calibrate its intervals on any windows that are held out.
    if options.takes_steps(schedule):
        train(FitSetup(model, schedule, criterion))
        model.zero_grad()
    if options.input_chunk_length is not None:
        # A lookback that the user chose may be too short for a season of the data.
        warn_of_missed_cycle(model, windows)
    return model.eval()


def _fit_effects_and_operator(
    model: StagedModel, windows: Windows, criterion: Criterion | None, warm: bool
) -> None:
    """Fit the first and the third stage of `model`. It keeps any better ones of an earlier fit."""
    if model.reads_time and not windows.panel.has_times:
        warnings.warn(
            "The samples of this dataset have no dates, but the model has learned from the "
            "calendar. So the calendar, the covariates' effects and the fitted operator stay as "
            "they are, and only the network trains. To learn those again, pass the series to "
            "`fit`.",
            stacklevel=2,
        )
        return
    if not same_step(windows.panel.step, model.times.step):
        # What was learned of times at another frequency is of no use for these.
        model.forcing = model.forcing and model.forcing.without_time_terms()
        model.times = time_structure_of(windows)
    model.forcing = fit_forcing(windows, model.forcing)
    rival = model
    if not warm:
        # Random weights forecast too badly to judge an operator by, so pretrained ones stand in.
        rival = pretrained_for(windows.config)
        rival.set_extra_state(model.get_extra_state())
    model.operator = fit_operator(rival, windows, criterion) or model.operator
