"""The mixed hierarchy's own variables, worked back from the effects and the area means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_pymc._types import Array, Samples
from sae_pymc.models.mixed_model.design import averaging, finest_first
from sae_pymc.models.mixed_model.likelihood import MixedLikelihood
from sae_pymc.models.mixed_model.weighted_likelihood import as_first_stage
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.free_variables import FreeVariables, standard_scores, unconditioned
from sae_pymc.numerics.latent.targets import Combinations


@dataclass(frozen=True, eq=False)
class MixedVariables(FreeVariables):
    """``unsampled_error`` and, if the hierarchy is ``centred``, each ``centred_*_effect``.

    ``area_means`` holds the fields of the `Combinations` that give them. Format 1 lacks it.
    """

    kind = "mixed_model_variables"

    area_means: dict[str, Any] | None
    constraint: Constraint | None
    centred: bool

    def draw(
        self, posterior: Samples, likelihood: Any, rng: np.random.Generator
    ) -> dict[str, Array]:
        posterior, likelihood = as_first_stage(posterior, likelihood)
        found = _centred(posterior, likelihood) if self.centred else {}
        if self.area_means is None:
            return found
        areas = Combinations(**self.area_means)
        mean = likelihood.predictor.for_rows(areas.design, areas.of_levels, areas.offset).at(
            posterior
        )
        variance = posterior["unit_variance"][:, None] * areas.noise_variance
        free = unconditioned(self.constraint, mean, variance, posterior["area_mean"], rng)
        return found | {"unsampled_error": standard_scores(free - mean, variance, rng)}


def _centred(posterior: Samples, likelihood: MixedLikelihood) -> dict[str, Array]:
    """Each effect plus the regression and the coarser effects, as in `hierarchy.add_centred`."""
    effects = likelihood.predictor.effects
    found, order = {}, [effects[index] for index in finest_first(effects)]
    for position, each in enumerate(order):
        means = averaging(each, 1 / likelihood.relative_variance)
        centre = posterior["coefficients"] @ (means @ likelihood.design).T
        for coarser in order[position + 1 :]:
            centre += posterior[coarser.variable] @ (means @ coarser.matrix).T
        found[f"centred_{each.variable}"] = posterior[each.variable] + centre
    return found
