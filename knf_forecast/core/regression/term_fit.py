"""Regress a sample's targets on a list of terms, and read the result by term."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from knf_forecast.core.model.forcing import Term
from knf_forecast.core.regression.design import Sample
from knf_forecast.core.regression.ridge import InputGroups

TermFilter = Callable[[Term], bool]


class Design:
    """The design matrix of `terms` at the rows of a sample.

    Its last column is a linear trend. No forecast uses that, but without it growth would be
    credited to the time of year, or to any covariate that drifts.
    """

    def __init__(self, sample: Sample, terms: list[Term]) -> None:
        self.sample = sample
        self.terms = terms
        factors = [[sample.values_of(basis) for basis in term] for term in terms]
        self.shapes = [tuple(factor.shape[1] for factor in term) for term in factors]
        self.inputs = torch.cat([*map(_products, factors), sample.trend], 1)
        self.sizes = [*map(math.prod, self.shapes), 1]
        sizes = torch.tensor(self.sizes)
        self.groups = InputGroups(
            group=torch.arange(len(sizes)).repeat_interleave(sizes),
            sparse=torch.tensor([*map(_is_sparse, terms), False]).repeat_interleave(sizes),
        )


@dataclass(frozen=True)
class TermFit:
    """The coefficients (inputs, channels) of a design."""

    design: Design
    coefficients: Tensor

    @property
    def weights(self) -> dict[Term, Tensor]:
        """Return the weights of each term that has any, in the shape that a forcing holds."""
        design = self.design
        parts = self.coefficients.split(design.sizes)[:-1]
        return {
            term: part.view(*shape, -1).clone()
            for term, shape, part in zip(design.terms, design.shapes, parts, strict=True)
            if part.any()
        }

    def fitted(self) -> Tensor:
        """Return the fitted values (rows, channels), with the trend."""
        return self.design.inputs @ self.coefficients

    def effect(self, chosen: TermFilter) -> Tensor:
        """Return the effect (rows, channels) of the `chosen` terms."""
        is_chosen = torch.tensor([*map(chosen, self.design.terms), False])[self.design.groups.group]
        return self.design.inputs @ (self.coefficients * is_chosen[:, None])

    def change_to_sunday(self, chosen: TermFilter) -> Tensor:
        """Return how the effect of the `chosen` terms would change if every day were a Sunday."""
        sample = self.design.sample
        change = self.coefficients.new_zeros(len(sample.values), self.coefficients.shape[1])
        for term, weight in self.weights.items():
            if chosen(term) and any(basis.kind == "weekday" for basis in term):
                factors = [
                    sample.change_to_sunday(b) if b.kind == "weekday" else sample.values_of(b)
                    for b in term
                ]
                change += _products(factors) @ weight.flatten(0, -2)
        return change


def _products(factors: list[Tensor]) -> Tensor:
    """Return a term's regressors (rows, inputs), from the values of its one or two bases."""
    if len(factors) == 1:
        return factors[0]
    return (factors[0][:, :, None] * factors[1][:, None]).flatten(1)


def _is_sparse(term: Term) -> bool:
    """Return whether few of a term's inputs have an effect, so each needs its own prior."""
    basis = term[0]
    return basis.kind == "monthday" or (basis.kind == "events" and basis.last > basis.first)
