"""Fay-Herriot with random terms: its routes, likelihood and description."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.benchmark import BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.description import Description
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.inputs.random_terms import RandomTerm, with_domain_effect
from sae_pymc.models.fay_herriot.with_terms import hierarchy
from sae_pymc.models.fay_herriot.with_terms.data import (
    LEAST_VARIANCE_LEFT_OUT,
    NormalTerms,
    WithTerms,
    lay_out,
)
from sae_pymc.models.fay_herriot.with_terms.free_variables import RawEffects
from sae_pymc.models.fay_herriot.with_terms.likelihood import TermsLikelihood
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.posterior import FieldPosterior
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.run import Route


def with_terms(
    formula: str,
    terms: list[RandomTerm],
    neighbours: Any,
    sampling_correlation: Any,
    prior: Any,
    data: AreaLevelData,
    benchmark: BenchmarkLike,
) -> WithTerms:
    """Finish what `fay_herriot` began: check the remaining arguments."""
    # Without a term in the formula, the variance has the plain model's flat prior.
    calls = with_domain_effect(terms, data.areas.labels.names)
    fields = lay_out(data, calls, neighbours, sampling_correlation, is_flat=not terms)
    prior = priors.check_prior(prior, ["coefficients", *fields["terms"].default_priors])
    constraint = resolve_benchmark(benchmark, data.areas, pooled=False, known=data.exact)
    model = FayHerriotWithTerms(formula=formula, constraint=constraint, prior=prior, **fields)
    if not terms:
        name = model.domain_term.parameters[0]
        if data.spare_areas < 5 and priors.chosen(prior, name) is None:
            raise InputError(
                f"With {len(data.terms)} coefficients and a flat prior on '{name}', predictions "
                f"have a variance only with {len(data.terms) + 5} direct estimates or more, and "
                f"there are {data.sampled.sum()}. Use fewer covariates, or give it a prior."
            )
        model = replace(model, terms=replace(model.terms, start=model.rough_variance))
    return model


@dataclass(frozen=True, eq=False, kw_only=True)
class FayHerriotWithTerms(NormalTerms):
    def build(self, model: pm.Model) -> None:
        hierarchy.build(self)

    def routes_on_model_scale(self) -> dict[str, Route]:
        if (found := self.parameters()) is None:
            return {}
        posterior = FieldPosterior(self.gaussian_field, *found)
        posterior.transform = self.exact_transform
        routes, own = posterior.routes(), self.domain_term
        if not own.per_domain:
            return routes
        return {name: self.exact_areas_met(route, own.variable) for name, route in routes.items()}

    def likelihood(self) -> TermsLikelihood:
        return TermsLikelihood(*self.likelihood_fields())

    def likelihood_given(self, figures: Constraint) -> TermsLikelihood:
        means, variance = Combinations.of(self.predictor).in_regions(figures), figures.se**2
        if not self.domain_term.per_domain:  # given β, a lone walk may not reach a figure
            least = LEAST_VARIANCE_LEFT_OUT * figures.mean(self.data.rough_variances)
            variance = np.maximum(variance, least)
        gaps = replace(means, offset=means.offset - figures.figure, noise_variance=variance)
        # A region of exact estimates alone is known without its figure.
        informative = np.flatnonzero(figures.mean(~self.data.exact) > 0)
        return replace(self.likelihood(), figures=vars(gaps.only(informative)))

    def free_variables(self) -> RawEffects | None:
        name = self.domain_term.variable
        return RawEffects(hierarchy.RAW + name, name) if self.moves_effects else None

    def describe(self) -> Description:
        defaults = {"coefficients": "flat"} | self.terms.default_priors
        paper = "Fay and Herriot (1979), Journal of the American Statistical Association 74"
        return Description(
            title="Fay-Herriot",
            response=self.data.formula.response,
            formula=self.formula,
            summary=(
                "Each direct estimate is its true mean plus normal sampling error of known "
                "variance. The true means are a regression on the covariates plus normal effects. "
                f"{self.terms.words}"
            ),
            citation="; ".join([paper, *self.terms.citations]),
            priors=priors.in_words(self.prior, defaults),
            parameters=tuple(defaults),
            notes=self.notes(),
            correlated_errors=self.correlated,
        )
