"""Survey weights inside a hierarchy: the PyTensor twin of `numerics.weighting`."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, Tensor
from sae_pymc.errors import InputError
from sae_pymc.hierarchy import priors
from sae_pymc.numerics.weighting.second_stage import UNADJUSTED, SecondStage


def raise_to_power(response: Tensor, mean: Tensor, sd: Tensor, power: Array) -> None:
    """Raise the normal likelihood of each observed unit to its power."""
    log_density = pm.logp(pm.Normal.dist(mean, sd), response)
    pm.Potential("survey_weights", pt.sum((power - 1) * log_density))


def add_second_stage(stage: SecondStage, coefficients: Tensor, effects: Sequence[Tensor]) -> None:
    """Add the reported coefficients and effects."""
    model = pm.modelcontext(None)
    for name, value in stage.variables(coefficients, effects).items():
        dims = model.named_vars_to_dims[model.name_for(UNADJUSTED + name)]
        pm.Deterministic(name, value, dims=dims)


def coefficient_prior(prior: Any, terms: int) -> tuple[Array, Array] | None:
    """The means and sds of the user's prior, if any. The second stage can keep no other family."""
    if (dist := priors.chosen(prior, "coefficients")) is None:
        return None
    if not (normal := priors.normal_moments(dist, terms)):
        raise InputError(
            "With unequal weights, the prior of 'coefficients' must be flat or pm.Normal.dist(). "
            "They are moved to their weighted estimate, which would not respect another prior."
        )
    return normal
