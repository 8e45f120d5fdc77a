"""What the two nested-error models share: units in areas, and the finite population."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.hierarchy import weighting
from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.inputs.unit_level import UnitLevelData
from sae_pymc.models.nested_error.free_variables import NestedErrorVariables
from sae_pymc.models.nested_error.given_figures import NestedErrorGivenFigures
from sae_pymc.models.nested_error.likelihood import NestedErrorLikelihood, WeightedLikelihood
from sae_pymc.models.nested_error.posterior import FinitePopulation, RoughFit
from sae_pymc.numerics.area_residuals import AreaResiduals
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.run import Route
from sae_pymc.numerics.weighting.linear import linear_adjustment
from sae_pymc.numerics.weighting.second_stage import SecondStage, as_outside_figures, first_stage

VARIANCES = ("unit_variance", "area_variance")
CITATION = "Nandram and Toto (2010), Journal of the Indian Society of Agricultural Statistics 64"


def to_add_terms(area: Iterable[str]) -> str:
    """`AreaResiduals.for_terms`."""
    return f"Use sae.mixed_model, and add (1 | {spelled(area)}) + {{}} to the formula."


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitsInAreas(Specification):
    """``block`` numbers each area's unit variance."""

    data: UnitLevelData
    rough: RoughFit
    block: IntArray

    @cached_property
    def population(self) -> FinitePopulation:
        data = self.data
        if self.second_stage is None:
            return FinitePopulation(
                data.sums, data.unsampled_size, data.unsampled_total, self.constraint
            )
        # The weighted sample takes the place of as many units as it is worth.
        plain, sums, incomplete = data.sums, data.weighted_sums, data.unsampled_size > 0
        rest = np.where(incomplete, data.size - sums.count, 0)
        displaced = plain.count[:, None] * plain.mean - sums.count[:, None] * sums.mean
        total = data.unsampled_total + np.where(incomplete[:, None], displaced[:, :-1], 0)
        total, constant = self.second_stage.adjustment.target(total, [sparse.diags_array(rest)])
        return FinitePopulation(sums, rest, total, as_outside_figures(self.constraint), constant)

    @cached_property
    def second_stage(self) -> SecondStage | None:
        """What makes the coefficients design-consistent; None under equal weights."""
        data = self.data
        if not data.weighted:
            return None
        normal = weighting.coefficient_prior(self.prior, len(data.terms))
        effects = Effect.independent("area", data.area, len(self.areas))
        relative_variance, ratios = self.plug_in_variances()
        adjustment = linear_adjustment(
            data.design, data.response, data.weights.values, data.power, [effects],
            relative_variance, normal, ratios=ratios,
        )  # fmt: skip
        return SecondStage(adjustment, [effects.variable])

    def plug_in_variances(self) -> tuple[Array | None, Array | None]:
        """Each unit's error variance and the area variance, over some σ², for the second stage.

        None leaves the units' variances equal, and the area variance to be estimated.
        """
        return None, None

    @abstractmethod
    def first_stage_routes(self) -> dict[str, Route]:
        """The routes of the model, or of its first stage under survey weights."""

    def routes(self) -> dict[str, Route]:
        routes, stage = self.first_stage_routes(), self.second_stage
        return routes if stage is None else {k: stage.after(route) for k, route in routes.items()}

    @property
    def values_per_draw(self) -> int:
        return (3 if self.data.weighted else 2) * len(self.areas)

    def likelihood(self) -> NestedErrorLikelihood:
        data = self.data
        fields = (data.response, data.area, data.design, self.block)
        if data.weighted:
            return WeightedLikelihood(*fields, data.weights.values)
        return NestedErrorLikelihood(*fields)

    def likelihood_given(self, figures: Constraint) -> NestedErrorGivenFigures:
        plain, data = self.likelihood(), self.data
        return NestedErrorGivenFigures(
            plain.observed, plain.area, plain, figures, data.unsampled_size, data.unsampled_total
        )

    def free_variables(self) -> NestedErrorVariables:
        population = self.population
        return NestedErrorVariables(
            population.unsampled_size, population.unsampled_total, self.constraint,
            population.adjustment_total,
        )  # fmt: skip

    def warnings(self) -> tuple[str, ...]:
        return self.data.warnings()

    def survey_estimates(self, posterior: Samples) -> tuple[Array, Array]:
        return self.data.survey_estimates(posterior["coefficients"].mean(axis=0))

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        coefficients = first_stage(posterior)["coefficients"].mean(axis=0)
        return self.data.area_residuals(
            coefficients, for_terms=to_add_terms(self.areas.labels.names)
        )

    def notes(self) -> tuple[str, ...]:
        note = (
            "The sample has no spare units within areas, so only the prior separates the unit "
            "variance from the area variance."
        )
        notes = self.data.notes()
        return (*notes, note) if self.rough.within_freedom == 0 else notes
