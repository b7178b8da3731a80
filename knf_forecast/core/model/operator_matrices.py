"""The operator on one lookback as square matrices over named measurements.

Their state has the lagged values that reach one channel, any nonlinear measurements of those, and a
constant. The fit gives the rows of the newest values. A nonlinear measurement has no row of its
own, since a forecast measures anew at each step, so it advances by its slope at the origin.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, connected_components
from torch import Tensor

from knf_forecast.core.config import Layout
from knf_forecast.core.model.explanation import Block, Label, to_numpy
from knf_forecast.core.operator.feedback import Adapted

# The state holds the channel's nearest drivers, up to so many columns.
_MOST_COLUMNS = 32


@dataclass(frozen=True)
class Linearised:
    """An operator about the state at one origin."""

    columns: list[int]  # the channel, and then the columns that reach it
    owners: np.ndarray  # the column of each lagged value, by column and newest first
    places: np.ndarray  # of those values in the flattened state
    jacobian: np.ndarray  # of the next such values, by these ones
    block: Block

    def coupled_with(self, column: int) -> np.ndarray:
        """Return the entries of this column, and of all columns that both drive and follow it."""
        same_column = self.owners[:, None] == self.owners
        _, groups = connected_components((self.jacobian != 0) | same_column, connection="strong")
        return np.flatnonzero(groups == groups[self.owners == column][0])

    def leading_label(self, source: str, column: int) -> Label:
        """Return a label with the largest eigenvalue of the entries coupled with `column`."""
        entries = self.coupled_with(column)
        roots = np.linalg.eigvals(self.jacobian[np.ix_(entries, entries)])
        return Label.of_root(source, max(roots, key=abs))


def linearise(adapted: Adapted, states: Tensor, channel: int, layout: Layout) -> Linearised:
    """Return the operator about the last of `states` (1, N, lags, C), as far as `channel` goes."""
    operator = adapted.operator
    lags, count = operator.lags, adapted.values.shape[2]
    terms = operator.terms.numpy()
    reads = np.zeros((count, count), bool) | (operator.lift is not None)
    reads[np.arange(count)[:, None], terms % count] = True
    nearest_first = breadth_first_order(reads, channel, return_predecessors=False)
    columns = nearest_first[:_MOST_COLUMNS].tolist()
    depth = np.full(count, 1 if operator.lift is None else lags)
    np.maximum.at(depth, terms[columns] % count, lags - terms[columns] // count)
    entries = [(column, lag) for column in columns for lag in range(depth[column])]
    places = np.array([(lags - 1 - lag) * count + column for column, lag in entries])
    newest = [at for at, (_, lag) in enumerate(entries) if not lag]

    def measure(states: Tensor) -> Tensor:
        return operator.lifted(states, adapted.frame, adapted.static)[0]

    lifts = np.zeros((0, len(places)))
    if operator.lift is not None:
        lifts = to_numpy(torch.func.jacrev(measure)(states[:, -1:])[0].flatten(1))[:, places]
    size = len(places) + len(lifts) + 1

    def on_terms(weights: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(columns), lags * count))
        np.add.at(rows, (np.arange(len(columns))[:, None], terms[columns]), weights[columns])
        return rows[:, places]

    fitted, local, feedback = np.zeros((3, size, size))
    fitted[range(1, len(places)), range(len(places) - 1)] = 1
    fitted[newest, : len(places)] = on_terms(to_numpy(operator.weights.sum(2)))
    if operator.matrix is not None:
        fitted[newest, len(places) : -1] = to_numpy(operator.matrix)[:, columns].T
    fitted[newest, -1], fitted[-1, -1] = to_numpy(operator.constant)[columns], 1
    gains = to_numpy(adapted.weights[0, 0]) - to_numpy(operator.weights.sum(2))
    local[newest, : len(places)] = on_terms(gains)
    feedback[newest, -1] = (to_numpy(adapted.constant[0, 0]) - to_numpy(operator.constant))[columns]
    advance = (fitted + local + feedback)[: len(places)]
    local[len(places) : -1] = lifts @ advance
    jacobian = advance[:, : len(places)] + advance[:, len(places) : -1] @ lifts

    def name(place: int) -> str:
        step, column = divmod(place, count)
        back = f"-{lags - 1 - step}" if step < lags - 1 else ""
        return f"{{{column + layout.future * (column >= layout.channels)}}}[t{back}]"

    names = [name(place) for place in places]
    if operator.lift is not None:
        names += operator.lift.names([name(place) for place in range(lags * count)])
    lagged = to_numpy(states[0].flatten(1))[:, places]
    lifted = np.c_[lagged, to_numpy(measure(states)), np.ones(len(lagged))]
    block = Block([*names, "1"], lifted, np.array([fitted, local, feedback]))
    return Linearised(columns, places % count, places, jacobian, block)
