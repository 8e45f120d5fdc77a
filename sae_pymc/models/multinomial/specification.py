"""The multinomial model: its steps, route, checks and description."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc._types import Array, Samples
from sae_pymc.errors import listing
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.description import Description
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.hierarchy.families import BinomialModel
from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.random_terms import as_names
from sae_pymc.models.counts import checks, survey_check
from sae_pymc.models.counts.data import CountData
from sae_pymc.models.multinomial import hierarchy
from sae_pymc.models.multinomial.likelihood import (
    MultinomialLikelihood,
    UnitMultinomialLikelihood,
    rows_left,
)
from sae_pymc.models.multinomial.steps import Step, area_means, gibbs
from sae_pymc.numerics.area_residuals import AreaResiduals, few_draws, relative_gain
from sae_pymc.numerics.latent.families import chained
from sae_pymc.numerics.likelihood import prefix_of, submodel
from sae_pymc.numerics.run import Route


def step_names(data: CountData) -> list[str]:
    assert data.areas.categories is not None
    return as_names(data.areas.categories)[:-1]


def prior_of(prior: Any, name: str) -> dict[str, Any] | None:
    """A step's. One that is named after no step serves them all."""
    common = {key: dist for key, dist in (prior or {}).items() if "::" not in key}
    return common | dict(submodel(prior or {}, name)) or None


@dataclass(frozen=True, eq=False, kw_only=True)
class Multinomial(Specification):
    """``data`` are those of the first step, which has all the rows of ``counts``."""

    formula: str
    response: str
    data: CountData
    counts: Array

    @property
    def categories(self) -> list[object]:
        assert self.areas.categories is not None
        return self.areas.categories.tolist()

    @cached_property
    def steps(self) -> list[Step]:
        steps, whole = [], self.data
        for index, name in enumerate(step_names(whole)):
            rows = rows_left(self.counts, index)
            own = replace(
                whole.observations,
                count=self.counts[:, index],
                exposure=self.counts[:, index:].sum(1),
            )
            observations, cells = own.only(rows)
            data = replace(
                whole, observations=observations, sample=whole.sample[cells],
                response=str(self.categories[index]),
            )  # fmt: skip
            steps.append(Step(BinomialModel(), data, prior_of(self.prior, name), None, name, whole))
        return steps

    @property
    def values_per_draw(self) -> int:
        return len(self.categories) * (3 * len(self.areas) + self.data.terms.values_per_draw)

    @property
    def random_terms(self) -> Terms:
        return self.data.terms

    @property
    def prefixes(self) -> list[str]:
        return [prefix_of(step.name) for step in self.steps]

    @property
    def is_conditioned(self) -> bool:
        return False

    def build(self, model: pm.Model) -> None:
        hierarchy.build(self.steps, self.constraint)

    def routes(self) -> dict[str, Route]:
        if not all(step.has_fast_route for step in self.steps):
            return {}
        return {"gibbs": partial(gibbs, self.steps, self.constraint)}

    def refined(self, posterior: Samples, rng: np.random.Generator) -> dict[str, Array]:
        if self.data.targets.size is None:
            return {}
        return area_means(self.steps, self.constraint, posterior, rng)

    def likelihood(self, posterior: Samples | None = None) -> MultinomialLikelihood:
        kind = UnitMultinomialLikelihood if self.data.has_population else MultinomialLikelihood
        steps = tuple(step.likelihood(posterior and step.of(posterior)) for step in self.steps)
        return kind(self.counts, self.data.observations.area, tuple(step_names(self.data)), steps)

    def saved_likelihood(self, posterior: Samples) -> MultinomialLikelihood:
        return self.likelihood(posterior)

    def warnings(self) -> tuple[str, ...]:
        return self.data.warnings

    def fit_warnings(self, posterior: Samples) -> tuple[str, ...]:
        each = (
            checks.overdispersion(step.family, step.data, step.of(posterior)) for step in self.steps
        )
        return tuple(text for found in each for text in found)

    def survey_estimates(self, posterior: Samples) -> tuple[Array, Array]:
        data, some = self.data, few_draws(posterior)
        direct = self.areas.direct
        if data.has_population:
            each = [survey_check.in_cells(data, step.of(some)) for step in self.steps]
            inside, outside = (chained(x).mean(0).T for x in zip(*each, strict=True))
            direct = direct + np.column_stack(
                list(map(partial(survey_check.imbalance, data), inside, outside))
            )
        direct, se = survey_check.trusted(
            data, direct.T, self.areas.direct_se.T, some["area_mean"].mean(0).T
        )
        return direct.T, se.T

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        shares, found = few_draws(posterior)["area_mean"].mean(axis=0), []
        for index, step in enumerate(self.steps):
            family, chance = (
                step.family.arrays,
                shares[:, index] / shares[:, index:].sum(1).clip(1e-300),
            )
            residuals = checks.residuals(family, step.data, step.of(posterior), len(self.areas))
            subject = f"the share of '{self.categories[index]}'"
            subject += f" among {listing(self.categories[index:])}" if index else ""
            found.append(
                AreaResiduals(
                    *residuals, relative_gain(family.variance(chance), chance, chance), subject
                )
            )
        return tuple(found)

    def describe(self) -> Description:
        data, words = self.data, dict[str, str]()
        for step in self.steps:
            own = priors.in_words(step.prior, step.default_priors)
            words |= {prefix_of(step.name) + name: text for name, text in own.items()}
        target = "An area's estimates are its own probabilities."
        if data.has_population:
            target = (
                "An area's estimates are the shares in its whole population, whose every cell is "
                "simulated from the model (poststratification)."
            )
        notes = [
            f"The categories are taken in the order {listing(self.categories, 30)}, each against "
            "those after it. Another order is another model.",
            *data.notes,
        ]
        if np.any(self.counts % 1):
            notes.append("Some counts are fractional, and are read as effective sample sizes.")
        if self.constraint is not None:
            notes.append(
                "The benchmark is met by adjusting each draw, by one shift of the log odds for "
                "each region and category. The parameters are those of the model without it."
            )
        return Description(
            title="Multinomial regression",
            response=self.response,
            formula=self.formula,
            summary=(
                "The counts of the categories are multinomial, and are modelled as a chain: the "
                "first against the rest, the second against those left, and so on. In each step "
                f"the log odds are a regression on the covariates, plus normal effects. "
                f"{data.terms.words} {target}"
            ),
            citation="; ".join(
                [
                    "Agresti (2013), Categorical Data Analysis, on continuation-ratio logits",
                    *data.terms.citations,
                ]
            ),
            priors=words,
            parameters=tuple(words),
            notes=tuple(notes),
        )
