"""Fit a `KNFForecaster` on a sample of a table, or match a fitted one to the table's columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.adapters.sktime.forecaster import KNFForecaster
from knf_forecast.core.model.staged import require_trainable
from knf_forecast.core.randomness import seed_of
from knf_forecast.forecasting.future import Future
from knf_forecast.forecasting.predictor import Predictor, as_array, check_values
from knf_forecast.forecasting.skipping import Skipped
from knf_forecast.tables.categories import Categories, encoded, from_state, learn_categories
from knf_forecast.tables.codes import without_categories
from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.placement import Placement, place, usual_grids
from knf_forecast.tables.roles import Hints, Names, listed
from knf_forecast.tables.time_grid import TimeGrid


@dataclass(frozen=True)
class Request:
    """What the caller of `forecast` wants, and of which model. The model is never changed."""

    model: KNFForecaster
    horizon: int
    levels: tuple[float, ...]
    random_state: Any
    verbose: bool
    skips_bad_series: bool
    totals: Names | None
    cumulative: bool

    def with_past_covariates(self, hints: Hints, given: Names) -> Hints:
        """Return `hints` with the past covariates that were `given`, or else the model's own."""
        own = listed(self.model.past_covariates)
        if given and (own or self.model.is_fitted) and set(given) != set(own):
            raise ValueError(f"`past_covariates` is {list(given)}, but `model` has {list(own)}.")
        for name in own or given:
            if name in hints.named:
                raise ValueError(f"{name!r} is named in `past_covariates` and in another argument.")
        return replace(hints, past_covariates=own or given)

    def with_fitted_columns(self, hints: Hints, columns: Sequence[Hashable]) -> Hints:
        """Return `hints` with a fitted model's columns, unless they name others."""
        if not self.model.is_fitted:
            return hints
        history = self.model._history
        covariates = hints.covariates or _fitted_covariates(self.model, columns)
        has_targets = all(name in columns for name in history.columns)
        targets = hints.targets or (tuple(history.columns) if has_targets else ())
        return replace(
            hints,
            targets=targets,
            covariates=covariates,
            known_ids=tuple(history.levels[:-1]),
            targets_are_inferred=not hints.targets,
        )

    def predictor(self, sample: LongTable, future: Future | None) -> Predictor:
        """Return the predictor for the table that `sample` is from, fitting a model if need be.

        A `future` that lacks a row for the sample is refused before that fit.
        """
        model = self.model
        if model.is_fitted:
            calendar_grid = model._history.grid
            grids = usual_grids(sample, [calendar_grid] if calendar_grid.has_closed_times else [])
            categories = from_state(model._categories)
        else:
            grids = usual_grids(sample)
            if self.skips_bad_series:
                sample = self._usable(sample, grids, future)
            placement = place(sample, grids)
            if future is not None:
                future.positions_of(sample, placement.times(self.horizon))
            categories = _categories_to_fit(model, sample)
            model = self._fitted_copy(sample, categories, placement)
        if self.totals is not None:
            require_trainable(model._network, "`totals`")
        return Predictor(
            totals=self.totals,
            cumulative=self.cumulative,
            seed=seed_of(self.random_state),
            network=model._network,
            point=model.point,
            calendar_grid=model._history.grid,
            targets=_matched_targets(sample.roles.targets, model._history.columns),
            inputs=_matched_inputs(sample, categories, model._history.inputs or ()),
            past_count=model._history.past_count,
            roles=sample.roles,
            categories=categories,
            usual_grids=grids,
            horizon=self.horizon,
            levels=self.levels,
            skips_bad_series=self.skips_bad_series,
        )

    def _usable(self, sample: LongTable, grids: list[TimeGrid], future: Future | None) -> LongTable:
        """Return the series that can be fitted on. The forecast names the others."""

        def check(part: LongTable) -> None:
            times = place(part, grids).times(self.horizon)
            if future is not None:
                future.positions_of(part, times)
            check_values(part)

        skipped = Skipped(is_allowed=True)
        parts = skipped.in_parts(sample, check)
        if not parts:
            raise ValueError(f"No series can be fitted on. {skipped}")
        return sample.select(np.concatenate([series for series, _ in parts]))

    def _fitted_copy(
        self, sample: LongTable, categories: list[Categories], placement: Placement
    ) -> KNFForecaster:
        """Return a copy of the model that is fitted on `sample`. Its own settings come first."""
        model = self.model.clone()
        if model.random_state is None:
            model.random_state = self.random_state
        if model.verbose is None:
            model.verbose = self.verbose
        model.past_covariates = list(sample.roles.past_covariates) or None
        index = placement.times()
        if sample.roles.ids:
            keys = sample.order.keys
            ids = [without_categories(keys[name]).repeat(placement.lengths) for name in keys]
            index = pd.MultiIndex.from_arrays([*ids, index])

        def on_grids(values: pd.DataFrame, names: Names) -> pd.DataFrame:
            rows = placement.spread(as_array(values, names))
            return pd.DataFrame(rows, index, list(names), copy=False)

        y = on_grids(sample.values, sample.roles.targets)
        inputs = encoded(sample.values[list(sample.roles.covariates)], categories, "`table`")
        X = on_grids(inputs, tuple(inputs.columns)) if inputs.shape[1] else None
        return model.fit(y, X, fh=range(1, self.horizon + 1))


def _fitted_covariates(model: KNFForecaster, columns: Sequence[Hashable]) -> Names:
    """Return those of a table's `columns` that a fitted model's inputs are, or are made from."""
    source_of = {
        indicator: one.column
        for one in from_state(model._categories)
        for indicator in one.indicator_names
    }
    column_called = {str(name): name for name in columns}
    sources = dict.fromkeys(source_of.get(name, str(name)) for name in model._history.inputs or ())
    for source in sources:
        if source not in column_called:
            raise ValueError(
                f"`model` was fitted with the covariate {source!r}, but the table's columns are "
                f"{list(columns)}."
            )
    return tuple(column_called[source] for source in sources)


def _categories_to_fit(model: KNFForecaster, sample: LongTable) -> list[Categories]:
    """Return how to encode each covariate of text: as in pretraining, or else by the sample."""
    covariates = {str(name) for name in sample.roles.covariates}
    pretrained = from_state(getattr(model, "pretrained_categories_", ()))
    kept = {one.column: one for one in pretrained if one.column in covariates}
    new = [name for name in sample.roles.text_covariates if str(name) not in kept]
    return [*kept.values(), *learn_categories(sample.values, new)]


def _matched_targets(targets: Names, fitted: list[Any]) -> Names:
    """Return the table's targets in the model's order. A single one may have any name."""
    if len(targets) == len(fitted) == 1:
        return targets
    if set(targets) != set(fitted):
        raise ValueError(
            f"`model` was fitted on the targets {fitted}, but the table has {list(targets)}. "
            "Name them with `target_col`."
        )
    return tuple(fitted)


def _matched_inputs(
    sample: LongTable, categories: list[Categories], fitted: Sequence[Any]
) -> Names:
    """Return the model's inputs, and refuse covariates that are not the ones it was fitted with."""
    covariates = list(sample.roles.covariates)
    available = encoded(sample.values[covariates].iloc[:0], categories, "`table`").columns
    if set(available) != set(fitted):
        raise ValueError(
            f"`model` was fitted with the covariates {list(fitted)}, but the table's are "
            f"{covariates}."
        )
    for name in sample.roles.text_covariates:
        if name in available:
            raise TypeError(f"Column {name!r} is text, but `model` was fitted on numbers there.")
    return tuple(fitted)
