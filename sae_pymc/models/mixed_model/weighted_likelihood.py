"""The first stage of a mixed model under survey weights, for leaving out a unit or an area."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.weighting import WeightedDesign
from sae_pymc.numerics.likelihood import Likelihood, NormalLikelihood, membership
from sae_pymc.numerics.weighting.powers import Powers
from sae_pymc.numerics.weighting.second_stage import first_stage
from sae_pymc.numerics.weighting.sums import scaled_weights


@dataclass(frozen=True, eq=False)
class WeightedLikelihood(NormalLikelihood):
    """A unit is predicted from the weighted others, with the variance of a single unit.

    ``equivalent`` is the likelihood of the `WeightedDesign`. The last fields are as in `Powers`.
    """

    kind = "mixed_model_weighted"
    per_unit = True

    equivalent: Any
    weights: Array
    relative_variance: Array
    cluster: str
    level: IntArray

    @cached_property
    def powers(self) -> Powers:
        power = scaled_weights(self.weights, self.area)
        return Powers(power, self.relative_variance, self.cluster, self.level)

    def survey_weights(self) -> Array:
        return self.weights

    def prepared(self, posterior: Samples) -> Samples:
        return self.equivalent.prepared(first_stage(posterior))

    def row_blocks(self, draws: int) -> list[slice]:
        return self.equivalent.row_blocks(draws)

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        error, variance = self.equivalent.left_out(first_stage(posterior), rows)
        powers, unit = self.powers, posterior["unit_variance"][:, None]
        power, relative = powers.of_units[rows], self.relative_variance[rows]
        # The equivalent model divides the unit's own variance, and its cluster's, by their powers.
        added_variance = relative * (1 / power - 1)
        if self.cluster:
            level = self.level[rows]
            ratio, of_cluster = powers.ratio(posterior)[:, None], powers.of_clusters[level]
            others = np.maximum(powers.information[level] - power / relative / of_cluster, 0)
            added_variance = added_variance + ratio / (1 + ratio * others) * (1 / of_cluster - 1)
        return error, np.maximum(variance - unit * added_variance, unit * relative)

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        """The log pseudo-likelihood of each group."""
        powers, power = self.powers, self.powers.of_units
        constant = (1 - power) * np.log(2 * np.pi * self.relative_variance) - np.log(power)
        log_unit = np.log(posterior["unit_variance"])[:, None]
        factor = 0.5 * (log_unit * np.bincount(group, 1 - power) + np.bincount(group, constant))
        if self.cluster:
            # A cluster's term goes only with the whole cluster.
            present = membership(self.level).T @ membership(group) > 0
            whole = present.multiply(present.sum(axis=1)[:, None] == 1).astype(float)
            factor += powers.cluster_terms(powers.ratio(posterior)) @ whole
        return self.equivalent.group_log_density(first_stage(posterior), group) + factor

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        single = replace(self.equivalent, relative_variance=self.relative_variance)
        return single.replicate(first_stage(posterior), rng)


def as_fitted(design: MixedDesign, likelihood: Likelihood) -> Likelihood:
    """What a fit keeps of the design's ``likelihood``."""
    if not isinstance(design, WeightedDesign):
        return likelihood
    powers = design.powers
    return WeightedLikelihood(
        design.response, design.area, likelihood, design.weights, powers.relative_variance,
        powers.cluster, powers.level,
    )  # fmt: skip


def as_first_stage(posterior: Samples, likelihood: Any) -> tuple[Samples, Any]:
    """The draws and the likelihood of the equivalent model, if the fit is weighted."""
    if isinstance(likelihood, WeightedLikelihood):
        return first_stage(posterior), likelihood.equivalent
    return posterior, likelihood
