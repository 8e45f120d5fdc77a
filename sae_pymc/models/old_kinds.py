"""Saved kinds that no fit writes any more, and what each becomes when it is loaded.

Their names and fields are part of formats 1 and 2.
"""

import json
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.counts import likelihood as counts
from sae_pymc.models.mixed_model.design import area_means
from sae_pymc.models.mixed_model.free_variables import MixedVariables
from sae_pymc.models.mixed_model.likelihood import MixedLikelihood
from sae_pymc.models.mixed_model.weighted_likelihood import WeightedLikelihood, as_first_stage
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.predictor import Effect, Predictor


def upgraded(likelihood: Any, free_variables: Any, posterior: Samples) -> tuple[Any, Any]:
    """Both in today's kinds. Only the ``posterior`` knows how many levels have no sample."""
    if isinstance(likelihood, WeightedLikelihood):
        equivalent = upgraded(likelihood.equivalent, None, posterior)[0]
        likelihood = replace(likelihood, equivalent=equivalent)
    elif isinstance(likelihood, MixedLevels | MixedLevelsGivenFigures | DomainCounts):
        likelihood = likelihood.upgraded(posterior)
    if isinstance(free_variables, CentredVariables | UnsampledError):
        free_variables = free_variables.upgraded(as_first_stage({}, likelihood)[1])
    return likelihood, free_variables


@dataclass(frozen=True, eq=False)
class MixedLevels:
    """``names`` is a JSON list of the terms. ``levels`` and ``values`` are (units, terms)."""

    kind: ClassVar[str] = "mixed_model"

    observed: Array
    area: IntArray
    design: Array
    relative_variance: Array
    names: str
    levels: IntArray
    values: Array

    def upgraded(self, posterior: Samples) -> MixedLikelihood:
        columns = zip(json.loads(self.names), self.levels.T, self.values.T, strict=True)
        effects = tuple(
            Effect.independent(name, level, posterior[f"{name}_effect"].shape[1], value[:, None])
            for name, level, value in columns
        )
        saved = Predictor(self.design, effects).saved_effects
        return MixedLikelihood(self.observed, self.area, self.design, saved, self.relative_variance)


@dataclass(frozen=True, eq=False)
class CentredVariables:
    """The totals over each area's unsampled units, which format 1 lacks.

    Without ``sample_total``, that is the plain total of the responses.
    """

    kind: ClassVar[str] = "mixed_model"

    size: Array | None = None
    unsampled_design: Array | None = None
    unsampled_effects: tuple[sparse.csr_array, ...] = ()
    unsampled_variance: Array | None = None
    constraint: Constraint | None = None
    sample_total: Array | None = None

    def upgraded(self, likelihood: MixedLikelihood) -> MixedVariables:
        if self.size is None or self.unsampled_design is None or self.unsampled_variance is None:
            return MixedVariables(None, None, centred=True)
        total = self.sample_total
        if total is None:
            total = np.bincount(likelihood.area, likelihood.observed, len(self.size))
        unsampled = likelihood.predictor.for_rows(self.unsampled_design, self.unsampled_effects)
        means = area_means(unsampled, total, self.unsampled_variance, self.size)
        return MixedVariables(vars(means), self.constraint, centred=True)


@dataclass(frozen=True, eq=False)
class UnsampledError:
    kind: ClassVar[str] = "mixed_model_terms"

    area_means: dict[str, Any]
    constraint: Constraint | None

    def upgraded(self, likelihood: MixedLikelihood) -> MixedVariables:
        return MixedVariables(self.area_means, self.constraint, centred=False)


@dataclass(frozen=True, eq=False)
class MixedLevelsGivenFigures:
    kind: ClassVar[str] = "mixed_model_given_figures"

    observed: Array
    area: IntArray
    unbenchmarked: MixedLevels
    constraint: Constraint
    size: Array
    unsampled_design: Array
    unsampled_effects: tuple[sparse.csr_array, ...]
    unsampled_variance: Array

    def upgraded(self, posterior: Samples) -> MixedLikelihood:
        plain = self.unbenchmarked.upgraded(posterior)
        unsampled = plain.predictor.for_rows(self.unsampled_design, self.unsampled_effects)
        total = np.bincount(self.area, self.observed, len(self.size))
        means = area_means(unsampled, total, self.unsampled_variance, self.size)
        return plain.given(self.constraint, means, self.size)


@dataclass(frozen=True, eq=False)
class DomainCounts:
    """``level`` and ``value`` repeat what the ``effects`` hold."""

    kind: ClassVar[str] = "domain_counts"

    observed: Array
    area: IntArray
    family: str
    exposure: Array
    cell: IntArray
    design: Array
    level: IntArray
    value: Array
    effects: tuple[dict[str, Any], ...]

    def upgraded(self, posterior: Samples) -> counts.CountLikelihood:
        predictor = Predictor.from_saved(self.design, self.effects)
        return counts.CountLikelihood(
            self.observed, self.area, self.family, self.exposure, self.cell, self.design,
            self.effects, counts.parameter_medians(predictor, posterior),
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class UnitCounts(DomainCounts):
    kind: ClassVar[str] = "unit_counts"

    weight: Array | None
    power: Array | None

    def upgraded(self, posterior: Samples) -> counts.CountLikelihood:
        plain = counts.UnitCountLikelihood(**vars(super().upgraded(posterior)))
        return replace(plain, weight=self.weight, power=self.power)
