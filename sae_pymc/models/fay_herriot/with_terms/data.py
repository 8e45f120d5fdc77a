"""A table of direct estimates with its random terms laid out over the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.inputs.random_terms import RandomTerm, with_domain_effect
from sae_pymc.inputs.sampling_correlation import read_sampling_correlation
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.predictor import Predictor

# The sparse equations lose as many digits as a sampling variance is smaller than the effects'. So
# none is taken as less than these shares of it, which changes results by about as much. Leaving an
# estimate out costs those digits twice.
LEAST_VARIANCE = 1e-8
LEAST_VARIANCE_LEFT_OUT = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class WithTerms(AreaLevel):
    """``predictor`` has a row for each domain.

    ``correlation`` is that of the rows' sampling errors, along the columns ``correlated``.
    """

    formula: str
    terms: Terms
    predictor: Predictor
    correlation: sparse.csr_array | None = None
    correlated: tuple[str, ...] = ()

    @property
    def random_terms(self) -> Terms:
        return self.terms

    @property
    def correlated_errors(self) -> tuple[str, ...]:
        return self.correlated

    @property
    def sampled(self) -> IntArray:
        return np.flatnonzero(self.data.sampled)

    @property
    def domain_term(self) -> Term:
        """The term with an effect for each domain. A walk is that only for want of another."""
        area = self.areas.labels.names
        own = [term for term in self.terms.each if term.call.is_per_domain(area)]
        return max(own, key=lambda term: term.per_domain)

    @property
    def moves_effects(self) -> bool:
        """Whether the hierarchy meets exact figures by moving the effects of `domain_term`."""
        constraint = self.linear_constraint
        exact = self.data.exact.any() or (constraint is not None and not constraint.se.all())
        return bool(exact) and self.domain_term.per_domain

    def errors(self, least: float = LEAST_VARIANCE) -> Errors:
        """Those of the sampled rows."""
        variance = np.maximum(self.data.sampling_variance, least * self.data.rough_variances)
        return Errors(variance, self.correlation).of(self.sampled)

    @property
    def kept_error(self) -> Array:
        """Each row's true standard error as a share of the one in `errors`: 1, or 0 if exact."""
        least = LEAST_VARIANCE * self.data.rough_variances
        return np.sqrt(np.minimum(self.data.sampling_variance / least, 1))


def lay_out(
    data: AreaLevelData, terms: list[RandomTerm], neighbours: Any, sampling_correlation: Any
) -> dict[str, Any]:
    """The fields of `WithTerms` that follow from a factory's arguments."""
    labels, frame, sampled = data.areas.labels, data.areas.attributes, np.flatnonzero(data.sampled)
    area = list(labels.names)
    for term in terms:
        if data.formula.response in term.columns:
            raise InputError(f"'{data.formula.response}' cannot be the response and be in {term}.")
    each, size = np.arange(len(labels)), data.areas.size
    rows = Rows(
        frame,
        area,
        each,
        labels,
        data.sampled,
        neighbours,
        domain_size=size,
        response=data.response,
    )
    # Without a term in the formula, the variance has the plain model's flat prior.
    scale = _prior_scale(data.response[sampled]) if terms else np.inf
    laid_out = Terms.construct(with_domain_effect(terms, area), rows.with_data(), rows, scale)
    trends = laid_out.null_space(data.design[sampled], sampled)
    data = replace(
        data,
        areas=replace(data.areas, neighbours=laid_out.neighbours or data.areas.neighbours),
        terms=[*data.terms, *trends],
        design=np.column_stack([data.design, *trends.values()]),
        notes=(*data.notes, *laid_out.notes),
    )
    if data.spare_areas < 1:
        raise InputError(
            f"{len(sampled)} areas with a usable direct estimate are too few for "
            f"{len(data.terms)} coefficients, with those that its terms bring, and a variance."
        )
    fields: dict[str, Any] = {"terms": laid_out}
    fields["predictor"] = Predictor(data.design, laid_out.effects(rows))
    found = read_sampling_correlation(sampling_correlation, data.areas, data.sampled & ~data.exact)
    if found is not None:
        data = replace(data, notes=(*data.notes, *found.notes))
        fields |= {"correlation": found.matrix, "correlated": found.columns}
    return fields | {"data": data, "areas": data.areas}


def _prior_scale(responses: Array) -> float:
    scale = float(np.std(responses, ddof=1))
    if scale <= 1e-12 * np.abs(responses).max():
        raise InputError(
            "All direct estimates are the same, so there is nothing for random terms to explain."
        )
    return scale
