"""What `binomial` and `poisson` share: the checks, the routes and the description."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from sae_pymc._types import Array, Mask, Samples, Table
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors, weighting
from sae_pymc.hierarchy.benchmark import Benchmark, BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.description import Description
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import Columns
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.models.counts import checks, hierarchy
from sae_pymc.models.counts.arrays import CountArrays
from sae_pymc.models.counts.cells import unit_data
from sae_pymc.models.counts.data import CountData, domain_data
from sae_pymc.models.counts.likelihood import (
    CountLikelihood,
    figure_gaps,
)
from sae_pymc.models.counts.observations import withheld_range
from sae_pymc.models.counts.posterior import area_means
from sae_pymc.models.counts.survey_check import survey_estimates
from sae_pymc.numerics.area_residuals import ActualUnits, AreaResiduals, few_draws, relative_gain
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.counts import Withheld
from sae_pymc.numerics.run import Route


def count_model(
    family: ModelFamily,
    formula: str,
    data: Table,
    *,
    area: Columns,
    exposure: str | None,
    population: Table,
    size: str | None,
    weights: str | None,
    neighbours: Any,
    benchmark: BenchmarkLike,
    prior: Any,
    withheld: Any,
    clusters: Columns | None,
    finite: bool,
) -> pm.Model:
    """Check a factory's arguments, and make its model."""
    frame, withheld = to_pandas(data), withheld_range(withheld)
    if withheld is not None:
        _refuse_beside_withheld(weights, benchmark)
    _check_finite(finite, population, size, withheld)
    checked = count_data(
        family, formula, frame, area, exposure, population, size, weights, neighbours, withheld,
        clusters, finite,
    )  # fmt: skip
    prior = priors.check_prior(prior, ["coefficients", *checked.terms.default_priors])
    if checked.observations.weight is not None:
        weighting.coefficient_prior(prior, len(checked.columns))
    return CountRegression(
        areas=checked.areas,
        constraint=_constraint(benchmark, checked.areas, checked.targets.known),
        prior=prior,
        family=family,
        formula=formula,
        exposure=exposure,
        data=checked,
    ).model()


def count_data(
    family: ModelFamily,
    formula: str,
    frame: pd.DataFrame,
    area: Columns,
    exposure: str | None,
    population: Table,
    size: str | None,
    weights: str | None,
    neighbours: Any,
    withheld: Withheld,
    clusters: Columns | None,
    finite: bool,
) -> CountData:
    """A sample against its population, or else a table with a row per domain."""
    if population is not None:
        return unit_data(
            family, formula, frame, area, exposure, population, size, weights, neighbours, withheld,
            clusters,
        )  # fmt: skip
    if weights is None and clusters is None:
        return domain_data(
            family, formula, frame, area, exposure, size, neighbours, withheld, finite
        )
    given = "clusters" if weights is None else "weights"
    raise InputError(
        f"{given}= are those of sampled units, and need population=. For a row per area, take "
        f"the effective_successes and effective_n of sae.direct, which allow for the {given}."
    )


def _check_finite(finite: Any, population: Table, size: str | None, withheld: Any) -> None:
    if not isinstance(finite, bool | np.bool_):
        raise InputError(f"finite is True or False, not {finite!r:.40}.")
    if finite and population is not None:
        raise InputError(
            "With population=, the estimates are of the areas' actual units already. Leave "
            "finite=True out."
        )
    if finite and size is None:
        raise InputError("finite=True needs the population sizes. Name their column with size=.")
    if finite and withheld is not None:
        raise InputError("finite=True needs every sampled count, so it cannot go with withheld=.")


def _refuse_beside_withheld(weights: str | None, benchmark: BenchmarkLike) -> None:
    if weights is not None:
        raise InputError("weights= needs every row's count, so it cannot go with withheld=.")
    if isinstance(benchmark.value if isinstance(benchmark, Benchmark) else benchmark, str):
        raise InputError(
            "With withheld counts, the sample's own total is unknown. Give the published figure as "
            "the benchmark."
        )


def _constraint(benchmark: BenchmarkLike, areas: AreaTable, known: Mask) -> Constraint | None:
    if isinstance(benchmark, Benchmark) and benchmark.prior_size is not None:
        raise InputError(
            "prior_size is for the models without covariates. Here, give the figure an se."
        )
    shares = areas.bounds[1] == 1
    constraint = resolve_benchmark(benchmark, areas, pooled=True, proportions=shares, known=known)
    if constraint is not None and constraint.se.any() and not constraint.se.all():
        raise InputError("Give every region's figure an se above 0, or give none an se.")
    return constraint


