"""The result of the estimators' `spectrum` method."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from knf_forecast.analysis.subject import as_pandas
from knf_forecast.core.config import check_choice, check_count
from knf_forecast.core.model.explanation import Mode

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Parts:
    """A stretch of a series as `total = level + sum(modes) + remainder`.

    Each is a series of the estimator's framework, and `modes[i]` belongs to row i of
    `Spectrum.to_frame()`.
    """

    total: Any
    level: Any
    modes: list[Any] = field(repr=False)
    remainder: Any


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum:
    """The Koopman modes of one series at its last window.

    Attributes
    ----------
    lookback, forecast
        The window and the model's forecast, each split into `Parts`.
    remainder_share
        The size of the forecast's remainder over that of the forecast, both as root sums of squares
        and the forecast measured from the lookback's mean.
    global_operator, local_operator, feedback_operator
        Square arrays of one shape, which add up to the operator. `matrix` labels them.
    lifted_state
        The measurements that the operator advances, with a row for each of its steps in the
        lookback.
    step_length
        Time steps that one application of the operator advances.
    """

    lookback: Parts
    forecast: Parts
    remainder_share: float
    global_operator: np.ndarray
    local_operator: np.ndarray
    feedback_operator: np.ndarray
    lifted_state: pd.DataFrame
    step_length: int
    _frame: pd.DataFrame
    _components: list[Mode]

    def components(self) -> pd.DataFrame:
        """Return a table by date, over the lookback and the forecast, in the data's units.

        Its columns are the trend, each season, the holidays, each covariate and driving column, the
        autoregression, and the remainder: at most ten. They add up to the data and the forecast.
        """
        times = as_pandas(self.lookback.total).index.append(as_pandas(self.forecast.total).index)
        return pd.DataFrame({label.name: path for label, path in self._components}, times)

    def plot_components(self) -> "Figure":
        """Draw each of the `components` in a panel, and each season over its last cycle."""
        # Imported here, so that matplotlib is loaded only by those who plot.
        from knf_forecast.analysis.plots import plot_components

        periods = [label.period for label, _ in self._components]
        return plot_components(self.components(), periods, len(self.forecast.total))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each mode, with conjugate pairs merged and the largest `share` first.

        `period` is in time steps, and infinite for a mode that does not oscillate. `growth_rate` is
        the change in log amplitude per step. `share` is the mode's part of all modes' sum of
        squares over the lookback and forecast, and `forecast_share` is that over the forecast.

        The calendar's cycles, the covariates and the columns that drive this one have rows too;
        `source` and `name` tell them apart. Those without an eigenvalue have NaN for it. Parts
        that add next to nothing have no row of their own.
        """
        return self._frame.copy()

    def matrix(self, part: str = "sum") -> pd.DataFrame:
        """Return the "global", "local" or "feedback" operator, or their "sum", with labels.

        A row says what that measurement's next value takes from each of the present ones.
        """
        check_choice("part", part, ("sum", "global", "local", "feedback"))
        parts = ("global", "local", "feedback") if part == "sum" else (part,)
        values = np.sum([getattr(self, f"{one}_operator") for one in parts], 0)
        return pd.DataFrame(values, self.lifted_state.columns, self.lifted_state.columns)

    def eigenfunctions(self) -> pd.DataFrame:
        """Return each Koopman eigenfunction along the lookback, under its eigenvalue.

        It is a left eigenvector of `matrix()` times the lifted state. Where the operator holds, a
        step multiplies it by its eigenvalue. The slowest to decay come first.
        """
        roots, vectors = np.linalg.eig(self.matrix().to_numpy().T)
        order = np.argsort(-abs(roots), kind="stable")
        values = self.lifted_state.to_numpy() @ vectors[:, order]
        eigenvalues = pd.Index(roots[order].astype(complex), name="eigenvalue")
        return pd.DataFrame(values.astype(complex), self.lifted_state.index, eigenvalues)

    def plot(self, n_modes: int = 3) -> "Figure":
        """Draw the eigenvalues against the unit circle, and the leading modes under the data."""
        from knf_forecast.analysis.plots import plot_modes

        return plot_modes(self, check_count("n_modes", n_modes, 1))

    def __repr__(self) -> str:
        head = f"Spectrum of {len(self._frame)} parts, remainder {self.remainder_share:.1%}"
        return f"{head}\n{self._frame.head().round(3).to_string()}"
