"""The robust models' likelihood, given outside figures."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import draw_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.fay_herriot.given_figures import AreaLevelGivenFigures, MixtureGivenFigures
from sae_pymc.models.robust_fay_herriot.likelihood import has_effect, variances_given
from sae_pymc.models.robust_fay_herriot.normal_mixtures import components, values_per_area
from sae_pymc.models.robust_fay_herriot.posterior import effect_parameters
from sae_pymc.numerics.likelihood import normal_log_density, some_draws

_LEAST_VARIANCE = 1e-150
"""Stands in for the zero variance of a region in which no area has an effect."""


@dataclass(frozen=True, eq=False)
class RobustGivenFigures(AreaLevelGivenFigures, MixtureGivenFigures):
    """An estimate is a mixture of normals, given the figures and the other areas' labels.

    Those labels count as parameters. A fit does not keep them, so they are drawn from their
    distribution given the area means, always with the same random numbers.
    """

    kind = "robust_fay_herriot_given_figures"

    def prepared(self, posterior: Samples) -> Samples:
        if "effect_variance" in posterior:
            return posterior

        def draw(at: slice, rng: np.random.Generator) -> dict[str, Array]:
            return {"effect_variance": self._draw_variances(some_draws(posterior, at), rng)}

        count = len(posterior["area_mean"])
        drawn = draw_blocks(draw, count, len(self.design), np.random.default_rng(0))
        return super().prepared({**posterior, **drawn})

    def effect_variance(self, posterior: Samples, areas: IntArray) -> Array:
        return posterior["effect_variance"][:, areas]

    def _parameters(self, posterior: Samples) -> Samples:
        return effect_parameters(posterior, slice(None), self.unbenchmarked.fixed_freedom)

    def _draw_variances(self, posterior: Samples, rng: np.random.Generator) -> Array:
        model = self.unbenchmarked
        effect = model.scale.forward(posterior["area_mean"])
        effect = effect - posterior["coefficients"] @ self.design.T
        if not {"area_scale", "area_variance"} & set(posterior):
            transformed = model.transform != "identity"
            effect *= has_effect(effect, posterior["coefficients"], self.design, transformed)
        return variances_given(self._parameters(posterior), effect, rng)

    def values_per_area(self, posterior: Samples) -> int:
        return values_per_area("area_scale" in posterior)

    def mixture(self, posterior: Samples, rows: slice) -> tuple[Array, Array, Array]:
        """The components are the area's own labels."""
        areas, sampling_variance = self.area[rows], self.unbenchmarked.sampling_variance[rows]
        own = self.area_moments(posterior, areas)
        gap, gap_variance, weight = self.own_gaps(posterior, areas)
        gap = gap + weight * (own.mean - own.prior_mean)
        others = np.maximum(gap_variance - weight**2 * own.variance, _LEAST_VARIANCE)
        residual = self.unbenchmarked.response(rows) - own.prior_mean
        drawn = self.unbenchmarked.scale.forward(posterior["area_mean"][:, areas])
        reach = np.abs(drawn - own.prior_mean).max()
        prior = components(self._parameters(posterior), residual, sampling_variance, reach)
        gap_variance = others + weight**2 * prior.variances
        log_weights = prior.log_weights + normal_log_density(gap, gap_variance)
        error = residual - weight * prior.variances * gap / gap_variance
        variance = sampling_variance + prior.variances * others / gap_variance
        return special.log_softmax(log_weights, axis=0), error, variance
