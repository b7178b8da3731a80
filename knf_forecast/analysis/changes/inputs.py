"""What the search for changes takes from a fitted model: its seasons, and its effects' shapes.

The neural network takes no part, so the result does not depend on the preset or on its training.
"""

from collections.abc import Iterator

import numpy as np

from knf_forecast.analysis.changes.series import Regressor, WatchedSeries
from knf_forecast.analysis.subject import ExplainedSeries
from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.seasons import CALENDAR_PERIODS
from knf_forecast.core.model.explanation import to_numpy

# The cost grows with the cube of the longest period. This admits a week of half hours, and leaves
# a year of days to the fitted calendar.
_LONGEST_PERIOD = 340
# A period beyond this that is not the calendar's may be chance, so no test waits for it.
_LONGEST_TRUSTED_PERIOD = 64
# A cycle of the calendar is covered by a season that is within this factor of its length.
_PERIOD_TOLERANCE = 1.05


def watched_columns(subject: ExplainedSeries) -> Iterator[WatchedSeries]:
    """Yield each column of the series, without the steps at which it or a covariate is missing."""
    config = subject.network.config
    batch = subject.panel.gather(np.array([0]), subject.panel.lengths, subject.length, 0)
    covariates = []
    for names, windows, longest_lag in [
        (subject.future_columns, batch.future_covariates, 0),
        (subject.past_columns, batch.past_covariates, config.memory // 2),
    ]:
        if windows is not None:
            columns = zip(names, to_numpy(windows[0]).T, strict=True)
            covariates += [Regressor(values, str(name), longest_lag) for name, values in columns]
    missing = np.any([np.isnan(one.values) for one in covariates], axis=0)

    seasons, possible_seasons = _periods(subject)
    fitted: list[tuple[np.ndarray, str | None]] = []
    for label, effect in subject.network.effect_shapes(batch).items():
        if label.column is not None:
            fitted.append((to_numpy(effect[0]), str(subject.future_columns[label.column])))
        elif label.period > _PERIOD_TOLERANCE * max(seasons, default=0):
            fitted.append((to_numpy(effect[0]), None))

    for channel, values in enumerate(to_numpy(batch.past[0]).T):
        steps = np.flatnonzero(~(np.isnan(values) | missing))
        shapes = [Regressor(effect[:, channel], name) for effect, name in fitted]
        regressors = (*covariates, *shapes)
        yield WatchedSeries(
            values[steps], steps, seasons, possible_seasons, regressors, config.non_negative
        )


def _periods(subject: ExplainedSeries) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the periods that the series is taken to have, and those that it may have besides."""
    panel = subject.panel
    times = subject.network.times
    calendar = {panel.steps_in(days) for days in CALENDAR_PERIODS} if panel.step > 0 else set()
    # A test waits for a whole season, so only those that fit well into the model's memory count.
    fitting = [period for period in times.seasons if period <= 0.8 * subject.network.config.memory]
    learned = set(fitting[:3]) if same_step(panel.step, times.step) else set()
    usable = {period for period in calendar | learned if 2 <= period <= _LONGEST_PERIOD}
    trusted = {period for period in usable & learned if period <= _LONGEST_TRUSTED_PERIOD}
    # The shortest of the calendar's counts even if the model's lookback is too short for it.
    trusted |= {*sorted(usable & calendar)[:1], *(usable & calendar & learned)}
    return tuple(sorted(trusted)), tuple(sorted(usable - trusted))