@dataclass(frozen=True, eq=False, kw_only=True)
class CountRegression(Specification):
    family: ModelFamily
    formula: str
    exposure: str | None
    data: CountData

    @cached_property
    def arrays(self) -> CountArrays:
        return CountArrays(self.family, self.data, self.prior, self.constraint)

    @property
    def values_per_draw(self) -> int:
        return 3 * len(self.areas) + self.data.terms.values_per_draw

    def build(self, model: pm.Model) -> None:
        hierarchy.build(self.arrays)

    def routes(self) -> dict[str, Route]:
        if not self.arrays.has_fast_route:
            return {}
        return {"gibbs": self.arrays.gibbs}

    def refined(self, posterior: Samples, rng: np.random.Generator) -> dict[str, Array]:
        if self.data.targets.size is None:
            return {}
        return area_means(self.arrays.targets, self.arrays.exact, posterior, rng)

    @property
    def random_terms(self) -> Terms:
        return self.data.terms

    @property
    def is_conditioned(self) -> bool:
        return self.constraint is not None and self.arrays.exact is None

    def likelihood(self) -> CountLikelihood:
        return self.arrays.likelihood()

    def saved_likelihood(self, posterior: Samples) -> CountLikelihood:
        plain = self.arrays.likelihood(posterior)
        if self.constraint is None or self.no_comparison():
            return plain
        gaps = figure_gaps(self.arrays.targets, self.constraint, posterior)
        return replace(plain, figures=vars(gaps))

    def warnings(self) -> tuple[str, ...]:
        count, exposure = self.data.observations.count, self.data.observations.exposure
        if count.any() and np.any(count < exposure * self.family.arrays.bounds[1]):
            return self.data.warnings
        found = "the same in every trial" if count.any() else "0 in every row"
        return (
            *self.data.warnings,
            f"'{self.data.response}' is {found}. The data then bound the estimates on one side "
            "only, and the rest is the prior's.",
        )

    def survey_estimates(self, posterior: Samples) -> tuple[Array, Array]:
        return survey_estimates(self.data, posterior)

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        family, estimates = self.family.arrays, few_draws(posterior)["area_mean"].mean(axis=0)
        found = checks.residuals(family, self.data, posterior, len(self.areas))
        gain = relative_gain(family.variance(estimates), estimates, estimates)
        return (
            AreaResiduals(*found, gain, f"the {self.family.outcome} of '{self.data.response}'"),
        )

    def fit_warnings(self, posterior: Samples) -> tuple[str, ...]:
        return tuple(checks.overdispersion(self.family, self.data, posterior))

    def actual_units(self, estimates: Array) -> ActualUnits | None:
        if self.data.targets.size is not None or self.data.observations.withheld is not None:
            return None
        advice = f"For the {self.family.outcome} among the actual units, give finite=True."
        return ActualUnits(self.family.arrays.variance(estimates), True, advice)

    def describe(self) -> Description:
        data, family = self.data, self.family
        if data.has_population:
            target = (
                f"An area's estimate is the {family.outcome} in its whole population, whose every "
                "cell is simulated from the model (poststratification)."
            )
        elif data.targets.sampled is not None:
            target = (
                f"An area's estimate is the {family.outcome} among its actual units, of which the "
                "unsampled ones are simulated from the model."
            )
        else:
            target = f"An area's estimate is its own {family.parameter}."
        citations = [
            "Ghosh, Natarajan, Stroud and Carlin (1998), Journal of the American Statistical "
            "Association 93"
        ]
        return Description(
            title=f"{family.title} regression",
            response=f"{data.response} / {self.exposure}" if self.exposure else data.response,
            formula=self.formula,
            summary=(
                f"Each count is {family.distribution}. Its {family.scale} is a "
                f"regression on the covariates, plus normal effects. {data.terms.words} {target}"
            ),
            citation="; ".join([*citations, *data.terms.citations]),
            priors=priors.in_words(self.prior, self.arrays.default_priors),
            parameters=("coefficients", *data.terms.default_priors),
            notes=(*data.notes, *self._notes()),
        )

    def _notes(self) -> list[str]:
        notes, rows = [], self.data.observations
        if not rows.are_whole(self.family):
            notes.append("Some counts are fractional, and are read as effective sample sizes.")
        if rows.withheld is not None:
            notes.append(
                f"{np.isnan(rows.count).sum():,} of the {len(rows.count):,} counts are withheld, "
                f"and are taken to lie from {rows.withheld[0]} to {rows.withheld[1]}."
            )
        if self.arrays.exact is not None:
            how = self.family.adjustment
            notes.append(
                f"The benchmark is met by adjusting each draw, by {how} in each region. The "
                "parameters are those of the model without it."
            )
        elif self.constraint is not None and self.data.targets.size is not None:
            notes.append(
                "The benchmark is taken as an observation of the areas' expected means. The "
                "estimates add the chance variation of their units."
            )
        return notes
