"""Choose the operator that forecasts the newest rows best, having been fitted on the older ones.

The best is fitted again on all rows. Nothing here depends on the output chunk, so a model is as
good at any step whatever that is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product

import torch

from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.operator.operator import Operator
from knf_forecast.core.regression.links import Term
from knf_forecast.core.regression.operator_fit import LinearFit, NonlinearFit
from knf_forecast.core.training.operator_trial import Trial

# Without so many rows, a column's own dynamics teach nothing that pretraining has not.
_ROWS_FOR_OWN_DYNAMICS = 150
_PILOT_ROWS = 2500
# The grid of a nonlinear operator's settings.
_LAGS = (1, 2, 4, 8, 16, 32)
_BANDWIDTHS = (0.35, 0.7, 1.4, 2.8)
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 0.1)
Settings = tuple[int, float, float]


@torch.no_grad()
def fit_operator(
    model: StagedModel, windows: Windows, criterion: Criterion | None
) -> Operator | None:
    """Return the operator that most helps `model`'s network, or None if none does.

    A few rows do not replace the operator of an earlier fit.
    """
    config = windows.config
    channels = config.layout.channels
    columns = channels + config.layout.past
    learns_dynamics = config.architecture.global_operator and not config.is_paper
    reads_channels = learns_dynamics and (config.architecture.cross_channel or channels == 1)
    if not (learns_dynamics or config.layout.past):
        if config.segment is not None and not config.is_paper:
            raise ValueError(
                "`segment_length` sets the lags of the operator, which has nothing to read without "
                "`global_operator` or past covariates. Leave it out."
            )
        return None
    trial = Trial(model, windows)
    rows = int(trial.data.weights.any(2).sum())
    if rows < _ROWS_FOR_OWN_DYNAMICS and model.operator is not None:
        return model.operator
    learns_dynamics &= rows >= _ROWS_FOR_OWN_DYNAMICS
    most = min(config.lookback, trial.data.values.shape[1] // 2, 384)
    most = max(most if config.is_paper else min(most, config.segment or most), 1)
    # The rest of a lookback is left for the replay.
    most_own = max(min(2 * config.lookback // 3, most), 1)

    # Series of one size may or may not return to the level of the fit, so both are tried.
    centres = [False, True] if trial.same_scale else [False]
    fits = [LinearFit(trial.data, trial.same_scale, same) for same in centres]
    few_lags = max(min(rows // 25, 12, most_own), 1)
    links: list[list[Term]] = [[]] * columns
    if columns > 1 and len(trial.origins):
        may_drive = (torch.arange(columns) >= channels) | reads_channels
        links = fits[0].links(max(min(most, 48, rows // 8), few_lags), few_lags, may_drive)
    is_linked = torch.tensor([bool(terms) for terms in links[:channels]])
    lag_counts = {min(few_lags, 2), few_lags} if is_linked.any() else set()
    if learns_dynamics:
        lag_counts |= {few_lags, max(min(rows // 8, most_own, 2000 // columns), few_lags)}
    if not (lag_counts and len(trial.origins)):
        return None

    nonlinear, most_nonlinear = None, min(most_own, 128 // columns)
    if learns_dynamics and reads_channels and columns <= 32 and set(config.measurements) != {"x"}:
        nonlinear = NonlinearFit(trial.data, config.measurements)
    # Most data has no dynamics that the network misses, which a small pilot is enough to show.
    if not is_linked.any():
        pilots = _pilots(trial, fits[-1], sorted(lag_counts), links, nonlinear, most_nonlinear)
        if not any(map(trial.pilot().clearly_gains, pilots)):
            return None

    @cache
    def loss(fit: LinearFit, lags: int) -> float:
        return trial.loss(older(fit, lags))

    older = cache(lambda fit, lags: fit.operator(lags, links, ~trial.held_out))
    # Among few rows, many lags can win by luck. A fixed centre goes stale, so it must win clearly.
    lags = min(sorted(lag_counts), key=lambda lags: loss(fits[0], lags) * (1 + lags / rows / 4))
    fit = min(fits, key=lambda fit: loss(fit, lags) * (1 if fit.centre is None else 1.01))
    operator, refit = older(fit, lags), partial(fit.operator, lags, links)
    if nonlinear and (best := _best_nonlinear(trial, nonlinear, operator, most_nonlinear)):
        operator = nonlinear.operator(*best, ~trial.held_out)
        refit = partial(nonlinear.operator, *best)
    table = trial.table(operator, is_linked, criterion)
    table[0] *= is_linked | learns_dynamics
    return replace(refit(torch.ones_like(trial.held_out)), trial=table) if table[0].any() else None


def _pilots(
    trial: Trial,
    linear: LinearFit,
    lag_counts: list[int],
    links: list[list[Term]],
    nonlinear: NonlinearFit | None,
    most_nonlinear: int,
) -> Iterator[Operator]:
    """Yield a few operators of each kind, fitted on the newest rows that are not held out."""
    rows = ~trial.held_out & trial.data.weights.any(2)
    rows &= rows.flip(1).cumsum(1).flip(1) <= math.ceil(_PILOT_ROWS / len(rows))
    for lags in lag_counts:
        yield linear.operator(lags, links, rows)
    if nonlinear is not None:
        yield from _probes(partial(nonlinear.operators, rows=rows), most_nonlinear)


def _probes(
    for_each_ridge: Callable[[int, float], Callable[[float], Operator]], most: int
) -> Iterator[Operator]:
    """Yield the few operators that are enough to show whether data is nonlinear at all."""
    for lags in sorted({min(lags, most) for lags in (2, 16)}):
        yield from map(for_each_ridge(lags, 0.7), (1e-9, 1e-4))


def _best_nonlinear(trial: Trial, fit: NonlinearFit, rival: Operator, most: int) -> Settings | None:
    """Return the best settings with at most `most` lags, if a probe beats the `rival`."""
    lag_counts = [lags for lags in _LAGS if lags <= most]
    for_each_ridge = cache(partial(fit.operators, rows=~trial.held_out))

    @cache
    def loss(settings: Settings) -> float:
        lags, bandwidth, ridge = settings
        return trial.loss(for_each_ridge(lags, bandwidth)(ridge))

    if min(map(trial.loss, _probes(for_each_ridge, lag_counts[-1]))) > 0.95 * trial.loss(rival):
        return None
    # The loss is far from smooth in the lags, so all are tried, and the two best are refined.
    coarse = sorted(product(lag_counts, [0.7], _RIDGES[1::2]), key=loss)
    ridge_of = {lags: _RIDGES.index(ridge) for lags, _, ridge in reversed(coarse)}
    fine = [
        settings
        for lags in list(dict.fromkeys(lags for lags, *_ in coarse))[:2]
        for settings in product([lags], _BANDWIDTHS, _RIDGES[ridge_of[lags] - 1 :][:3])
    ]
    return min(fine, key=loss)
