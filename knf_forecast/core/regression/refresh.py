"""Keep a fitted forcing current as new rows arrive, from a bounded tail of the history.

The forcing's errors on that tail are regressed on its own terms. That is a Bayesian step, with a
prior centred on the present weights, and it changes only the terms that the tail shows to be wrong.
A tail is too short to judge the year, the month or a holiday, so those stay as they were fitted.
"""

from dataclasses import replace

import torch
from torch import Tensor

from knf_forecast.core.data.record import same_step
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.forcing import Basis, Forcing, Term
from knf_forecast.core.regression.design import Sample
from knf_forecast.core.regression.forcing import fit_robustly, forcing_at_rows, on_effect_scale
from knf_forecast.core.regression.sample_weights import SampleWeights
from knf_forecast.core.regression.term_fit import Design, TermFit
from knf_forecast.core.regression.terms import Calendar, is_short_cycle, rest_terms, span_of

# A covariate's effect is refreshed only if the tail has this share of its deviation in training.
_LEAST_DEVIATION = 0.6
# A tail is far shorter than the training data, and a few wild days can bend its fit. So a refresh
# begins where it would remove this share of the tail's error, and is whole at twice that.
_LEAST_GAIN = 0.05


def refreshed(forcing: Forcing, tail: Windows, share: float) -> Forcing:
    """Return `forcing` moved `share` of the way to what the rows of `tail` clearly ask for."""
    own_terms = [term for term in forcing.terms if all(map(_can_be_judged, term))]
    own_terms += [(Basis("linear", column),) for column in forcing.watched_columns]
    if not own_terms or not same_step(tail.panel.step, forcing.step):
        return forcing
    weights = SampleWeights.of(tail)
    sample = Sample(weights, forcing.scales, forcing.longest_lag)
    if not len(sample.values) or (forcing.offset is not None and (sample.values < 0).any()):
        return forcing
    sample = sample.with_days_off(forcing.special_days, forcing.rest_flags).on_ordinary_days()

    shown = {column for column in forcing.watched_columns if _varies_enough(sample, column)}
    own_terms = [term for term in own_terms if all(one.column in {None, *shown} for one in term)]
    errors = _errors(forcing, weights, sample)
    terms = list(dict.fromkeys(own_terms + _short_cycles(tail)))
    if not own_terms:
        return forcing
    # The rows of a changed effect would pass for outliers, so Huber's loss alone deals with spikes.
    every_row = torch.ones(len(errors), dtype=torch.bool)
    fit = fit_robustly(Design(sample, terms), errors, errors, is_exempt=every_row)
    share *= min(_error_removed(fit, errors, own_terms) / _LEAST_GAIN - 1, 1)
    if share <= 0:
        return forcing

    changes = fit.weights
    updated = dict(zip(forcing.terms, forcing.weights, strict=True))
    for term in changes.keys() & own_terms:
        followers = rest_terms(term, forcing.special_days, forcing.rest_flags)
        for one in (term, *(follower for follower in followers if follower in updated)):
            updated[one] = updated.get(one, 0) + share * changes[term]
    order = list(dict.fromkeys([*forcing.terms, *(t for t in own_terms if t in updated)]))
    return replace(forcing, terms=tuple(order), weights=tuple(updated[term] for term in order))


def _error_removed(fit: TermFit, errors: Tensor, terms: list[Term]) -> float:
    """Return the share of the `errors`' mean absolute step that `terms` remove in `fit`.

    Steps are compared because the network follows the level by itself.
    """
    sample = fit.design.sample
    with_terms = errors - fit.fitted()
    without_terms = with_terms + fit.effect(lambda term: term in terms)
    counted = sample.sample_weight > 0
    is_step = counted[1:] & counted[:-1] & torch.from_numpy(sample.follows_previous_row[1:, None])
    after, before = (
        float(one.diff(dim=0)[is_step].abs().sum()) for one in (with_terms, without_terms)
    )
    return 1 - after / before if before > 0 else 0.0


def _can_be_judged(basis: Basis) -> bool:
    return basis.kind in ("linear", "hinges", "static") or is_short_cycle(basis)


def _varies_enough(sample: Sample, column: int) -> bool:
    """Return whether a covariate varies about as it did in training, on the rows that count.

    A slope that is fitted to a trace of snow would be applied to the next blizzard.
    """
    values = sample.known_values_of(column)
    return len(values) > 1 and float(values.std()) >= _LEAST_DEVIATION


def _short_cycles(tail: Windows) -> list[Term]:
    """Return the terms of days and weeks, without which a covariate could get credit for them."""
    if not (tail.config.architecture.calendar and tail.panel.step > 0):
        return []
    calendar = Calendar(tail.panel.spacing, span_of(tail))
    terms = calendar.single_terms() + calendar.product_terms()
    return [term for term in terms if all(map(is_short_cycle, term))]


def _errors(forcing: Forcing, weights: SampleWeights, sample: Sample) -> Tensor:
    """Return what the forcing leaves of the sample's values, on the scale on which it adds."""
    levels, deviations = (
        torch.from_numpy(table)[sample.series] for table in weights.counted.means_and_stds
    )
    values = on_effect_scale(sample.values, levels, forcing.unit(deviations), forcing.offset)
    rows = weights.series_starts[sample.series] + sample.position
    return values - torch.from_numpy(forcing_at_rows(forcing, weights.counted)[rows])
