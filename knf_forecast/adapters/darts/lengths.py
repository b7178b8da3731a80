"""Tell darts how much data `KNFModel` needs, and how far it can forecast.

darts' own torch models need a whole input chunk, and go beyond their output chunk by
autoregression. KNF pads a short history and forecasts any number of steps at once, as darts' local
models do. So its needs are stated as theirs are, and are the same before and after a fit.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from knf_forecast.adapters.darts.base import KNFBase
from knf_forecast.core.config import MIN_OBSERVATIONS

# The model from which this thread is asking for a forecast, and the number of steps.
_FORECAST_UNDER_WAY: ContextVar[tuple[object, int]] = ContextVar("forecast", default=(None, 0))


class LengthHooks(KNFBase):
    """The part of `KNFModel` that answers darts' questions about lengths."""

    @property
    def min_input_chunk_length(self) -> int:
        """The fewest steps before a forecast, of the target and of the covariates."""
        return MIN_OBSERVATIONS

    @property
    def extreme_lags(self) -> tuple[int, int, int, int, int, int, int]:
        """The first and last lag of the target, the past and the future covariates; the shift.

        A last target lag of -1 says that there is no output chunk to fill. darts then asks for past
        covariates up to the origin, and for future covariates up to the last step forecast.
        """
        first, shift = -self.min_input_chunk_length, self.output_chunk_shift
        return first, -1, first, -1, first, shift, shift

    @property
    def min_train_series_length(self) -> int:
        """The fewest steps to fit on: the first window must have a step after the shift."""
        shift = self.output_chunk_shift
        # That window ends after one lookback, or in the middle of a shorter series.
        origin = min(shift + 1, self.model_params["input_chunk_length"] or shift + 1)
        return max(origin + shift + 1, MIN_OBSERVATIONS)

    @property
    def min_train_samples(self) -> int:
        """The same need, in the form in which darts' backtests and ensembles read it."""
        return self.min_train_series_length - self.min_input_chunk_length + 1

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        """The steps before and after an origin, by which darts cuts a validation series."""
        return self.input_chunk_length, self.output_chunk_shift + 1

    @contextmanager
    def _forecasting(self, steps: int) -> Iterator[None]:
        """Report an output chunk of at least `steps`, so that darts expects no autoregression.

        darts would refuse that under a shift or for likelihood parameters, and would warn that
        past covariates are read ahead.
        """
        before = _FORECAST_UNDER_WAY.set((self, steps))
        try:
            yield
        finally:
            _FORECAST_UNDER_WAY.reset(before)

    @property
    def output_chunk_length(self) -> int | None:
        """The steps that training forecasts, or None while `fit` has yet to pick them."""
        chunk = super().output_chunk_length
        model, steps = _FORECAST_UNDER_WAY.get()
        return max(chunk, steps) if model is self and chunk is not None else chunk

    def generate_predict_encodings(self, n: int, *args: Any, **kwargs: Any) -> Any:
        """Return the past and future covariates, with encodings, for a forecast of `n` steps."""
        # darts' encoders count `n` from the end of the series, and not from the end of the shift.
        return super().generate_predict_encodings(n + self.output_chunk_shift, *args, **kwargs)

    def generate_fit_predict_encodings(self, n: int, *args: Any, **kwargs: Any) -> Any:
        """Return the covariates, with encodings, for training and a forecast of `n` steps."""
        return super().generate_fit_predict_encodings(n + self.output_chunk_shift, *args, **kwargs)
