"""`KNFModel`'s methods that explain a series, or each series of a list."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
from darts import TimeSeries
from darts.typing import TimeSeriesLike
from darts.utils.ts_utils import series2seq

from knf_forecast.adapters.darts.base import KNFBase
from knf_forecast.adapters.darts.series import Many, check_coverage, conversion, to_series
from knf_forecast.analysis.changes.table import explain_changes
from knf_forecast.analysis.explain import explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.analysis.subject import ExplainedSeries
from knf_forecast.core.config import MIN_OBSERVATIONS
from knf_forecast.core.data.checks import warn_of_missing_covariates
from knf_forecast.core.data.panel import Panel


class ExplainingHooks(KNFBase):
    """The part of `KNFModel` that explains."""

    def spectrum(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
        *,
        component: str | int | None = None,
        feedback: bool = True,
    ) -> Spectrum | list[Spectrum]:
        """Return the Koopman modes at the last window of `series`, by default the training series.

        A list of series gives a list. `component` picks a column of a multivariate series.
        `feedback=False` leaves the feedback operator out.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, True)
        spectra = [explain_spectrum(subject, component, feedback) for subject in subjects]
        return spectra[0] if isinstance(series, TimeSeries | None) else spectra

    def shift_score(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
    ) -> TimeSeriesLike:
        """Return how unusual the newest lookback errors are at each step, given its past alone.

        A list of series gives a list.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, False)
        scores = explain_shift(subjects)
        return scores[0] if isinstance(series, TimeSeries | None) else scores

    def changes(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
        *,
        since: Any = None,
    ) -> pd.DataFrame:
        """Return a table of what changed in `series` and when, with a row for each event.

        `series` is one series or a list, and by default the training series. The columns are
        `series` (the position in the list), `component`, `start`, `detected`, `kind` and `size`.
        `kind` is "spike", "level", "pattern", "variance", or "effect: " and a covariate's name.
        `detected` is the first time at which the data up to then showed the event. Later data
        revises only `size`. With `since`, the table has the events detected from that time on.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, False)
        return explain_changes(subjects, since)

    def _series_to_explain(
        self, series: Any, past: Any, future: Any, forecasts: bool
    ) -> list[ExplainedSeries]:
        """Return each series with its covariates, by default those of training, to be explained.

        If the explanation `forecasts`, the future covariates must cover the output chunk too.
        """
        network = self._network()
        config = network.config
        series = self.training_series if series is None else series
        if series is None:
            raise ValueError("Pass the series to explain; only a lone training series is kept.")
        is_list = isinstance(series, Sequence) and not isinstance(series, str)
        if not (isinstance(series, TimeSeries) or (is_list and len(series))):
            raise ValueError(
                "`series` must be a TimeSeries or a non-empty list; received "
                f"{type(series).__name__}. {conversion(series)}"
            )
        series = series2seq(series)
        past = series2seq(self.past_covariate_series if past is None else past)
        future = series2seq(self.future_covariate_series if future is None else future)
        steps = config.horizon if forecasts else 0
        if self.encoders is not None and self.encoders.encoding_available:
            past, future = self.generate_fit_predict_encodings(max(steps, 1), series, past, future)

        panel = self._to_panel(series, past, future, steps)
        starts = panel.lengths - MIN_OBSERVATIONS
        future_stops = panel.lengths + (config.steps_ahead if forecasts else 0)
        check_coverage(series, past, "past", starts, panel.lengths)
        check_coverage(series, future, "future", starts, future_stops)
        warn_of_missing_covariates(panel, panel.lengths + config.shift, future_stops)
        return [
            ExplainedSeries(
                network,
                Panel([record], least=1),
                name=position,
                columns=list(one.components),
                wrap=partial(to_series, one),
                times_at=one.time_index.take,
                future_columns=_covariate_names(future, past, position, "future"),
                past_columns=_covariate_names(past, future, position, "past"),
            )
            for position, (one, record) in enumerate(zip(series, panel.records, strict=True))
        ]


def _covariate_names(own: Many | None, others: Many | None, position: int, kind: str) -> list[str]:
    """Return the column names of `own[position]`, with "(past)" or "(future)" where they clash.

    `others` are the covariates of the other `kind`. A clash is common, since darts calls the first
    column of any unnamed series "0".
    """
    taken = others[position].components if others else ()
    names = own[position].components if own else ()
    return [f"{name} ({kind})" if name in taken else name for name in names]
