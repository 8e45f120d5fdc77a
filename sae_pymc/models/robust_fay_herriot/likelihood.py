"""The robust models' likelihood, with labels and effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, Mask, Samples
from sae_pymc.models.fay_herriot.likelihood import AreaLevelLikelihood
from sae_pymc.models.robust_fay_herriot.normal_mixtures import (
    Components,
    components,
    values_per_area,
)
from sae_pymc.models.robust_fay_herriot.posterior import (
    effect_parameters,
)
from sae_pymc.numerics.likelihood import normal_log_density, some_draws

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class RobustLikelihood(AreaLevelLikelihood):
    """With its label and effect integrated out, an estimate is a mixture of normals.

    ``fixed_freedom`` is 0 unless the effects are t with fixed degrees of freedom.
    """

    kind = "robust_fay_herriot"

    fixed_freedom: float

    def _each(self, posterior: Samples, rows: slice, of: Callable[[Components], Array]) -> Array:
        parameters = effect_parameters(posterior, slice(None), self.fixed_freedom)
        return each_draw(
            parameters, self.residuals(posterior, rows), self.sampling_variance[rows], of
        )

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        return self._each(posterior, rows, Components.log_density) + self.log_jacobian(rows)

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        return self._each(posterior, rows, Components.normal_scores)

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        regression = posterior["coefficients"] @ self.design.T
        parameters = effect_parameters(posterior, slice(None), self.fixed_freedom)
        variance = effect_variances(parameters, regression.shape, rng) + self.sampling_variance
        noise = np.sqrt(variance) * rng.standard_normal(regression.shape)
        return self.as_observed(regression + noise)


def each_draw(
    parameters: Samples, residuals: Array, noise: Array, of: Callable[[Components], Array]
) -> Array:
    """A function of the components, for (draws, areas) of residuals and perhaps of their noise."""

    def partial(at: slice) -> Array:
        own = noise[at] if noise.ndim > 1 else noise
        return of(components(some_draws(parameters, at), residuals[at], own))

    width = residuals.shape[1] * values_per_area("area_scale" in parameters)
    return np.concatenate(map_blocks(partial, len(residuals), width))


def variances_given(parameters: Samples, effect: Array, rng: np.random.Generator) -> Array:
    """Draws of the variance that each area's label gives its effect, given that. A spike's is 0."""
    named = {name: values[:, None] for name, values in parameters.items()}
    if "area_scale" in named:
        freedom = named["degrees_of_freedom"]
        squares = freedom * named["area_scale"] ** 2 + effect**2
        return squares / rng.chisquare(freedom + 1, effect.shape)
    wide = named["outlier_variance"]
    if "area_variance" not in named:
        return wide * (effect != 0)
    narrow = named["area_variance"]
    log_odds = normal_log_density(effect, wide) - normal_log_density(effect, narrow)
    log_odds += special.logit(named["outlier_share"])
    return np.where(rng.logistic(size=effect.shape) < log_odds, wide, narrow)


def effect_variances(
    parameters: Samples, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draws from the prior of the variance that each area's label gives its effect."""
    named = {name: values[:, None] for name, values in parameters.items()}
    if "area_scale" in named:
        freedom = named["degrees_of_freedom"]
        chi_square = np.maximum(rng.chisquare(freedom, shape), 1e-100)  # it can underflow to 0
        return named["area_scale"] ** 2 * freedom / chi_square
    outlying = rng.random(shape) < named["outlier_share"]
    return np.where(outlying, named["outlier_variance"], named.get("area_variance", 0.0))


def has_effect(
    effect: Array, coefficients: Array, design: Array, transformed: bool = False
) -> Mask:
    """Tell an effect from the rounding that is left where an area lies on the regression."""
    magnitude = np.abs(coefficients) @ np.abs(design).T + np.abs(effect).max(1, keepdims=True)
    return np.abs(effect) > _ROUNDING * (magnitude + (1 if transformed else 0))
