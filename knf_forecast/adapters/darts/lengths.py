"""Tell darts how much data `KNFModel` needs, and how far it can forecast.

darts reads both from a model's chunk lengths, since its own models need a whole input chunk and
go beyond their output chunk by autoregression. KNF pads a short history and forecasts any number
of steps at once, so darts' limits would refuse calls that work. These hooks state the true needs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from knf_forecast.adapters.darts.base import KNFBase
from knf_forecast.core.config import MIN_OBSERVATIONS


@dataclass(frozen=True)
class Backtest:
    """The backtest that is under way."""

    least_history: int  # steps that must come before the first forecast
    horizon: int


class LengthHooks(KNFBase):
    """The part of `KNFModel` that answers darts' questions about lengths."""

    # Each is set only for the duration of a call, and is not saved.
    _steps_asked: int | None = None
    _backtest: Backtest | None = None

    @contextmanager
    def _forecasting(self, steps: int) -> Iterator[None]:
        """Report an output chunk of at least `steps`, so that darts expects no autoregression.

        darts would refuse that under a shift or for likelihood parameters, and would warn that
        past covariates are read ahead.
        """
        before = self._steps_asked
        self._steps_asked = steps
        try:
            yield
        finally:
            self._steps_asked = before

    @contextmanager
    def _backtesting(self, backtest: Backtest) -> Iterator[None]:
        """Report the needs of this backtest, from which darts finds its first and last origin."""
        before = self._backtest
        self._backtest = backtest
        try:
            with self._forecasting(backtest.horizon):
                yield
        finally:
            self._backtest = before

    def untrained_model(self) -> Self:
        """Return a new model with the same arguments."""
        model = super().untrained_model()
        # A retraining backtest asks its newest model where the next series may begin.
        model._backtest = self._backtest
        return model

    @property
    def output_chunk_length(self) -> int | None:
        """The steps that training forecasts, or None while `fit` has yet to pick them."""
        chunk = super().output_chunk_length
        if chunk is None or self._steps_asked is None:
            return chunk
        return max(chunk, self._steps_asked)

    @property
    def min_input_chunk_length(self) -> int:
        """The fewest steps that darts puts before a forecast when it chooses the origins."""
        if self._backtest is not None:
            return self._backtest.least_history
        return MIN_OBSERVATIONS if self._picks_lengths else self.input_chunk_length

    @property
    def min_train_series_length(self) -> int:
        """The fewest steps on which darts' backtests and ensembles will fit this model."""
        return self.min_input_chunk_length + self._target_window_lengths[1]

    @property
    def extreme_lags(self) -> tuple[int, int, int, int, int, int, int]:
        """The first and last lag of the target, the past and the future covariates; the shift."""
        shift = self.output_chunk_shift
        chunk = self._least_output_chunk
        first = -self.min_input_chunk_length
        last_target = shift + chunk - 1
        last_past = -1
        last_future = last_target
        if self._backtest is not None:
            # darts adds the steps beyond the chunk to the last lag of both kinds of covariates.
            # That is undone for past covariates, which are never read beyond the origin.
            last_past -= max(self._backtest.horizon - chunk, 0)
            if self.model_params["output_chunk_length"] is None:
                # A chunk that the user did not ask for must not cost the backtest its last origins.
                last_future = shift + min(chunk, self._backtest.horizon) - 1
        return first, last_target, first, last_past, first, last_future, shift

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        """The steps before and after an origin, by which darts cuts a validation series."""
        return self.input_chunk_length, self._least_output_chunk + self.output_chunk_shift

    @property
    def _least_output_chunk(self) -> int:
        """The output chunk that a series must have room for: 1 if `fit` picks it to suit."""
        lengths = ("input_chunk_length", "output_chunk_length")
        if all(self.model_params[name] is None for name in lengths):
            return 1
        return super().output_chunk_length

    def generate_predict_encodings(self, n: int, *args: Any, **kwargs: Any) -> Any:
        """Return the past and future covariates, with encodings, for a forecast of `n` steps."""
        # darts' encoders count `n` from the end of the series, and not from the end of the shift.
        return super().generate_predict_encodings(n + self.output_chunk_shift, *args, **kwargs)

    def generate_fit_predict_encodings(self, n: int, *args: Any, **kwargs: Any) -> Any:
        """Return the covariates, with encodings, for training and a forecast of `n` steps."""
        return super().generate_fit_predict_encodings(n + self.output_chunk_shift, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_steps_asked", None)
        state.pop("_backtest", None)
        return state
