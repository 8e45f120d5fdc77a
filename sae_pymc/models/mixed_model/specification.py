"""The mixed model's two forms, its likelihood and its description."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm

from sae_pymc._types import Array, Samples
from sae_pymc.hierarchy.description import Description
from sae_pymc.hierarchy.effects.priors import coefficient_prior
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.hierarchy.specification import Specification
from sae_pymc.models.mixed_model import hierarchy
from sae_pymc.models.mixed_model.checks import structure_notes, weight_notes
from sae_pymc.models.mixed_model.data import MixedData
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.free_variables import MixedVariables
from sae_pymc.models.mixed_model.likelihood import MixedLikelihood
from sae_pymc.models.mixed_model.posterior import MixedPosterior
from sae_pymc.models.mixed_model.ratio_priors import RatioPriors
from sae_pymc.models.mixed_model.separate_priors import SeparatePriors
from sae_pymc.models.mixed_model.weighted_likelihood import as_fitted
from sae_pymc.models.mixed_model.weighting import WeightedDesign
from sae_pymc.numerics.area_residuals import AreaResiduals, few_draws
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.residuals import posterior_means, residuals_by_area
from sae_pymc.numerics.likelihood import Likelihood, membership
from sae_pymc.numerics.run import Route
from sae_pymc.numerics.weighting.second_stage import as_outside_figures, first_stage

_PAPER = "Datta and Ghosh (1991), The Annals of Statistics 19"
_NO_VARIANCE = (
    "With so few sampled levels and this prior, a prediction that involves an unsampled level has "
    "no finite variance: its sd is infinite. Its interval holds."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedModel(Specification):
    """``chosen_priors`` has the design that is fitted, which is weighted if the sample is."""

    formula: str
    data: MixedData
    chosen_priors: RatioPriors | SeparatePriors
    for_terms: str

    @property
    def variances(self) -> RatioPriors | SeparatePriors:
        return replace(self.chosen_priors, prior=self.prior)

    @property
    def design(self) -> MixedDesign:
        return self.chosen_priors.design

    @property
    def random_terms(self) -> Terms:
        return self.data.terms

    @property
    def _conditioned_on(self) -> Constraint | None:
        return as_outside_figures(self.constraint) if self.data.units.weighted else self.constraint

    @property
    def values_per_draw(self) -> int:
        stages = 2 if self.data.units.weighted else 1
        return len(self.areas) + stages * self.data.terms.values_per_draw

    def build(self, model: pm.Model) -> None:
        data = self.data
        hierarchy.build(self.design, data.terms, data.columns, self.variances, self._conditioned_on)

    @cached_property
    def gaussian_field(self) -> GaussianField:
        given = coefficient_prior(self.prior, len(self.data.columns))
        normal = None if given is None else given.coefficients
        return self.design.gaussian_field(self._conditioned_on, normal)

    @cached_property
    def posterior(self) -> MixedPosterior | None:
        return self.variances.posterior(self.gaussian_field)

    def routes(self) -> dict[str, Route]:
        routes, design = {} if self.posterior is None else self.posterior.routes(), self.design
        if not isinstance(design, WeightedDesign):
            return routes
        return {name: design.second_stage.after(route) for name, route in routes.items()}

    def warnings(self) -> tuple[str, ...]:
        units, design, found = self.data.units, self.data.design, []
        for at, term in self.data.terms.horseshoes:
            own = design.sample.matrices[at]
            total = membership(units.area, len(self.areas)).T @ own + design.unsampled.matrices[at]
            means = total.toarray() / units.size[:, None]
            found += term.doubts(own.toarray(), units.power, units.area, means, units.areas)
        return (*units.warnings(), *found)

    def survey_estimates(self, posterior: Samples) -> tuple[Array, Array]:
        units = self.data.units
        return units.survey_estimates(posterior["coefficients"].mean(axis=0)[: len(units.terms)])

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        design, units, means = (
            self.data.design,
            self.data.units,
            posterior_means(first_stage(few_draws(posterior))),
        )
        precision = (units.power if units.weighted else 1) * design.weight / means["unit_variance"]
        error = design.response - design.sample.at(means)[0]
        found = residuals_by_area(
            design.sample, means, error, precision, units.area, len(self.areas)
        )
        return (units.with_residuals(*found, for_terms=self.for_terms),)

    @property
    def _equivalent_likelihood(self) -> MixedLikelihood:
        design = self.design
        return MixedLikelihood(
            design.response, design.area, design.design, design.sample.saved_effects,
            design.relative_variance,
        )  # fmt: skip

    def likelihood(self) -> Likelihood:
        return as_fitted(self.design, self._equivalent_likelihood)

    def likelihood_given(self, figures: Constraint) -> Likelihood:
        return self._equivalent_likelihood.given(figures, self.design.area_means, self.design.size)

    def free_variables(self) -> MixedVariables:
        centred = isinstance(self.chosen_priors, RatioPriors)
        return MixedVariables(vars(self.design.area_means), self.constraint, centred)

    def columns(self, posterior: Samples) -> dict[str, Array]:
        # Only the hierarchy draws this error. The fast routes bring their own columns.
        if "unsampled_error" not in posterior or self.posterior is None:
            return {}
        averages = self.posterior.averages(self.posterior.points(posterior))
        sd = np.where(self.posterior.without_variance, np.inf, np.nan)
        return {"sd": sd, "v1": averages["v1"], "v2": averages["v2"]}

    def describe(self) -> Description:
        data, terms = self.data, self.data.terms
        notes = [*weight_notes(data), *terms.notes, *structure_notes(data, self.variances.known)]
        if self.posterior is not None and self.posterior.without_variance.any():
            notes.append(_NO_VARIANCE)
        return Description(
            title="Mixed linear model",
            response=data.units.formula.response,
            formula=self.formula,
            summary=(
                "Each unit's value is a regression on the covariates, plus normal effects, plus a "
                f"normal error of its own. {terms.words} An area's estimate joins its sampled "
                "values with predictions for its other units."
            ),
            citation="; ".join([_PAPER, *terms.citations]),
            priors=self.variances.in_words(),
            parameters=self.variances.parameters,
            notes=tuple(notes),
        )
