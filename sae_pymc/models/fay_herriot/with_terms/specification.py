"""Fay-Herriot with random terms: its routes, likelihood and description."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from sae_pymc._types import Array, Samples
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.benchmark import BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.description import Description
from sae_pymc.hierarchy.effects.priors import coefficient_prior
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.inputs.random_terms import RandomTerm
from sae_pymc.models.fay_herriot.with_terms import hierarchy
from sae_pymc.models.fay_herriot.with_terms.data import LEAST_VARIANCE_LEFT_OUT, WithTerms, lay_out
from sae_pymc.models.fay_herriot.with_terms.free_variables import RawEffects
from sae_pymc.models.fay_herriot.with_terms.likelihood import TermsLikelihood
from sae_pymc.numerics.area_residuals import few_draws
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.gaussian import GaussianField, Observations
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.posterior import FieldPosterior
from sae_pymc.numerics.latent.residuals import posterior_means, residuals_by_area
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.run import Draws, Route, Run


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
    fields = lay_out(data, terms, neighbours, sampling_correlation)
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
class FayHerriotWithTerms(WithTerms):
    def model(self) -> pm.Model:
        _ = self.gaussian_field  # a factor that would not fit in memory is refused here and now
        return super().model()

    def build(self, model: pm.Model) -> None:
        hierarchy.build(self)

    @property
    def values_per_draw(self) -> int:
        return len(self.areas) + self.terms.values_per_draw

    @property
    def _area_means(self) -> Combinations:
        """θ. Where the equations take too large an error, its distance from y is scaled back."""
        means = Combinations.of(self.predictor).times(sparse.diags_array(self.kept_error).tocsr())
        return replace(means, offset=(1 - self.kept_error) * self.data.response)

    @cached_property
    def gaussian_field(self) -> GaussianField:
        data, rows = self.data, self.sampled
        given = coefficient_prior(self.prior, len(data.terms))
        observations = Observations(self.predictor[rows], data.response[rows], self.errors())
        return GaussianField(
            observations, self._area_means, self.basis, self.linear_constraint,
            None if given is None else given.coefficients,
        )  # fmt: skip

    def routes_on_model_scale(self) -> dict[str, Route]:
        each = self.terms.parameters(self.prior)
        if each is None or coefficient_prior(self.prior, len(self.data.terms)) is None:
            return {}
        parameters = Parameters(each)
        start = parameters.start(self.rough_variance * self.terms.relative_scales**2)
        posterior = FieldPosterior(self.gaussian_field, parameters, start)
        posterior.transform = self.exact_transform
        return {name: self._exact_areas_met(route) for name, route in posterior.routes().items()}

    def _exact_areas_met(self, route: Route) -> Route:
        """What `_area_means` takes from the error of an exact estimate belongs to its effect."""
        exact = np.flatnonzero(self.kept_error < 1)
        if not (exact.size and self.domain_term.per_domain):
            return route

        def met(run: Run) -> Draws:
            draws = route(run)
            drawn = draws.variables
            error = drawn["area_mean"][:, exact] - self.predictor[exact].at(drawn)
            drawn[self.domain_term.variable][:, exact] += error
            return draws

        return met

    def residuals(self, posterior: Samples) -> Array:
        means, rows = posterior_means(few_draws(posterior)), self.sampled
        sample = self.predictor[rows]
        error = self.data.response[rows] - sample.at(means)[0]
        return residuals_by_area(sample, means, error, np.ones(len(rows)), rows, len(self.areas))[0]

    def likelihood(self) -> TermsLikelihood:
        data, rows, errors = self.data, self.sampled, self.errors(LEAST_VARIANCE_LEFT_OUT)
        return TermsLikelihood(
            self.areas.direct[rows], rows, data.design[rows],
            self.predictor[rows].saved_effects,
            errors.variance, errors.correlation, data.transform,
            np.zeros(len(rows)) if data.offset is None else data.offset[rows],
        )  # fmt: skip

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
