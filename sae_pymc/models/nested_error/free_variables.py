"""The nested-error hierarchy's own variables, worked back from the effects and the area means."""

from dataclasses import dataclass

import numpy as np

from sae_pymc._types import Array, Samples
from sae_pymc.models.nested_error.likelihood import NestedErrorLikelihood
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.free_variables import FreeVariables, standard_scores, unconditioned
from sae_pymc.numerics.weighting.second_stage import first_stage


@dataclass(frozen=True, eq=False)
class NestedErrorVariables(FreeVariables):
    """``centred_effect`` and, given the population, ``unsampled_error``.

    The arrays are the number of each area's unsampled units, and the totals of their covariates.
    Files of format 1 lack them. Under survey weights they are as `FinitePopulation` has them.
    """

    kind = "nested_error"

    unsampled_size: Array | None = None
    unsampled_total: Array | None = None
    constraint: Constraint | None = None
    adjustment_total: Array | float = 0.0

    def draw(
        self, posterior: Samples, likelihood: NestedErrorLikelihood, rng: np.random.Generator
    ) -> dict[str, Array]:
        posterior = first_stage(posterior)
        sums, coefficients = likelihood.sums, posterior["coefficients"]
        effect, rest = posterior["area_effect"], self.unsampled_size
        found = {"centred_effect": effect + coefficients @ sums.mean[:, :-1].T}
        if rest is None or self.unsampled_total is None:
            return found
        size = sums.count + rest
        total = (
            sums.count * sums.mean[:, -1] + coefficients @ self.unsampled_total.T + rest * effect
        )
        total += self.adjustment_total
        variance = likelihood.unit_variance(posterior, np.arange(len(size))) * rest / size**2
        free = unconditioned(self.constraint, total / size, variance, posterior["area_mean"], rng)
        return found | {"unsampled_error": standard_scores(free - total / size, variance, rng)}
