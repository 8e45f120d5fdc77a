"""The first stage of a mixed model under survey weights, for leaving out a unit or an area."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.weighting import WeightedDesign
from sae_pymc.numerics.likelihood import Likelihood, NormalLikelihood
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
        unit = posterior["unit_variance"][:, None]
        return error, self.powers.variance_of_one_unit(variance, unit, posterior, rows)

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        """The log pseudo-likelihood of each group."""
        unit = np.log(posterior["unit_variance"])[:, None]
        of_units = unit * np.bincount(group, 1 - self.powers.of_units) / 2
        equivalent = self.equivalent.group_log_density(first_stage(posterior), group)
        return equivalent + of_units + self.powers.group_factor(posterior, group)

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
