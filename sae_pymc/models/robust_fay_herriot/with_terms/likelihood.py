"""The likelihood with every term's effects integrated out, and each domain's own label too."""

from dataclasses import dataclass, replace

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.fay_herriot.with_terms.data import LEAST_VARIANCE
from sae_pymc.models.fay_herriot.with_terms.likelihood import TermsLikelihood
from sae_pymc.models.robust_fay_herriot.likelihood import (
    each_draw,
    effect_variances,
    variances_given,
)
from sae_pymc.models.robust_fay_herriot.normal_mixtures import EFFECT, Components
from sae_pymc.models.robust_fay_herriot.posterior import effect_parameters
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.predictor import Effect, level_matrix
from sae_pymc.numerics.latent.structures import OwnVariances

VARIANCES = "effect_variance"


def own_effect(count: int) -> Effect:
    """The long-tailed effects of so many rows, given their labels."""
    name, matrix = EFFECT.removesuffix("_effect"), level_matrix(np.arange(count), count)
    return Effect(name, "of each domain", (VARIANCES,), OwnVariances(count), matrix)


@dataclass(frozen=True, eq=False)
class RobustTermsLikelihood(TermsLikelihood):
    """An estimate is a mixture of normals, given the other estimates and their domains' labels.

    Those labels count as parameters. A fit does not keep them, so they are drawn given the effects,
    always with the same random numbers. ``effects`` are the terms' alone, and ``fixed_freedom`` is
    0 unless a t has it fixed.
    """

    kind = "robust_fay_herriot_terms"

    fixed_freedom: float = 0.0

    def _observations(self) -> Observations:
        effects = (*self.predictor.effects, own_effect(len(self.area)))
        return Observations(replace(self.predictor, effects=effects), self.response, self.errors)

    def _parameters(self, posterior: Samples) -> Samples:
        return effect_parameters(posterior, slice(None), self.fixed_freedom)

    def _with_labels(self, posterior: Samples) -> Samples:
        if VARIANCES in posterior:
            return posterior
        effect, rng = posterior[EFFECT][:, self.area], np.random.default_rng(0)
        variances = variances_given(self._parameters(posterior), effect, rng)
        return {
            **posterior,
            VARIANCES: np.maximum(variances, LEAST_VARIANCE * self.sampling_variance),
        }

    def prepared(self, posterior: Samples) -> Samples:
        return super().prepared(self._with_labels(posterior))

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """The variance is without that of the domain's own effect."""
        posterior = self._with_labels(posterior)
        error, own, of_predictor = self._one_out.in_parts(posterior, rows)
        return error, own + np.maximum(of_predictor - posterior[VARIANCES][:, rows], 0)

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        moments = self.left_out(posterior, rows)
        density = each_draw(self._parameters(posterior), *moments, Components.log_density)
        return density + self.scale.log_jacobian(self.observed, rows)

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        moments = self.left_out(posterior, rows)
        return each_draw(self._parameters(posterior), *moments, Components.normal_scores)

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        """Given the group's own labels too."""
        return super().group_log_density(self._with_labels(posterior), group)

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        error, variance = self.left_out(posterior, slice(None))
        variance = variance + effect_variances(self._parameters(posterior), error.shape, rng)
        noise = np.sqrt(variance) * rng.standard_normal(error.shape)
        return self.scale.backward(self.scale.forward(self.observed) - error + noise)

    def fitted(self, posterior: Samples) -> Array:
        return super().fitted(posterior) + posterior[EFFECT][:, self.area]
