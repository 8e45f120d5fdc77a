"""Direct estimates with random terms laid out over their rows, as the sparse engine takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.effects.priors import coefficient_prior
from sae_pymc.hierarchy.effects.term import Rows, Term
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.inputs.random_terms import CORRELATED, RandomTerm
from sae_pymc.inputs.sampling_correlation import read_sampling_correlation
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.numerics.area_residuals import few_draws
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import GaussianField, Observations
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.residuals import posterior_means, residuals_by_area
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.run import Draws, Route, Run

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

    def errors(self, least: float = LEAST_VARIANCE) -> Errors:
        """Those of the sampled rows."""
        variance = np.maximum(self.data.sampling_variance, least * self.data.rough_variances)
        return Errors(variance, self.correlation).of(self.sampled)

    @property
    def kept_error(self) -> Array:
        """Each row's true standard error as a share of the one in `errors`: 1, or 0 if exact."""
        least = LEAST_VARIANCE * self.data.rough_variances
        return np.sqrt(np.minimum(self.data.sampling_variance / least, 1))

    @property
    def whole_predictor(self) -> Predictor:
        """``predictor`` with any effect of the model's own."""
        return self.predictor

    @property
    def values_per_draw(self) -> int:
        return len(self.areas) + self.terms.values_per_draw

    @property
    def shares_a_variance(self) -> bool:
        return any(term.call.kind != CORRELATED for term in self.terms.each)

    def model(self) -> pm.Model:
        _ = self.gaussian_field  # a factor that would not fit in memory is refused here and now
        return super().model()

    @cached_property
    def gaussian_field(self) -> GaussianField:
        return self.field_given(self.linear_constraint)

    def field_given(self, constraint: Constraint | None) -> GaussianField:
        """Where the equations take too large an error, θ's distance from y is scaled back."""
        data, rows, predictor = self.data, self.sampled, self.whole_predictor
        given = coefficient_prior(self.prior, len(data.terms))
        means = Combinations.of(predictor).times(sparse.diags_array(self.kept_error).tocsr())
        return GaussianField(
            Observations(predictor[rows], data.response[rows], self.errors()),
            replace(means, offset=(1 - self.kept_error) * data.response), self.basis, constraint,
            None if given is None else given.coefficients,
        )  # fmt: skip

    def parameters(self) -> tuple[Parameters, Array] | None:
        """Those of the terms, and a point to start from; None if only NUTS covers the priors."""
        each = self.terms.parameters(self.prior)
        if each is None or coefficient_prior(self.prior, len(self.data.terms)) is None:
            return None
        parameters = Parameters(each)
        return parameters, parameters.start(self.rough_variance * self.terms.relative_scales**2)

    def exact_areas_met(self, route: Route, effect: str) -> Route:
        """What `field_given` takes from an exact estimate's error belongs to its ``effect``."""
        exact = np.flatnonzero(self.kept_error < 1)

        def met(run: Run) -> Draws:
            draws = route(run)
            drawn = draws.variables
            drawn[effect][:, exact] += drawn["area_mean"][:, exact] - self.whole_predictor[
                exact
            ].at(drawn)
            return draws

        return met if exact.size else route

    def residuals(self, posterior: Samples) -> Array:
        means, rows = posterior_means(few_draws(posterior)), self.sampled
        sample = self.predictor[rows]
        error = self.data.response[rows] - sample.at(means)[0]
        return residuals_by_area(sample, means, error, np.ones(len(rows)), rows, len(self.areas))[0]

    def likelihood_fields(self) -> tuple[Any, ...]:
        """Those of a `TermsLikelihood` without figures."""
        data, rows, errors = self.data, self.sampled, self.errors(LEAST_VARIANCE_LEFT_OUT)
        return (
            self.areas.direct[rows], rows, data.design[rows], self.predictor[rows].saved_effects,
            errors.variance, errors.correlation, data.transform,
            np.zeros(len(rows)) if data.offset is None else data.offset[rows],
        )  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalTerms(WithTerms):
    """The same, where one of the terms gives each domain its own effect."""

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


def lay_out(
    data: AreaLevelData,
    terms: list[RandomTerm],
    neighbours: Any,
    sampling_correlation: Any,
    *,
    is_flat: bool = False,
    taken: Sequence[str] = (),
) -> dict[str, Any]:
    """The fields of `WithTerms` that follow from a factory's arguments.

    ``is_flat`` gives the variances flat priors. ``taken`` is as in `Terms.construct`.
    """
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
    scale = np.inf if is_flat else _prior_scale(data.response[sampled])
    laid_out = Terms.construct(terms, rows.with_data(), rows, scale, taken)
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
