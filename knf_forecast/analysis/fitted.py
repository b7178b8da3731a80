"""What a fit found, as plain values and tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from knf_forecast.core.model.explanation import forcing_by_label
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.operator.operator import Operator


def fitted_parts(model: Model, columns: Sequence[Any], future: Sequence[Any]) -> dict[str, Any]:
    """Return the seasons, the effects and the operator. A retired format has only the first.

    `columns` names the channels and then the past covariates, and `future` the future covariates.
    """
    parts: dict[str, Any] = {"seasons": list(model.times.seasons)}
    if not isinstance(model, StagedModel):
        return parts
    labels = forcing_by_label(model.forcing) if model.forcing else ()
    parts["effects"] = [one.name if one.column is None else future[one.column] for one in labels]
    operator = model.operator
    parts["operator"] = operator and ("linear" if operator.lift is None else "nonlinear")
    if operator is not None and operator.trial is not None:
        shares = operator.trial[0].numpy()
        steps = pd.RangeIndex(1, len(shares) + 1, name="step")
        parts["operator_share"] = pd.DataFrame(shares, steps, columns[: shares.shape[1]], copy=True)
        parts["operator_lags"] = operator.lags
    parts["coefficients"] = _coefficients(operator, columns)
    return parts


def _coefficients(operator: Operator | None, columns: Sequence[Any]) -> pd.DataFrame:
    """Return a row for each term of a linear operator, in the data's units if it has any."""
    rows = []
    if operator is not None and operator.lift is None:
        count = len(columns)
        units = [1.0] * count if operator.unit is None else operator.unit.tolist()
        weights = operator.weights.sum(2)
        for column, slot in weights.nonzero().tolist():
            step, driver = divmod(int(operator.terms[column, slot]), count)
            value = float(weights[column, slot]) * units[column] / (units[driver] or 1)
            rows.append((columns[column], columns[driver], operator.lags - step, value))
    table = pd.DataFrame(rows, columns=["column", "driver", "lag", "coefficient"])
    return table.groupby(["column", "driver", "lag"], sort=False, as_index=False).sum()
