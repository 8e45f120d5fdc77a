"""The robust hierarchies' own variables, worked back from ``area_mean``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sae_pymc._types import Array, Mask, Samples
from sae_pymc.models.fay_herriot.free_variables import LatentMean
from sae_pymc.models.robust_fay_herriot.likelihood import effect_variances, has_effect
from sae_pymc.models.robust_fay_herriot.normal_mixtures import EFFECT, NO_SAMPLE, components
from sae_pymc.models.robust_fay_herriot.posterior import effect_parameters
from sae_pymc.numerics.free_variables import standard_scores, unconditioned
from sae_pymc.numerics.latent.predictor import Predictor


@dataclass(frozen=True, eq=False)
class RobustLatentMean(LatentMean):
    """``latent_mean`` under the mixture or the t. ``fixed_freedom`` is 0 unless a t has one."""

    kind = "robust_fay_herriot"

    fixed_freedom: float = 0.0

    def _parameters(self, posterior: Samples) -> Samples:
        return effect_parameters(posterior, slice(None), self.fixed_freedom)

    def prior_variances(
        self, posterior: Samples, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return effect_variances(self._parameters(posterior), shape, rng)

    def labels(self, posterior: Samples, regression: Array) -> tuple[Array, Array]:
        noise = np.minimum(self.sampling_variance, NO_SAMPLE)
        given = components(self._parameters(posterior), self.response - regression, noise)
        return given.variances, given.probabilities()

    def before_benchmark(
        self, posterior: Samples, theta: Array, regression: Array, rng: np.random.Generator
    ) -> Array:
        """Slide the means back off each exact figure, as far as `with_benchmark` expects."""
        constraint = self.linear_constraint
        if constraint is None:
            return theta
        if "area_scale" in posterior:
            typical = posterior["area_scale"] ** 2
        else:
            share = posterior["outlier_share"]
            typical = posterior["area_variance"] ** (1 - share)
            typical *= posterior["outlier_variance"] ** share
        precision = 1 / np.where(self.exact, np.inf, self.sampling_variance)
        variance = ~self.exact / (1 / typical[:, None] + precision)
        gap_sd = np.sqrt(constraint.total(variance * constraint.weights**2))
        slide = rng.standard_normal(gap_sd.shape) / np.where(gap_sd > 0, gap_sd, 1)
        slide = np.where(constraint.se == 0, slide, 0)
        return theta - variance * constraint.weights * constraint.by_area(slide)


@dataclass(frozen=True, eq=False)
class SpikeSlabScores(RobustLatentMean):
    """The labels, their normal scores and those of the effects, in `hierarchy.spike_slab`."""

    kind = "spike_slab"

    def regression(self, posterior: Samples) -> Array:
        return posterior["coefficients"] @ self.design.T

    def in_slab(self, posterior: Samples, effect: Array) -> Mask:
        transformed = self.transform != "identity"
        return has_effect(effect, posterior["coefficients"], self.design, transformed)

    def draw(
        self, posterior: Samples, likelihood: Any, rng: np.random.Generator
    ) -> dict[str, Array]:
        regression = self.regression(posterior)
        theta = self.on_model_scale(posterior, regression, rng)
        in_slab = self.in_slab(posterior, theta - regression)
        variance = in_slab / (
            1 / posterior["outlier_variance"][:, None] + 1 / self.sampling_variance
        )
        mean = regression + variance / self.sampling_variance * (self.response - regression)
        theta = unconditioned(self.linear_constraint, mean, variance, theta, rng)
        spike, slab = self.labels(posterior, regression)[1]
        # An area is in the slab where its score is among the highest share `slab` of all scores.
        quantile = (1 - rng.random(theta.shape)) * np.where(in_slab, slab, spike)
        return {
            "outlying": in_slab.astype(np.int64),
            "label_score": np.where(in_slab, -1, 1) * special.ndtri(quantile),
            "effect_score": standard_scores(theta - mean, variance, rng),
        }


@dataclass(frozen=True, eq=False)
class SpikeSlabTermScores(SpikeSlabScores):
    """The same beside random terms, whose ``effects`` are each as `Effect.as_dict`."""

    kind = "spike_slab_terms"

    effects: tuple[dict[str, Any], ...] = ()

    def regression(self, posterior: Samples) -> Array:
        return Predictor.from_saved(self.design, self.effects).at(posterior)

    def in_slab(self, posterior: Samples, effect: Array) -> Mask:
        return posterior[EFFECT] != 0
