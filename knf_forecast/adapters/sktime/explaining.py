"""`KNFForecaster`'s methods that explain a series, or each series of a panel."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to

from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.base import KNFBase
from knf_forecast.analysis.changes.table import explain_changes
from knf_forecast.analysis.explain import explain_shift, explain_spectrum
from knf_forecast.analysis.fitted import fitted_parts
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.analysis.subject import ExplainedSeries, first_few
from knf_forecast.core.data.checks import warn_of_missing_covariates
from knf_forecast.core.data.history import GridSeries, History, Key
from knf_forecast.tables import frames


class ExplainingHooks(KNFBase):
    """The part of `KNFForecaster` that explains.

    In each method, `series` is by default all that the forecaster has been fitted and updated on.
    It may be other data, or the name of one series of the fitted panel.
    """

    def spectrum(
        self, series: Any = None, X: Any = None, *, component: Any = None, feedback: bool = True
    ) -> Spectrum | dict[Any, Spectrum]:
        """Return the Koopman modes at the last window of `series`, by default the training series.

        `series` may also be the name of one of a fitted panel. Several series give a dict by name.
        A model fitted with `X` needs it over the output chunk too. `component` picks a column of a
        multivariate series. `feedback=False` leaves that operator out.
        """
        subjects = self._subjects(self._history_to_explain(series, X), forecasts=True)
        spectra = {}
        for subject in subjects:
            spectra[subject.name] = explain_spectrum(subject, component, feedback)
        return spectra if len(subjects) > 1 else spectra[subjects[0].name]

    def shift_score(self, series: Any = None, X: Any = None) -> pd.Series | pd.DataFrame:
        """Return how unusual the newest lookback errors are at each step, judged by the past.

        `series` is by default the training series, and may be the name of one of a fitted panel.
        The scores of several series are indexed as their panel is.
        """
        history = self._history_to_explain(series, X)
        scores = explain_shift(self._subjects(history, forecasts=False))
        if len(scores) == 1:
            return scores[0]
        return pd.concat(scores, keys=list(history.series), names=history.levels)

    def changes(self, series: Any = None, X: Any = None, *, since: Any = None) -> pd.DataFrame:
        """Return a table of what changed in `series` and when, with a row for each event.

        `series` is by default the training data, and may be the name of one of a fitted panel. The
        columns are `series`, `component`, `start`, `detected`, `kind` and `size`. `kind` is
        "spike", "level", "pattern", "variance", or "effect: " and the name of a column of `X`.
        `detected` is the first time at which the data up to then showed the event. Later data
        revises only `size`. With `since`, the table has the events detected from that time on.
        """
        return explain_changes(
            self._subjects(self._history_to_explain(series, X), forecasts=False), since
        )

    def _get_fitted_params(self) -> dict[str, Any]:
        """Return the lengths in use and what the fit found, beside sktime's usual attributes."""
        history = self._history
        names = [*history.columns, *history.past_inputs]
        return super()._get_fitted_params() | fitted_parts(
            self._network, names, history.future_inputs
        )

    def _history_to_explain(self, series: Any, X: Any) -> History:
        """Return the history that holds the series asked for, with `X` merged in."""
        self.check_is_fitted()
        history = self._history
        if isinstance(series, tuple) or (series is not None and pd.api.types.is_scalar(series)):
            history = _with_only(history, _key_named(history, series))
        elif series is not None:
            series = convert_to(frames.checked_and_sorted(series, "series"), data.FRAME_TYPES)
            history = data.with_other_series(history, series)
        if X is not None:
            X = convert_to(frames.checked_and_sorted(X, "X", allows_text=True), data.FRAME_TYPES)
            if X.index.nlevels != len(history.levels):
                raise ValueError(
                    f"`X` has {X.index.nlevels} index level(s), but the series have "
                    f"{len(history.levels)}."
                )
        return data.with_inputs(history, data.as_numbers(X, self._categories))

    def _subjects(self, history: History, forecasts: bool) -> list[ExplainedSeries]:
        """Return each series of `history`. If it is to be forecast, `X` must cover that too."""
        steps = self._network.config.horizon
        history.check_inputs(last_steps=steps if forecasts else 0)
        subjects = []
        for key, one in history.series.items():
            alone = _with_only(history, key)
            panel = alone.panel(ahead=steps, calendar_grid=self._history.grid)
            if forecasts:
                warn_of_missing_covariates(panel, panel.lengths, panel.lengths + steps)
            subject = ExplainedSeries(
                self._network,
                panel,
                name=_name_of(key),
                columns=history.columns,
                wrap=partial(data.labelled, alone),
                times_at=partial(_times_at, one),
                future_columns=history.future_inputs,
                past_columns=history.past_inputs,
            )
            subjects.append(subject)
        return subjects


def _key_named(history: History, name: Any) -> Key:
    """Return the key of the series that the user calls `name`."""
    key = name if isinstance(name, tuple) else (name,)
    if key in history.series:
        return key
    if () in history.series:
        raise ValueError(f"There is no series {name!r}: the forecaster was not fitted on a panel.")
    names = first_few([repr(_name_of(key)) for key in history.series])
    raise ValueError(f"There is no series {name!r}. The forecaster knows {names}.")


def _name_of(key: Key) -> Any:
    """Return a series' label in a panel, its labels in a hierarchy, or 0 for a lone series."""
    if not key:
        return 0
    return key[0] if len(key) == 1 else key


def _with_only(history: History, key: Key) -> History:
    return replace(history, series={key: history.series[key]})


def _times_at(series: GridSeries, positions: np.ndarray) -> pd.Index:
    """Return the times of `positions`, which count from the first row and may be in any order."""
    return series.grid.labels(np.arange(1 - series.end, 1))[positions]
